"""Which earlier problems a problem follows: those in `after`, and before them, whose solutions its data hold."""

from collections.abc import Sequence

from dolfinx import fem

from fem_rom.errors import FemRomError
from fem_rom.fem.script.varying import shares_memory
from fem_rom.fem.validation.data import DataItem
from fem_rom.parameters.box import Box
from fem_rom.parameters.callables import is_python_function

type Solution = Sequence[fem.Function]


def held_solutions(
    lineages: Sequence[Sequence[Solution]], data: Sequence[DataItem], box: Box
) -> tuple[list[Solution], list[DataItem]]:
    """Return the earlier solutions that the data hold, and the items that hold them. Collective.

    Args:
        lineages: For each problem in `after`, its own solution, and then those of the problems that it follows.
    """
    held: list[Solution] = []
    holders: list[DataItem] = []
    # Where two problems solve into one function, it holds the later one's solution.
    for solution in [*(own[0] for own in lineages), *(solution for own in lineages for solution in own[1:])]:
        readers = [datum for datum in data if datum.reads(solution, box) is not None]
        if readers and not any(_overlap(solution, other) for other in held):
            held.append(solution)
            holders += [datum for datum in readers if datum not in holders]
    for i, own in enumerate(lineages):
        if not any(solution is other for solution in own for other in held):
            raise FemRomError(
                f"after[{i}] solves into the function {own[0][0].name!r}, and this problem does not hold that function "
                "as its solution. Write that problem's u itself into the forms or bcs, or its parts from ufl.split or "
                "u.sub(i): a collapsed, interpolated or copied function is plain data. Two problems in after may not "
                "solve into the same function."
            )
    require_followable(holders, "the solution of an earlier problem")
    return held, holders


def _overlap(first: Solution, second: Solution) -> bool:
    return any(shares_memory(f.x.array, g.x.array, f.function_space.mesh.comm) for f in first for g in second)


def require_followable(data: Sequence[DataItem], what: str) -> None:
    """Raise if data that change with the point, which `what` describes, stand where a model cannot follow them."""
    for datum in data:
        if is_python_function(datum.item):
            raise FemRomError(f"A Python coefficient of {datum.where} reads {what}. Write that into a form instead.")
        if datum.where == "displacement" or (datum.where == "updates" and datum.array is not None):
            raise FemRomError(
                f"{datum.where} holds {what}, and a model cannot follow that there. It may stand in a, L, bcs, outputs "
                "and derived fields."
            )
