"""What the demos share: options, printing on rank 0, error maps and figures."""

import argparse
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from matplotlib.figure import Figure

import fem_rom
from fem_rom import plots

COMM = MPI.COMM_WORLD


def say(*words: Any) -> None:
    if COMM.rank == 0:
        print(*words, flush=True)


def main(run: Callable[..., Any], **options: tuple[type, str]) -> None:
    """Call `run` with the results folder, and with those of its `options` that the command line sets."""
    parser = argparse.ArgumentParser(description=run.__globals__["__doc__"])
    parser.add_argument("--output", type=Path, default=Path("results"), help="the folder for results")
    for name, (kind, text) in options.items():
        parser.add_argument(f"--{name}", type=kind, default=argparse.SUPPRESS, help=text)
    arguments = vars(parser.parse_args())
    folder = arguments.pop("output") / Path(run.__code__.co_filename).stem
    try:
        run(folder, **arguments)
    except fem_rom.FemRomError as error:
        raise SystemExit(str(error)) from None
    say(f"\nThe results are in {folder}/")


@contextmanager
def figure(path: Path, *titles: str, height: float = 3.8) -> Iterator[Any]:
    """One row of axes with these titles, saved on leaving."""
    drawing = Figure(figsize=(4.6 * len(titles), height), layout="constrained")
    axes = drawing.subplots(1, len(titles), squeeze=False)[0]
    for ax, title in zip(axes, titles, strict=True):
        ax.set_title(title)
    yield axes
    if COMM.rank == 0:
        path.parent.mkdir(parents=True, exist_ok=True)
        drawing.savefig(path, dpi=110)


def sensed(problem: Any, history: Any, places: Any) -> Any:
    """What sensors at some places read in each step of a full-order history."""
    readers = np.array([fem_rom.point_load(problem.V, place).x.array[: history.shape[1]].real for place in places])
    return COMM.allreduce(history @ readers.T)


def table(header: list[str], rows: list[list[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    say()
    for first, *rest in (header, *rows):
        say(first.ljust(widths[0]), *(cell.rjust(width + 2) for cell, width in zip(rest, widths[1:], strict=True)))


def percent(error: float) -> str:
    return f"{100 * error:.3g} %"


def draw_error_maps(problem: Any, models: Mapping[str, fem_rom.Model], path: Path) -> list[float]:
    """Map each model's error over 400 points on one colour scale, and return the largest of each.

    A model of tol 1e-9 stands in for 400 direct solves. The figure returned is a direct solve's, at the worst point.
    """
    reference = fem_rom.reduce(problem, tol=1e-9)
    points, maps = plots.map_points(reference), []
    for model in models.values():
        squares = [[np.linalg.norm(v) ** 2 for v in (model(mu) - reference(mu), reference(mu))] for mu in points]
        wrong, size = np.sqrt(COMM.allreduce(np.array(squares))).T
        maps.append(wrong / size)
    with figure(path, *models) as axes:
        for ax, model, errors in zip(axes, models.values(), maps, strict=True):
            plots.error_map(model, errors, limits=(1e-9, 1), ax=ax)
    worst = (points[errors.argmax()] for errors in maps)
    return [float(model.check(problem, mu)[0]) for model, mu in zip(models.values(), worst, strict=True)]


def draw_method(model: Any, folder: Path) -> None:
    """The nodes, BiCG's convergence and the factor functions of a sampled model."""
    lines = model.lines[-2:]
    with figure(folder / "convergence.png", *(f"BiCG along {line.name}" for line in lines)) as axes:
        for ax, line in zip(axes, lines, strict=True):
            plots.convergence(line, ax=ax)
    with figure(folder / "nodes_and_factors.png", "Nodes", *(f"Factors of {n}" for n in model.parameters)) as axes:
        plots.nodes(model, ax=axes[0])
        for ax, name in zip(axes[1:], model.parameters, strict=True):
            plots.factors(model, name, ax=ax)


def draw_fields(problem: Any, model: fem_rom.Model, mu: list[float], folder: Path) -> None:
    exact = problem.solve(mu)
    with figure(folder / "field.png", f"Full solution at {tuple(mu)}", "The paper's model", "Difference") as axes:
        for ax, x in zip(axes, (exact, model(mu), model(mu) - exact), strict=True):
            plots.field(model, x=x, ax=ax)


def compare(
    problem: Any, sampling: Any, published: Mapping[tuple[float, float], float], folder: Path
) -> dict[str, Any]:
    """The paper's model and the whole-box model of a PDE, beside the errors that the paper gives at some points."""
    points = [list(point) for point in published]
    paper = fem_rom.reduce(problem, sampling=sampling, tol=1e-4)
    say(f"\nThe paper's model\n{paper.report}")
    paper.write_xdmf(folder / "paper_model.xdmf", points, compare=problem)
    draw_fields(problem, paper, points[0], folder)
    draw_method(paper, folder)

    whole = fem_rom.reduce(problem, tol=1e-6)
    say(f"\nThe whole-box model\n{whole.report}")
    whole.write_xdmf(folder / "whole_box_model.xdmf", points, compare=problem)
    whole.save(folder / "whole_box_model.h5")

    errors = [model.check(problem, points) for model in (paper, whole)]
    largest = draw_error_maps(problem, {f"{sampling}": paper, "Whole box, tol 1e-6": whole}, folder / "error_maps.png")
    rows = [
        [f"at {mu}", *map(percent, found)] for mu, *found in zip(published, published.values(), *errors, strict=True)
    ]
    rows.append(["largest of 400 points", "", *map(percent, largest)])
    rows.append(["model.error", "", percent(paper.error or 0), percent(whole.error or 0)])
    table(["Relative error", "the paper", f"{sampling}", "whole box"], rows)
    return {"at_points": errors[0], "largest": largest, "estimates": [paper.error, whole.error]}


def compare_estimates(
    problem: Any, observed: Any, truth: list[float], published: list[list[float]], folder: Path, **options: Any
) -> dict[str, Any]:
    """The successive scheme and one whole-box model, beside the relative errors of the paper's three runs."""
    result = fem_rom.estimate_successively(problem, observed, **options)
    options.pop("nodes", None)
    whole = fem_rom.estimate(fem_rom.reduce(problem, tol=1e-9), observed, **options)
    errors = [abs(found.mu / truth - 1) for found in (*(run.estimate for run in result.history), whole)]
    labels = [f"run {i}" for i in range(1, len(errors))] + ["whole box, tol 1e-9"]
    rows = [
        [label, *(map(percent, published[i]) if i < min(3, len(errors) - 1) else ["", ""]), *map(percent, error)]
        for i, (label, error) in enumerate(zip(labels, errors, strict=True))
    ]
    table(["Relative error", "mu1, the paper", "mu2, the paper", "mu1", "mu2"], rows)
    say(f"\nFrom the whole-box model; the truth is {truth}:\n{whole}")
    with figure(folder / "estimation_path.png", "Successive estimates") as (ax,):
        plots.estimation_path(result, truth, ax=ax)
    return {"runs": errors[:-1], "whole_box": errors[-1], "std": whole.std}
