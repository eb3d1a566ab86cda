"""Hyperreduction: a cubature on a few quadrature points that stands in for the nonlinear integrals of a form.

Let s be the fluxes at all points of the pools, as one vector, and N(s) the integrals that they give. Three things are
combined.

1. An orthonormal basis u_j of the fluxes that have been seen, each with its exact integrals N(u_j).
2. A sample of the points, drawn by how much the u_j and the test functions weigh there. These are their leverage scores
   (Cohen and Migliorati, SMAI J. Comput. Math. 3, 2017). With weights of one over their chances, the points are a
   cubature Ñ that integrates anything roughly.
3. A least-squares fit s ≈ Σ_j α_j u_j on the sample, as in oversampled empirical interpolation (Peherstorfer, Drmač and
   Gugercin, SIAM J. Sci. Comput. 42, 2020).

Then N(s) ≈ Σ_j α_j N(u_j) + Ñ(s - Σ_j α_j u_j). That is linear in the sampled fluxes, so it is one table of weights. It
is exact for the fluxes that have been seen. For any others, and so for the Jacobian, it is as stable as Ñ, which
interpolation alone is not. A further flux costs one step of Gram-Schmidt, so the cubature can grow with the basis.
"""

from collections.abc import Sequence

import numpy as np

from fem_rom.algebra.nonlinear.residual import PooledIntegral
from fem_rom.model.systems.nonlinear.integrand import Fluxes
from fem_rom.reduction import tuning
from fem_rom.runtime.arrays import Array, evenly_spread, positive
from fem_rom.runtime.growing import GrowingRows
from fem_rom.runtime.orthogonalization import new_directions
from fem_rom.runtime.parallel import Comm, inner, joined, norms, together, total


class Hyperreduction:
    """The fluxes that have been learnt, and the sample that they call for. Its methods are collective.

    Lists have an entry for each integral. An "exact" vector is this rank's share of N(s), in any form that is linear.

    Args:
        scales: For each integral, how much a unit of each of its F fluxes matters.
        length: That of the exact vectors.
        oversampling: The points of the sample for each flux and each test function.

    Attributes:
        exact: The exact vector of each flux u_j.
    """

    def __init__(
        self,
        integrals: Sequence[PooledIntegral],
        scales: Sequence[Array],
        length: int,
        comm: Comm,
        oversampling: float = tuning.OVERSAMPLING,
    ) -> None:
        self._integrals, self._comm, self._oversampling = integrals, comm, oversampling
        # In these units the Euclidean product of a flux with a test function is their integral.
        roots = [np.sqrt(abs(own.weights))[:, None] for own in integrals]
        self._flux_units = [root * scale for root, scale in zip(roots, scales, strict=True)]
        self._test_units = [
            own.weights[:, None] / positive(units) for own, units in zip(integrals, self._flux_units, strict=True)
        ]
        self._ends = np.cumsum([units.size for units in self._flux_units], dtype=int)
        width = sum(units.size for units in self._flux_units)
        self._modes, self._tests, self.exact = GrowingRows(width), GrowingRows(width), GrowingRows(length)
        self._leverage = np.zeros(width)
        self._sizes = total(comm, np.array([len(own.weights) for own in integrals], float))

    def __len__(self) -> int:
        return len(self._modes.rows)

    def _by_integral(self, rows: Array) -> list[Array]:
        """Cut (k, width) rows into a (k, N, F) array for each integral."""
        parts = zip(np.split(rows, self._ends, axis=1), self._flux_units, strict=False)
        return [part.reshape(len(rows), *units.shape) for part, units in parts]

    def fluxes(self, point: Array, operands: Sequence[Array]) -> Array:
        """Return the vector s of a state, given its (N, K) operands on each pool."""
        with together(self._comm):
            values = [
                Fluxes(own.integrand, point, own.data)(z) for own, z in zip(self._integrals, operands, strict=True)
            ]
        return side_by_side(list(map(np.multiply, values, self._flux_units)))

    def add_tests(self, tests: Sequence[Array]) -> None:
        """Have the sample resolve further test functions, given their (k, N, F) values on each pool."""
        rows = side_by_side(list(map(np.multiply, tests, self._test_units)), len(tests[0]) if tests else 0)
        if len(rows):
            self._tests.append(fresh := new_directions(self._tests.rows, rows, self._comm, tuning.NEW))
            self._leverage += np.square(fresh).sum(axis=0)

    def learn(self, fluxes: Array, exact: Array, errors: Array, least: float) -> int:
        """Learn from k states whose integrals had these (k,) `errors`, until all are foreseen to be below `least`.

        This is Gram-Schmidt with pivoting on their (k, width) fluxes, whose new parts have caused those errors. Their
        (k, length) exact vectors take the same steps. Returns the number of new fluxes.
        """
        comm, count = self._comm, len(self)
        is_usable = np.isfinite(total(comm, fluxes.sum(axis=1) + exact.sum(axis=1)))
        fluxes, exact, errors = fluxes[is_usable], exact[is_usable], errors[is_usable]
        floors = tuning.NEW_FLUX * norms(comm, fluxes)
        for _ in range(2):
            parts = inner(comm, self._modes.rows, fluxes).T
            fluxes, exact = fluxes - parts @ self._modes.rows, exact - parts @ self.exact.rows
        effects = errors / positive(np.maximum(norms(comm, fluxes), tuning.TINY))
        while (left := np.where((lengths := norms(comm, fluxes)) > floors, effects * lengths, 0)).max(
            initial=0
        ) > least:
            pivot = int(left.argmax())
            mode, integrals = fluxes[pivot] / lengths[pivot], exact[pivot] / lengths[pivot]
            self._modes.append(mode[None])
            self.exact.append(integrals[None])
            self._leverage += mode**2
            parts = total(comm, fluxes @ mode)[:, None]
            fluxes, exact = fluxes - parts * mode, exact - parts * integrals
        return len(self) - count

    def _chances(self) -> list[Array]:
        """Return each point's chance to be in the sample. Each pool has a few points wherever its leverage is."""
        even = tuning.EVEN_POINTS * self._sizes**0.5 / (self._sizes**0.5).sum() + tuning.OVERSAMPLING
        leverages = (part[0].sum(axis=1) / part.shape[2] ** 0.5 for part in self._by_integral(self._leverage[None]))
        return [
            np.minimum(self._oversampling * leverage + count / size, 1)
            for leverage, count, size in zip(leverages, even, self._sizes, strict=True)
        ]

    def fit(self) -> "SampleFit":
        """Return the least-squares fit on the sample as it is now."""
        chances = self._chances()
        sample = [np.flatnonzero(evenly_spread(len(own), 2**0.5) < own) for own in chances]
        chances = [own[chosen, None] for own, chosen in zip(chances, sample, strict=True)]

        def on_sample(tables: Sequence[Array], power: float) -> list[Array]:
            parts = zip(tables, sample, chances, strict=True)
            return [joined(self._comm, table[..., chosen, :] * own**power, axis=-2) for table, chosen, own in parts]

        modes = side_by_side(on_sample(self._by_integral(self._modes.rows), -0.5), len(self))
        every_chance = on_sample(
            [np.full_like(units, own.share) for units, own in zip(self._flux_units, self._integrals, strict=True)], 1
        )
        units = on_sample(self._flux_units, -0.5), on_sample(self._test_units, -0.5)
        return SampleFit(sample, modes, *units, side_by_side(every_chance), self._comm)


class SampleFit:
    """The fit of fluxes on one sample. All but `sample` is for the M points of all ranks, and the same on each.

    Args:
        sample: The numbers of this rank's points in each pool. A sample holds all earlier ones.
        modes: The fluxes u_j on the sample, in units in which they are about orthonormal there.
        flux_units, test_units: (M, F) factors that take fluxes and test functions to those units.
        chances: Those with which the points of all entries were drawn, from all quadrature points.
    """

    def __init__(
        self,
        sample: list[Array],
        modes: Array,
        flux_units: list[Array],
        test_units: list[Array],
        chances: Array,
        comm: Comm,
    ) -> None:
        self.sample, self._modes, self._comm = sample, modes, comm
        self._flux_units, self._test_units, self._units = flux_units, test_units, side_by_side(flux_units)
        self._inverse_gram = np.linalg.inv(modes @ modes.T + tuning.NEW * np.eye(len(modes)))
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (tuning.FEW_SOLVES, len(chances)))
        self._scatter = signs * np.sqrt(1 - chances)

    def weights(self, tests: Sequence[Array], exact: Array) -> list[Array]:
        """Return each integral's (M, F, k) weights of the fluxes. Collective.

        Args:
            tests: The (k, M, F) values of the test functions on this rank's `sample`.
            exact: (P, k), the exact integrals of each flux u_j with each test function.
        """
        plain = [joined(self._comm, own, axis=1) * units for own, units in zip(tests, self._test_units, strict=True)]
        table = side_by_side(plain, exact.shape[1]).T
        for _ in range(2):  # the second pass makes up for the shift of the Gram matrix's diagonal
            table = table + self._modes.T @ (self._inverse_gram @ (exact - self._modes @ table))
        tables = np.split(table * self._units[:, None], np.cumsum([own.size for own in self._flux_units], dtype=int))
        return [own.reshape(*units.shape, exact.shape[1]) for own, units in zip(tables, self._flux_units, strict=False)]

    def noises(self, fluxes: Array) -> Array:
        """Return a few changes of each of P states' fluxes, whose integrals are like the cubature's error: (P, few, ·).

        Each state has a row of `fluxes`, with those of all integrals side by side. The error is the scatter of the
        sample, for the part of the fluxes that the fit leaves over.
        """
        scaled = fluxes * self._units
        left_over = scaled - (scaled @ self._modes.T @ self._inverse_gram) @ self._modes
        return self._scatter * (left_over / positive(self._units))[:, None]


def side_by_side(tables: Sequence[Array], *rows: int) -> Array:
    """Join the integrals' (N, F) tables into one vector; or their (k, N, F) tables into k `rows`."""
    flat = (table.reshape(*rows, table.shape[-2] * table.shape[-1]) for table in tables)
    return np.concatenate([np.zeros((*rows, 0)), *flat], axis=-1)
