"""Row labels, rows of weight 0, and levels that look alike."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import robustopt as ro

RNG = np.random.default_rng(0)
X = pd.Series(RNG.uniform(1, 10, 40), name="x")
Y = (1 + 2 * X + RNG.normal(size=40)).rename("y")


@pytest.mark.parametrize("order", [np.arange(40)[::-1], np.arange(1, 41), np.arange(40) // 2])
def test_a_series_with_other_labels_is_refused(order):
    table = pd.concat([X, Y], axis=1)
    for name, own in {"y": Y, "weights": X, "keep": X > 9}.items():
        options = {name: own.set_axis(order)}
        with pytest.raises(ro.DataError, match=f"and {name} have .*index labels"):
            ro.LTS(X, **{"y": Y} | options)
        if name != "y":
            with pytest.raises(ro.DataError, match="index labels"):
                ro.LTS.from_formula("y ~ x", table, **options)
    with pytest.raises(ro.DataError, match="index labels"):
        ro.MCD(table, keep=(X > 9).set_axis(order))


def test_positions_and_rows_that_were_never_labelled():
    named = X.set_axis([f"r{i}" for i in range(40)])
    with pytest.warns(ro.DegenerateWarning, match="paired by position"):
        model = ro.LTS(named, Y, keep=pd.Series([3, 5], index=[7, 8]))
    assert {3, 5} <= set(ro.solve(model, "cstep").subset)


@pytest.mark.parametrize("options", [{}, {"coverage": 0.75}])
@pytest.mark.parametrize("kind", [ro.LTS, ro.LTA])
def test_rows_of_weight_0_change_no_default(kind, options):
    masked = ro.solve(kind(X, Y, weights=1.0 * (X.index >= 25), **options))
    alone = ro.solve(kind(X[25:], Y[25:], **options))
    assert masked.model.h == alone.model.h + 25
    assert masked.objective == pytest.approx(alone.objective)
    assert masked.reweighted.coef == pytest.approx(alone.reweighted.coef)


def test_rows_of_weight_0_count_in_a_given_h():
    with pytest.warns(ro.CoverageWarning, match="25 rows of weight 0.*leaves 5 of the 15"):
        assert ro.LTS(X, Y, 30, weights=1.0 * (X.index >= 25)).h == 30
    with pytest.raises(ro.DataError, match="38 rows have the weight 0, and the other 2"):
        ro.LTS(X, Y, weights=1.0 * (X.index < 2))


@pytest.mark.parametrize(
    "other", ["ST \u00c9LOI", "St \u00c9loi ", "St. \u00c9loi", "St E\u0301loi"]
)
def test_levels_that_look_alike_are_named_and_counted(other):
    table = pd.DataFrame({"town": ["Lyon", "St \u00c9loi"] * 19 + [other] * 2, "y": Y})
    for build in (
        lambda: ro.LTS(table[["town"]], Y),
        lambda: ro.S.from_formula("y ~ C(town)", table),
    ):
        with pytest.warns(ro.DegenerateWarning, match="town has levels") as said:
            build()
        assert "(19 rows)" in str(said[0].message) and "(2 rows)" in str(said[0].message)


def test_a_level_of_one_row_is_named_and_other_levels_are_not():
    with pytest.warns(ro.DegenerateWarning, match="level 7 of k has a single row"):
        ro.LTS.from_formula("y ~ C(k)", {"y": Y, "k": [1, 2, 3] * 13 + [7]})
    with warnings.catch_warnings(action="error"):
        ro.LTS({"dose": ["1.5 mg", "15 mg"] * 20}, Y)


def test_an_ordered_arrow_factor_keeps_its_order():
    levels = ["low", "mid", "high", "top"]
    table = pa.Table.from_pandas(pd.DataFrame({"v": pd.Categorical(levels * 10, levels, True)}))
    for own in table, table.to_pandas(types_mapper=pd.ArrowDtype):
        assert ro.LTS(own, Y).columns == ("v[T.mid]", "v[T.high]", "v[T.top]")


def test_unused_columns_may_be_of_any_type():
    others = {"id": pl.Series(range(40), dtype=pl.Int128), "tags": [[1], [2, 3]] * 20}
    assert ro.LTS.from_formula("y ~ x", pl.DataFrame({"x": X, "y": Y, **others})).p == 2
