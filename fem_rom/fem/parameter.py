"""A DOLFINx constant with a name and a range."""

import weakref
from typing import Any

import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.mesh import Mesh

from fem_rom.errors import FemRomError
from fem_rom.parameters.checks import checked_range

_alive: "weakref.WeakValueDictionary[int, Parameter]" = weakref.WeakValueDictionary()


class Parameter(fem.Constant):
    """A `fem.Constant` that varies from `lower` to `upper`. Its value starts in the middle.

    Forms that use it still work in plain DOLFINx, with whatever `value` it is given. fem_rom never changes that.
    """

    def __init__(self, mesh: Any, name: str, lower: float, upper: float) -> None:
        self.name = name
        self.lower, self.upper = checked_range(name, (lower, upper))
        if not isinstance(mesh, Mesh | ufl.Mesh):
            raise FemRomError(f"The first argument of Parameter '{name}' must be a mesh, not a {type(mesh).__name__}.")
        super().__init__(mesh, default_scalar_type((self.lower + self.upper) / 2))
        _alive[id(self._cpp_object)] = self

    def __str__(self) -> str:
        return self.name


def parameter_of(bc: fem.DirichletBC) -> Parameter | None:
    """The Parameter that is the condition's value, if one is. DOLFINx keeps only the wrapped constant."""
    return _alive.get(id(bc.g))
