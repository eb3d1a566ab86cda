"""The premises of the proof and the errors for problems that fail them."""

import contextlib
from collections.abc import Iterator

import numpy as np

from fem_rom.algebra.affine.matrices import Rows
from fem_rom.algebra.affine.system import AffineSystem
from fem_rom.algebra.eigen.definite import DefiniteFactors, Prover
from fem_rom.algebra.eigen.energy import EnergyForm
from fem_rom.api.full_order import (
    ChainedFullOrderModel,
    EigenFullOrderModel,
    FullOrderModel,
    InterpolatedFullOrderModel,
    NonlinearFullOrderModel,
    TransientFullOrderModel,
)
from fem_rom.errors import FemRomError
from fem_rom.reduction import tuning
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import norms


def refusal(cause: str, remedy: str = "") -> FemRomError:
    return FemRomError(f"certify=True {cause}. {remedy}Without it, model.error is a measured estimate of the error.")


def require_steady_and_affine(full_order: FullOrderModel) -> None:
    """Raise unless the problem is linear and steady, and its affine decomposition is exact."""
    kinds = [
        (isinstance(full_order, TransientFullOrderModel), "a time loop"),
        (isinstance(full_order, NonlinearFullOrderModel), "nonlinear"),
        (isinstance(full_order, EigenFullOrderModel), "an eigenproblem"),
    ]
    if kind := next((words for applies, words in kinds if applies), None):
        raise refusal(f"is for steady linear problems that are coercive, and this one is {kind}")
    if isinstance(full_order, ChainedFullOrderModel):
        raise refusal("cannot bound the error that an earlier problem's model passes on, and this problem has after=")
    if isinstance(full_order, InterpolatedFullOrderModel) and full_order.remainders:
        raise refusal(
            f"needs an exact affine decomposition. {full_order.remainders[0].quoted} would be interpolated",
            "Write it as a sum of products, each of a function of the parameters and a function of position. ",
        )


def require_factorization(system: AffineSystem) -> None:
    if system.options.solver == "iterative":
        raise refusal(
            "proves its premises by factorizing with MUMPS, and this problem has solver='iterative'",
            "State it with solver='auto' or 'direct'. ",
        )


def require_null_of_each_term(form: EnergyForm) -> None:
    """Raise unless the energy is blind to the null space, on which the proof could not be coercive. Collective."""
    if not (null := form.system.null):
        return
    sizes = np.array([norms(form.comm, form.terms.absolute_products(z)) for z in null.vectors])
    for q, adjoint in np.ndindex(len(form.terms), 2):
        images = form.tested(form.apply(q, null.vectors, bool(adjoint)))
        if (norms(form.comm, images) > tuning.NULL_IMAGE * sizes[:, q]).any():
            raise refusal(
                "needs the vectors of nullspace to be null vectors of each term and of its transpose, and the term "
                f"with the coefficient {form.theta.expressions[q]} does not take them to zero"
            )


@contextlib.contextmanager
def coercive_factors(rows: Rows, point: Array, form: EnergyForm, prover: Prover) -> Iterator[DefiniteFactors]:
    """Give the factors of the Hermitian part at a point, or raise if the problem is not coercive there. Collective."""
    with prover.factors(rows, point) as factors:
        if factors:
            yield factors
            return
    place = form.system.box.describe(point)
    if prover.is_definite(-rows):
        raise refusal(f"needs a(v, v) > 0, and at {place} it is negative for all v", "Change the signs of a and L. ")
    raise refusal(
        f"needs a coercive problem, and at {place} there is a v other than zero for which the real part of a(v, v) is "
        "not positive. That is so for Helmholtz's equation above the first resonance, for saddle points such as Stokes "
        "flow, and for convection from a boundary with no Dirichlet condition"
    )


def unbounded_outputs(full_order: FullOrderModel, system: AffineSystem) -> dict[str, str]:
    """Give the reason for each output that the proof does not cover."""
    reasons = {
        name: "it is quadratic, and the problem has a null space"
        for name, functional in system.outputs.items()
        if system.null and any(len(part.conjugated) == 2 for part in functional.parts)
    }
    if isinstance(full_order, InterpolatedFullOrderModel):
        reasons |= {name: f"{part.quoted} is interpolated" for part, name in full_order.output_remainders.items()}
    return reasons
