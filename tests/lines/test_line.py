import numpy as np
import pytest
import scipy.sparse as sp
from matrix_problems import Case, Square, helmholtz, inclusion, kink, spike, three_coupled, value, vanishing_load
from pdes import IS_COMPLEX, distance, plain_solve, reaction_diffusion, scalar_space, zero_on_boundary
from ufl import dx, exp, grad, inner, ln, sin

from fem_rom import ConvergenceError, FemRomError, Parameter, Problem, System, chebyshev_bicg
from fem_rom.api.full_order import assembled
from fem_rom.lines.companion import Companion


@pytest.mark.parametrize("degree", [2, 3, 7])
@pytest.mark.parametrize("sigma", [-1.0, 0.0, 0.37])
def test_structured_operations_match_the_dense_companion(degree, sigma):
    rng, n, d = np.random.default_rng(degree), 5, degree

    def random(*shape):
        return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if IS_COMPLEX else 0)

    terms, series = random(3, n, n), random(d + 1, 3)
    P = np.einsum("lq,qij->lij", series, terms)
    K, M = np.zeros((2, d, d, n, n), P.dtype)
    K[0, 1] = M[0, 0] = np.eye(n)
    for row in range(1, d - 1):
        K[row, row - 1] = K[row, row + 1] = np.eye(n)
        M[row, row] = 2 * np.eye(n)
    K[-1], M[-1, -1] = P[:d], -2 * P[d]
    K[-1, -2] -= P[d]
    K, M = (blocks.swapaxes(1, 2).reshape(d * n, d * n) for blocks in (K, M))
    S = M @ np.linalg.inv(K - sigma * M)
    at_sigma = np.polynomial.chebyshev.chebval(sigma, P)

    system = System([(i + 1, term) for i, term in enumerate(terms)], np.ones(n), parameters={"t": (-1, 1)})
    companion, z = Companion(assembled(system).matrices, series, sigma), random(d, n)
    u0 = np.linalg.solve(at_sigma, companion.right_side(z))
    assert u0 == pytest.approx(np.linalg.solve(K - sigma * M, z.ravel())[:n], abs=1e-9)
    assert companion.finish(z, u0).ravel() == pytest.approx(S @ z.ravel(), abs=1e-9)
    rhs, held = companion.transposed_right_side(z)
    product = companion.finish_transposed(held, np.linalg.solve(at_sigma.T, rhs))
    assert product.ravel() == pytest.approx(S.T @ z.ravel(), abs=1e-9)


def nonsymmetric(count):
    V, u, v, x = scalar_space(12)
    p = [Parameter(V.mesh, name, 1, 2) for name in "tbc"[:count]]
    t, b, c = (*p, 1.5, 1.5)[:3]
    forms = [inner(grad(u), grad(v)) * dx, inner(u.dx(0), v) * dx, x[1] * inner(u, v) * dx]
    pairs = list(zip([exp(t / 2), 6 * sin(t * b), -9 * ln(t + c)], forms, strict=True))
    problem = Problem(pairs, [(1 + t**2, inner(1.0, v) * dx)], bcs=[zero_on_boundary(V)], parameters=p)
    return problem, sum(coefficient * form for coefficient, form in pairs), inner(1 + t**2, v) * dx


@pytest.mark.any_ranks
@pytest.mark.parametrize(("count", "sigma"), [(1, None), (1, 1.0), (3, 1.25)])
def test_a_nonsymmetric_line_that_is_no_pencil(count, sigma):
    problem, a, L = nonsymmetric(count)
    at = dict(zip("bc"[: count - 1], (1.1, 1.9), strict=False))
    line, values = chebyshev_bicg(problem, "t", at=at, sigma=sigma), [1.0, 1.25, 1.5, 1.777, 2.0]
    assert line.degree > 5
    for t, x in zip(values, line(values), strict=True):
        assert distance(x, plain_solve(problem, [t, *at.values()], a, L)) < 1e-8


@pytest.mark.any_ranks
def test_a_pencil_runs_at_degree_one_and_keeps_its_history():
    problem = reaction_diffusion()
    line = chebyshev_bicg(problem, "c", at={"k": 1.2})
    assert line.degree == 1
    assert distance(line(17.0), plain_solve(problem, [1.2, 17.0])) < 1e-8
    history = line.history([0, 20])
    assert history.shape == (line.iterations, 2)
    assert history[0].min() > 1e-2 > 1e-8 > history[-1].max()


@pytest.mark.parametrize(
    ("case", "name", "at"),
    [
        (three_coupled(), "a", {"b": 2, "c": -1}),
        (vanishing_load(), "b", {"a": 0.5}),
        (vanishing_load(), "a", {"b": 1.1}),
        (helmholtz((4, 12)), "k", {"c": 1}),
        (inclusion(), "e", {}),
    ],
)
def test_lines_with_varying_loads_resonances_and_contrast(case, name, at):
    line = chebyshev_bicg(case.system(), name, at=at, tol=1e-10)
    values = np.linspace(*case.parameters[name], 37)
    points = [[{**at, name: v}[p] for p in case.parameters] for v in values]
    assert case.error(lambda _: line(values), points) < 1e-8


def test_coefficients_of_high_degree_minimize_the_residual_instead():
    g = Square()
    terms = [(lambda mu: 1 / mu["s"], g.blocks(2, 1)[0]), (value("s"), g.blocks(2, 1)[1]), (5, g.mass)]
    case, values = Case(terms, [(1, g.bump)], {"s": (0.1, 4)}), np.geomspace(0.1, 4, 23)
    line = chebyshev_bicg(case.system(), "s", at={})
    assert line.degree > 50
    assert case.error(lambda _: line(values), values[:, None]) < 1e-8
    history = line.history([0.1])[:, 0]
    assert (np.diff(history) <= 0).all()
    assert history[0] > 0.1 > 1e-8 > history[-1]


def test_a_spike_between_the_first_nodes_is_resolved_or_refused():
    case = spike(1e-3, in_load=True)
    line = chebyshev_bicg(case.system(), "a", at={"b": 1})
    assert case.error(lambda _: line([0.37, 0.371]), [[0.37, 1], [0.371, 1]]) < 1e-8
    with pytest.raises(FemRomError, match="not smooth along 'a'"):
        chebyshev_bicg(spike(3e-4).system(), "a", at={"b": 1})


def test_lanczos_breakdown_is_recovered_from():
    # With the shadow vector b, the second left and right vectors of a cyclic shift are orthogonal.
    case = Case(
        [(3, sp.eye_array(6)), (value("t"), np.roll(np.eye(6), 1, axis=0))], [(1, np.eye(6)[0])], {"t": (-1, 1)}
    )
    line = chebyshev_bicg(case.system(), "t", at={})
    assert line.restarts > 0
    assert line(0.9) == pytest.approx(case.solve([0.9]), abs=1e-9)


@pytest.mark.extended
def test_a_singular_sigma_is_moved_unless_it_was_asked_for():
    matrix = sp.diags_array(np.arange(1.0, 7))
    system = System([(1, matrix), (value("t"), -sp.eye_array(6))], np.ones(6), parameters={"t": (0.5, 1.5)})
    assert chebyshev_bicg(system, "t", at={})(0.75) == pytest.approx(1 / (np.arange(1, 7) - 0.75))
    with pytest.raises(FemRomError, match="t=1 .*singular there"):
        chebyshev_bicg(system, "t", at={})(1.0)
    with pytest.raises(FemRomError, match="singular at t=1"):
        chebyshev_bicg(system, "t", at={}, sigma=1)


def test_an_unreachable_tolerance_carries_the_best_line():
    case = three_coupled()
    with pytest.raises(ConvergenceError, match="direct solver's own residual") as caught:
        chebyshev_bicg(case.system(), "c", at={"a": 0.5, "b": 1}, tol=1e-17)
    assert case.error(lambda _: caught.value.best([0.3]), [[0.5, 1, 0.3]]) < 1e-10


def test_bad_input():
    system, g = helmholtz((1, 2)).system(), Square(4)
    for call, cause in [
        (lambda: chebyshev_bicg(system, "z", at={"c": 1}), "Unknown parameter 'z'"),
        (lambda: chebyshev_bicg(system, "k", at={}), "no value for 'c'"),
        (lambda: chebyshev_bicg(system, "k", at={"k": 1, "c": 1}), "except 'k'"),
        (lambda: chebyshev_bicg(system, "k", at={"c": 1}, sigma=3), "outside"),
        (lambda: chebyshev_bicg(system, "k", at={"c": 1}, tol=0), "tol"),
        (lambda: chebyshev_bicg(system, "k", at={"c": 1})(2.5), "outside"),
        (lambda: chebyshev_bicg(kink().system(), "a", at={}), "not smooth along 'a'"),
        (
            lambda: chebyshev_bicg(
                Case([(lambda mu: np.log(mu["a"]), g.mass)], [(1, g.ones)], {"a": (0, 0.5)}).system(), "a", at={}
            ),
            "not finite",
        ),
    ]:
        with pytest.raises(FemRomError, match=cause):
            call()
