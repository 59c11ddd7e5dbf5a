"""`verify` accepts the table that was fitted and no other, in Python and on the command line."""

import re

import numpy as np
import pandas as pd
import pytest

import robustopt as ro
from robustopt.cli import main

TABLE = pd.DataFrame(
    {
        "x": np.arange(1.0, 13),
        "y": [1.2, 2.1, 2.7, 4.4, 5.1, 5.7, 7.4, 7.9, 20, 9.6, 11.3, np.nan],
        "dose": [1, 2] * 6,
        "g": ["T.a", "T.b"] * 6,
    }
).assign(w=lambda t: 1 / t.x)
WHOLE = TABLE.dropna()
#: A model, and the formula that a verifier needs.
MODELS = {
    "weights": (lambda: ro.LTS(WHOLE[["x"]], WHOLE.y, weights=1 / WHOLE.x), None),
    "contrasts": (lambda: ro.LTS(WHOLE[["x", "g"]], WHOLE.y), None),
    "all levels": (lambda: ro.LTS(WHOLE[["x", "g"]], WHOLE.y, intercept=False), None),
    "numbered": (lambda: ro.LTS(WHOLE[["x", "dose"]].astype({"dose": "category"}), WHOLE.y), None),
    "terms": (None, "log(y) ~ log(x) + C(dose)"),
    "products": (None, "y - x ~ x:g"),
    "lag": (None, "y ~ lag(x)"),
}


@pytest.fixture
def accepts(tmp_path, capsys):
    def accepts(table, formula):
        table.to_csv(tmp_path / "t.csv", index=False)
        words = ["verify", str(tmp_path / "proof"), "--data", str(tmp_path / "t.csv")]
        status = main(words + ["--formula", formula] * bool(formula))
        verdict = ro.verify(tmp_path / "proof", data=table, formula=formula)
        assert verdict.valid == (status == 0), (verdict.reason, capsys.readouterr())
        return verdict

    return accepts


@pytest.mark.parametrize("name", MODELS)
def test_only_the_fitted_table_is_accepted(name, accepts, tmp_path):
    build, formula = MODELS[name]
    model = build() if build else ro.LTS.from_formula(formula, TABLE, "drop")
    ro.certify(ro.solve(model), tmp_path / "proof")
    assert accepts(TABLE, formula)
    assert not accepts(TABLE.assign(x=TABLE.x + 1e-9 * (TABLE.index == 3)), formula)
    assert not accepts(TABLE.assign(y=[*TABLE.y[:-1], "1,2,3"]), formula)
    assert not accepts(TABLE.fillna(12.0), formula)
    if formula:
        assert "--formula" in accepts(TABLE, None).reason
        assert not accepts(TABLE, formula + " + w") and not accepts(TABLE, formula + " - 1")
    for column, level in ("g", "new"), ("dose", 3):
        if any(re.search(rf"\b{column}\b", own) for own in model.columns):
            assert not accepts(TABLE.assign(**{column: [level, *TABLE[column][1:]]}), formula)


def test_weights_beside_a_formula(accepts, tmp_path):
    table = TABLE[["x", "y", "w"]].assign(w=TABLE.w.where(TABLE.index != 2))
    model = ro.LTS.from_formula("log(y) ~ .", table, "drop", weights="w")
    ro.certify(ro.solve(model), tmp_path / "proof")
    assert accepts(table, "log(y) ~ .") and not accepts(table.assign(w=2 * table.w), "log(y) ~ .")


def test_a_name_in_a_certificate_is_never_run(tmp_path):
    name = f"open({str(tmp_path / 'ran')!r}, 'w')"
    ro.certify(ro.solve(ro.LTS(WHOLE.x.rename(name), WHOLE.y)), tmp_path / "proof")
    assert not ro.verify(tmp_path / "proof", data=TABLE) and not (tmp_path / "ran").exists()


def test_the_residuals_of_a_vast_estimate_count_as_memory(tmp_path):
    n, h = 60_000, 30_001
    head = f"robustopt certificate 1\nmodel s\nsize {n} 1 {h}\nintercept yes\nbisquare 1.5 0.5\n"
    rows = 'column "y"\n' + "row 1\n" * n + f"subset {' '.join(map(str, range(h)))}\n"
    (tmp_path / "proof").write_text(f"{head}{rows}estimate 1e9999\n")
    assert "in memory" in ro.verify(tmp_path / "proof").reason
