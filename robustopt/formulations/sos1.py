"""Special ordered sets in place of a big-M (Bertsimas and Mazumder, 2014)."""

from typing import Any

from robustopt.criteria.base import Criterion
from robustopt.formulations import textbook
from robustopt.formulations.base import Setting, Stated, size_refusal
from robustopt.formulations.program import Program, environ
from robustopt.models.base import Model
from robustopt.models.lineage import criterion_of


class SOS1(Stated):
    """LTAD, LMS, LTA or LTS with any options, for a solver that takes such sets, as SCIP does.

    A row's residual may pass its error by an excess, and at most one of that excess and `keep` is
    not 0. Nothing limits the estimate, so no range is needed. The relaxation's bound is 0.
    """

    kind = "exact"

    def refusal(self, model: Model) -> str | None:
        if isinstance(terms := textbook.terms_of(criterion_of(model)), str):
            return terms
        size = 2 * model.n * (model.p if terms.is_location else 1)
        return textbook.numerical_refusal(terms) or size_refusal(size, "bnb")

    def _at_level(self, criterion: Criterion, setting: Setting) -> Program:
        terms: Any = textbook.terms_of(criterion)
        pyo, base, rows = environ(), textbook.skeleton(terms, setting), range(criterion.n)
        m = base.m
        m.excess = pyo.Var(rows, domain=pyo.NonNegativeReals)
        m.either = pyo.SOSConstraint(rows, rule=lambda m, i: [m.keep[i], m.excess[i]], sos=1)
        return textbook.with_losses(terms, base, lambda i, j: (m.excess[i], m.excess[i]))
