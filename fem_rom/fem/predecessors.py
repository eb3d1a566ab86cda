"""The problems that come before one in a chain, and which of their solutions its data hold."""

from collections.abc import Sequence
from dataclasses import replace

from dolfinx import fem

from fem_rom.errors import FemRomError
from fem_rom.fem.chain import Chain, EigenChain, Link, NonlinearChain, NonlinearLoopChain, TransientChain
from fem_rom.fem.discretizers import (
    Discretizer,
    EigenDiscretizer,
    LoopDiscretizer,
    NonlinearDiscretizer,
    NonlinearLoopDiscretizer,
)
from fem_rom.fem.script.varying import shares_memory
from fem_rom.fem.validation.data import DataItem
from fem_rom.fem.validation.feedback import require_followable
from fem_rom.model.systems.timeline import ModeNumbers
from fem_rom.parameters.box import Box


class Predecessors:
    """The problems in a problem's `after`, and all that those follow. The methods are collective.

    Args:
        lineages: For each problem in `after`, its own link, and then those of all that come before it.

    Attributes:
        links: Those whose solutions the problem holds, once `select` has found them.
    """

    def __init__(self, lineages: Sequence[Sequence[Link]]) -> None:
        self._lineages = lineages
        self.links: list[Link] = []
        self._holders: list[DataItem] = []

    @property
    def all(self) -> list[Link]:
        """Every link, those in `after` first. If two solve into one function, it holds the first one's solution."""
        return [*(own[0] for own in self._lineages), *(link for own in self._lineages for link in own[1:])]

    @property
    def functions(self) -> list[fem.Function]:
        return [function for link in self.all for function in link.functions]

    def select(self, data: Sequence[DataItem], box: Box) -> list[DataItem]:
        """Find the links whose solutions the data hold, and return the items that hold them."""
        for link in self.all:
            readers = [datum for datum in data if datum.reads(link.functions, box) is not None]
            if readers and not any(_overlap(link, other) for other in self.links):
                self.links.append(link)
                self._holders += [datum for datum in readers if datum not in self._holders]
        for i, own in enumerate(self._lineages):
            if not any(link.full_order is other.full_order for link in own for other in self.links):
                raise FemRomError(
                    f"after[{i}] solves into the function {own[0].functions[0].name!r}, and this problem does not hold "
                    "that function as its solution. Write that problem's u itself into the forms or bcs, or its parts "
                    "from ufl.split or u.sub(i): a collapsed, interpolated or copied function is plain data. Two "
                    "problems in after may not solve into the same function."
                )
        require_followable(self._holders, "the solution of an earlier problem")
        return self._holders

    def chain(self, discretizer: Discretizer, fixed: Sequence[DataItem]) -> Chain:
        """Make the full-order model of the problem that follows the links, with its `fixed` data as they are now."""
        if any(datum.where.startswith("derived field") for datum in self._holders):
            unknowns = replace(discretizer.statement.unknowns, follows_earlier=True)
            discretizer = replace(discretizer, statement=replace(discretizer.statement, unknowns=unknowns))
        kept = [(datum.values, datum.values.copy()) for datum in fixed]
        if isinstance(discretizer, LoopDiscretizer):
            in_time = NonlinearLoopChain if isinstance(discretizer, NonlinearLoopDiscretizer) else TransientChain
            return in_time(discretizer.timeline.box, self.links, kept, discretizer, discretizer.timeline)
        box = discretizer.statement.setting.box
        if isinstance(discretizer, EigenDiscretizer):
            return EigenChain(box, self.links, kept, discretizer, ModeNumbers(discretizer.wanted.count))
        kind = NonlinearChain if isinstance(discretizer, NonlinearDiscretizer) else Chain
        return kind(box, self.links, kept, discretizer)


def _overlap(first: Link, second: Link) -> bool:
    return any(
        shares_memory(f.x.array, g.x.array, first.blocks.comm) for f in first.functions for g in second.functions
    )
