"""The solver for small pencils, on seeded random ones with known eigenvalues."""

import numpy as np
import pytest

from fem_rom.model.systems.eigen.dense import Window, eigenpairs

STEPS = np.arange(1.0, 301)
# The diagonals of A and of M, the window, and the eigenvalues in it.
PENCILS = {
    "multiple and rigid": (
        np.append([0, 0, 0, 2, 2], 2 + STEPS),
        np.ones(305),
        Window(5, -np.inf, 1, 0),
        [0, 0, 0, 2, 2],
    ),
    "under the shift": (STEPS[:9] - 50, np.ones(9), Window(2, -np.inf, 1, -1), [-49, -48]),
    "low-rank mass": (STEPS, 1.0 * (STEPS < 3), Window(2, -np.inf, 3, 0), [1, 2]),
    "indefinite mass": (STEPS, (-1) ** STEPS, Window(3, 0, 1, 0), [2, 4, 6]),
    "over a kernel": (np.append(np.zeros(20), STEPS[:9]), np.ones(29), Window(2, 2.5, 1, -1), [3, 4]),
    "lifted rigid modes": (np.append([-1e-3, 1e-3], STEPS[:9]), np.ones(11), Window(2, 0, 1, -1, 2), [1, 2]),
    "constraints": (np.append([-1, 1], STEPS), np.append([0, 0], np.ones(300)), Window(3, -1, 1, -1), [1, 2, 3]),
    "one unknown": (STEPS[2:3], np.full(1, 2.0), Window(1, -np.inf, 3, 0), [1.5]),
}


@pytest.mark.parametrize("accuracy", [0, 1e-10], ids=["dense", "Lanczos"])
@pytest.mark.parametrize("imaginary", [0, 1j])
@pytest.mark.parametrize("name", PENCILS)
def test_random_congruences_of_diagonal_pencils(name, imaginary, accuracy):
    a, m, window, expected = PENCILS[name]
    noise = np.random.default_rng(len(a)).standard_normal((2, len(a), len(a))) / (4 * len(a) ** 0.5)
    X = np.eye(len(a)) + noise[0] + imaginary * noise[1]
    A, M = (X.conj().T @ (diagonal[:, None] * X) for diagonal in (a, m))
    pairs = eigenpairs(A, M, window, accuracy=accuracy)[: window.count]
    assert pairs.values == pytest.approx(expected, abs=1e-9)
    assert pairs.shapes.conj() @ M @ pairs.shapes.T == pytest.approx(np.eye(window.count), abs=1e-8)
    assert abs(A @ pairs.shapes.T - M @ pairs.shapes.T * pairs.values).max() < 1e-6


def test_a_pencil_with_no_definite_matrix_is_refused():
    with pytest.raises(np.linalg.LinAlgError):
        eigenpairs(np.array([[0.0, 1], [1, 0]]), np.diag([1.0, -1]), Window(1, 0, 0, 0))


def test_guards_are_converged_too_where_large_negative_load_factors_slow_lanczos_method():
    M = np.diag(np.append(1 / STEPS**2, -np.geomspace(1e-3, 1, 100)))
    pairs = eigenpairs(np.eye(400), M, Window(1, 0, 3, 0), accuracy=1e-9)
    assert abs(pairs.shapes @ np.sqrt(abs(M))) == pytest.approx(np.eye(4, 400), abs=1e-6)
