"""The extension of a boundary's displacement into the mesh, as that of an elastic body with a stiffness in each cell.

Each mode u of the displacement minimizes Σ_cells E ∫ |sym ∇u|² under the conditions at the held nodes. All modes share
the stiffness E, so the displacement stays affine in their coefficients.

A uniform body is strained most beside what moves, and that is where a mesh has its small cells. So E starts as the
inverse of a cell's size. Then the cells that are most distorted somewhere in the box are stiffened, over a few rounds.
"""

import logging

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem

from fem_rom.algebra.affine.matrices import SCALAR, multiply_rows, petsc_matrix, rows_product, temporary
from fem_rom.algebra.affine.options import SolverOptions
from fem_rom.algebra.inputs import assemble
from fem_rom.algebra.solvers.solver import Solver
from fem_rom.fem.assembly.preconditioning import layout_of
from fem_rom.fem.assembly.setting import Setting
from fem_rom.fem.shapes.conditions import HeldNodes
from fem_rom.fem.shapes.distortion import CellDistortion
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import total

logger = logging.getLogger(__name__)

_MILD = 1.5  # a distortion that is not worth another solve
# The stiffness tends to this power of the distortion, by this share of the way in each round. A cell with a
# distortion above 2 / (power × share) would overshoot more and more.
_POWER, _DAMPING = 4.0, 0.06
_GAIN, _PATIENCE, _MOST_ROUNDS = 0.02, 3, 40  # the rounds end when so many have not lowered the worst by that share
_ACCURACY = 1e-8  # of an iterative solve. The held nodes are exact whatever it is.


def extended(setting: Setting, boundary: HeldNodes, weights: Array) -> list[fem.Function]:
    """Extend the k modes at the held nodes to functions on the one space of `setting`. Collective.

    `weights` has their (P, k) coefficients at the points where cells must keep their shape.
    """
    body, comm = _ElasticBody(setting, boundary), setting.blocks.comm
    measure = CellDistortion(setting.blocks.spaces[0], weights)
    base, stiffening = 1 / measure.sizes, np.ones(len(measure.sizes))
    best, least, idle = [], np.inf, 0
    for number in range(_MOST_ROUNDS):
        modes = body.modes(base * stiffening)
        distortions = measure(modes)
        worst = max(comm.allgather(distortions.max(initial=1)))
        logger.info("Mesh motion, round %d: the worst cell is distorted by a factor of %.3g", number, worst)
        idle = 0 if worst < (1 - _GAIN) * least else idle + 1
        if worst < least:
            best, least = modes, worst
        if worst < _MILD or idle == _PATIENCE:
            break
        stiffening *= (distortions**_POWER / stiffening) ** _DAMPING
    return best


class _ElasticBody:
    """The mesh as a body without lateral contraction, whose nodes are held. Collective."""

    def __init__(self, setting: Setting, boundary: HeldNodes) -> None:
        self._setting, (W,) = setting, setting.blocks.spaces
        self._stiffness = fem.Function(fem.functionspace(W.mesh, ("DG", 0)), dtype=SCALAR)
        u, v = (ufl.sym(ufl.grad(argument(W))) for argument in (ufl.TrialFunction, ufl.TestFunction))
        degree = 2 * W.ufl_element().embedded_superdegree - 2 * W.mesh.ufl_domain().ufl_cell().is_simplex
        self._form = self._stiffness * ufl.inner(u, v) * ufl.dx(degree=degree)
        self._options = SolverOptions.checked("auto", None, "fem_rom_motion_", layout_of(setting, (), (), None))

        first, last = W.dofmap.index_map.local_range
        own, dim = (boundary.nodes >= first) & (boundary.nodes < last), W.mesh.geometry.dim
        held, moves = np.zeros((last - first, dim, dim)), np.zeros((len(boundary.moves), last - first, dim), SCALAR)
        nodes = boundary.nodes[own] - first
        held[nodes], moves[:, nodes] = boundary.held[own], boundary.moves[:, own]
        self._moves = moves.reshape(len(moves), held.size // dim)
        self._held, self._free = self._by_node(held), self._by_node(np.eye(dim) - held)

    def _by_node(self, matrices: Array) -> scipy.sparse.csr_array:
        """Return this rank's rows of the block diagonal matrix that has one (d, d) block for each node."""
        blocks = self._setting.blocks
        columns = np.arange(*blocks.spaces[0].dofmap.index_map.local_range)
        arrays = np.where(abs(matrices) > 1e-14, matrices, 0).astype(SCALAR), columns, np.arange(len(columns) + 1)
        rows = scipy.sparse.bsr_array(arrays, (blocks.local_size, blocks.size)).tocsr()
        rows.eliminate_zeros()
        return rows

    def modes(self, stiffness: Array) -> list[fem.Function]:
        """Solve for each mode, given the stiffness of each of this rank's cells."""
        setting, comm, free = self._setting, self._setting.blocks.comm, self._free
        self._stiffness.x.array[self._stiffness.function_space.dofmap.list[: len(stiffness), 0]] = stiffness
        rows = setting.assemble(self._form, (0, 0), "The extension of the mesh's motion")
        loads = -multiply_rows(free, multiply_rows(rows, self._moves, comm), comm)
        typical = total(comm, abs(rows.data).sum()) / setting.blocks.size
        matrix = rows_product(free, rows_product(rows, free, comm), comm) + typical * self._held
        with temporary(petsc_matrix(matrix, comm)) as distributed:
            system = assemble([(1, distributed)], [], {}, setting.box, self._options, comm)
        with Solver(system) as solver:
            solver.factorize(setting.box.centre)
            inside = multiply_rows(free, solver.solve(loads, _ACCURACY), comm)
        return [setting.blocks.filled(0, mode.real) for mode in self._moves + inside]
