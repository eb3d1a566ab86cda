import os
import shutil
import signal
import subprocess
import sys

import pytest

from fem_rom import FemRomError
from fem_rom.runtime.files import replacing, require_space

KILLED = """
import os, signal
from fem_rom.runtime.files import replacing
with replacing("a.txt") as temporary:
    temporary.write_text("half")
    os.kill(os.getpid(), signal.SIGKILL)
"""


def write(path, text):
    with replacing(path) as temporary:
        temporary.write_text(text)


def test_the_next_write_clears_up_after_a_killed_one(tmp_path):
    assert subprocess.run([sys.executable, "-c", KILLED], cwd=tmp_path).returncode == -signal.SIGKILL
    write(tmp_path / "b.txt", "another file")
    assert len(list(tmp_path.glob(".*.partial"))) == 1
    write(tmp_path / "a.txt", "whole")
    assert sorted(os.listdir(tmp_path)) == ["a.txt", "b.txt"]


def test_a_running_write_is_left_alone(tmp_path):
    with replacing(tmp_path / "a.txt") as temporary:
        temporary.write_text("slow")
        write(tmp_path / "a.txt", "quick")
    assert (tmp_path / "a.txt").read_text() == "slow"


def test_what_cannot_fit_on_the_disk_is_refused(tmp_path):
    require_space(tmp_path / "temporary", 1000, "a.npy")
    with pytest.raises(FemRomError, match="a.npy would need .* GiB, and its disk has"):
        require_space(tmp_path / "temporary", 2**30 + shutil.disk_usage(tmp_path).total, "a.npy")
