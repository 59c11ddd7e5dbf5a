"""A subclass that overrides any member of a released class loses that class's proofs."""

import inspect
import json
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import robustopt as ro

#: For each class of the second release, every member that defined its objective.
HOOKS = json.loads((Path(__file__).parents[1] / "stored" / "hooks.json").read_text())
RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(8, 2)), RNG.normal(size=8)
CENTRE = cp.Variable()
ARGUMENTS = {
    **dict.fromkeys(["LTS", "LTA", "LMS", "S"], (X, Y)),
    **dict.fromkeys(["MINW", "MIND"], (X, 2)),
    "TrimmedRegression": (X, Y, ro.losses.Huber(1.0)),
    "ConvexModel": (CENTRE, cp.square(Y - CENTRE)),
    "WeightFunction": (lambda w: (w @ Y, Y), 8),
}


def derived(name, **members):
    return type("Own", (getattr(ro, name),), members)(*ARGUMENTS.get(name, (X,)))


def another(name, hook):
    """A member that works as the parent's does, but is not the parent's."""
    member = inspect.getattr_static(getattr(ro, name), hook)
    if hook in ("sense", "p"):
        return {"min": "max", "max": "min", 0: 1}[member]
    if isinstance(member, ro.losses.ResidualLoss):
        return ro.losses.Huber(1.0)
    return property(lambda self: member.__get__(self, type(self)))


@pytest.mark.parametrize(("name", "hook"), [(k, v) for k in HOOKS for v in HOOKS[k].split()])
def test_an_override_loses_the_proof(name, hook):
    model = derived(name, **{hook: another(name, hook)})
    if hook == "subset_bound":  # that is then the subclass's own bound
        assert ro.solve(model, "bnb").info["tree"] == "subset"
        return
    with pytest.raises(ro.UnsupportedError, match=f"overrides `{hook}`"):
        ro.solve(model, "bnb")
    assert not {"highs", "lp", "subgradient", "construct"} & set(ro.backends(model))


def test_an_overridden_hook_still_changes_the_objective():
    class Doubled(ro.LTS):
        def _total(self, losses):
            return 2 * super()._total(losses) + self._data.shape[1]

    plain = ro.solve(ro.LTS(X, Y)).objective
    assert ro.solve(Doubled(X, Y)).objective == pytest.approx(2 * plain + 8)


def test_a_name_that_was_another_classs_hook_is_free():
    model = derived("LTS", _weights=np.ones(8), kernels=None, frame="mine", criterion=1)
    assert ro.backends(model) == ro.backends(ro.LTS(X, Y))


def test_a_subclass_lends_its_gap_and_its_new_capabilities():
    model = derived("LTS", gap=lambda self, objective, bound: objective - bound)
    solution = ro.solve(model, "bnb", gap=0.5)
    assert solution.gap == solution.objective - solution.bound
    bounded = derived("LikelihoodDisplacement", subset_bound=lambda self, rows: np.inf)
    assert ro.solve(bounded, "bnb").objective == ro.solve(bounded, "enumerate").objective
