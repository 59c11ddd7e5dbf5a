"""`python -m experiments NAME [--quick]`. Each experiment is a module with `run(study)`."""

import argparse
import contextlib
import importlib
import multiprocessing
import os
import sys
from concurrent.futures import Executor, ProcessPoolExecutor
from pathlib import Path

from experiments.harness import Study

EXPERIMENTS = {
    "ltad": "Zioutas et al.: Tables 1 to 12, from the true centre and from an equivariant start",
    "fast-lts": "Rousseeuw and Van Driessen: Tables 1 and 2, Figures 2 and 3",
    "fsa": "Hawkins and Olive: the Boston study, old algorithm against new",
    "relax": "Critchley et al.: Tables 1 to 3 and Figures 1 to 5",
    "clustering": "Rocke and Woodruff: constructive presets and cluster starts on shift outliers",
    "optimality": "how often, and by how much, each heuristic misses the proven optimum",
    "reach": "the sizes that bnb proves, beside HiGHS and SCIP",
    "outside": "the bounds of HiGHS and of each other installed solver, against brute force",
    "formulations": "cold big-M, SOS1 and perspective programs on SCIP, beside highs and bnb",
    "near": "the time for the ten best subsets, beside that for one",
    "audit": "the fewest rows that overturn published regressions, and a million rows",
    "census": "the share of published tables that bnb proves, and how often R misses",
    "panels": "absorbed factors: proofs on published panels, a million rows, and flags",
    "certificates": "the sizes of certificates, and the times to write and to check them",
    "speed": "cstep beside R's robustbase, scikit-learn, RobPy and robustat-py",
    "startup": "the time to a first answer, from an empty cache and from a full one",
    "limits": "the overrun of a time limit and of Ctrl-C, and the memory, on large data",
    "reweighted": "false flags, outliers found and reweighted fits beside R's, and intervals",
    "corrections": "the simulation behind the small-sample correction factors",
    "scaling": "the speed-up on Dask workers, and the overhead of a task",
}


def _executor(options: argparse.Namespace, stack: contextlib.ExitStack) -> Executor | None:
    if options.scheduler:
        from distributed import Client

        return stack.enter_context(Client(options.scheduler)).get_executor()
    if options.workers:
        context = multiprocessing.get_context("spawn")
        return stack.enter_context(ProcessPoolExecutor(options.workers, context))
    return None


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m experiments")
    parser.add_argument("name", nargs="?", choices=EXPERIMENTS, metavar="NAME")
    parser.add_argument("--list", action="store_true", help="list the experiments")
    parser.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    parser.add_argument("--out", type=Path, default=Path("results"), help="default: results")
    parser.add_argument("--data", type=Path, help="a folder of tables that no package provides")
    parser.add_argument("--fresh", action="store_true", help="start again instead of resuming")
    parser.add_argument("--verify", action="store_true", help="census: check certificates too")
    parser.add_argument("--workers", type=int, help="run replications in this many processes")
    parser.add_argument("--scheduler", help="run replications on the Dask cluster at this address")
    options = parser.parse_args(arguments)
    if options.list:
        for name, summary in EXPERIMENTS.items():
            print(f"{name:14}{summary}")
        return 0
    if options.name is None:
        parser.error("name an experiment, or pass --list")
    if options.data is not None and not options.data.is_dir():
        parser.error(f"--data {options.data} is not a folder")
    folder = options.out / (options.name + "-quick" * options.quick)
    folder.mkdir(parents=True, exist_ok=True)
    for log in folder.glob("*.jsonl") if options.fresh else []:
        log.unlink()
    os.environ["ROBUSTOPT_COMPILE"] = "1"  # times are those of compiled code, even on small tables
    module = importlib.import_module(f"experiments.{options.name.replace('-', '_')}")
    try:
        with contextlib.ExitStack() as stack:
            executor = _executor(options, stack)
            module.run(Study(folder, options.quick, options.data, executor, options.verify))
    except KeyboardInterrupt:
        print("Interrupted. The same command resumes.", file=sys.stderr)
        return 130
    print(f"Tables and figures are in {folder}", file=sys.stderr)
    return 0


if __name__ == "__main__":
    sys.exit(main())
