"""Dates, statisticians' formats, and the user's own columns in `--output`."""

import datetime
import gzip
import json

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

import robustopt as ro
from robustopt.cli import certificates, main
from robustopt.data import dates

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "day": pd.date_range("2023-01-01", periods=30, freq="5D"),
        "dose": pd.Categorical(["low", "NA", "high"] * 10, ["low", "NA", "high"]),
        "x": np.r_[np.nan, RNG.normal(size=29)],
        "y": RNG.normal(size=30),
    }
)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fit(capsys, file, formula, *words):
    words = ["fit", "lts", file, "--formula", formula, "--drop-missing", "--json", *words]
    status = main([*words, "--backend", "cstep"])
    out, err = capsys.readouterr()
    return json.loads(out) if status == 0 else err


def expected(formula, table=TABLE):
    solution = ro.solve(ro.LTS.from_formula(formula, table, "drop"), "cstep")
    return list(solution.model.columns), pytest.approx([solution.intercept, *solution.coef])


def found(fields):
    return fields["columns"], [fields["intercept"], *fields["coef"]]


@pytest.mark.parametrize(
    "spelling",
    [
        *["%Y/%m/%d", "%Y.%m.%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%d-%m-%Y"],
        *[
            "%d %b %Y",
            "%d-%b-%y",
            "%B %d, %Y",
            "%A, %d %B %Y",
            "%d%b%Y",
            "%Y\u5e74%m\u6708%d\u65e5",
        ],
        *["%m/%d/%Y %I:%M:%S %p", "%d/%m/%Y %H:%M", "%d%b%Y:%H:%M:%S", "%Y-%m-%dT%H:%M:%SZ"],
    ],
)
def test_a_date_with_one_reading(spelling, capsys):
    TABLE.assign(day=TABLE.day.dt.strftime(spelling)).to_csv("t.csv", index=False)
    assert found(fit(capsys, "t.csv", "y ~ day")) == expected("y ~ day")


@pytest.mark.parametrize(
    "text", ["14. M\u00e4rz 2023", "14 de marzo de 2023", "March 14th, 2023", "14 mars 2023"]
)
def test_months_by_name(text):
    assert dates.read_dates([text])[0] == {text: datetime.datetime(2023, 3, 14)}


@pytest.mark.parametrize(
    ("spelling", "order"), [("%d/%m/%Y", "dmy"), ("%m/%d/%y", "mdy"), ("%y/%m/%d", "ymd")]
)
def test_dates_that_could_swap_need_their_order(spelling, order, capsys):
    days = pd.to_datetime({"year": 2023, "month": np.arange(30) // 3 + 1, "day": [2, 7, 12] * 10})
    TABLE.assign(day=days.dt.strftime(spelling)).to_csv("t.csv", index=False)
    assert f"--date-order {order}" in fit(capsys, "t.csv", "y ~ day")
    fields = fit(capsys, "t.csv", "y ~ day", "--date-order", order)
    assert found(fields) == expected("y ~ day", TABLE.assign(day=days))


@pytest.mark.parametrize("last", ["01/14/2023", "30/02/2023"])
def test_a_date_out_of_line_is_named(last, capsys):
    TABLE.assign(day=[*TABLE.day[:-1].dt.strftime("%d/%m/%Y"), last]).to_csv("t.csv", index=False)
    assert f"{last!r} on line 31" in fit(capsys, "t.csv", "y ~ day")


def write_spss(path):
    coded = TABLE.assign(dose=TABLE.dose.cat.codes + 1.0, x=TABLE.x.fillna(-99))
    labels = {"dose": {1: "low", 2: "NA", 3: "high"}, "x": {-99: "refused"}}
    pyreadstat.write_sav(coded, path, variable_value_labels=labels, missing_ranges={"x": [-99]})


WRITERS = {
    "t.parquet": TABLE.to_parquet,
    "t.dta": lambda path: TABLE.to_stata(path, write_index=False),
    "new.dta": lambda path: TABLE.to_stata(path, write_index=False, version=118),
    "t.sav": write_spss,
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_format_keeps_its_levels_dates_and_gaps(name, capsys, tmp_path):
    WRITERS[name](name)
    fields = fit(capsys, name, "y ~ .", "--output", "out.xlsx")
    assert found(fields) == expected("y ~ .") and fields["dropped"] == [0]
    back = pd.read_excel("out.xlsx", keep_default_na=False, na_values="")[list(TABLE)]
    pd.testing.assert_frame_equal(back, TABLE.astype(back.dtypes), check_exact=True)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:300])
    assert "file is damaged" in fit(capsys, name, "y ~ .")


def test_gzip_truth_values_and_lags(capsys, tmp_path):
    table, formula = TABLE.assign(wet=TABLE.y.shift(3) > 0), "y ~ x:wet + lag(y)"
    table.to_csv("t.csv.gz", index=False)
    fields = fit(capsys, "t.csv.gz", formula, "--output", "out.csv.gz")
    assert found(fields) == expected(formula, table) and fields["dropped"] == [0]
    assert pd.read_csv("out.csv.gz").wet.tolist() == table.wet.tolist()
    (tmp_path / "t.csv.gz").write_bytes(gzip.compress(b"x,y\n1,2\n" * 99)[:-9])
    assert "damaged" in fit(capsys, "t.csv.gz", formula)


def cells(path, width):
    return [
        [(c.value, c.data_type) for c in row[:width]] for row in openpyxl.load_workbook(path).active
    ]


def test_a_workbook_comes_back_as_it_was(capsys):
    own = {"wet": TABLE.y > 0, "zip": "01234", "note": " two  words ", "at": datetime.time(9, 30)}
    TABLE.assign(**own, count=range(30), text="12").to_excel("t.xlsx", index=False)
    fit(capsys, "t.xlsx", "y ~ x + wet + day", "--output", "out.xlsx")
    given, back = cells("t.xlsx", 10), cells("out.xlsx", 10)
    assert back[2:] == given[2:] and back[1][2][0] is None


def test_text_gets_its_plain_types_and_every_digit(capsys):
    table = TABLE[["x", "y"]].assign(
        other=RNG.normal(size=30), wet=True, zip="01234", id=10**18 + 1
    )
    table.to_csv("t.csv", index=False)
    fit(capsys, "t.csv", "y ~ x", "--output", "out.xlsx")
    rows = [[value for value, _ in row] for row in cells("out.xlsx", 6)[2:]]
    assert rows == table.astype({"id": str})[1:].to_numpy().tolist()


@pytest.mark.parametrize("extra", [{f"g{j}": 1 for j in range(16_380)}, {"text": "a" * 40_000}])
def test_what_a_sheet_cannot_hold_is_refused_before_solving(extra, capsys, monkeypatch):
    pd.DataFrame({"x": range(8), "y": TABLE.y[:8], **extra}).to_csv("t.csv", index=False)
    monkeypatch.setattr(ro, "solve", None)
    assert "at most: give --output a .csv" in fit(capsys, "t.csv", "y ~ x", "--output", "o.xlsx")


def test_a_failed_certificate_costs_no_answer(capsys, monkeypatch, tmp_path):
    def full(*_):
        raise OSError(28, "No space left on device", "proof")

    monkeypatch.setattr(certificates, "write", full)
    words = "fit lts stackloss --response stack.loss --certificate proof --output out.csv"
    assert main(words.split()) == 2 and (tmp_path / "out.csv").exists()
    out, err = capsys.readouterr()
    assert "Proven" in out and "proof: No space" in err
