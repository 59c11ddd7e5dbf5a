"""The conic formulation of LTS with a ridge penalty (Gómez and Neto)."""

from typing import Any

import numpy as np

from robustopt.criteria.base import Criterion
from robustopt.formulations import textbook
from robustopt.formulations.base import Setting, Stated, size_refusal
from robustopt.formulations.coordinates import combination
from robustopt.formulations.program import Program, environ
from robustopt.models.base import Model
from robustopt.models.lineage import criterion_of

#: The share of the ridge that the cones leave over, so that the rest is clearly convex.
_SPARE = 0.01
#: No row's c is smaller, or its terms would grow and cancel. One with a larger c gets no cone.
_LEAST, _MOST = 0.1, 1e6


class Perspective(Stated):
    """LTS with a ridge penalty and no intercept, for a solver with cones and sets, such as SCIP.

    A trimmed row's residual r is cancelled by a shift w. The ridge lets a part d w^2 be taken
    from (r + w)^2 with the rest still convex, and that part becomes d w^2 / (1 - keep).
    """

    kind = "exact"

    def refusal(self, model: Model) -> str | None:
        terms = textbook.terms_of(criterion := criterion_of(model))
        if isinstance(terms, str) or not (terms.squares and terms.options.penalty.ridge):
            return criterion.redefined or "it states only LTS with a ridge penalty"
        if criterion.design.intercept:
            return (
                "a free intercept leaves the cones nothing to add: centre the data, and pass "
                "intercept=False"
            )
        return textbook.numerical_refusal(terms) or size_refusal(3 * model.n, "bnb")

    def _at_level(self, criterion: Criterion, setting: Setting) -> Program:
        """With d = 1 / (1 + c): (r + w)^2 = d w^2 + c d (w + r / (c d))^2 - r^2 / c."""
        terms: Any = textbook.terms_of(criterion)
        pyo, base = environ(), textbook.skeleton(terms, setting, ridge=False)
        m, own, rows, roots = base.m, base.coordinates, range(criterion.n), np.sqrt(base.weights)
        assert own.design is not None
        steps = own.axes.diagonal()
        ridge, offset = terms.options.penalty.ridge * steps**2 / base.unit, own.origin / steps
        x, y = own.design * roots, own.target[0] * roots
        # The ridge less the sum of r^2 / c is convex if the rows over their sqrt(c) have norm 1.
        scaled = x / np.sqrt(ridge)[:, None]
        lengths = np.linalg.norm(scaled, axis=0)
        stretch = np.linalg.norm(scaled / lengths.clip(1e-300), 2) ** 2 / (1 - _SPARE)
        c = (stretch * lengths**2).clip(_LEAST)
        c[c > _MOST] = np.inf
        d = 1 / (1 + c)
        factor = np.linalg.cholesky(np.diag(ridge) - (x / c) @ x.T).T
        centre = np.linalg.solve(factor.T, ridge * offset + (x / c) @ y)
        constant = ridge @ offset**2 - y @ (y / c) - centre @ centre

        m.out, m.cost = pyo.Var(rows, domain=pyo.Binary), pyo.Var(rows, domain=pyo.NonNegativeReals)
        m.shift, m.left, m.rest = pyo.Var(rows), pyo.Var(rows), pyo.Var(range(len(factor)))
        m.cones, m.links = pyo.ConstraintList(), pyo.ConstraintList()
        for i in rows:
            residual, root = (
                float(y[i]) - combination(x[:, i], m.theta),
                float(np.sqrt(1 - d[i])),
            )
            m.links.add(m.out[i] + m.keep[i] == 1)
            m.links.add(m.left[i] == root * m.shift[i] + residual / root)
            if d[i]:
                m.cones.add(float(d[i]) * m.shift[i] ** 2 <= m.cost[i] * m.out[i])
        # A cone holds only to the root of a solver's tolerance, so the sets say the same exactly.
        m.either = pyo.SOSConstraint(rows, rule=lambda m, i: [m.keep[i], m.shift[i]], sos=1)
        for j, line in enumerate(factor):
            m.links.add(m.rest[j] == combination(line, m.theta) + float(centre[j]))
        squares = sum(v**2 for v in (*m.left.values(), *m.rest.values()))
        total = squares + sum(m.cost.values()) + float(constant) + base.penalty
        m.objective = pyo.Objective(expr=total)
        return Program(m, base.unit)
