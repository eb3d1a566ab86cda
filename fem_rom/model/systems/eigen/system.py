"""The reduced eigenproblem: the Rayleigh-Ritz projection of A(mu) x = λ M(mu) x on a basis."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fem_rom.errors import SingularError
from fem_rom.model.systems.base import Converter, ModelFile, ReducedSystem, expect
from fem_rom.model.systems.eigen.dense import Window, eigenpairs
from fem_rom.model.systems.eigen.signs import Anchors, held_towards, turn_towards
from fem_rom.model.systems.eigen.spectrum import Spectrum, coinciding
from fem_rom.model.systems.projected import combine
from fem_rom.model.systems.timeline import ModeNumbers
from fem_rom.parameters.coefficients import Coefficients
from fem_rom.runtime.arrays import Array

EIGENVALUE = "eigenvalue"
"""The name of the output a(u, u), which every model of an eigenproblem has."""
FREQUENCY = "frequency"


def stiffness_and_mass(theta: Array, terms: Array, split: int) -> tuple[Array, Array]:
    """Sum the (q, r, r) terms with (q,) coefficients: the first `split` of them to A, and the others to M."""
    return combine(theta[None, :split], terms[:split])[0], combine(theta[None, split:], terms[split:])[0]


@dataclass(frozen=True, eq=False)
class EigenSystem(ReducedSystem):
    """A small Hermitian pencil that is assembled and solved at each point. Its frames are the shapes of its modes.

    Attributes:
        theta, terms: The q real coefficients, and the (q, r, r) matrices. The first `split` are A's, the others M's.
        window: The modes that the model gives, and the guards that its basis roughly holds.
        closeness: Eigenvalues that differ by less than this share of their size are taken to coincide.
        scales: The typical size of each field in a shape, over that of the largest.
        anchors: The shapes by which others get their signs. Without them the signs are arbitrary.
    """

    kind, format_version, is_dear = "eigen", 11, True

    theta: Coefficients
    terms: Array
    split: int
    window: Window
    closeness: float
    scales: Array
    anchors: Anchors | None = None

    @property
    def rank(self) -> int:
        return self.terms.shape[2]

    @functools.cached_property
    def timeline(self) -> ModeNumbers:  # type: ignore[override]
        return ModeNumbers(self.window.count)

    def _pencil(self, point: Array) -> tuple[Array, Array]:
        return stiffness_and_mass(self.theta.at(point).real, self.terms, self.split)

    def found(self, point: Array, with_shapes: bool = True, accuracy: float = 0.0) -> Spectrum:
        """Return the pairs that there are at one point, with arbitrary signs: the wanted ones, and the guards."""
        try:
            return eigenpairs(*self._pencil(point), self.window, with_shapes=with_shapes, accuracy=accuracy)
        except np.linalg.LinAlgError:
            return Spectrum(np.zeros(0), self.terms[0, :0])

    def spectrum(self, point: Array, with_shapes: bool = True) -> Spectrum:
        """Return what `found` does, or raise if a wanted pair is missing."""
        if len(pairs := self.found(point, with_shapes)) < self.window.count:
            where = self.theta.box.describe(point)
            raise SingularError(f"The model has only {len(pairs)} of its {self.window.count} eigenvalues at {where}.")
        return pairs

    def eigenvalues(self, points: Array) -> Array:
        """Return the (P, count) eigenvalues at (P, s) points."""
        values = [self.spectrum(point, False).values[: self.window.count] for point in points]
        return np.reshape(values, (len(points), self.window.count))

    def eigenvalue_jacobian(self, point: Array) -> Array:
        """Return the (s, count) derivatives of the eigenvalues, xᴴ (A' - λ M') x."""
        pairs = self.spectrum(point)[: self.window.count]
        return np.einsum("kr,skr->sk", pairs.shapes.conj(), self._residual_slopes(point, pairs)[0]).real

    def _residual_slopes(self, point: Array, pairs: Spectrum) -> tuple[Array, Array]:
        """Return (A' - λ M') x and M' x for each parameter and pair, both with shape (s, k, r)."""
        slopes, products = self.theta.jacobian(point).real, pairs.shapes @ self.terms.swapaxes(1, 2)
        of_stiffness = np.tensordot(slopes[:, : self.split], products[: self.split], 1)
        of_mass = np.tensordot(slopes[:, self.split :], products[self.split :], 1)
        return of_stiffness - pairs.values[:, None] * of_mass, of_mass

    def _signed_groups(self, point: Array, pairs: Spectrum) -> Iterator[tuple[Spectrum, Array]]:
        """Yield each group of coinciding pairs with its signs fixed, and the anchor's shapes that have fixed them."""
        place = self.theta.box.to_scale(point)
        for rows in coinciding(pairs.values, self.window.count, self.closeness):
            group = pairs.shapes[rows]
            models = self.anchors.models_for(group, place)[0] if self.anchors else group
            models = np.pad(models, ((0, len(group) - len(models)), (0, 0)))
            yield Spectrum(pairs.values[rows], turn_towards(models, group) @ group), models

    def signed(self, point: Array, pairs: Spectrum) -> Array:
        """Return the (count, r) wanted shapes of the `spectrum` at a point, with their signs fixed."""
        return np.vstack([group.shapes for group, _ in self._signed_groups(point, pairs)])[: self.window.count]

    def at(self, point: Array) -> Array:
        return self.signed(point, self.spectrum(point))

    def __call__(self, points: Array) -> Array:
        return np.reshape([self.at(point) for point in points], (len(points), self.window.count, self.rank))

    def invariants(self, points: Array) -> Array:
        return self.eigenvalues(points)

    def jacobian(self, point: Array) -> Array:
        """Differentiate the shapes, by a system that is bordered with the group of each one."""
        (A, M), slopes = self._pencil(point), []
        for group, models in self._signed_groups(point, self.spectrum(point)):
            x, (residuals, masses) = group.shapes, self._residual_slopes(point, group)
            border, shifted = M @ x.T, A - group.values.mean() * M
            size = abs(shifted).max() / abs(border).max() or 1.0
            matrix = np.block([[shifted, size * border], [size * border.conj().T, np.zeros((len(x), len(x)))]])
            rhs = -np.concatenate([residuals, size / 2 * masses @ x.conj().T], axis=2)
            solved = np.linalg.solve(matrix, rhs.reshape(-1, len(matrix)).T).T.reshape(rhs.shape)
            slopes.append(held_towards(models, x, solved[..., : self.rank]))
        return np.hstack(slopes)[:, : self.window.count]

    def searched_coefficients(self) -> Sequence[Coefficients]:
        return (self.theta,)

    def with_coefficients(self, convert: Converter[Coefficients]) -> Self:
        return replace(self, theta=convert(self.theta))

    def header(self, encode: Converter[Any]) -> dict[str, Any]:
        window = vars(self.window) | {"above": self.window.above if np.isfinite(self.window.above) else None}
        return {self.kind: {"theta": encode(self.theta), "split": self.split, "closeness": self.closeness, **window}}

    def arrays(self, group: str) -> dict[str, Array]:
        assert self.anchors
        named = {
            "terms": self.terms,
            "scales": self.scales,
            "places": self.anchors.places,
            "shapes": self.anchors.shapes,
        }
        return {f"{group}/{name}": array for name, array in named.items()}

    @classmethod
    def read(cls, file: ModelFile, ranks: Mapping[str, int]) -> Iterator[Self]:
        entry = file.header[cls.kind]
        theta, split = file.coefficients(entry["theta"], file.box), int(entry["split"])
        above = -np.inf if entry["above"] is None else float(entry["above"])
        shift, closeness = float(entry["shift"]), float(entry["closeness"])
        window = Window(int(entry["count"]), above, int(entry["guards"]), shift, int(entry["rigid"]))
        for group, rank in ranks.items():
            is_valid = 0 < split < len(theta) and 0 < window.count <= rank and min(window.guards, window.rigid) >= 0
            expect(is_valid and np.isfinite(shift + closeness) and above < np.inf, "its eigenproblem is invalid")
            places = file.array(f"{group}/places", None, len(file.box), kinds="f")
            anchors = Anchors(places, file.array(f"{group}/shapes", len(places), None, rank))
            expect(anchors.shapes.size, "it has no shapes by which to sign others")
            terms, scales = file.array(f"{group}/terms", len(theta), rank, rank), file.array(f"{group}/scales", None)
            yield cls(theta, terms, split, window, closeness, scales, anchors)
