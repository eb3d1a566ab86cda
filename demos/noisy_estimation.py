"""The paper's fifth experiment: the parameters behind a noisy advection-diffusion solution."""

from pathlib import Path
from typing import Any

import common
import numpy as np

import fem_rom
from fem_rom.problems import AdvectionDiffusion, AdvectionDiffusionFD

TRUTH, NOISE = [0.4265, 0.3], 0.01
PUBLISHED = [[0.019004, 0.161248], [0.048542, 0.232504], [0.012313, 0.042588]]


def run(folder: Path, n: int = 10_000, draws: int = 200) -> dict[str, Any]:
    rng, results = np.random.default_rng(common.COMM.rank), {}
    for name, problem in {"differences": AdvectionDiffusionFD(n), "elements": AdvectionDiffusion(n)}.items():
        common.say(f"\nNoisy advection-diffusion, finite {name}. One draw of the noise, which is not the paper's:")
        exact = problem.solve(TRUTH)
        noisy = exact + NOISE * rng.standard_normal((draws, len(exact)))
        results[name] = common.compare_estimates(
            problem, noisy[0], TRUTH, PUBLISHED, folder / name, nodes=5, noise=NOISE
        )

        model = fem_rom.reduce(problem, tol=1e-8)
        slopes = model.gradient(TRUTH).real
        bound = NOISE * np.sqrt(np.diag(np.linalg.inv(common.COMM.allreduce(slopes @ slopes.T))))
        found = [fem_rom.estimate(model, observed, noise=NOISE) for observed in noisy]
        misses, std = np.array([(estimate.mu - TRUTH, estimate.std) for estimate in found]).swapaxes(0, 1)
        rms, coverage = np.sqrt((misses**2).mean(axis=0)), (abs(misses) <= 1.96 * std).mean(axis=0)
        rows = [
            ["RMS error", *(f"{value:.5f}" for value in rms)],
            ["Cramér–Rao bound", *(f"{value:.5f}" for value in bound)],
            ["95 % intervals that hold the truth", *map(common.percent, coverage)],
        ]
        common.table([f"Over {draws} draws", "mu1", "mu2"], rows)
        results[name] |= {"rms": rms, "bound": bound, "coverage": coverage}
    return results


if __name__ == "__main__":
    common.main(run, n=(int, "the number of cells (default: the paper's 10000)"), draws=(int, "default: 200"))
