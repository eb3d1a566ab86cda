"""Meshes from gmsh that the gallery uses, and that its copies can use too."""

from fem_rom.fem.meshes import read_msh, square_with_hole

__all__ = ["read_msh", "square_with_hole"]
