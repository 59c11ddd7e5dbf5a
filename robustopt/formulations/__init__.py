"""Models as Pyomo programs. Choose one with `solvers.HiGHS(formulation=...)`."""

from robustopt.formulations._constraints import InfeasibleError
from robustopt.formulations.base import Formulation
from robustopt.formulations.big_m import BigM, BigMRelaxation
from robustopt.formulations.surrogates import LpLTAD, MilpLTAD

__all__ = ["BigM", "BigMRelaxation", "Formulation", "InfeasibleError", "LpLTAD", "MilpLTAD"]
