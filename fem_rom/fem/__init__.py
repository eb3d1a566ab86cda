"""From UFL forms to an assembled system. Only this layer imports DOLFINx and UFL."""

import importlib

from fem_rom.runtime import stack

stack.require("dolfinx.fem.petsc", "Parameter, Problem and the gallery need DOLFINx")
stack.check_dolfinx(importlib.import_module("dolfinx").__version__)
