"""How models are solved. Each backend is a class whose attributes are its options."""

from typing import TYPE_CHECKING, Any

from robustopt.solvers import registry
from robustopt.solvers.base import Backend, Outcome
from robustopt.solvers.given import Given
from robustopt.solvers.run import Run

if TYPE_CHECKING:
    from robustopt.solvers.auto import Auto
    from robustopt.solvers.bnb import BnB
    from robustopt.solvers.construct import Construct
    from robustopt.solvers.cstep import CStep
    from robustopt.solvers.enumerate import Enumerate
    from robustopt.solvers.fsa import FSA
    from robustopt.solvers.highs import HiGHS
    from robustopt.solvers.lp import LP
    from robustopt.solvers.relax import Relax
    from robustopt.solvers.subgradient import Subgradient

__all__ = [
    "FSA",
    "LP",
    "Auto",
    "Backend",
    "BnB",
    "CStep",
    "Construct",
    "Enumerate",
    "Given",
    "HiGHS",
    "Outcome",
    "Relax",
    "Run",
    "Subgradient",
]


def __getattr__(attribute: str) -> Any:
    for name, cls in registry.BUILT_IN.items():
        if cls == attribute:
            return registry.built_in_class(name)
    raise AttributeError(f"module {__name__!r} has no attribute {attribute!r}")


def __dir__() -> list[str]:
    return __all__
