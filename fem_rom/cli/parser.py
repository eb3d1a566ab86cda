"""The command line's grammar and help."""

import argparse
import re
from typing import Any

from fem_rom import __version__

_OVERVIEW = """\
Build reduced models of parameterized PDEs, and use them anywhere.
Only build and check need DOLFINx; they also run under mpiexec.

  fem-rom build ThermalBlock --tol 1e-6 -o block.h5
  fem-rom info block.h5
  fem-rom eval block.h5 --at 0.2,0.4,0.6,0.8 -o sweep.xdmf
  fem-rom estimate block.h5 sensors.csv --noise 1e-4
  fem-rom view block.h5
"""
_EXIT_CODES = "Exit codes: 0 done; 1 failed, with the reason on stderr; 2 wrong usage; 130 interrupted."
_PROBLEM = (
    "FILE.py[:Class], or a name from the gallery: Helmholtz1, Helmholtz2, Helmholtz3, AdvectionDiffusion, "
    "AdvectionDiffusionFD, ThermalBlock, ElasticBracket, HeatedChannel, Brinkman, AbsorbingHelmholtz, HeatSink, "
    "ThinPlate, DampedVibration, MovingSource, Scatterer, PerforatedPlate"
)
_POINT = "values in the order that info lists, as 1.3,0.2; or by name, as k=1.3,c=0.2"


def parser() -> argparse.ArgumentParser:
    raw = argparse.RawDescriptionHelpFormatter
    top = argparse.ArgumentParser(prog="fem-rom", description=_OVERVIEW, epilog=_EXIT_CODES, formatter_class=raw)
    top.add_argument("--version", action="version", version=f"fem-rom {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, *examples: str) -> Any:
        epilog = "examples:\n" + "\n".join(f"  {example}" for example in examples)
        description = summary[0].upper() + summary[1:] + "."
        sub = commands.add_parser(
            name, help=summary, description=description, epilog=epilog, formatter_class=raw, allow_abbrev=False
        )
        # So that --at -1,2 is a point, not an option. argparse has no public way to say that.
        sub._negative_number_matcher = re.compile(r"-\.?\d")  # noqa: SLF001
        if name != "build":
            sub.add_argument("model", help="a model file, from build or Model.save")
        sub.add_argument("--json", action="store_true", help="print the result as JSON, for scripts")
        sub.add_argument("--debug", action="store_true", help="log each step, and show the traceback of an error")
        return sub

    build = command(
        "build",
        "reduce a problem, and save the model",
        "fem-rom build ThermalBlock --set n=128 --tol 1e-6 -o block.h5",
        "fem-rom build Helmholtz1 --cross 7 -o paper.h5",
        "mpiexec -n 4 fem-rom build beam.py:Beam -o beam.h5",
    )
    _add_problem(build)
    build.add_argument("-o", "--output", default="model.h5", metavar="FILE", help="the model file (default: model.h5)")
    build.add_argument(
        "--tol",
        type=float,
        help="relative error on the whole box (default: 1e-6); with --cross or --grid, at the nodes only (1e-4)",
    )
    sampling = build.add_mutually_exclusive_group()
    sampling.add_argument("--cross", metavar="N", help="the paper's model, with N nodes on each axis")
    sampling.add_argument("--grid", metavar="N,M", help="the paper's model, on a full grid")
    build.add_argument(
        "--max-rank",
        type=int,
        default=1000,
        metavar="R",
        help="the most basis vectors that the model may have (default: 1000)",
    )

    command("info", "show a model's parameters, fields, outputs and error", "fem-rom info block.h5 --json")

    check = command(
        "check",
        "compare a model with direct solves of its problem",
        "fem-rom check block.h5 ThermalBlock --set n=128 --count 20",
    )
    _add_problem(check)
    _add_points(check)
    check.add_argument(
        "--count",
        type=_positive,
        default=8,
        metavar="N",
        help="without points: try N, starting with the model's worst (default: 8)",
    )
    check.add_argument(
        "--tol", type=float, help="fail above this error (default: the model's tol, or 3 times its estimate)"
    )

    evaluate = command(
        "eval",
        "evaluate a model's fields or outputs at points",
        "fem-rom eval block.h5 --at 0.2,0.4,0.6,0.8 --at 1,1,1,1 -o sweep.xdmf",
        "fem-rom eval block.h5 --csv points.csv -o outputs.csv -o fields.npy",
    )
    _add_points(evaluate)
    evaluate.add_argument(
        "-o",
        "--output",
        action="append",
        default=[],
        metavar="FILE",
        help=".xdmf for ParaView, .npy for a (points, n) array, .csv for outputs; may be repeated "
        "(default: print the outputs)",
    )
    evaluate.add_argument("--modes", metavar="FILE.xdmf", help="write the model's modes as fields")

    estimate = command(
        "estimate",
        "find the parameters behind measurements",
        "fem-rom estimate block.h5 sensors.csv --noise 1e-4",
        "fem-rom estimate block.h5 solution.npy --json",
    )
    estimate.add_argument(
        "data",
        help="a .npy solution vector, or a CSV with the columns x, y, z (as the mesh has), value, and "
        "optionally noise; an empty value is a missing reading",
    )
    estimate.add_argument(
        "--noise", type=float, help="the standard deviation of every reading (default: the noise column, or estimated)"
    )
    estimate.add_argument("--field", help="the field of a mixed problem that was measured")
    estimate.add_argument("--columns", metavar="A,B", help="the columns of the readings, one for each component")
    _add_table_options(estimate)

    view = command(
        "view",
        "show a field, with a slider for each parameter",
        "fem-rom view block.h5",
        "fem-rom view block.h5 --screenshot block.png",
    )
    view.add_argument("--at", metavar="POINT", help=f"where the sliders start: {_POINT}")
    view.add_argument("--field", help="the field to show (default: the first)")
    view.add_argument("--screenshot", metavar="FILE.png", help="save a picture instead of opening a window")
    return top


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def _add_problem(sub: Any) -> None:
    sub.add_argument("problem", help=_PROBLEM)
    sub.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="an argument of the problem's constructor; may be repeated",
    )


def _add_points(sub: Any) -> None:
    sub.add_argument("--at", action="append", default=[], metavar="POINT", help=f"{_POINT}; may be repeated")
    sub.add_argument("--csv", metavar="FILE", help="a table of points, whose header names the parameters")
    _add_table_options(sub)


def _add_table_options(sub: Any) -> None:
    sub.add_argument(
        "--decimal",
        choices=[".", ","],
        metavar="MARK",
        help="the table's decimal mark, '.' or ',', where it cannot be detected",
    )
    sub.add_argument("--encoding", help="the table's encoding, such as cp1251, where it cannot be detected")
