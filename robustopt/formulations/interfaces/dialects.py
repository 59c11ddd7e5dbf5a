"""Each solver's own words for a limit, a gap, threads and a seed, and what its bound is worth.

Pyomo's `timelimit` reaches only a few solvers, but every interface passes on a solver's options.
"""

import math
import re
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

#: Options that cut off points, change the problem, or read further options from a file.
_UNSOUND = (
    r"cutoff|cutup|obj.*(diff|lim|bound|bnd)|relax(_?integrality)?$|solve_relaxation|nomip"
    r"|matrix_value|infinit|readparam|paramfile|optfile|option_?file|assumeconvex"
)
#: A tolerance that is no looser than solvers' defaults leaves the bound as good as it was.
_TOLERANCES = {r"tol(?!erances.*gap)": 1e-6, r"eps(ilon)?$": 1e-9}


class Dialect(NamedTuple):
    """Option names are None where a solver has no such option, or Pyomo passes it itself."""

    time: str | None = None
    gap: str | None = None
    threads: str | None = None
    seed: str | None = None
    #: Settings without which the solver would prune by more than the gap.
    exact: Mapping[str, Any] = MappingProxyType({})
    #: The features of `Survey` that the solver lacks.
    lacks: tuple[str, ...] = ()
    #: Those that it takes, but with which its bound can be false.
    unproven: tuple[str, ...] = ()
    #: A pattern for the names of options under which the bound can be false.
    unsound: str = _UNSOUND
    #: Whether its bound on a nonlinear program is global, unless it refuses the program.
    is_global: bool = True
    #: Whether "optimal" comes with the best value in place of a bound, whatever gap was left.
    hides_gap: bool = False
    #: The share of a reported bound that may be due to rounding in a log or a file.
    rounding: float = 0.0

    def settings(self, seconds: float, gap: float, threads: int, seed: int) -> dict[str, Any]:
        wanted = [(self.gap, gap), (self.threads, threads), (self.seed, 1 + seed % 10**9)]
        if seconds < math.inf:
            wanted.append((self.time, seconds))
        return {**self.exact, **{name: value for name, value in wanted if name is not None}}

    def is_time(self, option: str) -> bool:
        """Whether a user's option sets the time limit, in any spelling that the solver takes."""
        name = _plain(option)
        if self.time == "seconds":  # CBC takes abbreviations
            return len(name) >= 3 and self.time.startswith(name)
        return self.time is not None and name == _plain(self.time)

    def unsound_option(self, options: Mapping[str, Any], gap: float) -> str | None:
        """The first of a user's options under which the bound can be false."""
        most = {**_TOLERANCES, **({r"gap|^ratio|^allow|^optc[ar]": gap} if self.hides_gap else {})}
        for option, value in options.items():
            name = option.lower().lstrip("-")
            loose = (re.search(key, name) and not number(value) <= most[key] for key in most)
            undoes = name.startswith("prep") and self.exact.get("preprocess", value) != value
            if re.search(self.unsound, name) or any(loose) or undoes:
                return f"{option}={value!r}"
        return None


def number(value: Any) -> float:
    """A number that may be given as text, or NaN."""
    try:
        return float(value)
    except (TypeError, ValueError):
        return math.nan


def _plain(option: str) -> str:
    return re.sub(r"[^a-z]", "", option.lower())


_LINEAR_ONLY = ("quadratic", "nonlinear", "SOS")
_LOCAL = Dialect(lacks=("integer", "SOS"), is_global=False)
#: By the first word of Pyomo's name for the interface.
_DIALECTS = {
    "baron": Dialect("MaxTime", "EpsR", "threads", lacks=("SOS",)),
    "cbc": Dialect(
        "seconds",
        "ratioGap",
        "threads",
        "randomCbcSeed",
        # Its preprocessing loses the optimum of some small programs.
        exact={"increment": 1e-9, "timeMode": "elapsed", "preprocess": "off"},
        lacks=("quadratic", "nonlinear"),
        unproven=("SOS",),
        unsound=_UNSOUND
        + r"|^cuto|^inc|^max(i|im|imi|imize)?$|^direction|^(primal|dual|integer)t$",
        hides_gap=True,
        rounding=1e-7,
    ),
    "conopt": _LOCAL,
    "cplex": Dialect(
        "timelimit",
        "mip_tolerances_mipgap",
        "threads",
        "randomseed",
        exact={"mip_tolerances_absmipgap": 0.0},
        lacks=("nonlinear",),
        hides_gap=True,
    ),
    "cuopt": Dialect("time_limit", "mip_relative_gap", "num_cpu_threads", lacks=_LINEAR_ONLY),
    "cyipopt": _LOCAL,
    # With a gap, GLPK's answer is only "feasible". Without one it prunes at 1e-7.
    "glpk": Dialect(
        "tmlim",
        seed="seed",
        lacks=_LINEAR_ONLY,
        unsound=_UNSOUND + "|^max$|minisat",
        rounding=1e-7,
    ),
    "gurobi": Dialect("TimeLimit", "MIPGap", "Threads", "Seed", exact={"MIPGapAbs": 0.0}),
    "highs": Dialect(
        "time_limit",
        "mip_rel_gap",
        "threads",
        "random_seed",
        exact={"mip_abs_gap": 0.0},
        lacks=_LINEAR_ONLY,
        hides_gap=True,
    ),
    "ipopt": _LOCAL._replace(time="max_cpu_time"),
    "knitro": Dialect("maxtime_cpu", lacks=("SOS",), is_global=False),
    "knitroampl": Dialect("maxtime_cpu", threads="threads", is_global=False),
    "maingo": Dialect("maxTime", "epsilonR", lacks=("SOS",), hides_gap=True),
    "mosek": Dialect("dparam.optimizer_max_time", "dparam.mio_tol_rel_gap", "iparam.num_threads"),
    "path": _LOCAL,
    "sas": Dialect("maxtime", lacks=_LINEAR_ONLY, is_global=False),
    "scip": Dialect(
        "limits/time",
        "limits/gap",
        "lp/threads",
        "randomization/randomseedshift",
        unsound=r"assumeconvex|numerics/(infinity|hugeval)|lp/check",
    ),
    "scipy": _LOCAL,
    "xpress": Dialect(
        "timelimit",
        "miprelstop",
        "threads",
        "randomseed",
        exact={"miprelcutoff": 0.0, "mipaddcutoff": 0.0},
    ),
}


def dialect_of(name: str) -> Dialect:
    """The dialect of an interface such as "gurobi", "appsi_gurobi" or "gurobi_persistent"."""
    word = re.split(r"[_.:]", name.removeprefix("appsi_").lstrip("_"))[0]
    return _DIALECTS.get(word, Dialect(is_global=False))
