"""A design holds a model's data once, with its factors, terms and weights."""

import pickle

import numpy as np
import pandas as pd
import pytest

import robustopt as ro
from robustopt.models.lineage import criterion_of

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {"x": RNG.normal(size=18), "g": ["b", "a", "c"] * 6, "k": [7, 9] * 9, "y": RNG.normal(size=18)},
    index=list("abcdefghijklmnopqr"),
)


@pytest.mark.parametrize("formula", [None, "y ~ x + g + C(k)"])
def test_codes_and_terms_agree_with_the_dummies(formula):
    if formula:
        model = ro.LTS.from_formula(formula, FRAME)
    else:
        model = ro.LTS(FRAME[["x", "g", "k"]].astype({"k": "category"}), FRAME["y"])
    design = criterion_of(model).design
    assert [factor.name for factor in design.factors] == ["g", "k"]
    assert list(design.terms.values()) == [range(1), range(1, 3), range(3, 4)]
    for factor, columns in zip(design.factors, list(design.terms.values())[1:], strict=True):
        assert [factor.levels[code] for code in factor.codes] == FRAME[factor.name].tolist()
        dummies = np.eye(len(factor.levels))[factor.codes][:, 1:]
        assert np.array_equal(model.X[:, columns], dummies)
    assert np.shares_memory(model.X, design.values)


def test_take_keeps_rows_together():
    model = ro.LTS(FRAME[["x", "g"]], FRAME["y"], weights=np.arange(1.0, 19))
    part = pickle.loads(pickle.dumps(criterion_of(model).design.take(np.array([4, 0]))))
    assert (part.n, part.labels.tolist(), part.weights.tolist()) == (2, ["e", "a"], [5, 1])
    assert part.factors[0].codes.tolist() == [0, 1]
    assert np.array_equal(part.X, model.X[[4, 0]]) and not part.values.flags.writeable
