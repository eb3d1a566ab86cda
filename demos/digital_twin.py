"""The twin of a heated plate: calibrated on one logged run, it finds the power and the hot spot of another."""

from pathlib import Path
from typing import Any

import common
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import fem_rom

TRUTH, NOISE, DT, STEPS = np.array([140.0, 60.0]), 0.05, 1.0, 400
SENSORS = np.array([[0.045, 0.035], [0.02, 0.01], [0.085, 0.025]])


def plate(n: int) -> fem_rom.TransientProblem:
    """A chip on a metal plate of 100 × 50 × 2 mm, which a fan cools. The units are SI, and degrees Celsius."""
    msh = mesh.create_rectangle(common.COMM, [[0, 0], [0.1, 0.05]], [2 * n, n])
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    uh, old = fem.Function(V, name="temperature"), fem.Function(V)
    old.x.array[:] = 20
    conductivity, cooling = fem_rom.Parameter(msh, "conductivity", 80, 240), fem_rom.Parameter(msh, "cooling", 20, 200)
    power, air = fem_rom.Input(msh, "power", 0, 30), fem_rom.Input(msh, "air", 10, 40)

    chip = ufl.exp(-((x[0] - 0.03) ** 2 + (x[1] - 0.025) ** 2) / 0.005**2) / (np.pi * 0.005**2)
    F = 0.002 * (2.4e6 * inner(u - old, v) / DT + conductivity * inner(grad(u), grad(v)))
    a, L = ufl.system((F + inner(cooling * (u - air) - power * chip, v)) * dx)
    return fem_rom.TransientProblem(a, L, u=uh, updates={old: uh}, dt=DT, steps=STEPS)


def logged(problem: fem_rom.TransientProblem, signals: dict[str, Any], rng: np.random.Generator) -> tuple[Any, Any]:
    """Run the full-order loop in place of the real plate. Return the sensors' readings, and the peak temperature."""
    history = problem.solve(TRUTH, inputs=signals).real
    exact, peak = common.sensed(problem, history, SENSORS), np.max(common.COMM.allgather(history.max(axis=1)), axis=0)
    return exact + rng.normal(0, NOISE, exact.shape), peak


def run(folder: Path, n: int = 100) -> dict[str, Any]:
    problem, rng, times = plate(n), np.random.default_rng(0), DT * np.arange(1, STEPS + 1)
    model = fem_rom.reduce(problem, tol=1e-5)
    common.say(model.report)

    # On the test bench, the power is known and the two parameters are not.
    bench = {"power": np.where(times % 200 < 100, 25, 5), "air": 20}
    readings, _ = logged(problem, bench, rng)
    fit = fem_rom.estimate(model, readings, points=SENSORS, noise=NOISE, inputs=bench)
    common.say(f"\nCalibrated on one run; the truth is {TRUTH.tolist()}:\n{fit}")

    # In service nobody measures the power, and the logger fails for half a minute.
    power = 12 + 8 * (times > 120) - 13 * (times > 280) + np.cumsum(rng.normal(0, 0.3, STEPS))
    service = {"power": power.clip(0, 30), "air": 22 + 3 * np.sin(times / 60)}
    later, peak = logged(problem, service, rng)
    later[200:230] = np.nan
    tracker, rows = fem_rom.track(model, fit.mu, points=SENSORS, noise=NOISE, drift={"power": 0.5}), []
    for air, values in zip(service["air"], later, strict=True):
        tracker.step({"air": air}, values)
        rows.append([tracker.estimates["power"], (tracker.maximum("temperature"), tracker.std.maximum("temperature"))])

    truths, covered, errors = {"power": service["power"], "peak": peak}, {}, {}
    titles = "Calibration: the sensors and the fit, °C", "Tracking: the power, W", "Tracking: the peak temperature, °C"
    with common.figure(folder / "twin.png", *titles) as (first, *others):
        first.plot(times, readings, ".", color="lightgray")
        first.plot(times, model.probe(SENSORS, fit.mu, inputs=bench).real, linewidth=1)
        for ax, (name, truth), (value, std) in zip(others, truths.items(), np.transpose(rows, (1, 2, 0)), strict=True):
            covered[name], errors[name] = np.mean(abs(value - truth) < 1.96 * std), np.median(abs(value - truth))
            ax.fill_between(times, value - 1.96 * std, value + 1.96 * std, alpha=0.4, label="95 % interval")
            ax.plot(times, truth, "k", linewidth=0.8, label="truth")
        others[1].plot(times, later[:, 1], ".", color="gray", markersize=2, label="the warmest sensor")
        others[1].legend(fontsize="small")
        for ax in first, *others:
            ax.set(xlabel="time, s")
    cells = [[name, f"{errors[name]:.2f}", common.percent(covered[name])] for name in truths]
    common.table(["tracked", "median error", "within the 95 % interval"], cells)
    return {"estimate": fit, "covered": covered, "errors": errors}


if __name__ == "__main__":
    common.main(run, n=(int, "the cells along the short side (default: 100)"))
