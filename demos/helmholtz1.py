"""The paper's first experiment: a Helmholtz problem sampled on a cross, beside the whole-box model."""

from pathlib import Path
from typing import Any

import common

import fem_rom
from fem_rom.problems import Helmholtz1

PUBLISHED = {(1.6, 1.4): 0.00347, (1.45, 1.6): 0.00171, (1.4, 1.4): 0.00414}


def run(folder: Path, h: float = 0.0032) -> dict[str, Any]:
    common.say("Helmholtz 1: meshing and assembling (slow only the first time)")
    return common.compare(Helmholtz1(h), fem_rom.Cross(7), PUBLISHED, folder)


if __name__ == "__main__":
    common.main(run, h=(float, "the mesh size (default: the paper's 0.0032)"))
