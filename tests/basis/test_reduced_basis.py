"""The projections that a reduced basis keeps, against those of dense matrices."""

import numpy as np
import pytest
from matrix_problems import convection, saddle_point

from fem_rom.algebra.solvers.solver import Solver
from fem_rom.api.full_order import full_order_model
from fem_rom.basis.reduced_basis import ReducedBasis

SIGMA, POINT = np.array([0.5, 0.7]), np.array([0.9, 0.3])


@pytest.fixture
def basis_of():
    """Give a function from a case to a basis of six random vectors, which were added in two blocks."""
    solvers = []

    def make(case, extra_rows=0):
        system = full_order_model(case.system()).affine_system(0)
        solvers.append(solver := Solver(system))
        solver.factorize(SIGMA)
        basis = ReducedBasis(system, solver, np.ones(1), np.random.default_rng(0), extra_rows)
        basis.add(basis.random(2))
        basis.widen_sketch(200)
        basis.add(basis.random(4))
        return basis

    yield make
    for solver in solvers:
        solver.__exit__()


def dense(case, point):
    return case.combine(case.terms, point).toarray(), case.combine(case.loads, point)


def reduced(basis, point):
    (theta, g), (terms, loads) = basis.system.weights(point[None]), basis.projected()
    return np.tensordot(theta[0], terms, 1), g[0] @ loads


def test_galerkin_projection_is_that_of_the_dense_matrix_also_after_truncation(basis_of):
    basis, (matrix, load) = basis_of(convection()), dense(convection(), POINT)
    directions = np.linalg.qr(np.random.default_rng(1).standard_normal((6, 3)))[0].T
    for rank in (6, 3):
        q = basis.vectors(np.eye(rank))
        assert basis.rank == rank and q.conj() @ q.T == pytest.approx(np.eye(rank), abs=1e-12)
        assert reduced(basis, POINT)[0] == pytest.approx(q.conj() @ matrix @ q.T)
        assert reduced(basis, POINT)[1] == pytest.approx(q.conj() @ load)
        if rank == 6:
            basis.truncate(directions)


def test_a_vector_in_the_span_is_not_added(basis_of):
    basis = basis_of(convection())
    assert not len(basis.add(basis.vectors(np.arange(6.0)[None])))
    assert basis.rank == 6


def test_the_sketch_gives_the_norm_of_the_preconditioned_residual(basis_of):
    basis, (matrix, load), y = basis_of(convection()), dense(convection(), POINT), np.linspace(0, 1e-2, 6)[None]
    exact = np.linalg.solve(dense(convection(), SIGMA)[0], load - matrix @ basis.vectors(y)[0])
    sketch = basis.sketched(*basis.system.weights(POINT[None]), y)
    assert np.linalg.norm(sketch) == pytest.approx(np.linalg.norm(exact), rel=0.15)


def test_least_squares_finds_a_solution_in_the_span_for_a_saddle_point(basis_of):
    basis, x = basis_of(saddle_point(), extra_rows=8), saddle_point().solve(POINT)
    basis.add(x[None].astype(basis.rows.dtype))
    matrix, load = reduced(basis, POINT)
    assert matrix.shape == (7 + 8, 7)
    assert basis.vectors(np.linalg.lstsq(matrix, load)[0][None])[0] == pytest.approx(x, abs=1e-9 * abs(x).max())


def test_a_basis_that_begins_with_known_projections_is_like_one_that_computes_them(basis_of):
    whole, directions = basis_of(convection()), np.linalg.qr(np.random.default_rng(1).standard_normal((6, 3)))[0].T
    given, computed = (ReducedBasis(whole.system, whole.solver, np.ones(1), np.random.default_rng(2)) for _ in range(2))
    for basis in (given, computed):
        basis.widen_sketch(5)
    given.begin_with(whole.vectors(directions), whole.projected(directions)[0])
    computed.append(whole.vectors(directions))
    for basis in (given, computed):
        basis.truncate(np.eye(3)[:2])
        basis.add(basis.random(2))
    for ours, expected in zip(
        [*given.projected(), *given.sketch(4)], [*computed.projected(), *computed.sketch(4)], strict=True
    ):
        assert ours == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("extra_rows", [0, 8])
def test_shortening_takes_back_the_latest_vectors(basis_of, extra_rows):
    basis = basis_of(convection(), extra_rows)
    before = [part.copy() for part in (basis.rows, *basis.projected(), *basis.sketch(6))]
    basis.add(basis.random(20))
    basis.shorten(6)
    assert all(map(np.array_equal, before, (basis.rows, *basis.projected(), *basis.sketch(6))))


def test_convection_in_a_closed_square_is_found_to_be_skew_symmetric(basis_of):
    """Its projection is then mirrored, which the first test of this file checks."""
    assert set(basis_of(convection()).system.matrices.symmetries) == {1, -1}
