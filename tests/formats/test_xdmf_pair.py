"""An XDMF write that is stopped at any moment. A copy of the folder at that moment is what a kill would leave."""

import errno
import itertools
import os
import shutil
from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest

import fem_rom

MODEL = fem_rom.load(Path(__file__).parents[1] / "data/v4_derived.h5")
OLD, NEW, NEXT = (np.quantile(list(MODEL.parameters.values()), share, axis=1) for share in (0.1, 0.5, 0.9))
PLAIN = ["s.xdmf", "s.xdmf.h5"]


def point_shown(path):
    """The point that a file's labels state, after a check that its field is the solution there."""
    point = [float(item.text) for item in ElementTree.parse(path).findall(".//Attribute[@Center='Grid']/DataItem")]
    with meshio.xdmf.TimeSeriesReader(path) as reader:
        reader.read_points_cells()
        assert reader.read_data(0)[1]["u"].max() == pytest.approx(MODEL.maximum("u", point))
    return point


def watched(patch, action):
    """Call `action` before each change of a name in the file system."""
    for name in ("replace", "link", "unlink", "symlink"):
        change = getattr(os, name)
        patch.setattr(os, name, lambda *given, change=change, **more: (action(), change(*given, **more))[1])


def moments(path, point, folder, copies, monkeypatch):
    """Copies of a folder at each moment of a write."""
    made, is_copying = [], []

    def copy():
        if not is_copying:
            is_copying.append(True)
            made.append(shutil.copytree(folder, copies / str(len(made)), symlinks=True))
            is_copying.clear()

    with monkeypatch.context() as patch:
        watched(patch, copy)
        MODEL.write_xdmf(path, point)
    return made


def no_hard_links(*_):
    raise OSError(errno.EPERM, "Operation not permitted")


@pytest.mark.parametrize("has_hard_links", [True, False])
def test_a_kill_leaves_the_old_pair_or_the_new_one(has_hard_links, tmp_path, monkeypatch):
    if not has_hard_links:
        monkeypatch.setattr(os, "link", no_hard_links)
    MODEL.write_xdmf(path := tmp_path / "run/s.xdmf", OLD)
    killed = moments(path, NEW, path.parent, tmp_path / "first", monkeypatch)
    shown = [point_shown(folder / "s.xdmf") for folder in killed]
    assert [point for point, _ in itertools.groupby(shown)] == [OLD.tolist(), NEW.tolist()]
    assert sorted(os.listdir(path.parent)) == PLAIN

    # The next write may be killed too.
    folder = next(folder for folder in killed if "new.h5" in (folder / "s.xdmf").read_text())
    again = moments(folder / "s.xdmf", NEXT, folder, tmp_path / "second", monkeypatch)
    shown = [point_shown(copy / "s.xdmf") for copy in again]
    assert [point for point, _ in itertools.groupby(shown)] == [NEW.tolist(), NEXT.tolist()]
    assert sorted(path.name for path in folder.glob("s*")) == PLAIN


def test_a_kill_while_writing_through_a_link(tmp_path, monkeypatch):
    MODEL.write_xdmf(tmp_path / "run/all/s.xdmf", OLD)
    (link := tmp_path / "run/latest.xdmf").symlink_to("all/s.xdmf")
    MODEL.write_xdmf(link, OLD)
    for folder in moments(link, NEW, link.parent, tmp_path / "copies", monkeypatch):
        assert point_shown(folder / "latest.xdmf") == point_shown(folder / "all/s.xdmf")
    assert not list(link.parent.rglob("*.new.h5"))


def test_ctrl_c_at_any_moment(tmp_path, monkeypatch):
    for moment in range(7):
        MODEL.write_xdmf(path := tmp_path / "s.xdmf", OLD)
        assert sorted(os.listdir(tmp_path)) == PLAIN
        changes = itertools.count()

        def interrupt(changes=changes, moment=moment):
            if next(changes) == moment:
                raise KeyboardInterrupt

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            watched(patch, interrupt)
            MODEL.write_xdmf(path, NEW)
        assert point_shown(path) in (OLD.tolist(), NEW.tolist())
