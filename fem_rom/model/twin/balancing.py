"""Balanced truncation of a linear system, by the square-root method.

It keeps the states that are both easy to reach from the inputs and easy to see in the outputs (Moore, IEEE Trans.
Autom. Control 26, 1981). The others are not set to zero, but taken to settle at once, so every steady state stays
exact. Modes that do not decay are kept as they are.
"""

from dataclasses import replace

import numpy as np

from fem_rom.errors import FemRomError
from fem_rom.model.twin.linear_system import AffineStateSpace
from fem_rom.parameters.box import Box
from fem_rom.runtime.arrays import Array

_LASTING = 1 - 1e-7  # a mode of which one step leaves this share does not decay
_DOUBLINGS = 32  # take any other mode to below rounding
_NEGLIGIBLE = 1e-13  # the share of a Gramian's factor, or of the largest Hankel singular value, that is rounding
_UNCOUPLED = 1e-9  # a mode with less than this share of an input or an output has only rounding of it


def truncated(system: AffineStateSpace, order: int, inputs: Box) -> AffineStateSpace:
    """Return a system with at most `order` states, of which one is left for any constant terms."""
    if system.is_continuous:
        return _bilinear(truncated(_bilinear(system), order, inputs))
    decaying, lasting = system.parted(lambda value: abs(value) < _LASTING)
    whole = decaying + lasting
    lasting = _minimal(lasting, whole)
    # Measured from the steady state of the constant load, the states have no constant term.
    rest = np.linalg.solve(np.eye(decaying.order) - decaying.A, decaying.f)
    decaying = replace(decaying, f=0 * rest, d=decaying.d + decaying.C @ rest, x0=decaying.x0 - rest)
    if (fixed := lasting.order + (decaying + lasting).has_constants) > order:
        raise FemRomError(
            f"order={order} is too low: this loop has {fixed} modes that do not decay, and balanced truncation keeps "
            "them all. Raise order, or leave it out."
        )
    return _balanced(decaying, inputs, np.linalg.norm(whole.C, axis=1)).settled(order - fixed) + lasting


def _balanced(system: AffineStateSpace, inputs: Box, output_sizes: Array) -> AffineStateSpace:
    """Return the balanced form, with the most important state first, and without those that are mere rounding.

    Each input counts by its range, and each output against its own response. The first state counts as one more input:
    the load that would hold the system there, while the true inputs are in mid-range.
    """
    A, B, C = system.A, system.B, system.C
    reach = _gramian_factor(A, np.column_stack([B * inputs.width, system.x0 - A @ system.x0 - B @ inputs.centre]))
    responses = np.linalg.norm(C @ reach, axis=1) + _UNCOUPLED * output_sizes * np.linalg.norm(reach)
    sight = _gramian_factor(A.conj().T, C.conj().T / np.where(responses > 0, responses, 1))
    U, values, Vh = np.linalg.svd(sight.conj().T @ reach, full_matrices=False)
    kept = values > _NEGLIGIBLE * values.max(initial=0)
    scales = values[kept] ** -0.5
    return system.projected((sight @ U[:, kept] * scales).conj().T, reach @ Vh[kept].conj().T * scales)


def _bilinear(system: AffineStateSpace) -> AffineStateSpace:
    """Turn a continuous system into a discrete one with the same Gramians and steady states, or turn that one back."""
    identity, half = np.eye(system.order), system.dt / 2
    if system.is_continuous:
        factor = np.linalg.inv(identity - half * system.A)
        A, loads, C = 2 * factor - identity, 2 * half * factor @ system.loads, system.C @ factor
        further = system.C @ loads / 2
    else:
        factor = np.linalg.inv((identity + system.A) / 2)
        A, loads, C = (identity - factor) / half, factor @ system.loads / (2 * half), system.C @ factor
        further = -C @ system.loads / 2
    return replace(system.rewritten(A, loads, C, further), is_continuous=not system.is_continuous)


def _gramian_factor(A: Array, B: Array) -> Array:
    """Return Z with Z Zᴴ = Σ_k A^k B Bᴴ (Aᴴ)^k, by doubling the sum's terms (Smith, SIAM J. Appl. Math. 16, 1968)."""
    factor = B
    for _ in range(_DOUBLINGS):
        later, A = A @ factor, A @ A
        if np.linalg.norm(later) <= _NEGLIGIBLE * np.linalg.norm(factor):
            break
        factor = np.linalg.qr(np.hstack([factor, later]).conj().T, mode="r").conj().T
    return factor


def _minimal(part: AffineStateSpace, whole: AffineStateSpace) -> AffineStateSpace:
    """Drop from a `part` of a system the states that nothing excites, and those that no output sees."""
    own, every = (np.column_stack([system.loads, system.x0]) for system in (part, whole))
    reached = _krylov_basis(part.A, own, every)
    part = part.projected(reached.conj().T, reached)
    seen = _krylov_basis(part.A.conj().T, part.C.conj().T, whole.C.T)
    return part.projected(seen.conj().T, seen)


def _krylov_basis(A: Array, vectors: Array, whole: Array) -> Array:
    """Return orthonormal columns that span all A^k `vectors`. Each of those is a part of a column of `whole`."""
    sizes = np.linalg.norm(whole, axis=0)
    basis, block = vectors[:, :0], vectors / np.where(sizes > 0, sizes, 1)
    while block.size:
        for _ in range(2):
            block = block - basis @ (basis.conj().T @ block)
        U, values, _ = np.linalg.svd(block, full_matrices=False)
        new = U[:, values > _UNCOUPLED][:, : len(A) - basis.shape[1]]
        basis, block = np.hstack([basis, new]), A @ new
    return basis
