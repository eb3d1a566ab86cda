"""A model with inputs: its steps beside a bare product, and its build beside pyMOR's methods for one point."""

import functools
import timeit
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse.linalg
import ufl
from dolfinx import fem, mesh
from pymor.core.logger import set_log_levels
from pymor.models.iosys import LTIModel
from pymor.reductors.bt import BTReductor
from pymor.reductors.h2 import IRKAReductor
from tables import header, row
from timing import race, timed
from ufl import conditional, ds, grad, inner, lt

import fem_rom

DT, STEPS, TOL, MU, ORDER = 0.01, 500, 1e-4, [0.3, 2.0], 12
HEATERS, SENSORS = [(0.25, 0.3), (0.7, 0.25), (0.5, 0.8)], [[0.4, 0.4], [0.8, 0.4], [0.5, 0.6]]
CALLS = 300  # in one timing


class Board:
    """Heat by backward Euler, with three heaters as inputs and their temperatures as outputs.

    The parameters are the conductivity of a layer, and the cooling of the edges. With `has_fan`, that is an input.
    """

    def __init__(self, n: int, has_fan: bool = False) -> None:
        msh = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
        V = fem.functionspace(msh, ("Lagrange", 1))
        u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
        uh, old = fem.Function(V), fem.Function(V)
        dx = ufl.dx(degree=2)  # one rule, so that pyMOR's matrices have the same heaters
        k = conditional(lt(abs(x[1] - 0.55), 0.1), fem_rom.Parameter(msh, "layer", 0.1, 1), 1)
        cooling = (fem_rom.Input if has_fan else fem_rom.Parameter)(msh, "cooling", 1, 10)
        spots = [conditional(lt((x[0] - a) ** 2 + (x[1] - b) ** 2, 0.01), 1, 0) for a, b in HEATERS]
        source = sum(fem_rom.Input(msh, f"q{i}", 0, 100) * spot for i, spot in enumerate(spots))
        self.mass, self.stiffness = inner(u, v) * dx, k * inner(grad(u), grad(v)) * dx + cooling * inner(u, v) * ds
        self.loads = [inner(spot, v) * dx for spot in spots]
        a, L = self.mass + DT * self.stiffness, inner(old + DT * source, v) * dx
        outputs = {f"T{i}": spot * uh * dx for i, spot in enumerate(spots)}
        self.problem = fem_rom.TransientProblem(a, L, u=uh, updates={old: uh}, dt=DT, steps=200, outputs=outputs)

    def matrices(self) -> tuple[Any, Any, Any, Any]:
        """A, B, C and E of E ẋ = A x + B u and outputs = C x, at MU."""
        with self.problem.at(MU):
            E, K = (fem.assemble_matrix(fem.form(form)).to_scipy().tocsc() for form in (self.mass, self.stiffness))
        C = np.array([fem.assemble_vector(fem.form(load)).array.copy() for load in self.loads])
        return -K, C.T, C, E


def impulse_response(A: Any, B: Any, C: Any, E: Any) -> Any:
    """The (steps, outputs, inputs) response of backward Euler to an input in the first step."""
    solve, side, rows = scipy.sparse.linalg.splu(scipy.sparse.csc_array(E - DT * A)).solve, DT * B, []
    for _ in range(STEPS):
        rows.append(C @ (x := solve(side)))
        side = E @ x
    return np.array(rows)


def our_response(system: Any) -> Any:
    rows, states = [system.D], system.B
    for _ in range(STEPS - 1):
        rows.append(system.C @ states)
        states = system.A @ states
    return np.array(rows)


def worst_error(response: Any, exact: Any) -> float:
    """The largest error of an output under any inputs between -1 and 1, over its largest value under those."""
    return (abs(response - exact).sum(axis=(0, 2)) / abs(exact).sum(axis=(0, 2))).max()


def twins() -> None:
    set_log_levels({"pymor": "ERROR"})
    board = Board(100)
    cost, model = timed(functools.partial(fem_rom.reduce, board.problem, tol=TOL))
    A, B, C, E = board.matrices()
    exact = impulse_response(A, B, C, E)
    header(f"State spaces at n = {model.report.size}", "method", "holds for", "order", "error", "s", "÷ our build")
    system = model.state_space(MU)[0]
    row("reduce", "the box", len(system.A), worst_error(our_response(system), exact), cost, 1.0)
    seconds, (system, _) = timed(functools.partial(model.state_space, MU, order=ORDER))
    row("then order=", "one point", ORDER, worst_error(our_response(system), exact), seconds, seconds / cost)
    for name, reductor in {"pyMOR's balanced truncation": BTReductor, "pyMOR's IRKA": IRKAReductor}.items():
        seconds, reduced = timed(functools.partial(reductor(LTIModel.from_matrices(A, B, C, E=E)).reduce, ORDER))
        a, b, c, _, e = reduced.to_matrices()
        error = worst_error(impulse_response(a, b, c, np.eye(ORDER) if e is None else e), exact)
        row(name, "one point", ORDER, error, seconds, seconds / cost)

    names = "states", "step and output µs", "÷ A @ x", "÷ A.dot(x)", "tracker's step µs", "with a parameter µs"
    header("Steps of a twin", "case", *names)
    row("tol=1e-2", *step_case(fem_rom.reduce(board.problem, tol=1e-2)))
    row("tol=1e-4", *step_case(model))
    row("the cooling as an input that changes", *step_case(fem_rom.reduce(Board(40, has_fan=True).problem, tol=TOL)))


def step_case(model: fem_rom.Model) -> tuple[Any, ...]:
    mu, count, rng = MU[: len(model.parameters)], model.report.rank, np.random.default_rng(0)
    signals = {name: rng.uniform(*ends, CALLS) for name, ends in model.inputs.items()} | {"q0": np.full(CALLS, 50)}
    steps = [dict(zip(signals, values, strict=True)) for values in np.column_stack([*signals.values()]).tolist()]
    simulator, A, x = model.simulator(mu), rng.random((count + 1, count + len(signals))), np.ones(count + len(signals))
    statements = "simulator.step(inputs); simulator.output('T0')", "A @ x", "A.dot(x)"
    names = {"simulator": simulator, "A": A, "x": x, "steps": steps}
    timers = {text: timeit.Timer(f"for inputs in steps: {text}", globals=names) for text in statements}
    step, *bare = race({text: functools.partial(timer.timeit, 1) for text, timer in timers.items()}, 15).values()

    readings = model.probe(SENSORS, mu, inputs=signals) + rng.normal(0, 1e-3, (CALLS, len(SENSORS)))
    known = [{name: value for name, value in inputs.items() if name != "q0"} for inputs in steps]

    def follow(drift: dict[str, float]) -> None:
        tracker = fem_rom.track(model, mu, points=SENSORS, noise=1e-3, drift=drift)
        for inputs, values in zip(known, readings, strict=True):
            tracker.step(inputs, values)

    drifts = {"q0": 1.0}, {"q0": 1.0, "layer": 0}
    tracked = race({i: functools.partial(follow, drift) for i, drift in enumerate(drifts)}, 2).values()
    return count, 1e6 * step / CALLS, *(step / time for time in bare), *(round(1e6 * time / CALLS) for time in tracked)
