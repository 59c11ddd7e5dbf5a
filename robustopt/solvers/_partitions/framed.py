"""A clustering model in the form that the kernels take, and what to say about its answer."""

import math
from typing import Any, NamedTuple

import numpy as np

from robustopt.criteria.clustering import Clustering
from robustopt.criteria.fit import Fit
from robustopt.kernels.clusters.state import Problem
from robustopt.solvers.base import Outcome


class Framed(NamedTuple):
    """The whitened problem. The model's exp(objective / degree) is `unit` times the kernels'."""

    problem: Problem
    unit: float
    degree: int

    def magnitude(self, objective: float) -> float:
        return math.exp(objective / self.degree - math.log(self.unit))

    def objective(self, magnitude: float) -> float:
        if magnitude <= 0:
            return -math.inf
        return self.degree * (math.log(magnitude) + math.log(self.unit))


def framed(criterion: Clustering) -> Framed | None:
    """None if all the rows lie on a hyperplane, so that every partition is an exact fit."""
    frame = criterion.frame()
    if len(frame.z) <= criterion.p:
        return None
    problem = Problem(frame.z[1:], criterion.g, criterion.h, criterion.h_min, criterion.pooled)
    return Framed(problem, frame.unit, criterion.degree)


def any_fit(criterion: Clustering) -> Fit:
    """The first h rows, dealt out in turn."""
    rows = np.arange(criterion.n)
    return criterion.fit_labels(np.where(rows < criterion.h, rows % criterion.g, -1))


def outcome(criterion: Clustering, fit: Fit, bound: float | None = None, **info: Any) -> Outcome:
    """The outcome, with an explanation if the fit is degenerate."""
    if message := criterion.degeneracy(fit):
        info["message"] = message
    return Outcome(fit, bound, info)
