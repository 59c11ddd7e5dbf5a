"""A program with no big-M and no estimate: combinatorial Benders cuts on the kept rows."""

from typing import Any, NoReturn

from robustopt.criteria.compiled import Compiled
from robustopt.errors import UnsupportedError
from robustopt.formulations.base import Formulation
from robustopt.formulations.program import environ, new_program
from robustopt.models.base import Model
from robustopt.models.lineage import criterion_of

_MOST_ROWS = 10_000


class Cuts(Formulation):
    """Any model with a subset bound, as cuts that say "these rows are not all kept".

    `highs` asks the solver for a subset that no cut forbids, refits it, and cuts off a few of its
    rows that already rule out beating the incumbent. When no subset is left, that is the proof.
    """

    kind = "exact"

    def refusal(self, model: Model) -> str | None:
        if model.n > _MOST_ROWS:
            return f"it has more than {_MOST_ROWS:,} rows, too many for cuts ('bnb' has no limit)"
        if isinstance(criterion := criterion_of(model), Compiled):
            return criterion.numerical_refusal()
        if criterion.has_subset_bound:
            return None
        return criterion.redefined or "a part of a subset gives no bound on this model's objective"

    def _cold_refusal(self) -> str:
        return "its cuts come from our own tree: use BigM(ranges='data'), a guess, or SOS1()"

    def build(self, model: Model, level: float) -> Any:
        """The program before its first cut. It asks for any point, so its objective is 0."""
        pyo, m = environ(), new_program("cuts", model.n, model.h)
        m.cuts, m.objective = pyo.ConstraintList(), pyo.Objective(expr=0)
        return m

    def pyomo(self, model: Model, start: Any = None) -> NoReturn:
        raise UnsupportedError(
            "Cuts() finds its constraints as it is solved, so it has no program to export: "
            "BigM() has one for LTAD, LTA, LMS and LTS"
        )
