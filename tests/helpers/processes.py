"""Fresh processes, and a package with just the machinery that runs kernels."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
KERNELS = {
    "callee": "from robustopt.kernels.jit import inner\n@inner\ndef one(x):\n    return 1.0\n",
    "caller": (
        "from robustopt.kernels.callee import one\nfrom robustopt.kernels.jit import kernel\n"
        "@kernel\ndef call(x):\n    return one(x)\n"
    ),
}
CALL = """
import numpy
from numba.core import event
from robustopt.kernels.caller import call
with event.install_recorder("numba:compile") as recorder:
    print(call(numpy.ones(1)), "compiled" if recorder.buffer else "cached")
"""


def python(code, folder=ROOT, stderr=subprocess.PIPE, **variables):
    environment = {**os.environ, **{name: str(value) for name, value in variables.items()}}
    return subprocess.run(
        [sys.executable, "-B", "-c", code],
        cwd=folder,
        env=environment,
        stdout=subprocess.PIPE,
        stderr=stderr,
        text=True,
        check=True,
    )


def tiny_package(tmp_path):
    """The machinery alone, with two tiny kernels."""
    kernels = tmp_path / "robustopt" / "kernels"
    source = ROOT / "robustopt" / "kernels"
    shutil.copytree(source / "runtime", kernels / "runtime", ignore=lambda *_: ["__pycache__"])
    shutil.copy(source / "jit.py", kernels)
    for name, text in {**KERNELS, "__init__": "", "../__init__": ""}.items():
        (kernels / f"{name}.py").write_text(text)
    return kernels


def call(package, before="", **variables):
    root = package.parent.parent
    variables = {"NUMBA_CACHE_DIR": "", "XDG_CACHE_HOME": root / "user", **variables}
    return python(before + CALL, root, **variables)
