"""Parquet, Stata and SPSS files, whose columns have types of their own."""

import importlib
import io
import tempfile
import warnings
from pathlib import Path
from typing import Any

from robustopt.cli.cells import as_text, from_typed
from robustopt.cli.columns import Column
from robustopt.cli.sources import Reading, check_bytes, check_cells
from robustopt.errors import DataError

#: A column with labels for only some of its values is a factor if it has no more values than this.
_CODES = 10
#: A table, and for some of its columns the label of each value, in the order of the levels.
_Read = tuple[Any, dict[str, dict[Any, Any]]]


def kind_of(data: bytes) -> str | None:
    if data.startswith(b"PAR1") and b"\0" in data[:10_000]:
        return "Parquet"
    if data.startswith((b"$FL2", b"$FL3")):
        return "SPSS"
    older = len(data) > 3 and 104 <= data[0] <= 115 and data[1] in (1, 2) and data[2] == 1
    return "Stata" if older or data.startswith(b"<stata_dta>") else None


def _library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise DataError(
            f"reading this file needs {name.partition('.')[0]}: install it with pip, or install "
            "robustopt with its extra [files]"
        ) from None


def _parquet(data: bytes, reading: Reading) -> _Read:
    file = _library("pyarrow.parquet").ParquetFile(io.BytesIO(data))
    about = file.metadata
    check_cells(about.num_rows * about.num_columns)
    groups = map(about.row_group, range(about.num_row_groups))
    check_bytes(sum(group.total_byte_size for group in groups), "the file unpacks to")
    frame = file.read().to_pandas(integer_object_nulls=True)
    frame = frame.reset_index([name for name in frame.index.names if name is not None])
    factors = (name for name in frame if hasattr(frame[name], "cat"))
    return frame, {name: {v: v for v in frame[name].cat.categories} for name in factors}


def _stata(data: bytes, reading: Reading) -> _Read:
    import pandas as pd

    coded = pd.read_stata(io.BytesIO(data), convert_categoricals=False)
    check_cells(coded.size)
    # pandas names a column's set of labels only in private, and cannot apply one with repeats.
    with pd.read_stata(io.BytesIO(data), iterator=True) as reader:
        sets = reader.value_labels()
        keys = dict(zip(coded.columns, reader._lbllist, strict=True))  # noqa: SLF001
    sets = {key: {int(code): own[code] for code in sorted(own)} for key, own in sets.items()}
    return coded, {name: sets[key] for name, key in keys.items() if key in sets}


def _spss(data: bytes, reading: Reading) -> _Read:
    pyreadstat = _library("pyreadstat")
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "table.sav").write_bytes(data)
        about = pyreadstat.read_sav(str(path), metadataonly=True, encoding=reading.encoding)[1]
        check_cells((about.number_rows or 0) * about.number_columns)
        frame, about = pyreadstat.read_sav(str(path), encoding=reading.encoding)
    return frame, {
        name: dict(sorted(own.items())) for name, own in about.variable_value_labels.items()
    }


def _labels(name: str, cells: list[Any], given: dict[Any, Any], reading: Reading) -> Any:
    """Each cell's level, or None for a measurement that has labels for a few special values."""
    present = set(cells) - {""}
    labels = {from_typed(code): as_text(from_typed(label)) for code, label in given.items()}
    labels = {code: label for code, label in labels.items() if code in present}
    if bare := present - set(labels):
        if not labels or len(present) > _CODES:
            for code, label in list(labels.items())[:1]:
                reading.notes.append(
                    f"column {name!r} has labels for only some values, such as {label!r} for "
                    f"{as_text(code)}: if it is used, all count as they are"
                )
            return None
        labels = dict(sorted((labels | {code: as_text(code) for code in bare}).items()))
    texts = list(labels.values())
    repeated = (
        {text for text in texts if texts.count(text) > 1} if len(set(texts)) < len(texts) else ()
    )
    return {k: f"{text} ({as_text(k)})" if text in repeated else text for k, text in labels.items()}


def read_columns(data: bytes, kind: str, reading: Reading) -> list[Column]:
    """The format's own missing codes are gaps. A row's line counts the names as line 1."""
    for option in ("sheet", "header", "delimiter"):
        if getattr(reading, option) is not None:
            raise DataError(f"--{option} was given, but a {kind} file has none")
    try:
        with warnings.catch_warnings(action="ignore"):
            frame, labelled = {"Parquet": _parquet, "Stata": _stata, "SPSS": _spss}[kind](
                data, reading
            )
    except (DataError, MemoryError):
        raise
    except Exception as error:  # each library raises its own kinds
        raise DataError(f"the {kind} file is damaged ({error}): save it again") from None
    if not frame.size:
        raise DataError("the file is empty")
    lines, columns = range(2, len(frame) + 2), []
    for name, series in frame.items():
        pairs = zip(series.tolist(), series.isna().tolist(), strict=True)
        cells = ["" if gap else from_typed(value) for value, gap in pairs]
        labels = _labels(name, cells, labelled[name], reading) if name in labelled else None
        columns.append(
            Column(as_text(str(name)), cells, lines, typed=True, labels=labels, own_gaps=True)
        )
    return columns
