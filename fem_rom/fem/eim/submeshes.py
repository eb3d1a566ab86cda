"""The mesh that a displacement moves, and the submeshes that move with it."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import mesh

from fem_rom.errors import FemRomError
from fem_rom.fem.compilation.regions import mesh_of
from fem_rom.fem.script.parameter import parameters_in, ufl_parts
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import together


def moving_meshes(
    displacement: Any, spaces: Iterable[Any], forms: Sequence[ufl.Form], entity_maps: Sequence[mesh.EntityMap]
) -> list[mesh.Mesh]:
    """List the mesh that a displacement moves, and then the problem's other meshes, which must be submeshes of it."""
    stated_on = _domains(ufl_parts(displacement))
    domains = {V.ufl_domain() for V in spaces} | {i.ufl_domain() for form in forms for i in form.integrals()}
    domains |= _domains(forms) | stated_on
    in_order = sorted(domains, key=ufl.Mesh.ufl_id)
    # A displacement that is the same everywhere shows its mesh only by its Parameters.
    for parent in stated_on or [*in_order, *(p.ufl_domain() for p in parameters_in(displacement))]:
        if all(_descends(domain, parent, entity_maps) for domain in domains):
            return [mesh_of(domain) for domain in dict.fromkeys([parent, *in_order])]
    raise FemRomError(
        "A displacement moves one mesh and its submeshes, and the problem has a space, a function or an integral on "
        "another. Write the displacement on the parent mesh, and pass the map of each submesh in entity_maps."
    )


def _domains(items: Iterable[Any]) -> set[ufl.Mesh]:
    """Collect the meshes of the functions and the geometry in forms or expressions. Those of constants do not count."""
    kinds = ufl.classes.Coefficient, ufl.classes.GeometricQuantity
    terminals = (terminal for item in items for kind in kinds for terminal in ufl.algorithms.extract_type(item, kind))
    return {domain for terminal in terminals for domain in ufl.domain.extract_domains(terminal)}


def _descends(domain: ufl.Mesh, parent: ufl.Mesh, entity_maps: Sequence[mesh.EntityMap]) -> bool:
    """Tell whether a mesh is `parent`, or is reached from it through the maps."""
    # A map knows its meshes only by their wrapped topologies.
    pairs = [(m.topology._cpp_object, m.sub_topology._cpp_object) for m in entity_maps]  # noqa: SLF001
    reached = [parent.ufl_cargo().topology]
    for topology in reached:
        reached += [part for whole, part in pairs if whole is topology and part not in reached]
    return domain.ufl_cargo().topology in reached


def nodes_in(parent: mesh.Mesh, msh: mesh.Mesh) -> Array:
    """Find each of this rank's nodes of a submesh among those of its parent. Collective."""
    known, wanted = (np.asarray(m.geometry.input_global_indices) for m in (parent, msh))
    with together(parent.comm):
        if not np.isin(wanted, known).all():
            raise FemRomError("A submesh has nodes that the displaced mesh lacks. Make it with mesh.create_submesh.")
    order = np.argsort(known)
    return order[np.searchsorted(known, wanted, sorter=order)]
