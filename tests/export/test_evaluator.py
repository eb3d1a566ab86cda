"""The evaluator's numerics, as C source, against the Python model."""

import dataclasses
import importlib
import re

import numpy as np
import pytest
import scipy.stats
from exported import KINDS, CompiledSource, changed, error_of_source, sample, some_points, some_signals

import fem_rom
from fem_rom import FemRomError
from fem_rom.api.model import data_of
from fem_rom.export.sources import c_source
from fem_rom.export.tables import kinds, programs
from fem_rom.export.tables.arithmetic import derivatives
from fem_rom.model.outputs import Output, OutputTerm
from fem_rom.model.systems.eigen.signs import Anchors
from fem_rom.model.systems.kinds import KINDS as SYSTEMS
from fem_rom.model.systems.piecewise import PiecewiseSystem
from fem_rom.parameters.coefficients import Coefficients
from fem_rom.parameters.expressions import ONE, OPERATIONS, Expr, apply, number

A, B = Expr("parameter", data="k"), Expr("parameter", data="c")
TWO_ARGUMENTS = {"add", "multiply", "power", "atan2", "min", "max", "less", "equal"}


@pytest.mark.extended_cases
@pytest.mark.parametrize("kind", ["nonlinear loop", *(kind for kind in KINDS if kind != "nonlinear loop")][:7])
def test_each_kind_keeps_to_its_memory_and_gives_pythons_values(kind, tmp_path):
    assert error_of_source(sample(kind), tmp_path) < 1e-10


def test_every_kind_of_system_has_tables():
    assert set(SYSTEMS) - set(kinds.kind_tables.registry) == {PiecewiseSystem}


def test_the_constants_are_those_of_python():
    modules = {"NEWTON": "nonlinear.newton", "PATH": "nonlinear.continuation", "START": "nonlinear.system"}
    modules |= {"STEP": "nonlinear.stepping", "PENCIL": "eigen.dense", "SPECTRUM": "eigen.spectrum"}
    modules |= {"SIGNS": "eigen.signs"}
    found = re.findall(rf"\b({'|'.join(modules)})_(\w+) = ([\d.e-]+)", source := c_source("evaluator.h"))
    assert len(found) > 25 and f"LANES = {programs.LANES} " in source
    for prefix, name, value in found:
        constants = vars(importlib.import_module(f"fem_rom.model.systems.{modules[prefix]}"))
        assert constants.get(name, constants.get(f"_{name}")) == float(value), name


def with_formulas(expressions):
    """A model whose outputs are these functions of its parameters."""
    model = sample("line")
    terms = (OutputTerm(Coefficients([own], data_of(model).box), np.ones(1), ()) for own in expressions)
    return changed(model, outputs={f"f{i}": Output((term,)) for i, term in enumerate(terms)})


def uses_of(op, a, b):
    if op in ("jv", "yv"):
        return [apply(op, number(order), number(size) * a) for order in (-3, 0, 1, 12) for size in (0.01, 9, 400)]
    if op == "where":
        return [apply(op, apply("less", a, b), a, b * b)]
    powers = [apply(op, a, number(exponent)) for exponent in (-2.5, -1, 0.3, 0.5, 3, 7, 40)] * (op == "power")
    return [apply(op, *(a, b)[: 1 + (op in TWO_ARGUMENTS)]), *powers]


def within_unit_interval():
    (k0, k1), (c0, c1) = sample("line").parameters.values()
    return number(0.05) + (A + number(-k0)) * number(0.9 / (k1 - k0)), number(0.1) + (B + number(-c0)) * number(
        0.8 / (c1 - c0)
    )


def test_every_operation_on_real_and_complex_numbers(tmp_path):
    a, b = within_unit_interval()
    exported, expressions = sorted(set(OPERATIONS) - {"iv", "kv"}), []
    z, w = number(3 - 1j) * a + number(-1.2 + 0.4j), b + number(0.5j) * a
    above = apply("complex", number(5) * a + number(-2.5))  # on the cuts of ln, the roots, asin and acos
    for op in exported:
        expressions += uses_of(op, a, b)
        expressions += uses_of(op, z, w) if op not in ("jv", "yv", "erf", "atan2") else []
        for on_cut in (above, apply("conj", above)) * (op in ("ln", "power", "asin", "acos")):
            expressions += uses_of(op, on_cut, b)
    expressions += [apply("erf", number(size) * a) for size in (-4, 9)]
    assert error_of_source(with_formulas(expressions), tmp_path, count=12) < 1e-10


def test_derivatives_as_expressions_are_those_of_the_model():
    a, b = within_unit_interval()
    real_operations = set(OPERATIONS) - {"iv", "kv", "complex", "conj", "real", "imag"}
    roots = [own for op in sorted(real_operations) for own in uses_of(op, a * b, b + number(-0.2) * a * a)]
    box, point = data_of(sample("line")).box, some_points(sample("line"), 9)[-1]
    slopes = derivatives(roots, A)
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(OPERATIONS, "chain", OPERATIONS["multiply"])
        assert Coefficients(slopes, box).at(point) == pytest.approx(
            Coefficients(roots, box).jacobian(point)[0], rel=1e-9
        )


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        (apply("kv", ONE, A), r"kv\(1, k\) cannot be exported"),
        (apply("jv", number(0.5), A), r"jv\(0.5, k\) cannot be exported"),
        (apply("jv", ONE, number(1j) * A), "jv can only for a real argument"),
        (Expr("callable", data=lambda mu: abs(mu["k"] - np.mean(sample("line").parameters["k"]))), "Python function"),
    ],
)
def test_a_formula_that_cannot_be_exported_is_named(expression, message, tmp_path):
    with pytest.raises(FemRomError, match=message):
        with_formulas([expression]).write_c(tmp_path / "plant.c")
    assert not list(tmp_path.iterdir())


def in_complex_coordinates(kind):
    """A sample on a basis that a unitary matrix has turned, with complex coefficients where its kind may have them."""
    data = data_of(model := sample(kind))
    system, turn = data.coordinates, scipy.stats.unitary_group.rvs(len(data.basis), random_state=0)

    def times(coefficients, factor):
        return Coefficients([number(factor) * own for own in coefficients.expressions], coefficients.box)

    terms = (system.terms if kind == "projected" else turn.conj() @ system.terms) @ turn.T
    if kind == "modes":
        system = dataclasses.replace(
            system, terms=terms, anchors=Anchors(system.anchors.places, system.anchors.shapes @ turn.conj().T)
        )
    elif kind == "projected":
        system = dataclasses.replace(system, terms=terms, theta=times(system.theta, 1 + 0.3j))
    else:
        scheme = system.scheme
        turned = {name: times(getattr(scheme, name), 0.8 + 0.4j) for name in ("beta", "updates", "initial")}
        vectors = {name: getattr(system, name) @ turn.conj().T for name in ("loads", "starts")}
        system = dataclasses.replace(system, scheme=dataclasses.replace(scheme, **turned), terms=terms, **vectors)
    one, rng = Coefficients([ONE], data.frame_box), np.random.default_rng(0)
    forms = [
        OutputTerm(one, rng.normal(size=(1, *turn.shape)) + 0.5j, flags) for flags in [(True, False), (False, False)]
    ]
    outputs = {"forms": Output((*forms, OutputTerm(one, turn[:1], (True,))))}
    return changed(model, coordinates=system, basis=turn @ data.basis, outputs=outputs)


@pytest.mark.extended_cases
@pytest.mark.parametrize("kind", ["inputs", "projected", "modes"])
def test_complex_coordinates(kind, tmp_path):
    assert error_of_source(in_complex_coordinates(kind), tmp_path) < 1e-10


def double_modes(window):
    """The sample of modes beside a copy of itself, so that each eigenvalue is double."""
    data = data_of(model := sample("modes"))
    system, rng = data.coordinates, np.random.default_rng(0)
    terms = np.array([np.kron(np.eye(2), term[:20, :20]) for term in system.terms])
    anchors = Anchors(system.anchors.places, rng.normal(size=(len(system.anchors.places), 6, 40)))
    system = dataclasses.replace(
        system, terms=terms, anchors=anchors, window=dataclasses.replace(system.window, **window)
    )
    return changed(model, coordinates=system, basis=data.basis[:40], outputs={"eigenvalue": data.outputs["eigenvalue"]})


@pytest.mark.extended
@pytest.mark.parametrize("window", [{"guards": 3, "shift": 1e3}, {"guards": 3, "above": 60.0, "shift": 60.0}])
def test_coinciding_modes_from_a_shift_that_is_too_high_or_inside_the_spectrum(window, tmp_path):
    assert error_of_source(double_modes(window), tmp_path) < 1e-9


@pytest.mark.extended
def test_a_nonlinear_solution_is_followed_from_a_distant_start(tmp_path):
    model = sample("nonlinear")
    system = data_of(model).coordinates
    alone = dataclasses.replace(system, points=system.points[1:2], starts=system.starts[1:2])
    assert error_of_source(changed(model, coordinates=alone), tmp_path, count=9) < 1e-9


@pytest.mark.extended
def test_a_matrix_that_changes_and_then_stays(tmp_path):
    model = sample("inputs")
    signals = some_signals(model, 90) | {"fan": np.repeat([1.0, 9, 3, 3, 3, 3, 15, 15, 2], 10)}
    assert error_of_source(model, tmp_path, inputs=signals) < 1e-10


def test_a_refused_step_changes_nothing(tmp_path):
    model = sample("inputs")
    source, signals = CompiledSource.of(model, tmp_path), some_signals(model, 3)
    with_fault = {
        name: np.insert(signal, 1, np.nan if name == "fan" else signal[0]) for name, signal in signals.items()
    }
    lines = source.lines([0.4], with_fault, 4)
    assert lines.pop(2) == "An input is outside its range."
    assert lines == source.lines([0.4], signals, 3)
    assert source.lines([7], signals, 3)[:2] == [
        "A parameter is outside its range.",
        "The model has not been started, or its start has failed.",
    ]


def test_a_model_without_a_mesh_is_probed_by_its_entries(tmp_path):
    k = np.linspace(1, 2, 9)
    model = fem_rom.hopgd(k, np.outer(k**2, [1, 2, 3]), tol=1e-10)
    assert CompiledSource.of(model, tmp_path, probes={"last": 2})([1.3]) == pytest.approx({"last": 3 * 1.3**2})
    with pytest.raises(FemRomError, match="probe 'probe0' cannot be read.*from 0 to 2"):
        model.write_c(tmp_path / "plant.c", probes=[3])
