"""Taylor coefficients of a solution, against those of dense matrices."""

import numpy as np
import pytest
from matrix_problems import Case, Square, value

from fem_rom.algebra.solvers.solver import Solver
from fem_rom.algebra.taylor import taylor_vectors
from fem_rom.api.full_order import full_order_model


def test_a_few_solves_span_the_coefficients_along_every_line():
    square, point, order = Square(8), np.array([0.4, 0.7]), 4
    terms = [(1, square.laplace), (value("a"), square.blocks(2, 2)[0]), (value("b"), 20 * square.dx)]
    case = Case(terms, [(1, square.ones), (value("b"), square.bump)], {"a": (0, 1), "b": (0, 1)})
    steps = np.random.default_rng(0).uniform(-0.2, 0.2, (order + 1, 2))
    with Solver(full_order_model(case.system()).affine_system(0)) as solver:
        vectors = taylor_vectors(solver, solver.solution(point), point + steps, order)
    assert len(vectors) == 2 + 3 + 4 + 5
    span = np.linalg.qr((vectors / np.linalg.norm(vectors, axis=1, keepdims=True)).T)[0]
    matrix, (a, b) = case.combine(terms, point).toarray(), (0.3, -0.8)  # a line that was not among the five
    x = case.solve(point)
    for j in range(order):
        x = np.linalg.solve(matrix, b * square.bump * (j == 0) - (a * terms[1][1] + b * terms[2][1]) @ x)
        assert span @ (span.conj().T @ x) == pytest.approx(x, abs=1e-6 * abs(x).max())
