"""The user's own discrete residual and its Jacobian, which DOLFINx assembles at any point and state."""

import contextlib
import functools
import operator
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse
import ufl

from fem_rom.algebra.affine.matrices import SCALAR
from fem_rom.algebra.affine.nullspace import NullSpace
from fem_rom.errors import FemRomError
from fem_rom.fem.assembly import dirichlet
from fem_rom.fem.assembly.discretization import Statement, evaluator
from fem_rom.fem.assembly.statement import Entry
from fem_rom.fem.compilation.compiler import Assembler
from fem_rom.fem.script.parameter import array_of
from fem_rom.fem.script.varying import Iterate, Recalled, VaryingFunction
from fem_rom.parameters.coefficients import Coefficients, as_expression
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import Comm, norms, together, total

_ROUNDED = 1e-9  # a smaller imaginary part is what complex arithmetic leaves in a real result
_CHANGES = 1e-1, 1e-4, 1e-7  # relative changes of the first guess, to be tried until F is finite
_NOT_NULL = 1e-5  # a smaller share of a change in F may be left in the null space by quadrature


class ResidualAssembler:
    """The `Residual` of a statement whose `L` is the residual and whose `a` is its derivative. All use is collective.

    Args:
        iterates: The functions in which the forms are written, one for each block.
        stand_in: The entries of the user's `J`.
        recalled: For each state of a time loop, its block and the function that stands for it in the forms.
    """

    def __init__(
        self,
        stated: Statement,
        iterates: Sequence[Iterate],
        stand_in: Sequence[Entry],
        guess: Array,
        ramp: int | None,
        recalled: Recalled,
    ) -> None:
        self._setting = setting = stated.setting
        self.box, self.unknowns, self.options, self.ties = setting.box, stated.unknowns, stated.options, setting.ties
        self.first_guess, self.ramp, self._iterates, self._stand_in = guess.real, ramp, iterates, stand_in
        self.null = NullSpace.of(stated.null, setting.blocks.comm) if len(stated.null) else None
        self.fixed, values = dirichlet.boundary_values(stated.conditions, setting, None)
        self._values = evaluator(values, self.box, setting.blocks.comm)
        self._residual, self._derivative = self._assemblers(stated.L, "F"), self._assemblers(stated.a, "J")
        self._functionals = {
            name: (self._assemblers(entries, f"output {name!r}"), [as_expression(e.coefficient) for e in entries])
            for name, entries in stated.functionals.items()
        }
        self._recalled = recalled
        self.recall(np.tile(self.first_guess, (len(recalled), 1)))
        if SCALAR.kind == "c":
            self._require_real(stated, guess)
        if self.null:
            self._require_null(stated.null.real)

    def _assemblers(self, entries: Sequence[Entry], what: str) -> list[Assembler]:
        return [self._setting.assembler(entry.item, entry.block_ids, what) for entry in entries]

    @functools.cached_property
    def _stand_in_assemblers(self) -> list[Assembler]:
        return self._assemblers(self._stand_in, "J")

    @contextlib.contextmanager
    def _at(self, point: Array, x: Array) -> Iterator[None]:
        for block, iterate in enumerate(self._iterates):
            self._setting.blocks.filled(block, x, iterate)
        with self._setting.at(point):
            yield

    def _sum(self, assemblers: Sequence[Assembler], point: Array, x: Array) -> Array:
        with self._at(point, x):
            return functools.reduce(operator.add, (assemble() for assemble in assemblers))

    def __call__(self, point: Array, x: Array) -> Array:
        values, comm = self._sum(self._residual, point, x), self.unknowns.comm
        if not np.iscomplexobj(values) or norms(comm, values.imag) <= _ROUNDED * norms(comm, values):
            return values.real
        # Near a solution the terms of the residual cancel, and what rounding leaves of their imaginary parts does not.
        row_sums = np.nan_to_num(abs(self._sum(self._derivative, point, x)).sum(axis=1), posinf=0)
        return _real(values, row_sums * _largest(x, comm))

    def recall(self, states: Array) -> None:
        for (block, iterate), state in zip(self._recalled, states, strict=True):
            self._setting.blocks.filled(block, state, iterate)

    def jacobians(self, point: Array, x: Array) -> Iterator[scipy.sparse.csr_array]:
        yield self._sum(self._derivative, point, x)
        if self._stand_in:
            yield self._sum(self._stand_in_assemblers, point, x)

    def boundary_values(self, point: Array) -> Array:
        return np.real(self._values(point) + np.zeros(len(self.fixed)))

    def output_share(self, name: str, point: Array, x: Array) -> float:
        """Return this rank's share of the part of an output that is no polynomial."""
        assemblers, coefficients = self._functionals[name]
        with together(self.unknowns.comm):
            weights = Coefficients(coefficients, self.box).at(point)
        with self._at(point, x):
            return float(_real(weights @ np.array([assemble() for assemble in assemblers]))[0])

    def _require_null(self, vectors: Array) -> None:
        """Raise if the solution changes what the residual gives when a null vector is the test function.

        No step of Newton's method reduces that part of the residual, so the iteration would end beside the solution.
        """
        comm, point = self.unknowns.comm, self.box.spread(1, np.random.default_rng(0))[0]
        x, is_free = np.where(self.fixed, self.boundary_values(point), self.first_guess), ~self.fixed
        direction = np.random.default_rng(comm.rank).random(len(x)) * is_free
        direction = self.ties.filled(direction).real if self.ties else direction
        scale = _largest(x, comm) or 1.0
        for size in _CHANGES:
            before, after = (np.where(is_free, self(point, x + k * size * scale * direction), 0) for k in (1, 2))
            left_over = abs(total(comm, vectors @ (after - before)))
            allowed = total(comm, abs(vectors) @ (_NOT_NULL * abs(after - before) + _ROUNDED * abs(after)))
            if (left_over > allowed).any():
                raise FemRomError(
                    f"Vector {(left_over > allowed).argmax()} of nullspace is not a null vector: as the test function, "
                    "it gives F a value that depends on u. It must also be zero where there is a Dirichlet condition. "
                    "Leave it out, or fix the constant with a Dirichlet condition or a Real multiplier."
                )
            if np.isfinite(left_over).all():
                return

    def _require_real(self, stated: Statement, guess: Array) -> None:
        """Raise if the problem holds complex data, or has complex values at one state beside the first guess."""
        comm, point = self.unknowns.comm, self.box.spread(1, np.random.default_rng(0))[0]
        x = guess.real + 1e-6 * np.random.default_rng(comm.rank).random(len(guess))
        parts = {"u": [guess], "bcs": [self._values(point) + 0 * guess]}
        parts["F"] = [self._sum(self._residual, point, x), *_data_in(stated.L)]
        for name, (assemblers, _) in self._functionals.items():
            parts[f"The output {name!r}"] = [self._sum(assemblers, point, x), *_data_in(stated.functionals[name])]
        for what, arrays in parts.items():
            if any(norms(comm, values.imag) > _ROUNDED * norms(comm, values) for values in map(np.ravel, arrays)):
                raise FemRomError(
                    f"{what} has complex values, and a nonlinear problem must be real. Solve for the real and the "
                    "imaginary part as two fields."
                )


def _data_in(entries: Sequence[Entry]) -> Iterator[Array]:
    """Yield the values of all that the entries read besides the solution, in an order that all ranks share."""
    for entry in entries:
        numbers = [node.value() for node in ufl.algorithms.extract_type(entry.item, ufl.classes.ComplexValue)]
        yield np.array([*numbers, entry.coefficient] if isinstance(entry.coefficient, complex) else numbers, complex)
        yield from map(array_of, entry.item.constants())
        for f in entry.item.coefficients():
            if not isinstance(f, Iterate):
                yield f.data.modes if isinstance(f, VaryingFunction) else f.x.array


def _largest(x: Array, comm: Comm) -> float:
    return max(comm.allgather(abs(x).max(initial=0)))


def _real(values: Array, terms: Array | float = 0.0) -> Array:
    """Drop the imaginary zeros of the complex build. Where a root or a logarithm has left the reals, give NaN.

    `terms` has the size of what cancels in each value.
    """
    if not np.iscomplexobj(values):
        return values
    return np.where(abs(values.imag) > _ROUNDED * (abs(values).max(initial=0) + terms), np.nan, values.real)
