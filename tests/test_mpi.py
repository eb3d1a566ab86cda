import json

import numpy as np
import processes
import pytest

JOBS = processes.TESTS / "mpi_jobs.py"


@pytest.mark.mpi
def test_two_ranks_give_the_serial_results(tmp_path):
    for ranks in (1, 2):
        processes.python(JOBS, "the_papers_method", tmp_path / f"{ranks}.npy", ranks=ranks)
    serial, parallel = (np.load(tmp_path / f"{ranks}.npy") for ranks in (1, 2))
    differences = abs(serial - parallel).max(axis=(1, 2)) / abs(serial).max()
    assert (differences < [1e-12, 1e-9, 1e-7, 2e-7, 2e-7]).all()


@pytest.mark.mpi
@pytest.mark.extended
@pytest.mark.slow_cases
@pytest.mark.parametrize("marks", ["any_ranks and sample", "any_ranks and not sample"])
def test_the_tests_for_any_number_of_ranks_pass_on_two(marks):
    arguments = ["-m", "pytest", "-x", "-q", "-p", "no:cacheprovider", "-m", marks, processes.TESTS]
    assert processes.python(*arguments, ranks=2).stdout.count(" passed") == 2


@pytest.mark.mpi
@pytest.mark.extended
def test_models_move_between_numbers_of_ranks(tmp_path):
    for ranks, *arguments in [(2, "build"), (1, "build", 2), (3, "build", 2), (2, "load", 1, 3)]:
        processes.python(JOBS, "exchange", tmp_path, *arguments, ranks=ranks)
    assert len(list(tmp_path.glob("*.h5"))) == 12


@pytest.mark.mpi
@pytest.mark.soak
def test_block_models_from_two_ranks_load_on_one(tmp_path):
    processes.python(JOBS, "blocks", tmp_path, "save", ranks=2)
    processes.python(JOBS, "blocks", tmp_path, "load")
    assert len(list(tmp_path.glob("*.h5"))) == 6


@pytest.mark.mpi
@pytest.mark.parametrize("job", ["faults", "empty_rank", "small_messages"])
def test_faults_on_one_rank(job, tmp_path):
    assert processes.python(JOBS, job, tmp_path, ranks=2).returncode == 0


@pytest.mark.mpi
@pytest.mark.extended
def test_no_rank_reads_or_holds_the_whole_basis_of_a_file(tmp_path):
    assert processes.python(JOBS, "shared_reading", tmp_path, ranks=2).returncode == 0


@pytest.mark.mpi
@pytest.mark.extended
@pytest.mark.slow_cases
@pytest.mark.parametrize(("builds", "ranks"), [(100, 2), (500, 1), (500, 2)])
def test_many_builds_keep_memory_and_communicators(builds, ranks):
    assert processes.python(JOBS, "many_builds", builds, ranks=ranks).returncode == 0


@pytest.mark.mpi
@pytest.mark.soak
def test_no_rank_builds_with_a_whole_vector_or_saves_with_the_whole_basis(tmp_path):
    assert processes.python(JOBS, "nothing_whole", tmp_path, ranks=2).returncode == 0


@pytest.mark.mpi
@pytest.mark.extended
def test_the_command_line(tmp_path):
    done = processes.command_line("build", "ThermalBlock", "--set", "n=8", "--json", ranks=2, cwd=tmp_path)
    assert json.loads(done.stdout)["error"] <= 1e-6
    assert processes.command_line("check", "model.h5", "ThermalBlock", "--set", "n=8", cwd=tmp_path).returncode == 0

    (tmp_path / "uneven.py").write_text(
        "from mpi4py import MPI\n1 / (1 - MPI.COMM_WORLD.rank)\nMPI.COMM_WORLD.barrier()"
    )
    done = processes.command_line("build", "uneven.py", ranks=2, cwd=tmp_path, check=False)
    assert done.returncode != 0
    assert "on rank 1: uneven.py, line 2: ZeroDivisionError" in done.stderr
