"""The full-order model of a problem whose data hold the solutions of earlier problems.

To solve it at a point, the earlier problems are solved there first. To reduce it, they are reduced first. Each of their
solutions is then Σ_i y_i(mu) φ_i, so the later problem has an affine decomposition in which the y_i are coefficients.
"""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dolfinx import fem

from fem_rom.algebra.affine.earlier import EarlierModel
from fem_rom.algebra.affine.system import AffineSystem
from fem_rom.algebra.evolution import AffineEvolution
from fem_rom.algebra.nonlinear.loop import NonlinearEvolution
from fem_rom.algebra.nonlinear.residual import NonlinearDecomposition
from fem_rom.api.full_order import FullOrderModel
from fem_rom.fem.discretizers import Discretizer
from fem_rom.fem.script.parameter import overwritten
from fem_rom.fem.script.varying import ModalData
from fem_rom.fem.spaces.blocks import Blocks
from fem_rom.model.systems.eigen.spectrum import Spectrum
from fem_rom.model.systems.timeline import ModeNumbers, TimeSteps
from fem_rom.parameters.box import Box, Point, agreed_points
from fem_rom.reduction.earlier import earlier_model
from fem_rom.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class Link:
    """An earlier problem, and the `functions` that it solves into. Its methods are collective."""

    full_order: FullOrderModel
    blocks: Blocks
    functions: Sequence[fem.Function]

    @contextlib.contextmanager
    def solved(self, point: Array, box: Box) -> Iterator[None]:
        """Fill the functions with the full-order solution at a point of the chain's `box`, within a context."""
        x = self.full_order(point[[box.index(name) for name in self.full_order.box.names]])
        with contextlib.ExitStack() as stack:
            for block, function in enumerate(self.functions):
                stack.enter_context(overwritten(function.x.array, function.x.array))
                self.blocks.filled(block, x, function)
            yield

    def reduced(self, accuracy: float) -> tuple[EarlierModel, list[ModalData]]:
        """Reduce the problem to that accuracy, or as far as can be. Also return each function as a sum of modes."""
        model, basis = earlier_model(self.full_order, accuracy)
        modal = []
        for block, function in enumerate(self.functions):
            work = self.blocks.filled(block, basis[0])
            modes = np.array([self.blocks.filled(block, vector, work).x.array.copy() for vector in basis])
            modal.append(ModalData(function.x.array, model.coordinates.entries(), modes))
        return model, modal


@dataclass(eq=False)
class Chain:
    """The `FullOrderModel` of a steady problem that follows some `links`. Its methods are collective.

    It assembles long after it was stated, so it keeps a copy of its data.

    Attributes:
        kept: Each array of the script that the problem reads, with the values that it had then.
    """

    box: Box
    links: Sequence[Link]
    kept: Sequence[tuple[Array, Array]]
    discretizer: Discretizer

    def __post_init__(self) -> None:
        self.unknowns = self.discretizer.statement.unknowns

    @contextlib.contextmanager
    def _as_stated(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            for array, values in self.kept:
                if not np.array_equal(array, values):
                    stack.enter_context(overwritten(array, values))
            stack.enter_context(self.discretizer.statement.setting.at_rest())
            yield

    def exact_at(self, point: Array) -> Any:
        """Solve the earlier problems at a point, and return the full-order model that has their solutions as data."""
        with contextlib.ExitStack() as stack:
            for link in self.links:
                stack.enter_context(link.solved(point, self.box))
            with self._as_stated():
                return self.discretizer((), point)[0]

    def __call__(self, mu: Point) -> Array:
        point = self.box.point(agreed_points(self.unknowns.comm, self.box, mu))
        return self.exact_at(point)(point)

    def _reduced_links(self, accuracy: float) -> tuple[Any, tuple[EarlierModel, ...]]:
        """Reduce the earlier problems, and return the full-order model that has their models in its coefficients."""
        reduced = [link.reduced(accuracy) for link in self.links if len(link.full_order.box)]
        with contextlib.ExitStack() as stack:
            for link in (link for link in self.links if not len(link.full_order.box)):  # which gives plain data
                stack.enter_context(link.solved(self.box.centre, self.box))
            with self._as_stated():
                later = self.discretizer([data for _, own in reduced for data in own])[0]
        return later, tuple(model for model, _ in reduced)

    def affine_system(self, accuracy: float) -> AffineSystem:
        later, models = self._reduced_links(accuracy)
        return _with_models(later.affine_system(accuracy), models)


@dataclass(eq=False)
class TransientChain(Chain):
    """The `TransientFullOrderModel` of a time loop that follows steady problems."""

    timeline: TimeSteps

    def __call__(self, mu: Point, timeline: TimeSteps | None = None) -> Array:
        point = self.box.point(agreed_points(self.unknowns.comm, self.box, mu))
        return self.exact_at(point)(point, timeline)

    def history(self, point: Array, timeline: TimeSteps | None = None) -> Iterator[Array]:
        return self.exact_at(point).history(point, timeline)

    def evolution(self, accuracy: float) -> AffineEvolution:
        later, models = self._reduced_links(accuracy)
        evolution = later.evolution(accuracy)
        return replace(evolution, system=_with_models(evolution.system, models))


@dataclass(eq=False)
class EigenChain(Chain):
    """The `EigenFullOrderModel` of an eigenproblem that follows steady problems, as buckling follows a preload."""

    timeline: ModeNumbers
    _latest: tuple[Array, Spectrum] | None = None

    def spectrum(self, point: Array) -> Spectrum:
        if self._latest is None or not np.array_equal(self._latest[0], point):
            self._latest = point.copy(), self.exact_at(point).spectrum(point)
        return self._latest[1]

    def __call__(self, mu: Point) -> Array:
        point = self.box.point(agreed_points(self.unknowns.comm, self.box, mu))
        return self.spectrum(point).shapes[self.timeline.steps]

    def affine_system(self, accuracy: float) -> AffineSystem:
        pencil: Any = super().affine_system(accuracy)
        return replace(pencil, exact_at=lambda point: self.exact_at(point).system_at(point))


@dataclass(eq=False)
class NonlinearChain(Chain):
    """The `NonlinearFullOrderModel` of a nonlinear problem that follows steady ones."""

    def nonlinear_decomposition(self, accuracy: float) -> NonlinearDecomposition:
        later, models = self._reduced_links(accuracy)
        decomposition = later.nonlinear_decomposition(accuracy)
        return replace(decomposition, system=_with_models(decomposition.system, models))


@dataclass(eq=False)
class NonlinearLoopChain(TransientChain):
    """The `NonlinearLoopModel` of a nonlinear time loop that follows steady problems."""

    def nonlinear_evolution(self, accuracy: float) -> NonlinearEvolution:
        later, models = self._reduced_links(accuracy)
        evolution = later.nonlinear_evolution(accuracy)
        return replace(
            evolution, affine=replace(evolution.affine, system=_with_models(evolution.affine.system, models))
        )


def _with_models(system: AffineSystem, models: tuple[EarlierModel, ...]) -> AffineSystem:
    notes = (*system.notes, *(f"In an earlier problem: {note}" for model in models for note in model.report.notes))
    return replace(system, earlier=models, notes=notes)
