"""Coefficients that are computed together, and not from a formula: the columns of a table, or a model's coordinates.

In an expression each is a leaf "entry", whose data are the `JointCoefficients` and the number of the entry.
"""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

import numpy as np

from fem_rom.parameters.box import Box
from fem_rom.parameters.expressions import Expr
from fem_rom.runtime.arrays import Array

_MOST_FEATURES = 400  # steps of a table


class JointCoefficients(ABC):
    """A function from some of the parameters to `count` coefficients.

    Args:
        names: The parameters that the function takes.
        arrays: What defines it. They give it a key that is the same on every rank and in every run.
    """

    def __init__(self, names: Sequence[str], count: int, is_real: bool, arrays: Iterable[Array]) -> None:
        self.names, self.count, self.is_real = tuple(names), count, is_real
        digest = hashlib.blake2b(repr(self.names).encode(), digest_size=16)
        for array in arrays:
            digest.update(np.ascontiguousarray(array).tobytes())
        self.key = digest.hexdigest()

    @abstractmethod
    def __call__(self, points: Array) -> Array:
        """Return the (P, count) coefficients at (P, len(names)) points."""

    @abstractmethod
    def jacobians(self, points: Array) -> Array:
        """Return the derivatives at those points, with shape (P, len(names), count)."""

    @abstractmethod
    def features(self) -> Array:
        """Return (F, len(names)) points on narrow features, which a sample of the box may miss."""

    def entries(self) -> list[Expr]:
        """Return each coefficient as an expression."""
        return [Expr("entry", data=(self, i)) for i in range(self.count)]

    def axes(self, box: Box) -> list[int]:
        """Return the axes of a larger box that the function takes."""
        return [box.index(name) for name in self.names]


class StepTable(JointCoefficients):
    """A (steps, count) table of `values` at rising `times`. Any other time has the values of the nearest step."""

    def __init__(self, name: str, times: Array, values: Array) -> None:
        self.times, self.values = times, values if np.iscomplex(values).any() else values.real.astype(float)
        self.borders = (times[1:] + times[:-1]) / 2
        super().__init__([name], values.shape[1], not np.iscomplexobj(self.values), (times, self.values))

    def __call__(self, points: Array) -> Array:
        return self.values[np.searchsorted(self.borders, points[:, 0])]

    def jacobians(self, points: Array) -> Array:
        return np.zeros((len(points), 1, self.count))

    def features(self) -> Array:
        """Return the time of each step. Of many, half are those that differ most from the step before."""
        changes = np.linalg.norm(np.diff(self.values, axis=0, prepend=0), axis=1)
        spread = np.linspace(0, len(self.times) - 1, _MOST_FEATURES // 2).round().astype(int)
        steps = np.append(np.argsort(-changes, kind="stable")[: _MOST_FEATURES // 2], spread)
        return self.times[list(dict.fromkeys(steps.tolist())), None]


def joint_in(nodes: Iterable[Expr]) -> list[JointCoefficients]:
    """List, each once, the joint coefficients of which some of the nodes are entries."""
    return list({node.data[0].key: node.data[0] for node in nodes if node.op == "entry"}.values())


def joint_features(nodes: Iterable[Expr], box: Box, without: Sequence[str] = ()) -> Array:
    """Return points (F, s) on the features of the nodes' joint coefficients, unless those take a name in `without`."""
    rng, parts = np.random.default_rng(0), [np.zeros((0, len(box)))]
    for joint in (joint for joint in joint_in(nodes) if not set(joint.names) & set(without)):
        own = joint.features()
        parts.append(box.spread(len(own), rng))
        parts[-1][:, joint.axes(box)] = own
    return np.clip(np.vstack(parts), box.lower, box.upper)
