"""Running Python and the command line in other processes."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

TESTS = Path(__file__).parent
SEARCH_PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
HANG = 1800
"""The seconds after which a process counts as hung. No test needs a tenth of them, so a busy machine fails none."""


def environment(**extra):
    modules = os.pathsep.join(filter(None, [str(TESTS), os.environ.get("PYTHONPATH")]))
    return {**os.environ, "PATH": SEARCH_PATH, "PYTHONPATH": modules, **extra}


def run(*command, ranks=1, check=True, cwd=None, **extra):
    launcher = [shutil.which("mpiexec", path=SEARCH_PATH), "-n", str(ranks)] if ranks > 1 else []
    done = subprocess.run(
        [*launcher, *map(str, command)],
        capture_output=True,
        text=True,
        stdin=subprocess.DEVNULL,
        timeout=HANG,
        cwd=cwd,
        env=environment(**extra),
    )
    assert not check or done.returncode == 0, done.stdout[-6000:] + done.stderr[-6000:]
    return done


def python(*arguments, ranks=1, **options):
    """Under MPI, an uncaught exception on one rank ends them all."""
    return run(sys.executable, *(["-m", "mpi4py"] if ranks > 1 else []), *arguments, ranks=ranks, **options)


def command_line(*arguments, **options):
    return run(sys.executable, "-m", "fem_rom", *arguments, **options)
