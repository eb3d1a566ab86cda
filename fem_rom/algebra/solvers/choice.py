"""The choice between MUMPS and multigrid for solver="auto". It rests on operation counts, so that builds repeat."""

import platform
from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc

from fem_rom.algebra.affine.matrices import SCALAR
from fem_rom.algebra.affine.options import SolverOptions
from fem_rom.algebra.affine.system import AffineSystem
from fem_rom.algebra.solvers.method import FACTORS
from fem_rom.algebra.solvers.operator import Counts
from fem_rom.algebra.solvers.preconditioner import MULTIGRIDS
from fem_rom.algebra.solvers.settings import Settings
from fem_rom.errors import FemRomError
from fem_rom.runtime import memory
from fem_rom.runtime.parallel import norms, total

_SMALL = 10_000  # up to this size MUMPS is cheap whatever the graph
_SOLVES, _CYCLES = 70, 260  # of a typical build with each
_FOR_MODES = 1.5  # multigrid takes this many times the cycles where it needs rigid-body modes
_FOR_LOOPS, _EXACT = 2.0, 20  # a time loop's vectors over a steady build's; the cycles for one of its steps
_PATIENCE = 40  # iterations for seven digits, at which a build by multigrid costs twice the typical
_CONVECTION = 0.15  # the most that the skew part may be of the symmetric: a cell Péclet number of about 1/2
_POINTS = 16


@dataclass(frozen=True)
class Choice:
    """A solver, and why it was taken.

    Attributes:
        options: The options of the iteration, or None for MUMPS.
        patience: The iterations after which MUMPS takes over. None if it may not.
    """

    options: SolverOptions | None
    reason: str = ""
    patience: int | None = None


def chosen(system: AffineSystem, steps: int = 0, changes: int = 0) -> Choice:
    """Choose the solver for a steady build, or a loop with that many `steps` and `changes` of matrix. Collective."""
    options, layout = system.options, system.options.layout
    if options.solver != "auto" or options.needs_mumps:
        return Choice(options if options.solver == "iterative" else None)
    if system.size <= _SMALL:
        return Choice(None, "chosen as the cheaper")
    graph, sides = system.matrices.graph, 1 if all(system.matrices.symmetric) else 2
    entries, operations = (sides * count for count in graph.factors(layout.components, layout.dimension))
    fits = entries * system.size * SCALAR.itemsize < _memory(system)
    settings = Settings(options, system.comm)
    if fits and settings.text("pc_type") in FACTORS:
        return Choice(None, f"chosen for pc_type={settings.text('pc_type')}")
    direct, cycle = Counts.of_factors(entries, operations), Counts.of_multigrid(graph.entries_per_row, 1, 1)
    cycles = _CYCLES * (_FOR_MODES if any(split.modes for split in layout.splits) else 1)
    # A loop needs more vectors and more accurate ones, and may need a simulation.
    solves, cycles = (_SOLVES * _FOR_LOOPS, cycles * _FOR_LOOPS**2 + steps * _EXACT) if steps else (_SOLVES, cycles)
    gain = (1 + changes) * direct.set_up + solves * direct.exact + steps * direct.alone
    gain /= (1 + changes) * cycle.set_up + cycles * cycle.rough
    if fits and gain < 1:
        return Choice(None, "chosen as the cheaper")
    if obstacle := _obstacle(system):
        return Choice(None, f"chosen since {obstacle}")
    why = f"the factors would take about {entries * system.size * SCALAR.itemsize / 1e9:.2g} GB"
    patience = int(_PATIENCE * gain) if fits else None
    reason = f"chosen as the cheaper: {why}" if fits else f"chosen since {why}"
    return Choice(_for_multigrid(options, settings, reason), reason, patience)


def refuse_chain(system: AffineSystem, user: str) -> None:
    """Raise if a system follows an earlier problem, for a method that cannot. `user` names that method."""
    if system.earlier:
        raise FemRomError(f"{user} cannot follow an earlier problem. For one with after=, use reduce without sampling.")


def needing_mumps(system: AffineSystem, user: str) -> AffineSystem:
    """Bind a system to MUMPS, for a method that relies on exact solves. `user` names that method in the error."""
    refuse_chain(system, user)
    if system.options.counts_signs:
        raise FemRomError(f"{user} need a linear system, and this is an eigenproblem. Use reduce without sampling.")
    if system.options.solver == "iterative":
        raise FemRomError(
            f"{user} need MUMPS, and this problem has solver='iterative'. Use reduce without sampling, or state the "
            "problem with solver='direct'."
        )
    return replace(system, options=replace(system.options, needs_mumps=True))


def _memory(system: AffineSystem) -> float:
    """Return the free bytes of all machines in the run.

    The ranks on a machine share its memory, and each has its own ulimits.
    """
    own = min(memory.within_ulimits().values(), default=np.inf)
    ranks = system.comm.allgather((platform.node(), memory.on_machine(), own))
    shared = {node: room for node, room, _ in ranks}
    return sum(min(room, sum(limit for other, _, limit in ranks if other == node)) for node, room in shared.items())


def _obstacle(system: AffineSystem) -> str | None:
    """Give a reason why multigrid does not suit, if one shows with no solve.

    Other failures end in the fallback to MUMPS.
    """
    matrices, layout, comm = system.matrices, system.options.layout, system.comm
    if not layout.is_nodal:
        return "multigrid does not suit the space"
    theta = system.weights(system.box.sample(_POINTS, np.random.default_rng(0)))[0]
    if not all(matrices.real) or not np.isreal(theta).all():
        return "the matrix is complex"
    sums = np.array([rows.sum(axis=1).real for rows in matrices.rows])
    probe = np.random.default_rng(comm.rank).standard_normal((1, matrices.local_size))
    for weights in theta.real:
        # A mass term of the wrong sign shows in the sum of nearly every row.
        d = matrices.diagonal(weights).real
        opposed = total(comm, np.count_nonzero(weights @ sums * d < -1e-10 * d * d))
        if opposed > 0.8 * system.size or not matrices.has_one_sign(weights):
            return "the matrix may be indefinite"
        if not all(matrices.symmetric):
            image, transposed = (matrices.combined(weights, probe, transpose=flag)[0] / d for flag in (False, True))
            if norms(comm, image - transposed) > _CONVECTION * norms(comm, image + transposed):
                return "convection is strong"
    return None


def _for_multigrid(options: SolverOptions, settings: Settings, reason: str) -> SolverOptions:
    """Keep the user's options if they are for a multigrid that this PETSc has. Others were meant for another solver."""
    name = settings.text("pc_type") or "gamg"
    if name in MULTIGRIDS and (not (package := MULTIGRIDS[name]) or PETSc.Sys.hasExternalPackage(package)):
        return options
    settings.set_aside(
        settings.values,
        f"GAMG multigrid takes the place of pc_type={name} ({reason})",
        f"To insist, pass solver={'direct' if name in FACTORS else 'iterative'!r}.",
    )
    return replace(options, given={}, prefix=f"{options.prefix}auto_", layout=replace(options.layout, stand_in=None))
