"""The interface of a reduced system: the small problem that is solved online for a model's coordinates.

To add a kind of reduced system, subclass `ReducedSystem` in a file of this folder, and list the class in kinds.py.
Queries, analysis, XDMF, pickling and model files use this interface alone.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from fem_rom.errors import FemRomError
from fem_rom.model.systems.timeline import Timeline
from fem_rom.parameters.box import Box
from fem_rom.parameters.coefficients import Coefficients
from fem_rom.runtime.arrays import Array, batches

type Converter[T] = Callable[[Coefficients], T]


class ModelFile(Protocol):
    """A model file that is being read, as a reduced system sees it. Nothing in the file is trusted.

    Attributes:
        header: The file's JSON header.
        box: The box of the parameters.
        kinds: The classes of kinds.py that the header names, in the order of that table.
    """

    header: dict[str, Any]
    box: Box
    kinds: list[type["ReducedSystem"]]

    def array(self, name: str, *shape: int | None, kinds: str = "fc") -> Array:
        """Load a dataset that must have the given shape, in which None stands for any length, and NumPy dtype kind."""

    def coefficients(self, entry: dict[str, Any], box: Box, data: int = 0) -> Coefficients:
        """Decode the coefficients on `box` that an entry of the header holds, with "datum" leaves below `data`."""


def expect(condition: Any, fault: str) -> None:
    """Refuse the file that is being read as damaged, unless the condition holds."""
    if not condition:
        raise ValueError(fault)


class ReducedSystem(ABC):
    """The map from parameter values mu to the coordinates y of the reduced solution x = y @ basis.

    Attributes:
        kind: The key of the system's entry in a file's header, and the name of its group of datasets.
        format_version: The lowest file format version that can hold the system.
        piecewise_version: The lowest file format version that can hold the system as one piece among several.
        mode_count: The number of HOPGD modes.
        matrix_count: The number of small matrices that an evaluation factorizes, at a typical point.
        is_dear: Whether an evaluation takes so long that a search of the box must make do with few.
        timeline: The frames that the system gives at each point: one by default, or one for each time step.
    """

    kind: ClassVar[str]
    format_version, piecewise_version, mode_count = 1, 6, 0
    matrix_count, is_dear, timeline = 1, False, Timeline()

    @property
    @abstractmethod
    def rank(self) -> int:
        """The number r of coordinates."""

    @abstractmethod
    def __call__(self, points: Array) -> Array:
        """Return the coordinates at (P, s) points: shape (P, r), or (P, steps, r) for a transient system."""

    @abstractmethod
    def jacobian(self, point: Array) -> Array:
        """Return the derivatives of the coordinates by the parameters at one point: shape (s, r), or (s, steps, r)."""

    @abstractmethod
    def with_coefficients(self, convert: Converter[Coefficients]) -> "ReducedSystem":
        """Return the system with each set of coefficients converted, which is how Python callables are replaced."""

    @abstractmethod
    def header(self, encode: Converter[Any]) -> dict[str, Any]:
        """Return the system's entries of a file's header. `encode` turns coefficients into JSON data.

        The pieces of a piecewise system share these entries, so whatever differs between pieces belongs in `arrays`.
        """

    @abstractmethod
    def arrays(self, group: str) -> dict[str, Array]:
        """Return the system's datasets by their names in a file, where `group` is reserved for them."""

    @classmethod
    @abstractmethod
    def read(cls, file: ModelFile, ranks: Mapping[str, int]) -> Iterator[Self]:
        """Read back what `header` and `arrays` gave: one system for each group, of the rank that `ranks` maps it to."""

    def at(self, point: Array) -> Array:
        """Return the coordinates at one point: shape (r,), or (steps, r). A kind may do so faster than for a batch."""
        return self(point[None])[0]

    def invariants(self, points: Array) -> Array:
        """Return numbers that tell at (P, s) points whether two systems agree. Usually the coordinates do."""
        return self(points)

    def expand(self, points: Array, vectors: Any, steps: Array = Timeline.steps) -> Array:
        """Combine (r, k) vectors with the coordinates at (P, s) points, for K steps of each in turn: shape (P K, k)."""
        return self.frames(points, steps) @ vectors

    def frames(self, points: Array, steps: Array) -> Array:
        """Return the (P K, r) coordinates of K steps at each of (P, s) points in turn."""
        return self.timeline.frames(self, points, steps)

    def batches_of_frames(self, points: Array, steps: Array) -> Iterator[tuple[Array | slice, Array, Array]]:
        """Yield a few of those frames at a time: their rows among the P K, their coordinates, and their points."""
        for part in batches(len(points), self.timeline.batch):
            rows = slice(part.start * steps.size, part.stop * steps.size)
            yield rows, self.frames(points[part], steps), self.timeline.frame_points(points[part], steps)

    def piece_at(self, point: Array) -> "ReducedSystem":
        """Return the system that gives the coordinates in the `support` of one point."""
        return self

    def support(self, point: Array) -> slice:
        """Return the range of the coordinates that may be other than zero at one point."""
        return slice(None)

    def searched_coefficients(self) -> Sequence[Coefficients]:
        """Return the coefficients whose narrow features a search of the box, such as `estimate`'s, must visit."""
        return ()

    def mode_coordinates(self) -> Array:
        """Return the (m, r) coordinates of the HOPGD modes, or of the basis vectors if there are no modes."""
        return np.eye(self.rank)

    def factor_curves(self, points: Array) -> list[tuple[Array, Array, Array]]:
        """Return each parameter's HOPGD factors: the nodes, the values there, and the values at (P, s) points."""
        raise FemRomError("This model has no factor functions: it keeps the projected system.")
