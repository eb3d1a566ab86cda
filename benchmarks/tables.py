"""What the sections share: their tables, and measurements in a new process."""

import json
import subprocess
import sys
from pathlib import Path
from typing import Any

PATIENCE = 8  # pyMOR is stopped on a hard box at this many times our build


def row(*cells: Any) -> None:
    print("|", " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells), "|", flush=True)


def header(title: str, *names: str) -> None:
    print(f"\n## {title}\n")
    row(*names)
    row(*["---"] * len(names))


def in_new_process(job: str, ranks: int = 1) -> Any:
    command = [
        *(["mpiexec", "-n", str(ranks)] if ranks > 1 else []),
        sys.executable,
        str(Path(__file__).with_name("jobs.py")),
        job,
    ]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
