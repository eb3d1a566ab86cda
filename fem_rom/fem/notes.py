"""The warnings that a problem gives when it is stated. They stay in the report of each of its models."""

from collections.abc import Sequence

import ufl

from fem_rom.fem.discretization import Statement
from fem_rom.fem.frozen import frozen_notes
from fem_rom.fem.parameter import Parameter
from fem_rom.fem.regions import absent_tags
from fem_rom.parameters.coefficients import as_expression, names_used
from fem_rom.runtime.warn import warn


def notes_on(statement: Statement, held: Sequence[tuple[str, Parameter]]) -> tuple[str, ...]:
    """Warn, on every rank, of what any rank sees: Parameters that are unused or frozen, and tags that are absent.

    `held` has each Parameter that stands in the problem.
    """
    box, comm, sums = statement.setting.box, statement.setting.blocks.comm, statement.sums
    coefficients = [entry.coefficient for entries in sums.values() for entry in entries]
    coefficients += [coefficient for coefficient, _ in statement.conditions]
    used = {parameter.name for _, parameter in held}
    used |= names_used([as_expression(c) for c in coefficients if not isinstance(c, ufl.classes.Expr)], box)
    forms = [entry.item for entry in (*statement.a, *statement.L) if entry.is_form]
    seen = list(frozen_notes(statement.setting.parameters, used, forms, [bc for _, bc in statement.conditions]))
    for what, entries in sums.items():
        seen += [note for entry in entries if entry.is_form for note in absent_tags(entry.item, comm, what)]
    notes = tuple(dict.fromkeys(note for part in comm.allgather(seen) for note in part))
    for note in notes:
        warn(note)
    return notes
