"""Lower bounds on the coercivity constant.

The Hermitian part of A(mu) is a real combination H(t) = Σ t_j H_j of fixed matrices. The build proves H(d) ⪰ 0 for some
directions d, and the same then holds for every sum of them with positive weights. So if t - α s is such a sum, then
H(t) ⪰ α H(s): α is a lower bound on the coercivity constant at t, in the energy norm of the anchor s.

If the directions are the axes, the best α is min t_j / s_j, the min-theta bound. Otherwise it comes from a linear
program, which is the dual of the one in the successive constraint method (Huynh, Rozza, Sen and Patera, C. R. Acad.
Sci. Paris 345, 2007).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy  # its submodules are slow to import, and load on first use

from fem_rom.model.bounds.rounding import PIVOT_ERROR
from fem_rom.model.systems.base import ModelFile
from fem_rom.runtime.arrays import Array, positive

_MOST_PLANES, _REACHED = 50, 1e-14
_SLIGHT = 1e-4  # a part is scaled as if it had at least this share of the largest one's weight
_INSIDE = 1e-4  # the share of α that is given up, so that the sum lies inside the cone and is found to rounding


@dataclass(frozen=True, eq=False)
class ProvenCone:
    """The combinations of the Hermitian parts that are known to be semidefinite.

    Attributes:
        parts: (q, p). The weights of the p Hermitian parts are t = Re(θ @ parts).
        directions: (D, p), the proven directions. If there are none, they are the axes: every part is semidefinite.
    """

    parts: Array
    directions: Array

    def weights(self, theta: Array) -> Array:
        """Return t for the coefficients θ, along the last axis."""
        return (theta @ self.parts).real

    def lower_bound(self, t: Array, anchor: Array, term_sizes: Array) -> tuple[float, Array]:
        """Return α and (q,) misfits m, such that H(t) - α H(anchor) falls short of semidefinite by Σ m_q |A_q| at most.

        The misfits are computed from the sum that was found, so no tolerance of the linear program enters the proof.
        `term_sizes` are multiples of H(anchor) above each |A_q|.
        """
        if len(self.directions):
            sizes, part_sizes = abs(t) + abs(anchor), term_sizes @ abs(self.parts)
            units = np.maximum(sizes, _SLIGHT * (sizes * part_sizes).max() / part_sizes)  # the user's may be any
            alpha, shares = _best_sum(self.directions / units, t / units, anchor / units)
            misfits = abs(t - alpha * anchor - shares @ self.directions) + PIVOT_ERROR * shares @ abs(self.directions)
        else:
            alpha = float((t[anchor > 0] / anchor[anchor > 0]).min())
            misfits = np.maximum(alpha * anchor - t, 0)
        return alpha, abs(self.parts) @ misfits

    def coercivity(self, t: Array, theta_sizes: Array, anchor: Array, term_sizes: Array) -> float:
        """Return a lower bound on the least eigenvalue of H(t) against H(anchor), with rounding allowed for.

        `theta_sizes` are the magnitudes of the coefficients.
        """
        alpha, misfits = self.lower_bound(t, anchor, term_sizes)
        rounding = PIVOT_ERROR * (theta_sizes + abs(alpha) * abs(self.parts) @ abs(anchor))
        return alpha - float((misfits + rounding) @ term_sizes)

    def arrays(self, group: str) -> dict[str, Array]:
        return {f"{group}/parts": self.parts, f"{group}/directions": self.directions}

    @classmethod
    def read(cls, file: ModelFile, group: str, term_count: int) -> Self:
        parts = file.array(f"{group}/parts", term_count, None)
        return cls(parts, file.array(f"{group}/directions", None, parts.shape[1], kinds="f"))


def _best_sum(directions: Array, t: Array, anchor: Array) -> tuple[float, Array]:
    """Find the largest α for which t - α anchor is a sum of the directions, and their shares.

    This is Dinkelbach's method. Where α is too large, the nearest sum gives a plane between that point and the cone,
    and the next α is where the line meets the plane. SciPy's linprog takes ten times as long.
    """
    lengths = positive(np.linalg.norm(directions, axis=1))
    matrix = directions.T / lengths
    alpha, shares, target = 0.0, np.zeros(len(directions)), -anchor  # the target for an infinite α
    for _ in range(_MOST_PLANES):
        try:
            shares, distance = scipy.optimize.nnls(matrix, target, maxiter=_MOST_PLANES * len(directions))
        except RuntimeError:  # it has not converged, and the misfit will show that
            break
        normal = matrix @ shares - target
        if distance <= _REACHED * (abs(target).max() + shares.max()) or not normal @ anchor > 0:
            break
        alpha = float(normal @ t / (normal @ anchor))
        alpha -= _INSIDE * abs(alpha)
        target = t - alpha * anchor
    return alpha, shares / lengths


def contrasts(energies: Array, t: Array, anchors: Array) -> Array:
    """Estimate the continuity constant over the coercivity constant, for (P, p) weights and (K, p) anchors: (P, K).

    `energies` is (k, p), and holds vᴴ H_j v for k test vectors v. A bound is at most the root of the true contrast
    times the error, if the problem is symmetric.
    """
    ratios = positive(t @ energies.T)[:, None] / np.maximum(anchors @ energies.T, 1e-150)
    return ratios.max(axis=2) / np.maximum(ratios.min(axis=2), 1e-100 * ratios.max(axis=2) + 1e-300)
