"""A gallery of problems, installed as `fem_rom.problems`. Each is written as a user would write it."""

from fem_rom.runtime import stack

stack.require("dolfinx", "The gallery needs DOLFINx")

from fem_rom.problems.absorbing_helmholtz import AbsorbingHelmholtz  # noqa: E402
from fem_rom.problems.advection_diffusion import AdvectionDiffusion  # noqa: E402
from fem_rom.problems.advection_diffusion_fd import AdvectionDiffusionFD  # noqa: E402
from fem_rom.problems.brinkman import Brinkman  # noqa: E402
from fem_rom.problems.elastic_bracket import ElasticBracket  # noqa: E402
from fem_rom.problems.heat_sink import HeatSink  # noqa: E402
from fem_rom.problems.heated_channel import HeatedChannel  # noqa: E402
from fem_rom.problems.helmholtz1 import Helmholtz1  # noqa: E402
from fem_rom.problems.helmholtz2 import Helmholtz2  # noqa: E402
from fem_rom.problems.helmholtz3 import Helmholtz3  # noqa: E402
from fem_rom.problems.thermal_block import ThermalBlock  # noqa: E402

__all__ = [
    "AbsorbingHelmholtz",
    "AdvectionDiffusion",
    "AdvectionDiffusionFD",
    "Brinkman",
    "ElasticBracket",
    "HeatSink",
    "HeatedChannel",
    "Helmholtz1",
    "Helmholtz2",
    "Helmholtz3",
    "ThermalBlock",
]
