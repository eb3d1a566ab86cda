"""Settings under which DOLFINx compiles forms quickly. On the tests' tiny meshes, compiling is much of the time."""

import contextlib
import functools
import importlib.metadata
import json
import os
import shlex
import shutil
import subprocess
import sysconfig
from pathlib import Path

FLAGS = ["-O0", "-g0", "-w", "-pipe"]


def set_up(folder):
    """Put the settings in a folder, and have this process and those that it starts use them."""
    Path(folder, "dolfinx").mkdir()
    options = {"cffi_extra_compile_args": FLAGS, "timeout": 1800}
    Path(folder, "dolfinx/dolfinx_jit_options.json").write_text(json.dumps(options))
    os.environ["XDG_CONFIG_HOME"] = folder
    # Each compilation has setuptools read the entry points of every installed package again, for a fifth of its time.
    importlib.metadata.entry_points = functools.cache(importlib.metadata.entry_points)
    # It also lists the whole cache four times to look for a licence, unless it is told that there is none.
    Path(folder, "setup.cfg").write_text("[metadata]\nlicense_files =\n")
    os.environ["DIST_EXTRA_CONFIG"] = str(Path(folder, "setup.cfg"))
    if shutil.which("tcc") and any(importlib.metadata.distributions(name="dolfinx-solver-real")):
        use_tiny_compiler()
    else:
        precompile_python_header(folder)


def use_tiny_compiler():
    """Compile with TCC, which saves a third of the tests' time.

    It has no complex numbers. On the real build those stand only in the types of some pointers.
    """
    os.environ.update(CC="tcc", LDSHARED="tcc -shared", CPPFLAGS="-D_Complex= -DPy_LIMITED_API")


def precompile_python_header(folder):
    """Have GCC read Python.h once, and not for each form, where it is half the work. Without GCC, do nothing."""
    header = Path(folder, "first.h")
    header.write_text("#define Py_LIMITED_API\n#include <Python.h>\n")  # as cffi's modules begin
    compiler = shlex.split(" ".join(sysconfig.get_config_var(name) or "" for name in ("CC", "CFLAGS", "CCSHARED")))
    command = [*compiler, f"-I{sysconfig.get_path('include')}", "-std=c17", *FLAGS, header, "-o", f"{header}.gch"]
    with contextlib.suppress(OSError, subprocess.CalledProcessError):
        subprocess.run(command, capture_output=True, check=True)
        os.environ["CPPFLAGS"] = shlex.join(["-include", str(header)])
