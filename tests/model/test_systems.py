"""Every kind of reduced system, on small matrices, against dense solves and a plain time loop."""

import dataclasses
import json
import pickle
from collections.abc import Callable

import h5py
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

from fem_rom import FemRomError, Model, load
from fem_rom.api.model import data_of
from fem_rom.errors import SingularError
from fem_rom.model.data import ModelData
from fem_rom.model.outputs import Output, OutputTerm
from fem_rom.model.report import Report
from fem_rom.model.systems.base import ReducedSystem
from fem_rom.model.systems.eigen.dense import Window
from fem_rom.model.systems.eigen.signs import Anchors
from fem_rom.model.systems.eigen.system import EigenSystem
from fem_rom.model.systems.kinds import KINDS
from fem_rom.model.systems.nonlinear.cubature import Cubature
from fem_rom.model.systems.nonlinear.integrand import Integrand
from fem_rom.model.systems.nonlinear.loop import NonlinearLoopSystem, with_fluxes
from fem_rom.model.systems.nonlinear.system import NonlinearSystem
from fem_rom.model.systems.piecewise import PiecewiseSystem
from fem_rom.model.systems.projected import ProjectedSystem
from fem_rom.model.systems.scheme import Scheme
from fem_rom.model.systems.separated import SeparatedExpansion
from fem_rom.model.systems.stepped import SteppedSystem
from fem_rom.model.systems.timeline import Schedule, TimeSteps
from fem_rom.model.unknowns import Unknowns
from fem_rom.parameters.box import Box
from fem_rom.parameters.coefficients import Coefficients, as_expression
from fem_rom.parameters.expressions import Expr

BOX, TIMES = Box({"a": (1, 2), "b": (0.5, 3)}), 0.1 * np.arange(1, 8)
A, B, T = (Expr("parameter", data=name) for name in ("a", "b", "time"))
HALVES = BOX.halves(0, 1.5)
POINTS = np.array([[1.2, 0.7], [1.9, 2.5], [1.5, 1], [1, 3], [2, 0.5]])  # the third is on the face between the halves


@dataclasses.dataclass
class Case:
    """A system, its exact coordinates at (a, b), the format version of its file, and how finely it is solved."""

    system: ReducedSystem
    exact: Callable
    version: int
    tol: float = 1e-12


def coefficients(*items, box=BOX):
    return Coefficients(map(as_expression, items), box)


def random(*shape):
    return np.random.default_rng(shape).standard_normal(shape)


def projected(rank=3, extra_rows=0, factor=1, is_fixed=False, load_factor=1):
    terms = np.eye(rank + extra_rows, rank) + 0.1 * factor * random(2, rank + extra_rows, rank)
    loads = load_factor * random(2, rank + extra_rows)
    theta = coefficients(1, 2 if is_fixed else A * B)

    def exact(a, b):
        return np.linalg.lstsq(terms[0] + (2 if is_fixed else a * b) * terms[1], [np.exp(a), b] @ loads, rcond=None)[0]

    return Case(ProjectedSystem(theta, terms, coefficients(lambda mu: np.exp(mu["a"]), B), loads), exact, 1)


def separated(rank=3, interpolation="chebyshev", box=BOX):
    """Cubic factors, which both kinds of interpolation reproduce."""
    a, b = box.from_unit(np.tile((1 - np.cos(np.linspace(0, np.pi, 5)))[:, None] / 2, 2)).T
    modes, factors = random(2, rank), [np.column_stack([a**3, a]), np.column_stack([1 + b, b**2])]
    system = SeparatedExpansion(box, [a, b], factors, modes, interpolation)
    return Case(system, lambda a, b: np.array([a**3 * (1 + b), a * b**2]) @ modes, 1)


def stepped(rank=3, states=2):
    """(M + a K) y = t f + cos(b t) g + M (z_0 - z_1 / (4 a)), from z_0 = b s. Then z_1 ← b z_0 and z_0 ← y."""
    box, (mass, stiffness) = Box({**BOX.ranges, "time": TIMES[[0, -1]]}), np.eye(rank) + 0.02 * random(2, rank, rank)
    loads, starts = random(2, rank), random(1, rank)
    recalled = [[1, 0], [0, 1], [B]]
    if states == 2:
        recalled = [[1, 0, lambda mu: -0.25 / mu["a"], 0], [0, 0, 1, B, 0, 0], [B, 0]]
    theta, g = [1, A], [T, Expr("cos", (B * T,))]
    timeline = TimeSteps(Schedule(box, TIMES, 2 * TIMES[0] - TIMES[1]))
    scheme = Scheme(timeline, states, *(coefficients(*items, box=box) for items in (theta, g, *recalled)))

    def exact(a, b):
        old, older, history = b * starts[0], 0, []
        for t in TIMES:
            memory = mass @ (old - (states == 2) * older / (4 * a))
            history.append(np.linalg.solve(mass + a * stiffness, [t, np.cos(b * t)] @ loads + memory))
            old, older = history[-1], b * old
        return np.array(history)

    return Case(SteppedSystem(scheme, np.array([mass, stiffness]), loads, starts), exact, 5)


def nonlinear(rank=3):
    """The projected system, plus the integral of b d z³ over five points with data d, where z = Z y."""
    affine, operands, data = projected(rank).system, 0.2 * random(5, 1, rank), 1 + random(1, 5) ** 2
    z, d = (Expr("datum", data=i) for i in range(2))
    cubature = Cubature(Integrand.of([B * d * z * z * z], [0], [1], BOX), data, operands, operands)

    def exact(a, b):
        matrix, load, Z = affine.terms[0] + a * b * affine.terms[1], [np.exp(a), b] @ affine.loads, operands[:, 0]
        return scipy.optimize.fsolve(lambda y: matrix @ y + b * data[0] * (Z @ y) ** 3 @ Z - load, 0 * load, xtol=1e-12)

    return Case(NonlinearSystem(affine, (cubature,), np.array([[1.5, 2]]), exact(1.5, 2)[None], 1e-3), exact, 9, 1e-9)


def nonlinear_loop(rank=3):
    """The stepped system, plus the integral of b d z² z_1 over five points, where z = Z y and z_1 is of state 1."""
    linear, operands, data = stepped(rank).system, 0.5 * random(5, 1, rank), 1 + random(1, 5) ** 2
    (z, earlier, d), (mass, stiffness), Z = (Expr("datum", data=i) for i in range(3)), linear.terms, operands[:, 0]
    integrand = Integrand.of([B * d * z * z * earlier], [0, 1], [2], linear.scheme.theta.box)
    cubature = Cubature(
        dataclasses.replace(integrand, recalled=(1,)), data, np.tile(operands, (1, 2, 1)), operands / 50
    )

    def exact(a, b):
        old, older, history = b * linear.starts[0], np.zeros(rank), []
        for t in TIMES:
            load, weights = (
                [t, np.cos(b * t)] @ linear.loads + mass @ (old - older / (4 * a)),
                b * data[0] * (Z @ older),
            )
            y = old
            for _ in range(60):
                y = np.linalg.solve(mass + a * stiffness, load - weights * (Z @ y) ** 2 @ Z / 50)
            history.append(y)
            old, older = y, b * old
        return np.array(history)

    parts = with_fluxes(linear.scheme, [integrand]), linear.terms, linear.loads, linear.starts
    system = NonlinearLoopSystem(*parts, cubatures=(cubature,), typical=random(rank), floor=1e-3, accuracy=1e-13)
    return Case(system, exact, 10)


def eigen(rank=4):
    """(K + a b L) y = λ (1 + M / a) y for its two lowest modes. Mode i is signed like the i-th unit vector."""
    noise = 0.02 * (random(4, rank, rank) + random(4, rank, rank).swapaxes(1, 2))
    terms = noise + np.multiply.outer([1, 0.1, 0, 0], np.diag(1.0 + np.arange(rank) ** 2))
    terms[2] = np.eye(rank)

    def exact(a, b):
        shapes = scipy.linalg.eigh(terms[0] + a * b * terms[1], terms[2] + terms[3] / a)[1].T[:2]
        return shapes * np.sign(shapes.diagonal())[:, None]

    theta, anchors = coefficients(1, A * B, 1, lambda mu: 1 / mu["a"]), Anchors(np.zeros((1, 2)), np.eye(rank)[None])
    return Case(EigenSystem(theta, terms, 2, Window(2, -np.inf, 1, 0), 1e-6, np.ones(1), anchors), exact, 11)


def piecewise(left, right, version):
    def exact(a, b):
        return np.concatenate([left.exact(a, b) * (a <= 1.5), right.exact(a, b) * (a > 1.5)], axis=-1)

    bounds = np.array([[half.lower, half.upper] for half in HALVES])
    return Case(PiecewiseSystem(bounds, (left.system, right.system)), exact, version)


CASES = {
    "Galerkin": projected(),
    "complex least squares": projected(extra_rows=2, factor=1 + 2j),
    "complex Galerkin": projected(factor=1 + 2j),
    "complex load": projected(load_factor=1 + 2j),
    "large Galerkin": projected(rank=70, factor=0.1),
    "fixed matrix": projected(is_fixed=True),
    "Chebyshev factors": separated(),
    "spline factors": separated(interpolation="spline"),
    "two states": stepped(),
    "one state": stepped(states=1),
    "nonlinear": nonlinear(),
    "nonlinear loop": nonlinear_loop(),
    "eigenproblem": eigen(),
    "projected pieces": piecewise(projected(2), projected(3, extra_rows=1), 2),
    "separated pieces": piecewise(separated(2, box=HALVES[0]), separated(3, box=HALVES[1]), 6),
    "stepped pieces": piecewise(stepped(2), stepped(3), 6),
}
every_kind = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def model_of(system):
    report = Report("by hand", 1e-6, 1e-8, 6, system.rank, system.mode_count)
    return Model(ModelData(BOX, Unknowns.whole(6, None), random(system.rank, 6), system, report))


def close(expected, tol=1e-12):
    return pytest.approx(np.array(expected), rel=tol, abs=tol)


def test_every_kind_has_a_case():
    assert {type(case.system) for case in CASES.values()} == set(KINDS)


@every_kind
def test_coordinates_and_solutions(case):
    system, exact = case.system, np.array([case.exact(*point) for point in POINTS])
    assert exact.shape == (len(POINTS), *system.timeline.steps.shape, system.rank)
    assert system(POINTS) == close(exact, case.tol)
    assert system(POINTS[:0]).shape == exact[:0].shape
    for point, y in zip(POINTS, exact, strict=True):
        assert system.at(point) == close(y, case.tol)
        assert np.count_nonzero(y[..., system.support(point)]) == np.count_nonzero(y)
    model, solutions = model_of(system), exact @ random(system.rank, 6)
    assert model(POINTS) == close(solutions, case.tol)
    assert model(POINTS[1]) == close(solutions[1], case.tol)
    assert model(POINTS[:0]).shape == solutions[:0].shape
    for steps in [] if model.times is None else [-1, [4, 0], slice(1, None, 2), []]:
        assert model(POINTS, steps) == close(solutions[:, steps])
        assert model(POINTS[1], steps) == close(solutions[1, steps])


@every_kind
def test_an_output_at_one_point(case):
    """The output is b c + l·y + a ȳᵀ Q y."""
    data, rank = data_of(model_of(case.system)), case.system.rank
    parts = [(B, np.array([2.0]), ()), (1, random(1, rank), (False,)), (A, random(1, rank, rank), (True, False))]
    terms = [OutputTerm(coefficients(g, box=data.frame_box), tensors, flags) for g, tensors, flags in parts]
    model = Model(dataclasses.replace(data, outputs={"f": Output(tuple(terms))}))
    for (a, b), in_batch in zip(POINTS.tolist(), model.output("f", POINTS), strict=True):
        y = case.exact(a, b)
        expected = 2 * b + y @ random(1, rank)[0] + a * (y.conj() @ random(1, rank, rank)[0] * y).sum(axis=-1)
        for mu in ([a, b], np.array([a, b]), {"b": b, "a": a}):
            assert model.output("f", mu) == close(expected, 10 * case.tol)
            assert type(model.output("f", mu)) is type(in_batch)


@every_kind
def test_derivatives_against_finite_differences(case):
    for point in POINTS[:2]:
        slopes = np.array([case.exact(*point + step) - case.exact(*point - step) for step in 1e-5 * np.eye(2)]) / 2e-5
        assert case.system.jacobian(point) == close(slopes, 1e-7)
        assert model_of(case.system).gradient(point) == close(slopes @ random(case.system.rank, 6), 1e-7)


@every_kind
def test_a_round_trip_through_a_file_and_a_pickle(case, tmp_path):
    model = model_of(case.system)
    model.save(tmp_path / "model.h5")
    with h5py.File(tmp_path / "model.h5") as file:
        assert file.attrs["format_version"] == case.version
    for back in (load(tmp_path / "model.h5"), pickle.loads(pickle.dumps(model))):
        system = data_of(back).coordinates
        assert (type(system), system.mode_count) == (type(case.system), case.system.mode_count)
        assert np.array_equal(back.times, model.times)
        assert system(POINTS) == close([case.exact(*point) for point in POINTS], case.tol)
        assert system.jacobian(POINTS[1]) == close(case.system.jacobian(POINTS[1]), 1e-9)


def test_only_a_separated_expansion_has_modes():
    assert [CASES[name].system.mode_count for name in ("Galerkin", "spline factors", "stepped pieces")] == [0, 2, 0]


def test_a_long_loop_with_one_state_goes_in_strides():
    case = stepped(rank=12, states=1)
    schedule, times = case.system.timeline.schedule, np.append(TIMES, np.linspace(0.71, 2, 30))
    longer = dataclasses.replace(case.system.scheme, timeline=TimeSteps(schedule, times))
    assert dataclasses.replace(case.system, scheme=longer)(POINTS[:1])[0, :7] == close(case.exact(*POINTS[0]))


def test_more_histories_than_are_held_at_once():
    model, points = model_of(CASES["stepped pieces"].system), np.tile(POINTS, (300, 1))
    assert model(points, steps=-1) == close(np.tile(model(POINTS)[:, -1], (300, 1)))


@pytest.mark.parametrize("make", [projected, stepped])
def test_a_singular_piece_matters_only_where_it_holds(make):
    left, right = make(2), make(3)
    right.system = dataclasses.replace(right.system, terms=0 * right.system.terms)
    data = data_of(model_of(piecewise(left, right, 0).system))
    data.basis[2:] = np.nan
    assert Model(data)(POINTS[0]) == close(left.exact(*POINTS[0]) @ data.basis[:2])
    assert np.isfinite(Model(data).gradient(POINTS[0])).all()
    for points in (POINTS, POINTS[1]):
        with pytest.raises(SingularError, match="singular at a=1.9, b=2.5"):
            Model(data)(points)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda header: header.update(pieces=[2, 2]), "pieces do not share out its basis"),
        (lambda header: header.update(pieces=[3, 2]), "pieces/0/terms has shape"),
        (lambda header: header["stepped"].update(states=1), "time loop is invalid"),
        (lambda header: [header.pop(key) for key in ("stepped", "pieces")], "no reduced system"),
    ],
)
def test_a_header_that_does_not_fit_the_pieces_is_refused(change, cause, tmp_path):
    model_of(CASES["stepped pieces"].system).save(tmp_path / "model.h5")
    with h5py.File(tmp_path / "model.h5", "r+") as file:
        change(header := json.loads(file["header"][()].tobytes()))
        del file["header"]
        file["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    with pytest.raises(FemRomError, match=f"damaged.*{cause}"):
        load(tmp_path / "model.h5")
