import json
import pickle
import shutil
import signal
import tracemalloc
from pathlib import Path

from mpi4py import MPI  # noqa: F401  before DOLFINx

import h5py
import numpy as np
import processes
import pytest
from matrix_problems import Case, Square, kink, saddle_point, spike, vanishing_load
from pdes import corners_and_inside, distance, on_space, reaction_diffusion

from fem_rom import Cross, FemRomError, Problem, hopgd, load, reduce
from fem_rom.problems import ElasticBracket

SAMPLE = Path(__file__).parents[1] / "data/v1_mixed.h5"


@pytest.mark.any_ranks
@pytest.mark.parametrize(
    ("make", "options"),
    [(reaction_diffusion, {}), (reaction_diffusion, {"sampling": Cross(5)}), (lambda: ElasticBracket(1), {})],
    ids=["chebyshev", "spline", "projected"],
)
def test_a_model_comes_back_whole(make, options, shared_path):
    problem = make()
    model, points = reduce(problem, **options), corners_and_inside(problem)
    model.save(shared_path / "new folder/model.h5")
    back = load(shared_path / "new folder/model.h5", problem)
    assert (back.report, back.parameters, back.outputs) == (model.report, model.parameters, model.outputs)
    assert distance(back(points), model(points)) < 1e-14
    assert distance(back.gradient(points[2]), model.gradient(points[2])) < 1e-13
    assert back.output(model.outputs[0], points) == pytest.approx(model.output(model.outputs[0], points), rel=1e-13)


def test_python_callables_are_stored_as_series(tmp_path):
    case = vanishing_load()
    case.terms.append((lambda mu: np.exp(mu["a"] * mu["b"]), Square().dx))
    system = case.system(outputs={"sum": [(lambda mu: 1 / mu["b"], np.ones(24**2))]})
    model, points = reduce(system, tol=1e-8), case.unseen(5)
    model.save(tmp_path / "model.h5")
    back = load(tmp_path / "model.h5", system)
    assert case.error(back, points) < 1e-8
    assert back.output("sum", points) == pytest.approx(model(points).sum(axis=1) / points[:, 1], rel=1e-10)
    assert distance(back.gradient(points[-1]), model.gradient(points[-1])) < 1e-9


def test_a_loaded_model_can_be_sent_to_another_process():
    model = load(SAMPLE)
    mu = np.mean(list(model.parameters.values()), axis=1)
    assert np.array_equal(pickle.loads(pickle.dumps(model))(mu), model(mu))


def test_least_squares_and_data_models_are_stored(tmp_path):
    case = saddle_point()
    case = Case(case.terms, [(lambda mu: mu["k0"] - 1, case.loads[0][1])], case.parameters)
    for model, mu in [(reduce(case.system()), [0.3, 2]), (hopgd([0, 1, 2], np.eye(3) * 1j), [0.5])]:
        model.save(tmp_path / "model.h5")
        assert distance(load(tmp_path / "model.h5")(mu), model(mu)) < 1e-12
        assert load(tmp_path / "model.h5").error == model.error


def test_a_callable_that_cannot_be_stored_is_refused_before_writing(tmp_path):
    path = Path(shutil.copy(SAMPLE, tmp_path))
    with pytest.raises(FemRomError, match="cannot be stored to accuracy.*not smooth in a"):
        reduce(kink().system()).save(path)
    with pytest.raises(FemRomError, match="cannot be stored to accuracy"):
        reduce(spike(2e-4).system()).save(path)
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], SAMPLE.read_bytes())


@pytest.mark.any_ranks
def test_another_mesh_or_space_is_refused(shared_path):
    reduce(on_space("DG1")).save(shared_path / "model.h5")
    moved = on_space("DG1")
    moved.V.mesh.geometry.x[:, 0] **= 1.1
    moved = Problem(moved.a, moved.L, bcs=moved.bcs)
    for problem, cause in [
        (on_space("DG1", n=4), "different mesh or space"),
        (moved, "different mesh"),
        (reaction_diffusion().system, "different mesh or space"),
    ]:
        with pytest.raises(FemRomError, match=cause):
            load(shared_path / "model.h5", problem)
    reduce(on_space("RT 1")).save(shared_path / "model.h5")
    with pytest.raises(FemRomError, match="different space: N1E"):
        load(shared_path / "model.h5", on_space("Nedelec 1"))


def test_missing_foreign_newer_and_truncated_files(tmp_path):
    (tmp_path / "text.h5").write_text("k,c\n1,2\n")
    (tmp_path / "short.h5").write_bytes(SAMPLE.read_bytes()[:-100])
    with h5py.File(tmp_path / "foreign.h5", "w") as file:
        file["basis"] = np.eye(3)
    with h5py.File(shutil.copy(SAMPLE, tmp_path / "newer.h5"), "r+") as file:
        file.attrs["format_version"] = 99
    for name, cause in [
        ("absent", "no such file"),
        ("text", "not a fem_rom model"),
        ("foreign", "not a fem_rom model"),
        ("newer", "version 99.*Upgrade"),
        ("short", "damaged or truncated"),
    ]:
        with pytest.raises(FemRomError, match=cause):
            load(tmp_path / f"{name}.h5")


@pytest.mark.parametrize("options", [{}, {"locking": False}, {"locking": True}, {"mode": "r+"}], ids=str)
def test_a_file_that_h5py_has_open(options, tmp_path):
    with h5py.File(path := shutil.copy(SAMPLE, tmp_path), **options) as file:
        assert np.array_equal(load(path)([0.2, 30]), load(SAMPLE)([0.2, 30]))
        assert file["basis"][0].size == load(path).report.size


def test_a_file_that_another_process_has_locked(tmp_path):
    with h5py.File(path := shutil.copy(SAMPLE, tmp_path), "r+"):
        assert "viscosity in [0.1, 1]" in processes.command_line("info", path).stdout


def test_a_flipped_byte_is_an_error_or_harmless(tmp_path):
    data, expected, refused = SAMPLE.read_bytes(), load(SAMPLE)([0.2, 30]), 0
    for position in np.random.default_rng(0).integers(len(data), size=150):
        damaged = bytearray(data)
        damaged[position] ^= 0x24
        (tmp_path / "model.h5").write_bytes(damaged)
        try:
            assert np.array_equal(load(tmp_path / "model.h5")([0.2, 30]), expected)
        except FemRomError:
            refused += 1
    assert refused > 50


def test_an_absurd_size_is_refused_before_allocating(tmp_path):
    with h5py.File(shutil.copy(SAMPLE, tmp_path / "model.h5"), "r+") as file:
        header = json.loads(file["header"][()].tobytes())
        header["report"]["size"] = 10**8
        del file["basis"], file["header"]
        file["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
        file.create_dataset("basis", (header["report"]["rank"], 10**8), float, chunks=(1, 1000))
    tracemalloc.start()
    with pytest.raises(FemRomError, match="basis claims a size of .* more than the file holds"):
        load(tmp_path / "model.h5")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**7


WRITES = {"model.h5": "save('model.h5')", "sweep.xdmf": "write_xdmf('sweep.xdmf', [[0.2, 30]] * 50)"}


@pytest.mark.parametrize("name", WRITES)
@pytest.mark.parametrize("killed", [False, True], ids=["no space", "killed"])
def test_a_failed_write_leaves_the_earlier_file_whole(name, killed, tmp_path):
    (tmp_path / name).write_text("earlier")
    # Past this limit the kernel fails a write as on a full disk, or kills the process if its signal is not ignored.
    script = f"""
import resource, signal, fem_rom
model = fem_rom.load({str(SAMPLE)!r})
signal.signal(signal.SIGXFSZ, signal.SIG_DFL if {killed} else signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (12_000, 12_000))
try:
    model.{WRITES[name]}
except fem_rom.FemRomError as error:
    print(error)
"""
    done = processes.python("-B", "-c", script, cwd=tmp_path, check=False)
    assert (tmp_path / name).read_text() == "earlier"
    assert (done.returncode, done.stderr) == (-signal.SIGXFSZ if killed else 0, "")
    if not killed:
        assert f"Cannot write {name}" in done.stdout
        assert [path.name for path in tmp_path.iterdir()] == [name]
