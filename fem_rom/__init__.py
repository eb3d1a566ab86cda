"""Reduced-order models of parameterized PDEs, for FEniCSx.

The names in `__all__`, and the modules `plots`, `problems` and `meshes`, are the public interface. Each is imported
on first use, so that a saved model works where DOLFINx, PETSc and MPI are absent.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fem_rom.algebra.system import System as System
    from fem_rom.analysis.estimation import Estimate as Estimate, estimate as estimate
    from fem_rom.analysis.placement import place_sensors as place_sensors
    from fem_rom.analysis.sensitivity import sensitivity as sensitivity
    from fem_rom.analysis.tracking import track as track
    from fem_rom.api.model import Model as Model, load as load
    from fem_rom.errors import ConvergenceError as ConvergenceError, FemRomError as FemRomError
    from fem_rom.fem.eigen import EigenProblem as EigenProblem
    from fem_rom.fem.nonlinear import NonlinearProblem as NonlinearProblem
    from fem_rom.fem.nonlinear_transient import NonlinearTransientProblem as NonlinearTransientProblem
    from fem_rom.fem.problem import Problem as Problem
    from fem_rom.fem.script.parameter import Input as Input, Parameter as Parameter
    from fem_rom.fem.shapes.boundary_motion import mesh_motion as mesh_motion
    from fem_rom.fem.spaces.loads import point_load as point_load
    from fem_rom.fem.spaces.periodicity import periodic as periodic
    from fem_rom.fem.symbolic.materials import piecewise as piecewise
    from fem_rom.fem.transient import TransientProblem as TransientProblem
    from fem_rom.lines.solving import chebyshev_bicg as chebyshev_bicg
    from fem_rom.reduction.paper.sampling import Cross as Cross, Grid as Grid
    from fem_rom.reduction.paper.successive import estimate_successively as estimate_successively
    from fem_rom.reduction.reduce import reduce as reduce
    from fem_rom.snapshots import hopgd as hopgd

__version__ = "0.1.0"
_HOMES = {
    "errors": ("ConvergenceError", "FemRomError"),
    "fem.shapes.boundary_motion": ("mesh_motion",),
    "fem.spaces.loads": ("point_load",),
    "fem.spaces.periodicity": ("periodic",),
    "fem.symbolic.materials": ("piecewise",),
    "fem.script.parameter": ("Input", "Parameter"),
    "fem.problem": ("Problem",),
    "fem.eigen": ("EigenProblem",),
    "fem.nonlinear": ("NonlinearProblem",),
    "fem.nonlinear_transient": ("NonlinearTransientProblem",),
    "fem.transient": ("TransientProblem",),
    "analysis.estimation": ("Estimate", "estimate"),
    "analysis.placement": ("place_sensors",),
    "analysis.sensitivity": ("sensitivity",),
    "analysis.tracking": ("track",),
    "api.model": ("Model", "load"),
    "snapshots": ("hopgd",),
    "reduction.reduce": ("reduce",),
    "reduction.paper.sampling": ("Cross", "Grid"),
    "reduction.paper.successive": ("estimate_successively",),
    "lines.solving": ("chebyshev_bicg",),
    "algebra.system": ("System",),
}
__all__ = sorted(name for names in _HOMES.values() for name in names)


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f"fem_rom.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module 'fem_rom' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
