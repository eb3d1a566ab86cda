"""Roots, logarithms and their kin, where a real argument leaves their real domain on the complex build.

The argument is then on a branch cut. C takes the side from the sign of its imaginary zero, so in DOLFINx sqrt(k - 3)
and sqrt(1 - k) at k = 2 are i and -i. That sign depends on the generated code, so DOLFINx is asked for it.
"""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from fem_rom.algebra.matrices import SCALAR
from fem_rom.parameters.expressions import Expr, apply
from fem_rom.runtime.arrays import Array

_NEEDS_A_FACET = (ufl.classes.Restricted, ufl.classes.GeometricFacetQuantity, ufl.classes.ReferenceValue)


def has_cut(name: str, operands: list[Expr]) -> bool:
    """Whether the operation can turn a real first argument complex."""
    first, last = operands[0], operands[-1]
    if SCALAR.kind != "c" or not first.is_real:
        return False
    if name == "power":
        return last.op != "number" or not (last.is_real and last.data.is_integer())
    return name in ("ln", "asin", "acos")


def is_on_cut(name: str, values: Array) -> Array:
    return abs(values) > 1 if name in ("asin", "acos") else values < 0


def applied_on_cut(name: str, arguments: list[Expr], operand: Any) -> Expr:
    """The operation, on the side that DOLFINx takes for the UFL scalar `operand` as its constants are now."""
    first, *others = arguments
    is_below = _is_below(operand)
    if first.op == "number":  # which cannot hold an imaginary zero
        return apply(name, Expr("number", data=complex(first.data, -0.0 if is_below else 0.0)), *others)
    return apply(name, apply("conj", apply("complex", first)) if is_below else apply("complex", first), *others)


def _is_below(operand: Any) -> bool:
    nodes = list(ufl.corealg.traversal.unique_pre_traversal(operand))
    domains = ufl.domain.extract_domains(operand) or [c.ufl_domain() for c in nodes if isinstance(c, ufl.Constant)]
    if len(set(domains)) != 1 or any(isinstance(node, _NEEDS_A_FACET) for node in nodes):
        return False
    msh = domains[0].ufl_cargo()
    root = ufl.sqrt(operand - (ufl.real(operand) + 1))  # that of -1, with the operand's own imaginary zero
    compiled = fem.Expression(root, np.full((1, msh.topology.dim), 0.2), comm=msh.comm, dtype=SCALAR)
    cells = np.arange(min(1, msh.topology.index_map(msh.topology.dim).size_local), dtype=np.int32)
    is_below = bool((compiled.eval(mesh.Mesh(msh, None), cells).imag < 0).any())
    return msh.comm.allreduce(is_below, MPI.LOR)
