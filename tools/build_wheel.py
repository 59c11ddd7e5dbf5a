"""Build a wheel that holds the machine code. See docs/compiling.md."""

import argparse
import os
import platform
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def build(models: list[str], out: Path) -> Path:
    from robustopt.kernels.runtime import cache

    with tempfile.TemporaryDirectory() as name:
        source, code, built = (Path(name, part) for part in ("source", "code", "built"))
        stale = shutil.ignore_patterns("__pycache__", cache.SHIPPED.name)
        shutil.copytree(ROOT / "robustopt", source / "robustopt", ignore=stale)
        for file in ("pyproject.toml", "README.md"):
            shutil.copy(ROOT / file, source)
        variables = {
            "NUMBA_CACHE_DIR": str(code),
            "NUMBA_CPU_NAME": cache.COMMON_CPU,
            "NUMBA_CPU_FEATURES": cache.COMMON_FEATURES,
            "PYTHONPATH": str(source),
        }
        command = [sys.executable, "-m", "robustopt", "compile", *models]
        subprocess.run(command, cwd=source, env=os.environ | variables, check=True)
        (shipped := source / "robustopt" / "kernels" / cache.SHIPPED.name).mkdir()
        for path in code.rglob("*.code"):
            shutil.move(path, shipped)
        command = [sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "-w", str(built), "."]
        subprocess.run(command, cwd=source, check=True)
        (wheel,) = built.iterdir()
        out.mkdir(parents=True, exist_ok=True)
        return Path(shutil.copy(wheel, out))


def main() -> None:
    parser = argparse.ArgumentParser(description="Build a wheel that holds the machine code.")
    parser.add_argument("models", nargs="*", help="as for `robustopt compile`; by default all")
    parser.add_argument("--out", type=Path, default=Path("dist"), help="the folder for the wheel")
    arguments = parser.parse_args()
    if platform.machine().lower() not in ("x86_64", "amd64"):
        parser.error(f"this needs an x86-64 processor with AVX2, not {platform.machine()}")
    print(build(arguments.models, arguments.out))


if __name__ == "__main__":
    main()
