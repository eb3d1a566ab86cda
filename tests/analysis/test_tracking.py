"""The tracker, against a textbook Kalman filter, a least-squares fit, and the truth behind its readings."""

import copy
import pickle
from pathlib import Path

import numpy as np
import pytest
import twins
from twins import SENSORS, STEPS

import fem_rom
from fem_rom import FemRomError

NOISE, DRIFT = 0.02, 0.2


def logged(model, mu, signals, seed=0, field="T", **start):
    readings = model.probe(SENSORS, mu, field, inputs=signals, **start).real
    return readings + NOISE * np.random.default_rng(seed).standard_normal(readings.shape)


def tracker_of(model, mu=(0.6,), **keywords):
    keywords = {"points": SENSORS, "field": "T", "noise": NOISE, "drift": {"power": DRIFT}} | keywords
    return fem_rom.track(model, mu, **keywords)


def followed(tracker, signals, readings, first=0):
    """Make the steps, with only those inputs that are not estimated. Yield the number of each."""
    known = {name: signal for name, signal in signals.items() if name not in tracker.estimates}
    for k in range(first, len(readings)):
        tracker.step(twins.in_step(known, k), readings[k])
        yield k


@pytest.mark.any_ranks
@pytest.mark.parametrize("kind", twins.cases([kind for kind in twins.LINEAR if kind not in ("undriven", "complex")]))
def test_it_is_the_textbook_filter_on_the_state_space(kind):
    model, mu = twins.model(kind), twins.point(kind)
    signals, noise = twins.signals(model), NOISE * np.array([1, 2, 3])
    signals["power"] = np.linspace(3, 6, STEPS)
    readings = logged(model, mu, signals)
    readings[3], readings[5:9, 1] = np.nan, np.nan
    tracker, (system, x0) = (
        tracker_of(model, mu, noise=noise),
        model.state_space(mu, "excess", points=SENSORS, field="T"),
    )
    # The state is that before a step, with the power during it.
    A, C = np.block([[system.A, system.B[:, :1]], [0 * x0, 1]]), np.column_stack([system.C, system.D[:, 0]])
    x, P = np.append(x0, 5), np.diag(np.append(0 * x0, 100 / 12))
    for k in followed(tracker, signals, readings):
        P[-1, -1] += DRIFT**2
        wall, present = signals["wall"][k], ~np.isnan(readings[k])
        H = C[1:][present]
        gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + np.diag(noise[present] ** 2))
        x, P = x + gain @ (readings[k, present] - H @ x - system.D[1:, 1][present] * wall), P - gain @ H @ P
        values, deviations = C @ x + system.D[:, 1] * wall, np.sqrt(np.diag(C @ P @ C.T))
        assert tracker.estimates["power"] == pytest.approx((x[-1], P[-1, -1] ** 0.5), rel=1e-5)
        assert [tracker.output("excess"), *tracker.probe(SENSORS, "T")] == pytest.approx(values, abs=1e-6)
        assert [tracker.std.output("excess"), *tracker.std.probe(SENSORS, "T")] == pytest.approx(deviations, rel=1e-4)
        x, P = A @ x + np.append(system.B[:, 1] * wall, 0), A @ P @ A.T


@pytest.mark.any_ranks
def test_the_deviations_of_a_field_and_its_maximum_are_those_at_the_nodes():
    model = twins.model("heat")
    signals, tracker = {"power": np.full(STEPS, 8), "wall": np.zeros(STEPS)}, tracker_of(model)
    list(followed(tracker, signals, logged(model, [0.6], signals)))
    nodes = twins.problem("heat").V.tabulate_dof_coordinates()[: len(tracker.field()), :1]
    everywhere = np.linspace(0, 1, 17)
    expected = np.interp(nodes[:, 0], everywhere, tracker.std.probe(everywhere[:, None]))
    assert tracker.std.field() == pytest.approx(expected, rel=1e-2, abs=1e-6)
    assert tracker.std.maximum("T") == pytest.approx(tracker.std.probe([[1.0]])[0], rel=1e-3)


@pytest.mark.parametrize(
    ("kind", "name", "field"), [("heat", "power", "T"), pytest.param("pump", "pump", "rise", marks=pytest.mark.soak)]
)
def test_intervals_cover_the_full_loop_as_often_as_they_claim(kind, name, field):
    model, problem, rng, steps = twins.model(kind), twins.problem(kind), np.random.default_rng(0), 400
    signals, drift = twins.signals(model, steps), np.ptp(model.inputs[name]) / 100
    signals[name] = np.mean(model.inputs[name]) + np.cumsum(drift * rng.standard_normal(steps))
    full, nodes = problem.solve([0.6], inputs=signals).real, problem.V.tabulate_dof_coordinates()[:, 0]
    readings = full[:, abs(nodes - SENSORS).argmin(axis=1)] - (field == "rise") * signals["wall"][:, None]
    readings += np.where(rng.random(readings.shape) < 0.2, np.nan, NOISE * rng.standard_normal(readings.shape))
    tracker, misses = tracker_of(model, drift={name: drift}, field=field), []
    for k in followed(tracker, signals, readings):
        (value, std), hidden = tracker.estimates[name], full[k, abs(nodes - 0.75).argmin()]
        misses.append(
            [(value - signals[name][k]) / std, *(tracker.probe([[0.75]]) - hidden) / tracker.std.probe([[0.75]])]
        )
    assert (abs(np.array(misses)) < 1.96).mean(axis=0) == pytest.approx(0.945, abs=0.045)
    assert std < 10 * drift


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("guess", [0.2, pytest.param(1, marks=pytest.mark.soak)])
@pytest.mark.parametrize("start", [None, {"power": 2, "wall": 0}])
@pytest.mark.parametrize("kind", twins.cases(["heat", "loaded"]))
def test_a_parameter_is_found_from_a_far_guess_as_by_least_squares(kind, start, guess):
    model, signals = twins.model(kind), {"power": np.repeat([2.0, 8.0], 10), "wall": np.zeros(20)}
    readings = logged(model, [0.5], signals, start=start)
    fit = fem_rom.estimate(model, readings, points=SENSORS, noise=NOISE, inputs=signals, start=start)
    tracker = tracker_of(model, [guess], drift={"k": 0}, start=start)
    list(followed(tracker, signals, readings))
    assert tracker.estimates["k"] == pytest.approx((fit.mu[0], fit.std[0]), abs=0.2 * fit.std[0])


def test_unknowns_that_the_sensors_cannot_tell_apart_stay_uncertain():
    # In a steady state, the readings give the power over k, and neither alone.
    model, steady = twins.model("heat"), {"power": 4, "wall": 0}
    signals = {name: np.full(80, value) for name, value in steady.items()}
    tracker = tracker_of(model, drift={"k": 0, "power": 0.01}, start={"wall": 0})
    list(followed(tracker, signals, logged(model, [0.5], signals, start=steady)))
    (k, std), (power, _) = tracker.estimates.values()
    assert power / k == pytest.approx(8, rel=0.01)
    assert abs(k - 0.5) < std and std > 0.15


def test_a_constant_that_changes_gets_one_warning():
    model, signals = twins.model("heat"), {"power": np.repeat([3, 4], 10), "wall": np.zeros(20)}
    with pytest.warns(UserWarning, match="'power' has left its earlier intervals") as caught:
        list(followed(tracker_of(model, drift={"power": 0}), signals, logged(model, [0.6], signals)))
    assert len(caught) == 1


def test_one_reading_of_a_steady_state_gives_its_unknown_input():
    model = twins.model("heat")
    tracker = tracker_of(model, start={"wall": 1}, drift={"power": 0}, noise=1e-3)
    assert tracker.estimates["power"] == pytest.approx((5, 10 / 12**0.5))
    tracker.step({"wall": 1}, model.simulator([0.6], start={"power": 8, "wall": 1}).probe(SENSORS))
    assert tracker.estimates["power"][0] == pytest.approx(8, abs=1e-4)


def test_an_input_with_a_plan_drifts_from_that():
    model = twins.model("heat")
    signals, tracker = twins.signals(model, 60), tracker_of(model, drift={"power": 0})
    signals["power"] = 1 + 0.8 * signals["power"]
    for k, readings in enumerate(logged(model, [0.6], signals)):
        tracker.step({"power": signals["power"][k] - 1, "wall": signals["wall"][k]}, readings)
    value, std = tracker.estimates["power"]
    assert abs(value - signals["power"][-1]) < 3 * std < 0.05
    with pytest.raises(FemRomError, match="'power' is named in drift.*in every step"):
        tracker.step({"wall": 0}, readings)
    with pytest.raises(FemRomError, match="'power' is named in drift.*steady start"):
        tracker_of(model, start={"wall": 0}).step({"power": 1, "wall": 0}, readings)


def test_without_readings_it_is_the_simulator_and_a_forecast_starts_from_it():
    model, inputs = twins.model("pump"), {"wall": 0.3, "pump": 1.5}
    tracker = tracker_of(model, prior={"power": 0.5})
    for _ in range(4):
        tracker.step(inputs)
    history = model.output("energy", [0.6], inputs=inputs | {"power": 5})
    assert tracker.estimates["power"] == pytest.approx((5, (0.25 + 4 * DRIFT**2) ** 0.5))
    assert (tracker.time, tracker.output("energy")) == pytest.approx((4 * twins.DT, history[3]))
    forecast = model.output("energy", [0.6], inputs=inputs | {"power": [5, 5]}, start=tracker.state)
    assert forecast == pytest.approx(history[4:6])


@pytest.mark.parametrize("clone", [copy.copy, lambda x: pickle.loads(pickle.dumps(x))])
def test_refused_steps_copies_and_resets_leave_the_result_as_it_is(clone):
    model = twins.model("heat")
    signals, tracker = twins.signals(model, 6), tracker_of(model, drift={"power": 3, "k": 0})
    readings = logged(model, [0.5], signals)
    list(followed(tracker, signals, readings))
    expected = tracker.estimates, tracker.output("mean")
    tracker.reset()
    list(followed(tracker, signals, readings[:3]))
    for inputs, values, message in [
        ({"wall": 5}, readings[3], "outside its range"),
        ({}, readings[3], "missing the input 'wall'"),
        ({"wall": 0}, readings[3, :2], r"shape \(2,\), for 3 sensor"),
        ({"wall": 0}, [1, np.inf, 1], "infinite"),
        ({"wall": 0}, "warm", "must be numbers"),
    ]:
        with pytest.raises(FemRomError, match=message):
            tracker.step(inputs, values)
    for each in clone(tracker), tracker:
        list(followed(each, signals, readings, first=3))
        assert (each.estimates, each.output("mean")) == expected


@pytest.mark.parametrize("drift", [{}, {"power": 1e-3}])
def test_readings_that_it_cannot_explain_get_one_warning(drift):
    model = twins.model("heat")
    signals = twins.signals(model, 120)
    with pytest.warns(UserWarning, match="intervals are too narrow") as caught:
        list(followed(tracker_of(model, drift=drift), signals, logged(model, [0.2], signals)))
    assert len(caught) == 1


def test_bad_arguments_are_explained():
    for keywords, message in [
        ({"drift": {"powr": 1}}, "Unknown name 'powr' in drift. It may name: k, power, wall"),
        ({"drift": {"power": -1}}, "finite and not negative"),
        ({"drift": ["power"]}, "must be a mapping"),
        ({"prior": {"k": 1}}, "Unknown name 'k' in prior"),
        ({"noise": 0}, "positive and finite"),
        ({"noise": [1, 2]}, "one for each of 3 sensors"),
        ({"points": [[2.0]]}, "Outside the mesh"),
        ({"start": {"power": 1}}, "missing the input 'wall'"),
    ]:
        with pytest.raises(FemRomError, match=message):
            tracker_of(twins.model("heat"), **keywords)
    with pytest.raises(FemRomError, match="this one is steady"):
        tracker_of(fem_rom.hopgd([0, 1], np.eye(2)))


def test_a_parameter_of_a_model_without_inputs_but_not_of_one_in_pieces():
    whole, pieces = (fem_rom.load(Path(__file__).parents[1] / "data" / n) for n in ("v5_time.h5", "v6_time_pieces.h5"))
    keywords = {"points": [[0.6, 0.3], [0.8, 0.9]], "noise": 1e-4, "drift": dict.fromkeys(whole.parameters, 0)}
    tracker = fem_rom.track(whole, [0.5, 0.5], **keywords)
    list(followed(tracker, {}, whole.probe(keywords["points"], [0.8, 0.2])))
    assert [value for value, _ in tracker.estimates.values()] == pytest.approx([0.8, 0.2], rel=1e-2)
    with pytest.raises(FemRomError, match="in pieces"):
        fem_rom.track(pieces, [0.5, 0.5], **keywords)


@pytest.mark.skipif("complex" not in twins.KINDS, reason="needs the complex build")
def test_both_parts_of_complex_readings_count():
    model, signals = twins.model("complex"), {"power": np.full(STEPS, 7), "wall": np.zeros(STEPS)}
    readings, tracker = model.probe(SENSORS, [0.6], inputs=signals), tracker_of(model, drift={"power": 0})
    list(followed(tracker, signals, readings))
    slopes = (readings - model.probe(SENSORS, [0.6], inputs=signals | {"power": 6})) / NOISE
    assert tracker.estimates["power"] == pytest.approx((7, 1 / np.linalg.norm(slopes)), rel=1e-3)
