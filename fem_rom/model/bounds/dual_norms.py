"""The dual norm of a residual, at a cost that does not depend on the mesh.

A residual is a combination W c of fixed vectors. The build has factorized W = B C, and has found F with
Fᴴ F = Bᴴ X⁻¹ B. So the norm is ‖F C c‖. What cancels, cancels in C c, before anything is squared, and so the norm keeps
all digits. A Gram matrix of W would lose half of them.
"""

import math
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from fem_rom.model.bounds.coercivity import ProvenCone
from fem_rom.model.systems.base import ModelFile
from fem_rom.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class DualNorm:
    """The norm √(rᴴ X⁻¹ r), where X is the Hermitian part of the matrix at one point, the anchor.

    Attributes:
        anchor: (p,), the weights of the Hermitian parts there.
        term_sizes: (q,), for each term a multiple of X that exceeds |A_q|.
        coordinates, factor: C and F, with shapes (k, M) and (k, k).
        left_out: (M,), a bound on the norm of what each vector of W has outside B.
        slack: (M,), what rounding may add to the norm for each vector of W.
        solve_slack: (k,), what rounding may add in the solve with each vector of B.
    """

    anchor: Array
    term_sizes: Array
    coordinates: Array
    factor: Array
    left_out: Array
    slack: Array
    solve_slack: Array

    def __call__(self, c: Array, sizes: Array) -> float:
        """Return an upper bound on the norm of W c. `sizes` are the magnitudes from which c was computed."""
        short = self.coordinates @ c
        image = self.factor @ short
        rounding = self.solve_slack @ abs(short) + self.slack @ sizes
        return math.sqrt(np.vdot(image, image).real) + self.left_out @ abs(c) + rounding

    def arrays(self, group: str) -> dict[str, Array]:
        return {f"{group}/{field.name}": getattr(self, field.name) for field in fields(self)}

    @classmethod
    def read(cls, file: ModelFile, group: str, cone: ProvenCone, count: int) -> Self:
        """Read the norm of combinations of `count` vectors."""
        coordinates = file.array(f"{group}/coordinates", None, count)
        (term_count, part_count), rank = cone.parts.shape, len(coordinates)
        return cls(
            file.array(f"{group}/anchor", part_count, kinds="f"),
            file.array(f"{group}/term_sizes", term_count, kinds="f"),
            coordinates,
            file.array(f"{group}/factor", rank, rank),
            file.array(f"{group}/left_out", count, kinds="f"),
            file.array(f"{group}/slack", count, kinds="f"),
            file.array(f"{group}/solve_slack", rank, kinds="f"),
        )
