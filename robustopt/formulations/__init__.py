"""Models as Pyomo programs. Choose one with `solvers.HiGHS(formulation=...)`."""

from robustopt.formulations.auto import Auto
from robustopt.formulations.base import Formulation
from robustopt.formulations.big_m import BigM, BigMRelaxation
from robustopt.formulations.constraints.region import InfeasibleError
from robustopt.formulations.cuts import Cuts
from robustopt.formulations.perspective import Perspective
from robustopt.formulations.sos1 import SOS1
from robustopt.formulations.surrogates import LpLTAD, MilpLTAD

__all__ = [
    "SOS1",
    "Auto",
    "BigM",
    "BigMRelaxation",
    "Cuts",
    "Formulation",
    "InfeasibleError",
    "LpLTAD",
    "MilpLTAD",
    "Perspective",
]
