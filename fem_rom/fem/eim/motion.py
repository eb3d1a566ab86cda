"""A shape that changes with the parameters: the mesh's nodes move by a displacement.

Forms are assembled on the moved mesh itself, so every element, normal and cell size is what DOLFINx would have there.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fem_rom.errors import FemRomError
from fem_rom.fem.compilation.compiler import Compiler
from fem_rom.fem.eim.profiles import Profile
from fem_rom.fem.eim.remainders import Interpolated, Remainder
from fem_rom.fem.eim.samples import Modes, sampled_factors
from fem_rom.fem.eim.submeshes import nodes_in
from fem_rom.fem.script.parameter import Parameter, holding, overwritten, parameters_in
from fem_rom.fem.spaces.blocks import owned_cells, size_with_ghosts
from fem_rom.fem.symbolic.quoting import shown
from fem_rom.parameters.box import Box
from fem_rom.parameters.coefficients import Coefficients
from fem_rom.parameters.expressions import apply
from fem_rom.parameters.interpolation import FINEST
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import together

_SCAN, _CLOSEST = 16, 64  # points for all cells, by the parameter; and the worst cells, which are tried at more
_ON_A_LINE, _IN_A_BOX = 256, 4096  # those further points, for one parameter and for several
_FLAT = 1e-10  # a cell that is left with less of its volume counts as inverted


def affine_displacement(
    profile: Profile, values: Callable[[Array], Array], box: Box, compiler: Compiler, quoted: str
) -> Interpolated:
    """Decompose a displacement into affine terms, to rounding. `values` gives its `profile` at a point. Collective."""
    comm = profile.sample.mesh.comm

    def real_values(point: Array) -> Array:
        entries = values(point)
        with together(comm):
            if abs(entries.imag).max(initial=0) > _FLAT * abs(entries).max(initial=0):  # C's cpow leaves some rounding
                raise FemRomError(f"{quoted} is complex at {box.describe(point)}.")
        return entries.real

    factors = sampled_factors(profile.expression, profile.sample, box, compiler, None, quoted)
    affine = Remainder(real_values, factors, quoted, box, comm).interpolated(FINEST)
    if affine.error > FINEST:
        raise FemRomError(f"{quoted} has a kink or a narrow feature that moves. Write it as a sum of p * d terms.")
    return affine


class Motion:
    """A mesh's displacement, and its affine decomposition Σ_i θ_i(mu) modes_i to rounding.

    Construction is collective.

    Args:
        meshes: The displaced mesh, and then its submeshes, whose nodes move with those that they were copied from.
    """

    def __init__(
        self, given: Any, meshes: Sequence[Any], parameters: Sequence[Parameter], box: Box, compiler: Compiler
    ) -> None:
        if not isinstance(given, ufl.classes.Expr) or not parameters_in(given):
            raise FemRomError("displacement must be a UFL vector that holds a Parameter, such as p * d.")
        msh, *submeshes = meshes
        self.mesh, self._parameters, self._box = msh, parameters, box
        self._rest = msh.geometry.x.copy()
        self._meshes: list[tuple[Any, Array, Array | slice]] = [(msh, self._rest, slice(None))]
        self._meshes += [(part, part.geometry.x.copy(), nodes_in(msh, part)) for part in submeshes]
        W = fem.functionspace(msh, msh.ufl_domain().ufl_coordinate_element())
        self._dofs = np.zeros(len(self._rest), int)
        self._dofs[msh.geometry.dofmaps[0]] = W.dofmap.list
        everywhere = np.ones(size_with_ghosts(W), bool)
        self._profile = profile = Profile(given, W, (), everywhere, compiler, "displacement")
        affine = affine_displacement(profile, self._displacement, box, compiler, f"The displacement {shown(given)}")
        self.coefficients = [apply("real", coefficient) for coefficient, _ in affine.pairs]
        at_nodes = [self._at_nodes(mode) for _, mode in affine.pairs]
        self._modes = np.reshape(at_nodes, (len(at_nodes), *self._rest.shape))
        self._theta = Coefficients(self.coefficients, box)
        self._require_no_inversion(compiler, affine.features)

    def modes_on(self, msh: Any) -> Modes:
        """List each coefficient with its mode at the nodes of the mesh, or of one of its submeshes."""
        (nodes,) = (nodes for part, _, nodes in self._meshes if part.ufl_domain() == msh.ufl_domain())
        return list(zip(self.coefficients, self._modes[:, nodes], strict=True))

    def _displacement(self, point: Array) -> Array:
        with self.placed_at_mode(None), holding(self._parameters, self._box, point):
            return self._profile()

    def _at_nodes(self, values: Array) -> Array:
        gdim = self.mesh.geometry.dim
        return np.pad(values.real.reshape(-1, gdim)[self._dofs], ((0, 0), (0, 3 - gdim)))

    def moved(self, point: Array) -> contextlib.AbstractContextManager[None]:
        """Give the mesh its shape at a point, within a context.

        A time at the end of the point is ignored. Collective.
        """
        point = point[: len(self._box)]
        if (point < self._box.lower).any() or (point > self._box.upper).any():
            return self._placed(self._at_nodes(self._displacement(point)))
        return self._placed(np.tensordot(self._theta(point[None])[0], self._modes, 1))

    def placed_at_mode(self, mode: int | None) -> contextlib.AbstractContextManager[None]:
        """Set the nodes' coordinates to one mode alone, within a context; for None, to those at rest."""
        return self._placed(np.zeros_like(self._rest)) if mode is None else self._placed(self._modes[mode], False)

    @contextlib.contextmanager
    def _placed(self, moves: Array, from_rest: bool = True) -> Iterator[None]:
        """Move the nodes of all meshes within a context, from their places at rest or else from the origin."""
        with contextlib.ExitStack() as stack:
            for msh, rest, nodes in self._meshes:
                stack.enter_context(overwritten(msh.geometry.x, rest + moves[nodes] if from_rest else moves[nodes]))
            yield

    def _require_no_inversion(self, compiler: Compiler, features: Array) -> None:
        """Raise if a cell turns inside out at sampled points.

        All cells are scanned, and the worst at many more points.
        """
        msh, box, rng = self.mesh, self._box, np.random.default_rng(0)
        if msh.topology.dim < msh.geometry.dim or not len(self._modes):
            return  # a cell of a manifold can turn over without being inverted
        points = self._profile.sample.points[: 1 if msh.ufl_domain().is_piecewise_linear_simplex_domain() else None]
        jacobian = compiler.expression(ufl.Jacobian(msh), points, msh.comm, "The mesh's Jacobian")
        cells, dim = owned_cells(msh), msh.geometry.dim
        parts = []
        for mode in (None, *range(len(self._modes))):
            with self.placed_at_mode(mode):
                parts.append(jacobian.eval(msh, cells).real.reshape(-1, dim, dim).transpose(1, 2, 0))
        jacobians = np.array(parts)

        def volumes(mus: Array, which: Any) -> Array:
            """Compute the selected volumes over those at rest, with a row for each parameter point."""
            selected, weights = jacobians[..., which], np.column_stack([np.ones(len(mus)), self._theta(mus)])
            at_rest = _determinant(selected[0])
            return np.array([_determinant(np.tensordot(w, selected, 1)) / at_rest for w in weights])

        with together(msh.comm):
            mus = np.vstack([box.sample(_SCAN * min(len(box), 4), rng), features[:_SCAN]])
            worst = np.argsort(volumes(mus, slice(None)).min(axis=0))[:_CLOSEST]
            mus = np.vstack([mus, features, box.sample(_ON_A_LINE if len(box) == 1 else _IN_A_BOX, rng)])
            if (ratios := volumes(mus, worst)).min(initial=1) < _FLAT:
                point, column = np.unravel_index(ratios.argmin(), ratios.shape)
                centre = self._rest[msh.geometry.dofmaps[0][worst[column] // len(points)], :dim].mean(axis=0)
                raise FemRomError(
                    f"The displacement inverts the cell at x = ({', '.join(f'{x:.4g}' for x in centre)}) when "
                    f"{box.describe(mus[point])}: its volume becomes {ratios.min():.2g} times that at rest. Narrow the "
                    "box, or spread the displacement over more cells."
                )


def _determinant(a: Array) -> Array:
    """Compute the determinants of (d, d, count) matrices. For d ≤ 3 this is many times faster than LAPACK."""
    if len(a) == 1:
        return a[0, 0]
    if len(a) == 2:
        return a[0, 0] * a[1, 1] - a[0, 1] * a[1, 0]
    return (a[0] * np.cross(a[1], a[2], axis=0)).sum(axis=0)
