"""State spaces, run by SciPy, against the model's own history."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import twins
from twins import DT, SENSORS, STEPS

from fem_rom import FemRomError
from fem_rom.model.twin.balancing import truncated
from fem_rom.model.twin.continuous import continuous_form
from fem_rom.model.twin.linear_system import AffineStateSpace
from fem_rom.parameters.box import Box

OUTPUTS, UNIT = ["moment", "excess", "mean"], Box({"u": (-1, 1)})
LAGS = {"heat": 1, "bdf2": 2, "wave": 2, "newmark": 3}


def history(model, mu, signals, **start):
    return np.column_stack([model.output(name, mu, inputs=signals, **start) for name in OUTPUTS])


def simulated(system, x0, U):
    """Return the outputs of each step. Those of a continuous system are read at its end, with its inputs still held."""
    if system.dt is not None and not np.iscomplexobj(system.A):
        return scipy.signal.dlsim(system, U, x0=x0)[1]
    stepping, x, rows = system if system.dt else system.to_discrete(DT), x0, []
    for u in U:
        before, x = x, stepping.A @ x + stepping.B @ u
        rows.append(system.C @ (before if system.dt else x) + system.D @ u)
    return np.array(rows)


@pytest.mark.any_ranks
@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize("kind", twins.cases(twins.LINEAR))
def test_it_gives_the_outputs_and_readings_of_the_model(kind, continuous):
    model, mu = twins.model(kind), twins.point(kind)
    signals = twins.signals(model)
    system, x0 = model.state_space(mu, OUTPUTS, continuous=continuous, points=SENSORS)
    readings = model.probe(SENSORS, mu, inputs=signals).reshape(STEPS, -1)
    assert system.dt == (None if continuous else DT)
    assert np.iscomplexobj(system.A) == (kind == "complex")
    expected = np.hstack([history(model, mu, signals), readings])
    assert simulated(system, x0, twins.table(signals)) == pytest.approx(expected, abs=1e-7 if continuous else 1e-10)


@pytest.mark.parametrize("kind", twins.cases(LAGS))
def test_the_order_is_the_rank_times_the_lags_and_one_more_for_a_constant(kind):
    model = twins.model(kind)
    order = model.report.rank * LAGS[kind]
    assert len(model.state_space([0.6], "mean")[1]) == order
    system, x0 = model.state_space([0.6], ["excess"])
    assert (x0[order:].tolist(), system.A[-1].tolist()) == ([1], [0] * order + [1])


def test_lsim_follows_the_continuous_form_from_a_steady_state():
    model, start = twins.model("heat"), {"power": 2, "wall": 0.5}
    signals = twins.signals(model) | {"wall": np.full(STEPS, 0.5)}
    system, x0 = model.state_space([0.6], OUTPUTS, continuous=True, start=start)
    U = twins.table(signals)[[*range(STEPS), -1]]
    found = scipy.signal.lsim(system, U, DT * np.arange(STEPS + 1), x0, interp=False)[1][1:]
    assert found == pytest.approx(history(model, [0.6], signals, start=start), abs=1e-8)


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize("kind", twins.cases(twins.LINEAR))
def test_truncation_converges_with_the_order(kind, continuous):
    model, mu = twins.model(kind), twins.point(kind)
    signals, errors = twins.signals(model), []
    for order in 4, 12, 80:
        system, x0 = model.state_space(mu, OUTPUTS, order=order, continuous=continuous)
        assert len(x0) <= order
        errors.append(abs(simulated(system, x0, twins.table(signals)) - history(model, mu, signals)).max())
    assert (np.array(errors) < ([1, 0.2, 1e-7] if kind in ("wave", "newmark") else [0.3, 1e-3, 1e-7])).all()


@pytest.mark.parametrize("continuous", [False, True])
def test_truncation_keeps_steady_states(continuous):
    model, start = twins.model("heat"), {"power": 7, "wall": -0.5}
    system, x0 = model.state_space([0.6], OUTPUTS, order=2, continuous=continuous, start=start)
    found = simulated(system, x0, np.tile([7, -0.5], (STEPS, 1)))
    assert found == pytest.approx(history(model, [0.6], start, start=start), abs=1e-9)


@pytest.mark.parametrize("kind", twins.cases(["pump", "squared"]))
def test_the_error_of_a_linearization_is_of_second_order(kind):
    model, errors = twins.model(kind), []
    about = {name: np.mean(ends) for name, ends in model.inputs.items()} | {"power": 4}
    system, x0 = model.state_space([0.6], inputs=about, start=about)
    for size in 0.1, 0.01:
        signals = {name: about[name] + size * (signal - about[name]) for name, signal in twins.signals(model).items()}
        exact = np.column_stack([model.output(name, [0.6], inputs=signals, start=about) for name in model.outputs])
        errors.append(abs(simulated(system, x0, twins.table(signals)) - exact).max(axis=0))
    assert errors[0] / errors[1] == pytest.approx(100, rel=0.1)


def test_what_has_no_state_space_is_explained():
    heat = twins.model("heat")
    for call, message in [
        (lambda: twins.model("pump").state_space([0.6], "mean"), "'pump' stands in a matrix.*inputs="),
        (lambda: twins.model("pump").state_space([0.6], "mean", inputs={}), "missing the input 'pump'"),
        (lambda: heat.state_space([0.6]), "'energy' is not linear. Leave it out"),
        (lambda: heat.state_space([0.6], []), "needs an output"),
        (lambda: heat.state_space([0.6], ["heat"]), "Unknown output 'heat'"),
        (lambda: heat.state_space([0.6], "mean", order=0), "order"),
        (lambda: heat.state_space([0.6], [], points=SENSORS, field="rise"), "only a field of the solution"),
    ]:
        with pytest.raises(FemRomError, match=message):
            call()


@pytest.mark.soak
@pytest.mark.parametrize("kind", ["timed", "logged"])
def test_a_loop_that_holds_the_time_has_none(kind):
    with pytest.raises(FemRomError, match="holds the time.*simulator"):
        twins.model(kind).state_space([0.6], "mean")


def with_modes(*blocks):
    """Return a system with random couplings and constants, whose A is similar to a matrix of these blocks."""
    rng, modes = np.random.default_rng(0), scipy.linalg.block_diag(*blocks)
    n = len(modes)
    mixing, *others = (rng.standard_normal(shape) for shape in [(n, n), (n, 1), (2, n), (2, 1), n, 2, n])
    return AffineStateSpace(mixing @ modes @ np.linalg.inv(mixing), *others, DT)


def response(system):
    return simulated(*system.as_scipy(), np.random.default_rng(1).uniform(-1, 1, (200, 1)))


def test_the_continuous_form_has_modes_that_ring_or_last():
    system = with_modes(0.5, -0.9, -1, 1, [[0, 0.8], [-0.8, 0]], [[-0.7, 1], [0, -0.7]])
    assert response(continuous_form(system, UNIT)) == pytest.approx(response(system), abs=1e-8)


def test_a_pure_delay_has_no_continuous_form():
    with pytest.raises(FemRomError, match="pure delay"):
        continuous_form(with_modes(0.5, 0), UNIT)


def test_truncation_keeps_the_modes_that_last_and_that_matter():
    # Of three modes that stand still, two outputs see two. One more turns its sign, and the constants are a fourth.
    system = with_modes(1, 1, 1, -1, 0.5, 0.8)
    assert response(truncated(system, 6, UNIT)) == pytest.approx(response(system), abs=1e-8)
    with pytest.raises(FemRomError, match="order=3 is too low: this loop has 4 modes that do not decay"):
        truncated(system, 3, UNIT)


def test_truncation_meets_the_bound_of_the_hankel_singular_values():
    system = with_modes(*np.linspace(-0.5, 0.95, 12))
    A, B, C = system.A, system.B, system.C[:1]
    system = replace(system, C=C, D=system.D[:1], f=0 * system.f, d=np.zeros(1), x0=0 * system.x0)
    reach, sight = (scipy.linalg.solve_discrete_lyapunov(M, N @ N.T) for M, N in [(A, B), (A.T, C.T)])
    hankel, circle = (
        np.sort(abs(np.linalg.eigvals(reach @ sight)))[::-1] ** 0.5,
        np.exp(1j * np.linspace(0, np.pi, 200)),
    )
    whole, short = (
        np.array([s.C @ np.linalg.solve(z * np.eye(s.order) - s.A, s.B) + s.D for z in circle])
        for s in (system, truncated(system, 4, UNIT))
    )
    assert hankel[4] <= abs(whole - short).max() <= 2 * hankel[4:].sum()
