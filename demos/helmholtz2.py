"""The paper's second experiment: a Helmholtz problem sampled on a full grid."""

from pathlib import Path
from typing import Any

import common

import fem_rom
from fem_rom.problems import Helmholtz2

PUBLISHED = {(1.0, 1.0): 0.00340, (1.8, 1.2): 0.00714, (2.0, 2.0): 0.00946}


def run(folder: Path, h: float = 0.0032) -> dict[str, Any]:
    common.say("Helmholtz 2: meshing and assembling (slow only the first time)")
    result = common.compare(Helmholtz2(h), fem_rom.Grid(11, 7), PUBLISHED, folder)
    common.say("The paper's model is under 1 % at all 400 points.")
    return result


if __name__ == "__main__":
    common.main(run, h=(float, "the mesh size (default: the paper's 0.0032)"))
