"""LMS with SOS1 constraints and no big-M. Run: python models/lms_sos1.py (needs pyscipopt)

After Bertsimas and Mazumder (2014). Each residual lies in a band around the fit, or beyond it by
an excess. An SOS1 constraint lets at most one of a row's `keep` and its excess be nonzero, so the
band holds h rows. Nothing bounds the coefficients, and so a rare dummy variable does no harm. The
price is a relaxation whose bound is 0.
"""

import numpy as np
import pyomo.environ as pyo

import robustopt as ro


class SOS1(ro.formulations.Formulation):
    kind = "exact"

    def refusal(self, model):
        return None if type(model) is ro.LMS and not len(model.keep) else "it states plain LMS only"

    def build(self, model, level):
        rows, slopes = range(model.n), range(model.X.shape[1])
        # The variables measure a step from a good fit, in tenths of the widest band of interest.
        near, scale = ro.solve(model, "cstep", n_jobs=1, progress=False), level**0.5 / 10
        centre = np.median(model.X, axis=0) * model.intercept
        spread = np.abs(model.X - centre).mean(axis=0)
        x, y = (model.X - centre) / spread, (model.y - model.X @ near.coef - near.intercept) / scale

        m = pyo.ConcreteModel()
        m.keep = pyo.Var(rows, domain=pyo.Binary)
        m.step, m.lift = (
            pyo.Var(slopes),
            pyo.Var(bounds=(None, None) if model.intercept else (0, 0)),
        )
        m.band, m.excess = pyo.Var(bounds=(0, None)), pyo.Var(rows, bounds=(0, None))
        change = [scale / spread[j] * m.step[j] for j in slopes]
        m.coef = pyo.Expression(slopes, rule=lambda m, j: near.coef[j] + change[j])
        moved = scale * m.lift - sum(centre[j] * change[j] for j in slopes)
        m.intercept = pyo.Expression(expr=near.intercept + moved)
        m.rules = pyo.ConstraintList()
        m.rules.add(sum(m.keep.values()) == model.h)
        for i in rows:
            residual = y[i] - m.lift - sum(x[i, j] * m.step[j] for j in slopes)
            m.rules.add(residual <= m.band + m.excess[i])
            m.rules.add(-residual <= m.band + m.excess[i])
        m.either = pyo.SOSConstraint(rows, rule=lambda m, i: [m.keep[i], m.excess[i]], sos=1)
        m.objective = pyo.Objective(expr=m.band)
        m.unit, m.power = scale**2, 2  # LMS is the square of the band
        return m


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    X = rng.normal(size=(14, 1))
    model = ro.LMS(X, X[:, 0] + 0.3 * rng.normal(size=14) + 6 * (np.arange(14) < 3))
    forms = {"SOS1": SOS1(), "BigM": ro.formulations.BigM()}
    on_scip = {k: ro.solvers.HiGHS(formulation=f, solver="scip_direct") for k, f in forms.items()}
    print(ro.compare(model, on_scip, seeds=1))
