"""A second exact MILP of LTAD. Run: python models/ltad_products.py

It has a variable for each product keep[i] * centre[j], so that a row costs
|keep[i] * x[i, j] - product[i, j]|, and it adds that the products of a column sum to h * centre[j].
"""

import numpy as np
import pyomo.environ as pyo

import robustopt as ro


class Products(ro.formulations.Formulation):
    kind = "exact"

    def refusal(self, model):
        return None if isinstance(model, ro.LTAD) else "it states LTAD only"

    def build(self, model, level):
        n, h, rows, columns = model.n, model.h, range(model.n), range(model.p)
        origin, unit = np.median(model.X, axis=0), level / (10 * h)
        x = (model.X - origin) / unit
        # A location within `level` is that close to every kept row, and so to one of the h
        # lowest and one of the h highest values of each column.
        ordered = np.sort(x, axis=0)
        low, high = ordered[h - 1] - level / unit, ordered[n - h] + level / unit

        m = pyo.ConcreteModel()
        m.keep = pyo.Var(rows, domain=pyo.Binary)
        m.centre, m.product, m.cost = (
            pyo.Var(columns),
            pyo.Var(rows, columns),
            pyo.Var(rows, columns),
        )
        m.location = pyo.Expression(columns, rule=lambda m, j: origin[j] + unit * m.centre[j])
        m.rules = pyo.ConstraintList()
        m.rules.add(sum(m.keep.values()) == h)
        for j in columns:
            m.rules.add(sum(m.product[:, j]) == h * m.centre[j])
            for i in rows:
                keep, product = m.keep[i], m.product[i, j]
                for part, weight in ((product, keep), (m.centre[j] - product, 1 - keep)):
                    m.rules.add(part >= low[j] * weight)
                    m.rules.add(part <= high[j] * weight)
                m.rules.add(m.cost[i, j] >= x[i, j] * keep - product)
                m.rules.add(m.cost[i, j] >= product - x[i, j] * keep)
        m.objective = pyo.Objective(expr=sum(m.cost.values()))
        m.unit = unit
        return m


if __name__ == "__main__":
    model = ro.LTAD(np.random.default_rng(0).normal(size=(14, 2)))
    for formulation in (Products(), ro.formulations.BigM()):
        solution = ro.solve(model, ro.solvers.HiGHS(formulation=formulation))
        print(formulation, solution.status, solution.objective)
