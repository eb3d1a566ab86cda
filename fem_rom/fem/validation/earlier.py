"""Solutions that problems have handed to the script, so that a later problem can recognize them among its data.

Only a sample of each solution is kept, and nothing here keeps a mesh or a function alive.
"""

import collections
import weakref
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem

from fem_rom.fem.script.source import ScriptLine
from fem_rom.fem.spaces.blocks import Blocks, owned_size, size_with_ghosts
from fem_rom.runtime.arrays import Array

_SAMPLED, _KEPT = 64, 512  # entries of each field; and the latest solved fields on each mesh
_ENOUGH_EQUAL = 4  # values of a solution that other data do not hold by chance
_ENOUGH_ORDERED = 15  # and those that other data do not share the order of by chance, unless the mesh is a line

_by_mesh: "weakref.WeakKeyDictionary[ufl.Mesh, collections.deque[SolvedField]]" = weakref.WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class SolvedField:
    """A sample of one field of a solution, without its Dirichlet values.

    Attributes:
        names: The Parameters on which the solution depends.
        lengths: Those of its block's array, without ghosts and with them.
        has_area: Whether its mesh has more than one dimension.
        inputs: The addresses of the arrays that went into the solve.
        function: The function that was filled with it, if there is one.
    """

    line: ScriptLine
    names: tuple[str, ...]
    indices: Array
    values: Array
    lengths: tuple[int, int]
    has_area: bool
    inputs: frozenset[int]
    function: "weakref.ref[fem.Function] | None"

    def is_in(self, array: Array, in_order: Array) -> bool:
        """Tell whether an array holds this field: itself, a rising or falling function of it, or on another space.

        `in_order` holds the real parts of the array's entries, sorted.
        """
        filled = self.function() if self.function else None
        is_filled = filled is not None and np.may_share_memory(filled.x.array, array)
        if array.ctypes.data in self.inputs and not is_filled:
            return False
        sampled = array[self.indices] if len(array) in self.lengths else None
        if _is_uniform(self.values):
            is_equal = sampled is not None and np.allclose(sampled, self.values, rtol=1e-12, atol=0)
            return is_equal and bool(is_filled or self.values.any())
        if sampled is not None and len(sampled) > _ENOUGH_EQUAL and not _is_uniform(sampled):
            ours, theirs = (values - values.mean() for values in (self.values, sampled))
            if abs(np.vdot(ours, theirs)) > (1 - 1e-13) * np.linalg.norm(ours) * np.linalg.norm(theirs):
                return True
            if self.has_area and _is_monotone(self.values.real, sampled.real):
                return True
        # Collapsing and interpolating keep the values at shared nodes, whatever they do to the numbering.
        wanted = np.unique(self.values.real)
        wanted = wanted[np.diff(wanted, prepend=-np.inf) > 1e-9 * abs(wanted).max()]
        first, last = (np.searchsorted(in_order, wanted + sign * 1e-14 * abs(wanted)) for sign in (-1, 1))
        return bool(np.count_nonzero(last > first) >= _ENOUGH_EQUAL)


def _is_uniform(values: Array) -> bool:
    return bool(abs(values - values[0]).max() <= 1e-9 * abs(values[0]))


def _is_monotone(values: Array, other: Array) -> bool:
    """Tell whether `other` rises or falls strictly with `values`, at too many of them for that to be chance."""
    order = np.argsort(values)
    is_step = np.diff(values[order]) > 1e-9 * abs(values).max()
    signs = np.sign(np.diff(other[order]))[is_step]
    # Where many values are equal the solution may depend on one coordinate alone, as other data may.
    return bool(len(signs) >= max(_ENOUGH_ORDERED, 0.9 * len(is_step)) and abs(signs.sum()) == len(signs))


class SolutionLog:
    """A record of the solutions that one problem has handed out.

    Args:
        fields, fixed: The field of each owned unknown, and whether it has a Dirichlet value.
        inputs: The arrays of the problem's data.
    """

    def __init__(
        self, names: Sequence[str], blocks: Blocks, fields: Array, fixed: Array, inputs: Iterable[Array]
    ) -> None:
        self._names, self._blocks = tuple(names), blocks
        self._inputs = frozenset(array.ctypes.data for array in inputs)
        self._samples: list[tuple[int, Array]] = []  # for each field, its block and some of its entries there
        rng = np.random.default_rng(0)
        for block in range(len(blocks)):
            labels, is_free = fields[blocks.owned(block)], ~fixed[blocks.owned(block)]
            for label in np.flatnonzero(np.bincount(labels[is_free])):
                indices = np.flatnonzero((labels == label) & is_free)
                self._samples.append((block, rng.choice(indices, min(_SAMPLED, len(indices)), replace=False)))

    def note(self, line: ScriptLine | None, x: Array, functions: Sequence[fem.Function] = ()) -> None:
        """Note this rank's unknowns of a solution that the script got at `line`, and the functions that hold it."""
        if line is None:
            return
        for block, indices in self._samples:
            V, values = self._blocks.spaces[block], x[self._blocks.owned(block)][indices]
            lengths, has_area = (owned_size(V), size_with_ghosts(V)), V.mesh.topology.dim > 1
            function = weakref.ref(functions[block]) if functions else None
            log = _by_mesh.setdefault(V.ufl_domain(), collections.deque(maxlen=_KEPT))
            log.append(SolvedField(line, self._names, indices, values, lengths, has_area, self._inputs, function))


def solutions_in(array: Array, domains: Iterable[ufl.Mesh]) -> Iterator[SolvedField]:
    """Yield the solved fields on the given meshes that an array holds, the latest first."""
    solved = [field for domain in domains for field in reversed(_by_mesh.get(domain, ()))]
    in_order = np.sort(array.real) if solved else array
    return (field for field in solved if field.is_in(array, in_order))


def names_behind(arrays: Iterable[Array], domains: Collection[ufl.Mesh]) -> tuple[str, ...]:
    """List the Parameters of the solutions that some data hold. A problem with none of its own passes them on."""
    latest = (next(solutions_in(np.ravel(array), domains), None) for array in arrays if array.dtype.kind in "fc")
    return tuple(dict.fromkeys(name for field in latest if field for name in field.names))
