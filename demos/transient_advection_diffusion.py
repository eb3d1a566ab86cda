"""The paper's advection-diffusion example over 100 steps, and its parameters from three sensors' histories."""

from pathlib import Path
from typing import Any

import common
import numpy as np

import fem_rom
from fem_rom import plots
from fem_rom.problems import TransientAdvectionDiffusion

TRUTH, SENSORS, NOISE = [0.4265, 0.3], np.array([[0.1], [0.3], [0.6]]), 0.01  # the paper's truth and noise


def run(folder: Path, n: int = 10_000) -> dict[str, Any]:
    problem = TransientAdvectionDiffusion(n)
    model = fem_rom.reduce(problem, tol=1e-6)
    error = model.check(problem, [TRUTH, [0, 0], [0, 0.5], [0.5, 0], [0.5, 0.5]]).max()
    common.say(f"{model.report}\n\nAgainst five full simulations, the largest error is {error:.1e}.")
    model.write_xdmf(folder / "history.xdmf", TRUTH)
    model.save(folder / "model.h5")

    # The readings come from a full simulation. A point load is also the functional that reads the solution there.
    history, readers = problem.solve(TRUTH), [fem_rom.point_load(problem.V, place).x.array for place in SENSORS]
    exact = common.COMM.allreduce(history @ np.array(readers)[:, : history.shape[1]].T).real
    readings = exact + NOISE * np.random.default_rng(0).standard_normal(exact.shape)
    found = fem_rom.estimate(model, readings, points=SENSORS, noise=NOISE)
    common.say(f"\nFrom three sensors with noise of {NOISE}; the truth is {TRUTH}:\n{found}")

    fitted = model.probe(SENSORS, found.mu).real
    with common.figure(folder / "history.png", "Steps 1, 4, 8 and 16", "The sensors, and the fit") as (left, right):
        for step in (0, 3, 7, 15):
            plots.field(model, TRUTH, step=step, ax=left)
        for i, (place,) in enumerate(SENSORS):
            right.plot(problem.times, readings[:, i], ".", color=f"C{i}", markersize=3)
            right.plot(problem.times, fitted[:, i], color=f"C{i}", label=f"x = {place}")
        right.set(xlabel="time", xscale="log")
        right.legend()
    return {"error": error, "estimate": found}


if __name__ == "__main__":
    common.main(run, n=(int, "the number of cells (default: the paper's 10000)"))
