"""Tables as people and spreadsheets save them give the clean values, or an error that says why."""

import datetime
import io
import zipfile

import numpy as np
import openpyxl
import pytest

import robustopt as ro
from robustopt.cli import sources
from robustopt.cli.cells import read_number
from robustopt.cli.sources import Reading
from robustopt.cli.table import read_table

HEADER = ["site", "staff", "Fläche", "net sales"]
SITES = ["Zürich", "Genève", "Bern", "Basel", "Chur", "Sion"]
VALUES = [
    [12, 1250.5, 15200.75],
    [7, -830.25, 9100.5],
    [1500, 2410, 1231050],
    [9, 0.125, 11800.25],
    [4, 455, 5020.1],
    [11, 1.175, 14010],
]
ROWS = [[site, *values] for site, values in zip(SITES, VALUES, strict=True)]


def text(delimiter=",", number=str, header=HEADER, quote=""):
    rows = [[row[0], *map(number, row[1:])] for row in ROWS]
    lines = (delimiter.join(f"{quote}{c}{quote}" for c in row) for row in [header, *rows])
    return "\n".join(lines) + "\n"


def grouped(thousands, decimal):
    return lambda value: f"{value:,}".translate({44: thousands, 46: decimal})


def workbook(*sheets, corner=(0, 0)):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for rows in sheets:
        sheet = book.create_sheet()
        for i, row in enumerate(rows):
            for j, value in enumerate(row):
                sheet.cell(corner[0] + i + 1, corner[1] + j + 1, value)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def rezipped(data, old, new):
    """A workbook with an edit to its XML."""
    with zipfile.ZipFile(io.BytesIO(data)) as source:
        parts = {name: source.read(name) for name in source.namelist()}
    for empty in (b"<v/>", b"<v></v>"):  # as openpyxl writes it if lxml is installed
        parts = {name: part.replace(empty, b"<v />") for name, part in parts.items()}
    assert any(old in part for part in parts.values())
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as target:
        for name, part in parts.items():
            target.writestr(name, part.replace(old, new))
    return stream.getvalue()


def strict(data):
    for part in (b"spreadsheetml/2006/main", b"officeDocument/2006/relationships"):
        own = b"http://purl.oclc.org/ooxml/" + part.replace(b"/2006", b"")
        data = rezipped(data, b"http://schemas.openxmlformats.org/" + part, own)
    return data


@pytest.fixture
def read(tmp_path):
    def read(content, response="net sales", names=None, drop_missing=False, **options):
        path = tmp_path / "table"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        reading = Reading(wanted=(response,) if response else (), **options)
        table = read_table(
            str(path), reading, response=response, names=names, drop_missing=drop_missing
        )
        return table.matrix(list(table.values)).values.tolist(), " | ".join(reading.notes)

    return read


CLEAN = text()
LINES = CLEAN.splitlines(keepends=True)
FORMULA = workbook([HEADER, ["Zürich", "=3*4", *VALUES[0][1:]], *ROWS[1:]])
#: Form: (content, what its note must say).
FORMS = {
    **{
        name: (CLEAN.encode(name), "")
        for name in ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
    },
    "cp1252": (CLEAN.encode("cp1252"), "cp1252"),
    "cp1251": (CLEAN.replace("ä", "a").replace("Zürich", "Цюрих").encode("cp1251", "ignore"), ""),
    "stray byte": (CLEAN.encode().replace("è".encode(), b"\xe8"), "stray"),
    "padded with NUL": (CLEAN.replace("Bern", "Bern\0\0"), ""),
    "windows lines": (CLEAN.replace("\n", "\r\n") + "\x1a", ""),
    "mac lines": (CLEAN.replace("\n", "\r"), ""),
    "semicolons": (text(";"), ""),
    "unicode text": (text("\t").encode("utf-16"), ""),
    "bars": (text("|"), ""),
    "aligned": (text("   ", header=["site", "staff", "Fläche", "net_sales"]), ""),
    "spaces around": (text(" , ", quote='"'), ""),
    "declared": ("sep=~\n" + text("~"), ""),
    "decimal comma": (text(";", grouped("", ",")), ""),
    "decimal comma, quoted": (text(",", grouped("", ","), quote='"'), ""),
    "thousands commas": (text(",", grouped(",", "."), quote='"'), "read as 1500"),
    "thousands points": (text(";", grouped(".", ",")), "read as 1500"),
    "thousands spaces": (text(";", grouped("\u202f", ",")), ""),
    "thousands apostrophes": (text(";", grouped("’", ".")), ""),
    "currency": (text("\t", lambda v: f"(${-v})" if v < 0 else f"${v}"), ""),
    "exponents": (text(",", "{:.8E}".format), ""),
    "header case": (text(header=[" SITE", "Staff ", "FLÄCHE", "Net\u00a0 Sales"]), ""),
    "title": ("Sales, 2024\n\n" + CLEAN, "line 1, above"),
    "padded titles": ("Sales,,,\nYear,2024,,\n,,,\n" + CLEAN, "lines 1, 2, above"),
    "title like the response": ("net sales\n" + CLEAN, "line 1, above"),
    "units": (LINES[0] + ",people,m²,CHF\n" + "".join(LINES[1:]), "line 2"),
    "dashes for units": (LINES[0] + ",-,-,-\n" + "".join(LINES[1:]), "line 2"),
    "empty rows": ("".join([*LINES[:3], "\n,,,\n", *LINES[3:], ",,,\n"]), "empty lines 4, 5"),
    "empty columns": ("".join(f",{line[:-1]},\n" for line in LINES), ""),
    "header again": ("".join([*LINES[:3], LINES[0], *LINES[3:]]), "repeated"),
    "total and source": (CLEAN + "Total,1543,3286.55,1286181.6\n\nSource: ours\n", "summary"),
    "pandas index": ("".join(f"{i - 1 if i else ''},{x}" for i, x in enumerate(LINES)), "heading"),
    "R row names": (LINES[0] + "".join(f'"{i}",{x}' for i, x in enumerate(LINES) if i), "heading"),
    "xlsx": (workbook([HEADER, *ROWS]), ""),
    "xlsx off the corner": (workbook([["Sales"], [], HEADER, *ROWS], corner=(3, 2)), "line 4"),
    "xlsx of text": (workbook([HEADER, *([str(c) for c in row] for row in ROWS)]), ""),
    "xlsx after notes": (workbook([["Read me"]], [HEADER, *ROWS], []), "read the sheet"),
    "xlsx of wrong size": (rezipped(workbook([HEADER, *ROWS]), b'"A1:D7"', b'"A1:B2"'), ""),
    "xlsx formula": (rezipped(FORMULA, b"</f><v />", b"</f><v>12</v>"), ""),
    "long cell": (CLEAN.replace("Zürich", "z" * 300_000), ""),
    "long quoted cell": (text(";").replace("Zürich", '"' + "1, 2 " * 60_000 + '"'), ""),
    "long heading": (CLEAN.replace("site", "s" * 140_000), ""),
    "xlsx heading of two lines": (workbook([[*HEADER[:3], "net_x000D_\nsales"], *ROWS]), ""),
    "xlsx strict": (strict(workbook([HEADER, *ROWS])), ""),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_values(read, form):
    content, note = FORMS[form]
    values, notes = read(content)
    assert values == VALUES
    assert note in notes and "left out the column" in notes


FAULTS = {
    "typo": (CLEAN.replace("455", "4S5"), "'Fläche' has '4S5' on line 6.*--columns"),
    "typo in the first row": (CLEAN.replace("12,", "l2,"), "'l2' on line 2"),
    "censored": (CLEAN.replace("455", "<500"), "'<500' on line 6"),
    "infinite": (CLEAN.replace("455", "1e999"), "not a finite number"),
    "missing": (CLEAN.replace("455", "#N/A"), r"line 6 \(row 4\).*--drop-missing"),
    "bare comma": (CLEAN.replace("1250.5", "1,250.5"), "line 2 .* has 5 cells"),
    "bare decimal commas": (text(",", grouped("", ",")), "line 2 .* cells"),
    "short row": (CLEAN.replace("Chur,4,", "Chur,"), "no value on line 6"),
    "open quote": (CLEAN.replace("Bern", '"Bern'), "line 4 has a quote"),
    "both marks": (text(";").replace("455", "45,5"), "'45,5' on line 6.*one way"),
    "one percentage": (CLEAN.replace("455", "45%"), "one unit"),
    "two currencies": (CLEAN.replace("455", "$4").replace("2410", "€2"), "one unit"),
    "same name": (CLEAN.replace("Fläche", "staff"), "'staff' comes twice"),
    "no such column": (CLEAN.replace("net sales", "net sale"), "did you mean 'net sale'"),
    "empty": ("", "empty"),
    "header only": (LINES[0], "no numbers"),
    "binary": (bytes(range(256)) * 4, "not text"),
    "json": ('[{"a": 1}]', "JSON"),
    "xls": (b"\xd0\xcf\x11\xe0" + bytes(99), "old .xls"),
    "xlsx cut short": (workbook([HEADER, *ROWS])[:900], "damaged"),
    "xlsx never calculated": (FORMULA, "formula with no saved value"),
    "xlsx saved as zeros": (rezipped(FORMULA, b"</f><v />", b"</f><v>0</v>"), "no saved value"),
    "text response": (text(header=["net sales", *"abc"]), "column of text or dates"),
    "xlsx with a date": (
        workbook([HEADER, *ROWS, ["Thun", 1, datetime.date(2024, 5, 1), 2]]),
        "'2024-05-01' on line 8",
    ),
    "xlsx with two tables": (workbook([HEADER, *ROWS], [HEADER, *ROWS]), "--sheet"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_each_fault_is_named(read, fault):
    with pytest.raises(ro.DataError, match=FAULTS[fault][1]):
        read(FAULTS[fault][0])


@pytest.mark.parametrize(
    ("content", "mark"),
    [
        ("x;y\n1.234;5\n2.500;6\n", ","),
        ("x\ty\n1.234\t5\n987\t6\n", ","),
        ('x,y\n"1,234",5\n"2,500",6\n', "."),
        ("x;y\n1,234;5\n2,500;6\n", "."),
    ],
)
def test_a_true_ambiguity_needs_the_option(read, content, mark):
    with pytest.raises(ro.DataError, match="may mean.*--decimal"):
        read(content, "y")
    assert read(content, "y", decimal=mark)[0][0] == [1234, 5]
    assert read(content, "y", decimal=".,".replace(mark, ""))[0][0] == [1.234, 5]


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("x\n1,5\n2,25\n3\n", [[1.5], [2.25], [3]]),
        ("x\n1,5\n2,5\n3,5\n", [[1.5], [2.5], [3.5]]),
        ("weight\n1 500\n2 250\n", [[1500], [2250]]),
        ("a,b\n1,5\n2,25\n", [[1, 5], [2, 25]]),
        ("a b\n1 500\n2 250\n", [[1, 500], [2, 250]]),
        ("Title\na,b\n1,5\n2,25\n", [[1, 5], [2, 25]]),
        ("1,5\n2,25\n", [[1, 5], [2, 25]]),
        ("a;b\n1,5;2,5\n3,5;4,5\n", [[1.5, 2.5], [3.5, 4.5]]),
        ("a,b\n1.234,5\n2.500,6\n", [[1.234, 5], [2.5, 6]]),
        ("a,b\nTRUE,50%\nfalse,2.5%\n", [[1, 0.5], [0, 0.025]]),
        ("name,2019,2020\nA,1,2\nB,3,4\n", [[1, 2], [3, 4]]),
        (",0,1\n0,1.5,2.5\n1,3.5,4.5\n", [[1.5, 2.5], [3.5, 4.5]]),
    ],
)
def test_small_tables_without_named_columns(read, content, values):
    assert read(content, None)[0] == values


def test_options_settle_header_sheet_and_encoding(read):
    assert read("2019,2020\n1,2\n3,4\n", "2020")[0] == [[1, 2], [3, 4]]
    assert "--header 1" in read("10,20\n1,2\n3,4\n", None)[1]
    assert read("10,20\n1,2\n3,4\n", None, header=1)[0] == [[1, 2], [3, 4]]
    assert "--delimiter none" in read("net weight\n1 500\n2 250\n", None)[1]
    assert read("net weight\n1 500\n2 250\n", None, delimiter="")[0] == [[1500], [2250]]
    assert read("1,2\n3,4\n", "V1", header=0)[0] == [[2, 1], [4, 3]]
    assert read(workbook([HEADER, *ROWS[:4]], [HEADER, *ROWS]), sheet="sheet1")[0] == VALUES
    assert read("x,łódź\n1,2\n3,4\n".encode("cp1250"), "łódź")[0] == [[1, 2], [3, 4]]
    with pytest.raises(ro.DataError, match="--encoding klingon"):
        read(CLEAN, encoding="klingon")


def test_a_zero_that_a_spreadsheet_has_calculated_is_read(read):
    zero = rezipped(FORMULA, b"</f><v />", b"</f><v>0</v>")
    assert read(rezipped(zero, b'fullCalcOnLoad="1"', b""))[0][0][0] == 0


def test_dropped_rows_are_counted_and_unused_columns_cost_none(read):
    content = CLEAN.replace("455", "NA").replace("Bern,1500", "Bern,")
    values, notes = read(content, drop_missing=True)
    assert values == [VALUES[i] for i in (0, 1, 3, 5)] and "dropped 2 of 6 rows" in notes
    assert len(read(content, names=["staff"], drop_missing=True)[0]) == 5


def test_suspect_data_is_used_with_a_note(read):
    rows = "".join(f"{i},{45300 + i * i},{i % 3}\n" for i in range(1, 7))
    notes = read("id,date,y\n" + rows, "y")[1]
    assert "'id' counts the rows" in notes and "'date' seems to hold dates" in notes
    assert "line 6 is the sum" in read("x,y\n1,5\n3,1\n2,2\n4,1\n10,9\n", "y")[1]


@pytest.mark.parametrize(
    "cell", ["1_000", "10²", "1.2.3", "1,23,4", "12 34", "--1", "1-2", "0x10", "e5", "1/2", "inf"]
)
def test_what_only_looks_like_a_number(cell):
    assert read_number(cell) is None


@pytest.mark.slow
def test_damage_to_a_file_gives_an_error_or_a_table_but_never_a_crash(read):
    rng, outcomes = np.random.default_rng(0), set()
    contents = [c.encode() if isinstance(c, str) else c for c, _ in FORMS.values()]
    for trial in range(600):
        data = bytearray(contents[trial % len(contents)])
        for at in rng.integers(len(data), size=rng.integers(1, 6)):
            data[at : at + rng.integers(4)] = rng.choice(list(b'\n\r",;\t .-x1\xe4'), 1).tolist()
        data = data[: rng.integers(len(data))] if trial % 5 == 0 else data
        try:
            outcomes.add(np.isfinite(read(bytes(data), [None, "net sales"][trial % 2])[0]).all())
        except ro.DataError:
            outcomes.add("refused")
    assert outcomes == {True, "refused"}


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    path = tmp_path / "huge.csv"
    with path.open("wb") as file:
        file.truncate(sources.MOST_BYTES + 1)
    with pytest.raises(ro.DataError, match="limit of 250 MB"):
        read_table(str(path), Reading())


def test_too_many_cells_are_refused(read, monkeypatch):
    with pytest.raises(ro.DataError, match="12,000,000 cells"):
        read("a,b,c\n" + "1,2,3\n" * 4_000_000, "c")
    with pytest.raises(ro.DataError, match="12,000,000 cells"):  # once short rows are filled in
        read("a,b,c" + "," * 16_000 + "\n" + "1,2,3\n" * 1000, "c")
    monkeypatch.setattr(sources, "MOST_CELLS", 20)
    with pytest.raises(ro.DataError, match="20 cells"):
        read(workbook([HEADER, *ROWS]))


def test_a_workbook_is_measured_unpacked(read, monkeypatch):
    data = rezipped(workbook([HEADER, *ROWS]), b"<sheetData>", b"<sheetData>" + b" " * 3 * 10**6)
    monkeypatch.setattr(sources, "MOST_BYTES", 2 * 10**6)
    with pytest.raises(ro.DataError, match="unpacks to over the limit"):
        read(data)
