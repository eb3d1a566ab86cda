"""A model's certificate: all that its bounds need, as plain data whose size does not depend on the mesh."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from fem_rom.model.bounds.coercivity import ProvenCone
from fem_rom.model.bounds.dual_norms import DualNorm
from fem_rom.model.bounds.output_terms import BoundedTerm
from fem_rom.model.bounds.residuals import ResidualTerms
from fem_rom.model.bounds.rounding import UncertainCoefficients
from fem_rom.model.systems.base import Converter, ModelFile, ReducedSystem, expect
from fem_rom.model.systems.piecewise import PiecewiseSystem
from fem_rom.parameters.coefficients import Coefficients
from fem_rom.runtime.arrays import Array

_COEFFICIENTS = "theta", "g", "h"


@dataclass(frozen=True, eq=False)
class PieceCertificate:
    """The certificate of one piece of the box, which is often all of it.

    Attributes:
        theta, g, h: The coefficients of the terms, of the loads, and of the Dirichlet values.
        norms: One for each anchor. A point takes the anchor to which it has the least contrast.
        energies: (k, p), the energies of the test vectors by which contrasts are estimated.
        to_first: For each anchor, a multiple of its energy that exceeds the energy at the build's first anchor.
    """

    theta: UncertainCoefficients
    g: UncertainCoefficients
    h: UncertainCoefficients
    cone: ProvenCone
    residuals: ResidualTerms
    outputs: Mapping[str, tuple[BoundedTerm, ...]]
    norms: tuple[DualNorm, ...]
    energies: Array
    to_first: Array

    def with_coefficients(self, convert: Converter[Coefficients], points: Array) -> Self:
        outputs = {
            name: tuple(replace(term, coefficients=term.coefficients.converted(convert, points)) for term in terms)
            for name, terms in self.outputs.items()
        }
        theta, g, h = (own.converted(convert, points) for own in (self.theta, self.g, self.h))
        return replace(self, theta=theta, g=g, h=h, outputs=outputs)

    def header(self, encode: Converter[Any]) -> dict[str, Any]:
        outputs = [[name, [term.header(encode) for term in terms]] for name, terms in self.outputs.items()]
        return {name: getattr(self, name).header(encode) for name in _COEFFICIENTS} | {"outputs": outputs}

    def arrays(self, group: str) -> dict[str, Array]:
        arrays = {f"{group}/energies": self.energies, f"{group}/to_first": self.to_first}
        arrays |= self.cone.arrays(f"{group}/cone") | self.residuals.arrays(f"{group}/residuals")
        for k, norm in enumerate(self.norms):
            arrays |= norm.arrays(f"{group}/norms/{k}")
        for i, terms in enumerate(self.outputs.values()):
            for k, term in enumerate(terms):
                arrays |= term.arrays(f"{group}/outputs/{i}/{k}")
        return arrays

    @classmethod
    def read(cls, file: ModelFile, entry: dict[str, Any], group: str, rank: int) -> Self:
        theta, g, h = (UncertainCoefficients.read(file, entry[name]) for name in _COEFFICIENTS)
        cone = ProvenCone.read(file, f"{group}/cone", len(theta))
        residuals = ResidualTerms.read(file, f"{group}/residuals", rank, (len(theta), len(g), len(h)))
        outputs = {
            str(name): tuple(
                BoundedTerm.read(file, t, f"{group}/outputs/{i}/{k}", residuals) for k, t in enumerate(terms)
            )
            for i, (name, terms) in enumerate(entry["outputs"])
        }
        to_first = file.array(f"{group}/to_first", None, kinds="f")
        norms = tuple(DualNorm.read(file, f"{group}/norms/{k}", cone, residuals.count) for k in range(len(to_first)))
        energies = file.array(f"{group}/energies", None, cone.parts.shape[1], kinds="f")
        expect(norms and energies.size, "its certificate is empty")
        return cls(theta, g, h, cone, residuals, outputs, norms, energies, to_first)


@dataclass(frozen=True, eq=False)
class Certificate:
    """The certificates of a model's pieces, by the number of each piece's first coordinate.

    `unbounded` gives the reason for each output that has no bound.
    """

    pieces: Mapping[int, PieceCertificate]
    unbounded: Mapping[str, str]

    def with_coefficients(self, convert: Converter[Coefficients], points: Array) -> Self:
        """Convert all coefficients, and allow for what that changes them by at (P, s) points."""
        return replace(self, pieces={i: piece.with_coefficients(convert, points) for i, piece in self.pieces.items()})

    def header(self, encode: Converter[Any]) -> dict[str, Any]:
        return {"pieces": [piece.header(encode) for piece in self.pieces.values()], "unbounded": dict(self.unbounded)}

    def arrays(self, group: str) -> dict[str, Array]:
        each = (piece.arrays(f"{group}/{k}") for k, piece in enumerate(self.pieces.values()))
        return {name: array for arrays in each for name, array in arrays.items()}

    @classmethod
    def read(cls, file: ModelFile, group: str, system: ReducedSystem) -> Self:
        """Read the certificate of a reduced system, from the header's entry and the datasets of the same name."""
        entry, pieces = file.header[group], {}
        for k, (own, (rows, _)) in enumerate(zip(entry["pieces"], pieces_of(system), strict=True)):
            pieces[rows.start] = PieceCertificate.read(file, own, f"{group}/{k}", rows.stop - rows.start)
        unbounded = {str(name): str(reason) for name, reason in entry["unbounded"].items()}
        names = {name for name, _ in file.header["outputs"]}
        expect(all({*piece.outputs, *unbounded} == names for piece in pieces.values()), "an output's bound is missing")
        return cls(pieces, unbounded)


def pieces_of(system: ReducedSystem) -> Iterator[tuple[slice, Array | None]]:
    """Yield the coordinates of each piece of a reduced system, and its (2, s) bounds; None for the whole box."""
    if not isinstance(system, PiecewiseSystem):
        yield slice(0, system.rank), None
        return
    for bounds in system.bounds:
        yield system.support(bounds.mean(axis=0)), bounds
