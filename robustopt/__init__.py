"""Estimators that choose the best h of n rows, with a proof of optimality where one can be had."""

import importlib
from typing import TYPE_CHECKING, Any

from robustopt import datasets, losses, penalties, solvers
from robustopt._solution import Solution, Status
from robustopt._solve import solve
from robustopt.criteria.fit import Fit
from robustopt.errors import CoverageWarning, DataError, DegenerateWarning, UnsupportedError
from robustopt.models.base import Model
from robustopt.models.location import LTAD, LTED
from robustopt.models.regression import LMS, LTA, LTS, TrimmedRegression
from robustopt.models.s_estimator import S
from robustopt.models.scatter import MCD, MVE
from robustopt.solvers.registry import backends, register_backend

if TYPE_CHECKING:
    from robustopt import formulations, testing
    from robustopt._audit import audit
    from robustopt._benchmark import benchmark
    from robustopt._certify import certify, verify
    from robustopt._compare import compare
    from robustopt._near import near_optima
    from robustopt.inference import plots
    from robustopt.inference.two_stage import two_stage
    from robustopt.models.clustering import MIND, MINW
    from robustopt.models.convex import ConvexModel
    from robustopt.models.diagnostics import Family, LikelihoodDisplacement, TraceDispersion
    from robustopt.models.weighted import WeightFunction
    from robustopt.solvers.subgradient import project_capped_simplex

__version__ = "0.1.0"

__all__ = [
    "LMS",
    "LTA",
    "LTAD",
    "LTED",
    "LTS",
    "MCD",
    "MIND",
    "MINW",
    "MVE",
    "ConvexModel",
    "CoverageWarning",
    "DataError",
    "DegenerateWarning",
    "Family",
    "Fit",
    "LikelihoodDisplacement",
    "Model",
    "S",
    "Solution",
    "Status",
    "TraceDispersion",
    "TrimmedRegression",
    "UnsupportedError",
    "WeightFunction",
    "audit",
    "backends",
    "benchmark",
    "certify",
    "compare",
    "datasets",
    "formulations",
    "losses",
    "near_optima",
    "penalties",
    "plots",
    "project_capped_simplex",
    "register_backend",
    "solve",
    "solvers",
    "testing",
    "two_stage",
    "verify",
]

# Imported on first use, so that a plain solve starts quickly.
_LAZY_MODULES = {"formulations": "formulations", "plots": "inference.plots", "testing": "testing"}
_LAZY_NAMES = {
    "audit": "_audit",
    "benchmark": "_benchmark",
    "near_optima": "_near",
    "certify": "_certify",
    "compare": "_compare",
    "ConvexModel": "models.convex",
    "Family": "models.diagnostics",
    "LikelihoodDisplacement": "models.diagnostics",
    "MIND": "models.clustering",
    "MINW": "models.clustering",
    "project_capped_simplex": "solvers.subgradient",
    "TraceDispersion": "models.diagnostics",
    "two_stage": "inference.two_stage",
    "verify": "_certify",
    "WeightFunction": "models.weighted",
}


def __getattr__(name: str) -> Any:
    if name in _LAZY_MODULES:
        return importlib.import_module(f"{__name__}.{_LAZY_MODULES[name]}")
    if name in _LAZY_NAMES:
        return getattr(importlib.import_module(f"{__name__}.{_LAZY_NAMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
