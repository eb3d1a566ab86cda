"""The paper's fourth experiment: advection-diffusion on a cross, in finite differences and in finite elements."""

import itertools
from pathlib import Path
from typing import Any

import common
import numpy as np

import fem_rom
from fem_rom.problems import AdvectionDiffusion, AdvectionDiffusionFD


def run(folder: Path, n: int = 10_000) -> dict[str, Any]:
    common.say("Advection-diffusion: Cross(5), and the whole-box model")
    inner = list(itertools.product(np.linspace(0.2, 0.3, 11), repeat=2))
    results, rows = {}, [["the authors' saved model", "50", "1.85 %", "52 %"]]
    for name, problem in {"differences": AdvectionDiffusionFD(n), "elements": AdvectionDiffusion(n)}.items():
        models = {"Cross(5)": fem_rom.reduce(problem, sampling=fem_rom.Cross(5)), "whole box": fem_rom.reduce(problem)}
        largest = common.draw_error_maps(problem, models, folder / f"error_maps_{name}.png")
        near = [model.check(problem, inner).max() for model in models.values()]
        for (label, model), *errors in zip(models.items(), near, largest, strict=True):
            rows.append([f"{name}, {label}", str(model.report.modes), *map(common.percent, errors)])
        results[name] = {"inner": near, "largest": largest}
    common.draw_method(models["Cross(5)"], folder)
    common.draw_fields(problem, models["Cross(5)"], [0.3, 0.2], folder)
    common.table(["Largest relative error", "modes", "on [0.2, 0.3]²", "at 400 points"], rows)
    return results


if __name__ == "__main__":
    common.main(run, n=(int, "the number of cells (default: the paper's 10000)"))
