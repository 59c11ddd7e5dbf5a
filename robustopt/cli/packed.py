"""The cells of a large file's column, as one Arrow array. pyarrow is imported at first use."""

import re
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, BinaryIO

import numpy as np

from robustopt.cli.cells import is_missing, is_truth
from robustopt.kernels.jit import Floats, Mask

#: The rows that become Python's strings, or lines of a file, at a time.
_BATCH = 25_000
_WRITERS = 2
#: No column of numbers has more spellings of a gap.
_SPELLINGS = 100


def _arrow() -> tuple[Any, Any]:
    import pyarrow
    import pyarrow.compute

    return pyarrow, pyarrow.compute


class Packed(Sequence[str]):
    def __init__(self, array: Any) -> None:
        self.array = array

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, place: Any) -> Any:
        found = self.array[place]
        return found.to_pylist() if isinstance(place, slice) else found.as_py()

    def __iter__(self) -> Iterator[str]:
        yield from self[:100]  # most searches end at once
        for start in range(100, len(self), _BATCH):
            yield from self[start : start + _BATCH]

    def index(self, cell: Any, *_: Any) -> int:  # type: ignore[override]
        return int(self.array.index(cell).as_py())

    def is_ascii(self) -> bool:
        pc = _arrow()[1]
        return bool(pc.all(pc.string_is_ascii(self.array)).as_py())

    def lacks_numbers(self) -> bool:
        """Whether it plainly has none: every cell is a word of ASCII that no number is spelt as."""
        pc = _arrow()[1]
        if pc.any(pc.match_substring_regex(self.array, r"[^ -~]|\d")).as_py():
            return False
        return not any(map(is_truth, pc.unique(self.array).to_pylist()))

    def numbers(self, decimal: re.Pattern[str]) -> tuple[Floats, str | None] | None:
        """The values and their decimal mark, if all cells are bare numbers or gaps.

        `decimal` finds a dot that cannot be a thousands mark.
        """
        (pa, pc), cells = _arrow(), self.array
        mark = next((m for m in ".," if pc.any(pc.match_substring(cells, m)).as_py()), None)
        if (values := _floats(cells, mark)) is None or not np.isfinite(values).all():
            words = pc.invert(pc.match_substring_regex(cells, r"\d"))
            gaps = pc.unique(pc.filter(cells, words))
            if not 0 < len(gaps) <= _SPELLINGS or not all(map(is_missing, gaps.to_pylist())):
                return None
            cells = pc.if_else(words, pa.scalar(None, pa.string()), cells)
            mark = next((m for m in ".," if pc.any(pc.match_substring(cells, m)).as_py()), None)
            values = _floats(cells, mark)
            if values is None or np.isinf(values).any() or np.isnan(values).all():
                return None
        for start in range(0, len(cells) * bool(mark), 1000):
            text = "\n".join(filter(None, cells[start : start + 1000].to_pylist()))
            if decimal.search(text.replace(",", ".")):
                return values, mark
        return None if mark else (values, None)

    def without(self, gaps: Mask) -> "Packed":
        return Packed(_arrow()[1].if_else(gaps, "", self.array)) if gaps.any() else self

    def mended(self, pattern: str, mend: Callable[[str], str]) -> "Packed":
        """With `mend` applied to the cells that match."""
        pa, pc = _arrow()
        if not pc.any(pc.match_substring_regex(self.array, pattern)).as_py():
            return self
        coded = self.array.combine_chunks().dictionary_encode()
        words = [mend(word) for word in coded.dictionary.to_pylist()]
        return Packed(pa.chunked_array([pa.array(words).take(coded.indices)]))


def _floats(cells: Any, mark: str | None) -> Floats | None:
    """Arrow rounds correctly, as Python does."""
    pa, pc = _arrow()
    try:
        dotted = pc.replace_substring(cells, ",", ".") if mark == "," else cells
        return np.array(pc.cast(dotted, pa.float64()).to_numpy())
    except pa.ArrowInvalid:
        return None


def _texts(values: Any, start: int, delimiter: str) -> Any:
    """A batch of a column as it is written: a `Packed`, or an array with any gaps masked or NaN."""
    pa, pc = _arrow()
    if isinstance(values, Packed):
        texts = values.array[start : start + _BATCH].combine_chunks()
    else:
        part = values[start : start + _BATCH]
        data, gaps = np.ma.getdata(part), np.ma.getmaskarray(part)
        own = pa.array(data, mask=gaps | (data != data))
        if data.dtype.kind in "bfiu":
            texts = pc.if_else(own, "True", "False") if data.dtype == bool else own
            return pc.fill_null(pc.cast(texts, pa.string()), "")
        texts = pc.fill_null(pc.cast(own, pa.string()), "")
    letters = bytes(texts.buffers()[2] or b"")
    if not any(mark in letters for mark in (b'"', delimiter.encode())):
        return texts
    quoted = pc.binary_join_element_wise('"', pc.replace_substring(texts, '"', '""'), '"', "")
    return pc.if_else(pc.match_substring_regex(texts, f'["{delimiter}]'), quoted, texts)


def write_lines(file: BinaryIO, columns: list[Any], delimiter: str) -> None:
    """The columns as lines of text. No cell holds a line break."""
    pc = _arrow()[1]

    def batch(start: int) -> Any:
        *cells, last = (_texts(values, start, delimiter) for values in columns)
        last = pc.binary_join_element_wise(last, "\r\n", "")
        lines = pc.binary_join_element_wise(*cells, last, delimiter)
        return lines.buffers()[2][: pc.sum(pc.binary_length(lines)).as_py()]

    starts = range(0, len(columns[0]), _BATCH)
    with ThreadPoolExecutor(_WRITERS) as pool:
        for first in range(0, len(starts), _WRITERS):  # so that few batches wait in memory
            file.writelines(pool.map(batch, starts[first : first + _WRITERS]))
