"""The parts of the test for all signals, on small systems against sums over every lag and against every signal."""

import itertools

import numpy as np
import pytest

from fem_rom.model.systems.scheme import Scheme
from fem_rom.model.systems.stepped import SteppedSystem
from fem_rom.model.systems.timeline import Schedule, TimeSteps
from fem_rom.parameters.box import Box
from fem_rom.parameters.coefficients import Coefficients
from fem_rom.parameters.expressions import ONE, ZERO, Expr
from fem_rom.reduction.driven.responses import Excitation, responses
from fem_rom.reduction.driven.switching import SwitchedLoop, worst_solutions
from fem_rom.reduction.driven.worst_case import WorstCase

FACTORS = np.array([0.3, 0.99, -0.999, 0.9995])


def modes(factors):
    """The loop y_k = factors * y_(k-1) + s_k for signals from -1 to 1, and its excitation."""
    box, count = Box({"s": (-1, 1), "time": (1, 5)}), len(factors)
    rows = [ONE, ZERO], [Expr("parameter", data="s")], [ZERO, ONE], [ZERO, ONE], []
    scheme = Scheme(TimeSteps(Schedule(box, np.arange(1.0, 6), 0, 1)), 1, *(Coefficients(row, box) for row in rows))
    system = SteppedSystem(
        scheme, np.array([np.eye(count), np.diag(factors)]), np.ones((1, count)), np.ones((0, count))
    )
    frames = np.array([[0.0, 1], [1, 0]])
    return system, Excitation(0, scheme.at_frames(frames[None, :1]), np.array([[0.0], [1]]), frames)


def test_sampled_responses_are_exact_and_stand_for_all_lags():
    system, excitation = modes(FACTORS)
    (sampled,) = responses([system], excitation, 5, endless=True)
    assert sampled.has_died
    assert sampled.y[:, 1] == pytest.approx(FACTORS ** sampled.lags[:, None])
    assert sampled.widths @ abs(sampled.y[:, 1]) == pytest.approx(1 / (1 - abs(FACTORS)), rel=0.05)


def test_a_response_that_lasts_is_sampled_for_the_given_steps():
    system, excitation = modes([0.5, 1])
    (sampled,) = responses([system], excitation, 5, endless=True)
    assert not sampled.has_died
    assert sampled.lags.tolist() == [0, 1, 2, 3, 4]


def test_the_worst_case_brackets_the_farthest_solution():
    system, excitation = modes(FACTORS)
    (sampled,), generators = responses([system], excitation, 5, endless=True), FACTORS ** np.arange(30_000)[:, None]
    directions = np.random.default_rng(0).standard_normal((50, 4))
    farthest = np.linalg.norm(np.sign(directions @ generators.T) @ generators, axis=1).max()
    worst = WorstCase(sampled, lambda y: np.linalg.norm(y, axis=-1)[..., None], np.ones((4, 1)), np.zeros(1), 10**6)
    assert worst.sizes == pytest.approx([farthest], rel=0.1)
    assert 0.95 < worst.errors(sampled.y, 8, np.random.default_rng(0))[0] < 1.3


def test_the_local_search_for_a_switching_comes_near_the_worst_of_all_signals():
    rng = np.random.default_rng(1)
    advances, pushes = 0.4 * rng.standard_normal((2, 3, 3)), rng.standard_normal((2, 2, 3))
    first = SwitchedLoop(advances, pushes, np.ones(3), np.eye(3))
    second = SwitchedLoop(advances[:, :2, :2], pushes[..., :2], np.ones(2), np.eye(3)[:2])

    def last(loop, signal):
        state = loop.first
        for setting, sign in signal:
            state = state @ loop.advances[setting] + [1, sign] @ loop.pushes[setting]
        return state @ loop.reading

    signals = itertools.product(itertools.product([0, 1], [-1, 1]), repeat=5)
    largest = max(np.linalg.norm(last(first, signal) - last(second, signal)) for signal in signals)
    one, other = worst_solutions(first, second, 5, np.ones(3), rng)
    assert 0.9 < np.linalg.norm(one - other, axis=1).max() / largest < 1 + 1e-12
    assert last(first.doubled(2), [(1, -1)]) == pytest.approx(last(first, [(1, -1)] * 4))
