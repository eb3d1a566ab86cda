"""The threads of a build on one rank."""

import threading

import loops
import numpy as np
import pytest
from matrix_problems import thermal
from threadpoolctl import threadpool_limits

from fem_rom import reduce
from fem_rom.runtime.threads import shared_out, worker_count, worker_threads


def test_pieces_are_worked_on_at_once_and_come_back_in_order():
    both = threading.Barrier(2, timeout=60)

    def work(piece):
        both.wait()
        return shared_out(abs, [-piece, piece])  # a worker may share out too

    with worker_threads(2):
        assert shared_out(work, range(4)) == [[0, 0], [1, 1], [2, 2], [3, 3]]
    assert worker_count() == 1


def test_a_worker_has_the_error_state_of_its_caller_and_passes_on_its_failure():
    with worker_threads(2), np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        shared_out(np.reciprocal, [1.0, 0.0])


@pytest.mark.parametrize(
    "make",
    [lambda: thermal(2, 2, (0.01, 1), m=70).system(), lambda: loops.transport().problem()],
    ids=["steady", "loop"],
)
def test_a_model_does_not_depend_on_the_number_of_threads(make):
    problem, results = make(), []
    for count in (1, 3):
        with threadpool_limits(count):
            model = reduce(problem, tol=1e-4)
        results.append((model.error, model(list(model.report.worst.values())).tobytes()))
    assert results[0] == results[1]
