"""Finding a heater, and its power, from eight noisy thermometers along the edges of a plate."""

from pathlib import Path

import common
import numpy as np

import fem_rom
from fem_rom import plots
from fem_rom.problems import MovingSource

TRUTH, NOISE = np.array([0.67, 0.38, 3.2]), 1e-3
SENSORS = np.array([[x, y] for x in (0.05, 0.5, 0.95) for y in (0.05, 0.5, 0.95) if (x, y) != (0.5, 0.5)])


def run(folder: Path, n: int = 100) -> fem_rom.Estimate:
    problem = MovingSource(n)
    model = fem_rom.reduce(problem, tol=1e-5)
    common.say(model.report)

    x = problem.solve(TRUTH)
    own = [fem_rom.point_load(problem.V, sensor).x.array[: len(x)] @ x for sensor in SENSORS]
    readings = common.COMM.allreduce(np.real(own)) + np.random.default_rng(0).normal(0, NOISE, len(SENSORS))
    found = fem_rom.estimate(model, readings, points=SENSORS, noise=NOISE)
    common.say(f"\nThe truth is {TRUTH.tolist()}:\n{found}")

    with common.figure(folder / "source.png", "The estimate's temperature") as (ax,):
        plots.field(model, found.mu, ax=ax)
        ax.plot(*SENSORS.T, "w^", label="sensors")
        ax.plot(*TRUTH[:2], "r+", label="the true heater")
        ax.legend(loc=(0.15, 0.72), fontsize="small", facecolor="lightgray")
    return found


if __name__ == "__main__":
    common.main(run, n=(int, "the cells along each side (default: 100)"))
