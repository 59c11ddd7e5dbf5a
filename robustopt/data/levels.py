"""Warnings about a factor's levels, which may hide an outlier."""

import re
import unicodedata
from collections import defaultdict

import numpy as np

from robustopt import errors
from robustopt.data.coding import Factor, listed
from robustopt.errors import DegenerateWarning

#: Spacing, invisible marks, and full stops that are not within a number.
_IGNORED = re.compile(r"[\s\u200b-\u200f\u2060\ufeff]|(?<!\d)\.(?!\d)|\.$|(?<=\D)\.")
#: The most sets of similar levels that a warning names.
_SHOWN = 5


def _folded(level: str) -> str:
    return _IGNORED.sub("", unicodedata.normalize("NFKC", level).casefold())


def _rows(count: int) -> str:
    return f"{count:,} row{'s' * (count != 1)}"


def warn_of_levels(factor: Factor) -> None:
    counts = np.bincount(factor.codes[factor.codes >= 0], minlength=len(factor.levels)).tolist()
    alike = defaultdict(list)
    for level, count in zip(factor.levels, counts, strict=True):
        if isinstance(level, str) and count:
            alike[_folded(level)].append((level, count))
    sets = []
    for own in (own for own in alike.values() if len(own) > 1):
        # Two Unicode forms of one word look the same, unless they are spelt out.
        forms = {unicodedata.normalize("NFC", level) for level, _ in own}
        show = repr if len(forms) == len(own) else ascii
        sets.append(" and ".join(f"{show(level)} ({_rows(count)})" for level, count in own))
    if sets:
        more = f"; and {len(sets) - _SHOWN} more" * (len(sets) > _SHOWN)
        errors.warn(
            f"{factor.name} has levels that differ only in case, spacing, a full stop or Unicode "
            f"form: {'; '.join(sets[:_SHOWN])}{more}. Each gets its own effect: if they are one "
            "level, spell them alike",
            DegenerateWarning,
        )
    if lone := tuple(level for level, k in zip(factor.levels, counts, strict=True) if k == 1):
        which = "the level" if len(lone) == 1 else f"each of the {len(lone):,} levels"
        errors.warn(
            f"{which} {listed(lone)} of {factor.name} has a single row. Such a row fits itself, "
            "and can never be flagged: check its spelling, or merge rare levels",
            DegenerateWarning,
        )
