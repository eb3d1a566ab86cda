"""Arrays of the script that change with the parameters or the time, and that a model follows.

They are the solution of an earlier problem, and what a time loop fills in each step. Each is a sum of modes,
Σ_i θ_i(mu) modes_i. So a form that is linear in one has an affine term for each mode.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la

from fem_rom.parameters.box import Box
from fem_rom.parameters.coefficients import Coefficients
from fem_rom.parameters.expressions import Expr
from fem_rom.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class ModalData:
    """The script's `array`, and the sum that gives its values at any point.

    Attributes:
        modes: One for each of the `coefficients`, in the shape of the array. That includes any ghosts.
    """

    array: Array
    coefficients: Sequence[Expr]
    modes: Array

    def at(self, point: Array, box: Box) -> Array:
        return np.tensordot(Coefficients(self.coefficients, box).at(point), self.modes, 1)

    def in_each_mode(self) -> Iterator[Expr]:
        """Yield each coefficient while the script's array holds its mode, for whatever reads that array."""
        earlier = self.array.copy()
        try:
            for coefficient, mode in zip(self.coefficients, self.modes, strict=True):
                self.array[...] = mode
                yield coefficient
        finally:
            self.array[...] = earlier


class VaryingFunction(fem.Function):
    """A stand-in, in forms, for a function of the script whose values are `data`. `Setting.at` fills it.

    Attributes:
        marker: A placeholder for the coefficient of any one mode.
    """

    def __init__(self, like: fem.Function, data: ModalData) -> None:
        super().__init__(
            like.function_space, la.vector(like.x.index_map, like.x.block_size, data.array.dtype), like.name
        )
        self.data, self.marker = data, Expr("datum", data=self.count())

    def __str__(self) -> str:
        return str(self.name)


class Iterate(fem.Function):
    """A stand-in, in the forms of a nonlinear problem, for the function that is solved for. It holds any state."""


type Recalled = Sequence[tuple[int, Iterate]]
"""For each state of a nonlinear time loop, its block of the unknowns and its stand-in."""


def varying_in(item: Any) -> list[VaryingFunction]:
    """List the varying functions in a form or an expression."""
    return [f for f in ufl.algorithms.extract_coefficients(item) if isinstance(f, VaryingFunction)]


def shares_memory(array: Array, other: Array, comm: Any) -> bool:
    """Tell whether two distributed arrays are the same, or one is a part of the other. Collective."""
    return any(comm.allgather(bool(np.may_share_memory(array, other))))


def data_within(array: Array, followed: Sequence[ModalData], comm: Any) -> ModalData | None:
    """Find the data of which an array is a view, if there are any. Collective."""
    return next((data for data in followed if shares_memory(array, data.array, comm)), None)
