"""Models that are small enough for brute force, on data that breaks careless solvers."""

import functools
from collections.abc import Iterator

import numpy as np

from robustopt.criteria.fit import Fit
from robustopt.kernels.jit import Floats, Ints
from robustopt.models.base import Model
from robustopt.models.convex import ConvexModel
from robustopt.models.lineage import criterion_of
from robustopt.models.registry import MODELS, example
from robustopt.models.weighted import WeightFunction

_ROWS = 10


class Span(Model):
    """The least range of h numbers. It has `fit` and no other capability."""

    def __init__(self, values: Floats, h: int) -> None:
        self.values, self.n, self.p, self.h = values, len(values), 1, h

    def fit(self, rows: Ints) -> Fit:
        return Fit(float(np.ptp(self.values[rows])), np.sort(rows))


def _linear(costs: Floats, weights: Floats) -> tuple[float, Floats]:
    return float(weights @ costs), costs


def _tables() -> Iterator[tuple[str, Floats]]:
    """Tables of three columns: two predictors and a response."""
    rng = np.random.default_rng(0)
    plain = rng.normal(size=(_ROWS, 3))
    plain[:, 2] += plain[:, :2].sum(axis=1)
    plain[:2] += 6, 0, -6
    yield "outliers", plain
    yield "ties", np.round(1.5 * plain)
    yield "repeated rows", plain[[0, 1, 2, 2, 3, 4, 4, 5, 6, 7]]
    yield "a dummy column", np.column_stack([plain[:, 0], np.arange(_ROWS) % 2, plain[:, 2]])
    yield "an offset of 1e6", plain + 1e6
    yield "units of 1e-9", plain * 1e-9
    yield "units of 1e9", plain * 1e9
    yield "an exact fit", plain[[0, 1, 3, *[2] * (_ROWS - 3)]]


@functools.cache
def standard_models() -> dict[str, Model]:
    import cvxpy as cp

    models: dict[str, Model] = {}
    for name, table in _tables():
        for entry in MODELS.values():
            if entry.examples is None:
                models[f"{entry.title} with {name}"] = example(entry, table, {})
    _, table = next(_tables())
    for entry in MODELS.values():
        for name, settings in entry.examples(_ROWS).items() if entry.examples else ():
            label = f"{entry.title} with {name}" if name else entry.title
            models[label] = example(entry, table, settings)
    X, y, coef = table[:, :2], table[:, 2], cp.Variable(2)
    return models | {
        "ConvexModel": ConvexModel(coef, cp.huber(y - X @ coef), h=8, penalty=cp.norm1(coef)),
        "WeightFunction": WeightFunction(functools.partial(_linear, y), _ROWS, 6),
        "a model with only fit": Span(y, 6),
    }


@functools.lru_cache(256)
def optimum(model: Model) -> float:
    """The best objective, from the model's own fit of every candidate."""
    criterion = criterion_of(model)
    return criterion.sign * min(criterion.sign * fit.objective for fit in criterion.candidates())
