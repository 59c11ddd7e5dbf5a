"""A clustering model in the form that the kernels take, and what to say about its answer."""

import math
from typing import Any, NamedTuple

import numpy as np

from robustopt.kernels.clusters.state import Problem
from robustopt.models.base import Fit
from robustopt.models.capabilities import Partitioned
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


def framed(model: Partitioned) -> Framed | None:
    """None if all the rows lie on a hyperplane, so that every partition is an exact fit."""
    frame = model.frame()
    if len(frame.z) <= model.p:
        return None
    problem = Problem(frame.z[1:], model.g, model.h, model.h_min, model.pooled)
    return Framed(problem, frame.unit, model.degree)


def any_fit(model: Partitioned) -> Fit:
    """The first h rows, dealt out in turn."""
    rows = np.arange(model.n)
    return model.fit_labels(np.where(rows < model.h, rows % model.g, -1))


def outcome(model: Partitioned, fit: Fit, bound: float | None = None, **info: Any) -> Outcome:
    """The outcome, with an explanation if the fit is degenerate."""
    if message := model.degeneracy(fit):
        info["message"] = message
    return Outcome(fit, bound, info)
