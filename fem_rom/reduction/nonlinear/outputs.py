"""The cubature of an output that is a nonlinear functional, fitted on a finished basis."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from fem_rom.algebra.affine.functionals import Functional
from fem_rom.algebra.nonlinear.residual import NonlinearFunctional
from fem_rom.basis.reduced_basis import ReducedBasis
from fem_rom.errors import FemRomError
from fem_rom.model.systems.nonlinear.cubature import Cubature
from fem_rom.parameters.box import Box
from fem_rom.reduction import tuning
from fem_rom.reduction.nonlinear.hyperreduction import Hyperreduction
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import joined, total

logger = logging.getLogger(__name__)

type Solutions = Callable[[], tuple[Array, Array]]
"""A source of a few fresh reduced solutions, which gives their (P, s) points and their (P, r) coordinates."""


class OutputCubatures:
    """The `outputs` of a nonlinear problem. They are their polynomial parts, until `fit` puts in the cubatures."""

    def __init__(self, polynomials: Mapping[str, Functional], others: Mapping[str, NonlinearFunctional]) -> None:
        self.outputs = dict(polynomials)
        self._cubatures = {name: OutputCubature(name, polynomials[name], own) for name, own in others.items()}

    def fit(self, basis: ReducedBasis, solutions: Solutions, share: float) -> None:
        """Fit each cubature on the basis as it is now, to this share of its output's size. Collective."""
        for name, cubature in self._cubatures.items():
            self.outputs[name] = cubature.fitted(basis, solutions, share)


class OutputCubature:
    """The growing cubature of one output. Its methods are collective.

    Args:
        polynomial: The output's other part.
    """

    def __init__(self, name: str, polynomial: Functional, functional: NonlinearFunctional) -> None:
        self._name, self._polynomial, self._functional, self._comm = name, polynomial, functional, polynomial.comm
        integrals = functional.integrals
        volumes = [total(self._comm, abs(own.weights).sum(keepdims=True)) ** 0.5 for own in integrals]
        self._fit = Hyperreduction(integrals, volumes, 1, self._comm)
        self._fit.add_tests([np.ones((1, len(own.weights), 1)) for own in integrals])
        self._largest = 0.0

    def fitted(self, basis: ReducedBasis, solutions: Solutions, share: float) -> Functional:
        """Learn from reduced solutions until the error at fresh points is this share of the output's largest size.

        The result holds that error, whether it was reached or not.
        """
        error = least = np.inf
        vectors, setbacks = basis.vectors(np.eye(basis.rank)), 0
        while True:
            points, y = solutions()
            if not len(points):  # the validation will find that too
                return self._functional_now()
            functional = self._functional_now()
            x = basis.vectors(y).real
            shares = np.array([self._functional.share(*pair) for pair in zip(points, x, strict=True)])
            exact, output = total(self._comm, shares), functional.projected(vectors)
            self._require_finite(exact, points, basis.system.box)
            polynomial = replace(output, cubatures=())(y, points).real
            errors = abs(output(y, points).real - polynomial - exact)
            self._largest = max(self._largest, abs(exact + polynomial).max(initial=tuning.TINY))
            error = errors.max(initial=0) / self._largest
            logger.debug("output %r: %d fluxes leave %.1e", self._name, len(self._fit), error)
            setbacks, least = (0, error) if error < least / tuning.LEAST_GROWTH else (setbacks + 1, least)
            if error <= share or setbacks > tuning.PATIENCE or len(self._fit) > tuning.MOST_FLUXES:
                return replace(functional, inexactness=functional.inexactness + float(error))
            rows = np.flatnonzero(errors > tuning.LESSON * share * self._largest)
            operands = [own.tabulate(x[rows], None)[0] for own in self._functional.integrals]
            fluxes = np.array([self._fit.fluxes(points[row], [z[i] for z in operands]) for i, row in enumerate(rows)])
            self._fit.learn(fluxes, shares[rows, None], errors[rows], tuning.LESSON * share * self._largest)

    def _require_finite(self, values: Array, points: Array, box: Box) -> None:
        if len(bad := points[~np.isfinite(values)]):
            where = box.describe(bad[0])
            raise FemRomError(
                f"The output {self._name!r} is not finite at {where}: its integrand gives NaN or an infinity."
            )

    def _functional_now(self) -> Functional:
        """Return the whole output, with the cubature as it is now."""
        integrals, fit, comm = self._functional.integrals, self._fit.fit(), self._comm
        ones = [np.ones((1, len(chosen), 1)) for chosen in fit.sample]
        parts = list(zip(integrals, fit.sample, fit.weights(ones, total(comm, self._fit.exact.rows)), strict=True))

        def cubatures(basis: Array) -> tuple[Cubature, ...]:
            return tuple(
                Cubature(
                    own.integrand,
                    joined(comm, own.data[:, chosen], axis=1),
                    joined(comm, own.tabulate(basis.real, chosen)[0].transpose(1, 2, 0)),
                    weights,
                )
                for own, chosen, weights in parts
            )

        return replace(self._polynomial, cubatures=cubatures)
