"""LTS as a conic program. Run: python models/lts_perspective.py (needs pyscipopt)

A residual is the sum of a kept part and a trimmed part, and the row costs kept^2 / keep: the
perspective of the square, which is the rotated cone kept^2 <= cost * keep. If the residual lies
in [low, high], the parts lie in keep * [low, high] and (1 - keep) * [low, high], and that is the
convex hull of the row's two cases. The ranges come from `BigM`, which proves them from the level.
Where it proves none, an SOS1 constraint switches the trimmed part off instead.
"""

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.repn import generate_standard_repn

import robustopt as ro

#: A range wider than this many typical residuals is left out, as too much for a solver's tolerance.
WIDEST = 1e4


def residual_ranges(model, level, scale):
    """For each row, where residual / scale lies at every fit within the level, or None."""
    try:
        m = ro.formulations.BigM().build(model, level)
    except ro.UnsupportedError:
        return [None] * model.n
    ranges = []
    for x, y in zip(model.X, model.y, strict=True):
        fitted = sum(x[j] * m.coef[j] for j in range(len(x))) + getattr(m, "intercept", 0.0)
        # With each variable written once, interval arithmetic over their bounds is tight.
        residual = generate_standard_repn((y - fitted) / scale).to_expression()
        low, high = compute_bounds_on_expr(residual)
        usable = low is not None and high is not None and max(-low, high) <= WIDEST
        ranges.append((low - 1e-3, high + 1e-3) if usable else None)  # widened for rounding
    return ranges


class Perspective(ro.formulations.Formulation):
    kind = "exact"

    def refusal(self, model):
        if type(model) is not ro.LTS:
            return "it states LTS only"
        options = model.penalty, model.bounds, model.weights
        plain = all(option is None for option in options) and not len(model.keep)
        return None if plain else "it states no penalty, bounds, weights or forced rows"

    def build(self, model, level):
        rows, slopes = range(model.n), range(model.X.shape[1])
        # The variables measure a step from a good fit, in typical residuals at the level.
        near = ro.solve(model, "cstep", n_jobs=1, progress=False)
        scale = (level / model.h) ** 0.5
        centre = np.median(model.X, axis=0) * model.intercept
        spread = np.abs(model.X - centre).mean(axis=0)
        x, y = (model.X - centre) / spread, (model.y - model.X @ near.coef - near.intercept) / scale

        m = pyo.ConcreteModel()
        m.keep = pyo.Var(rows, domain=pyo.Binary)
        m.step, m.lift = (
            pyo.Var(slopes),
            pyo.Var(bounds=(None, None) if model.intercept else (0, 0)),
        )
        # No kept row costs more than the level, which is h in these units.
        most = model.h**0.5
        m.kept, m.cost = pyo.Var(rows, bounds=(-most, most)), pyo.Var(rows, bounds=(0, model.h))
        m.trimmed = pyo.Var(rows)
        change = [scale / spread[j] * m.step[j] for j in slopes]
        m.coef = pyo.Expression(slopes, rule=lambda m, j: near.coef[j] + change[j])
        moved = scale * m.lift - sum(centre[j] * change[j] for j in slopes)
        m.intercept = pyo.Expression(expr=near.intercept + moved)
        m.rules = pyo.ConstraintList()
        m.rules.add(sum(m.keep.values()) == model.h)
        ranges = residual_ranges(model, level, scale)
        for i, ends in enumerate(ranges):
            residual = y[i] - m.lift - sum(x[i, j] * m.step[j] for j in slopes)
            m.rules.add(residual == m.kept[i] + m.trimmed[i])
            m.rules.add(m.kept[i] ** 2 <= m.cost[i] * m.keep[i])
            for part, weight in (
                ((m.kept[i], m.keep[i]), (m.trimmed[i], 1 - m.keep[i])) if ends else ()
            ):
                m.rules.add(part >= ends[0] * weight)
                m.rules.add(part <= ends[1] * weight)
        free = [i for i in rows if ranges[i] is None]
        m.either = pyo.SOSConstraint(free, rule=lambda m, i: [m.keep[i], m.trimmed[i]], sos=1)
        m.objective = pyo.Objective(expr=sum(m.cost.values()))
        m.unit = scale**2
        return m


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    X = rng.normal(size=(12, 1))
    model = ro.LTS(X, X[:, 0] + 0.3 * rng.normal(size=12) + 6 * (np.arange(12) < 3))
    forms = {"perspective": Perspective(), "BigM": ro.formulations.BigM()}
    on_scip = {k: ro.solvers.HiGHS(formulation=f, solver="scip_direct") for k, f in forms.items()}
    print(ro.compare(model, on_scip, seeds=1))
