"""How models are solved. Each backend is a class whose attributes are its options."""

from typing import TYPE_CHECKING, Any

from robustopt.solvers import registry
from robustopt.solvers.base import Backend, Outcome
from robustopt.solvers.run import Run

if TYPE_CHECKING:
    from robustopt.solvers.auto import Auto
    from robustopt.solvers.exact.bnb import BnB
    from robustopt.solvers.exact.enumerate import Enumerate
    from robustopt.solvers.exact.highs import HiGHS
    from robustopt.solvers.heuristic.construct import Construct
    from robustopt.solvers.heuristic.cstep import CStep
    from robustopt.solvers.heuristic.fsa import FSA
    from robustopt.solvers.heuristic.lp import LP
    from robustopt.solvers.heuristic.relax import Relax
    from robustopt.solvers.heuristic.subgradient import Subgradient

__all__ = [
    "FSA",
    "LP",
    "Auto",
    "Backend",
    "BnB",
    "CStep",
    "Construct",
    "Enumerate",
    "HiGHS",
    "Outcome",
    "Relax",
    "Run",
    "Subgradient",
]


def __getattr__(attribute: str) -> Any:
    for name, (_, cls) in registry.BUILT_IN.items():
        if cls == attribute:
            return registry.built_in_class(name)
    raise AttributeError(f"module {__name__!r} has no attribute {attribute!r}")


def __dir__() -> list[str]:
    return __all__
