"""pyarrow's route through a large file gives what our own reader and writer give."""

import csv

import numpy as np
import pytest

from robustopt.cli import large, main, sources
from robustopt.cli.packed import Packed
from robustopt.cli.sources import Reading
from robustopt.cli.table import read_table
from robustopt.errors import DataError

N, MIDDLE = 900, 750


def lines_of(delimiter=",", mark="."):
    rng = np.random.default_rng(0)
    numbers = zip(rng.normal(size=N).tolist(), rng.normal(size=N).round(2).tolist(), strict=True)
    rows = [
        [f"{i:04}", "abc"[i % 3], *(repr(v).replace(".", mark) for v in pair), str(i % 7)]
        for i, pair in enumerate(numbers)
    ]
    return [delimiter.join(row) for row in [["id", "g", "x", "y", "k"], *rows]]


def changed(place, column, cell):
    lines = lines_of()
    cells = lines[place].split(",")
    cells[column] = cell
    return [*lines[:place], ",".join(cells), *lines[place:][1:]]


def inserted(line, place=MIDDLE):
    lines = lines_of()
    return [*lines[:place], line, *lines[place:]]


CELLS = ["", "NA", "nan", "inf", "1e999", "+1.5", ".5", "5.", "1e5", "0x10", "1_0", "oops", " 2.5 "]
CELLS += ['"2.5"', '"1,234.5"', "$3", "5%", "TRUE", "１２", "1 000.5", "-", "1e", "1d5", "\u00a02"]
QUICK = {
    "plain": lines_of(),
    "semicolons": lines_of(";", ","),
    "tabs": lines_of("\t"),
    "returns": [line + "\r" for line in lines_of()],
    "a mark of order": ["\ufeff" + lines_of()[0], *lines_of()[1:]],
    "titles and totals": ["Sales", "", *lines_of(), "Total,,1,2,3", "", "Source: us"],
    "no header": lines_of()[1:],
    "an index": ["," + lines_of()[0], *(f"{i},{x}" for i, x in enumerate(lines_of()[1:]))],
    "a quoted level": changed(MIDDLE, 1, '"a, ""b"""'),
    "a formula": changed(MIDDLE, 1, "=1+1"),
    "an accent": changed(MIDDLE, 1, "é"),
    "a fault in the last row": changed(N, 2, "oops"),
    **{f"the number {cell!r}": changed(MIDDLE, 2, cell) for cell in CELLS},
    **{f"the count {cell!r}": changed(MIDDLE, 4, cell) for cell in ("1.234", "?", '"1,234"')},
}
SLOW = {
    "an empty line": inserted(""),
    "empty cells": inserted(",,,,"),
    "the header again": inserted(lines_of()[0]),
    "a short row": inserted("1,a,2.5"),
    "a long row": inserted("1,a,2.5,1,1,1"),
    "a long last row": [*lines_of(), "1,a,2.5,1,1,1"],
    "a stray quote": changed(MIDDLE, 1, '"a"b'),
    "a cell of two lines": changed(MIDDLE, 1, '"a\nb"'),
    "a lone return": changed(MIDDLE, 1, "a\rb"),
    "a stray byte": changed(MIDDLE, 1, "\udce9"),
    "row names": [lines_of()[0], *(f"r{i},{x}" for i, x in enumerate(lines_of()[1:]))],
}


def saved(lines, folder):
    (path := folder / "t.csv").write_bytes("\n".join([*lines, ""]).encode(errors="surrogateescape"))
    return str(path)


def outcome(path, **options):
    reading = Reading()
    try:
        table = read_table(path, reading, **options)
    except DataError as error:
        return str(error)
    cells = {column.name: list(column.cells) for column in table.columns}
    values = {column.name: own.tobytes() for column, own in table.values.items()}
    return cells, values, list(table.lines), table.rows.tolist(), reading.notes


@pytest.mark.parametrize("name", [*QUICK, *SLOW])
def test_both_readers_agree(name, tmp_path, monkeypatch):
    path = saved((QUICK | SLOW)[name], tmp_path)
    asked = [{}, {"drop_missing": True}, {"names": ["g", "k", "x"], "factors": True}]
    ours = [outcome(path, **options) for options in asked]
    monkeypatch.setattr(large, "LEAST_BYTES", 0)
    found = large.read(sources.read_bytes(path), Reading())
    assert (found is not None and isinstance(found.columns[0], Packed)) == (name in QUICK)
    assert [outcome(path, **options) for options in asked] == ours


@pytest.mark.parametrize("suffix", ["csv", "tsv"])
@pytest.mark.parametrize(
    "name",
    ["plain", "semicolons", "a quoted level", "a formula", "an accent", "the number 'NA'"],
)
def test_both_writers_agree(name, suffix, tmp_path, monkeypatch):
    def written(least):
        monkeypatch.setattr(large, "LEAST_BYTES", least)
        words = f"--response y --columns x --drop-missing --backend cstep --output {out}"
        assert main(["fit", "lts", saved(QUICK[name], tmp_path), *words.split()]) == 0
        with out.open(encoding="utf-8", newline="") as file:
            return list(csv.reader(file, delimiter="," if suffix == "csv" else "\t"))

    out = tmp_path / f"out.{suffix}"
    for ours, theirs in zip(written(10**9), written(0), strict=True):
        assert ours[0] == theirs[0]
        assert all(a == b or float(a) == float(b) for a, b in zip(ours, theirs, strict=True))


def test_a_long_read_shows_progress(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sources, "_BETWEEN_REPORTS", 500)
    read_table(saved(lines_of(), tmp_path), Reading(progress=True))
    assert "reading line 500 of 901" in capsys.readouterr().err
