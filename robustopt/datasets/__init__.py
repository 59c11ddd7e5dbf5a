"""Three small published tables. The last column of each is the response."""

from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["CITATIONS", "load", "path"]

#: The source of each table, by name.
CITATIONS = {
    "stackloss": "Brownlee (1965), Statistical Theory and Methodology in Science and Engineering",
    "starsCYG": "Rousseeuw and Leroy (1987), Robust Regression and Outlier Detection",
    "hbk": "Hawkins, Bradu and Kass (1984), Technometrics 26",
}


def path(name: str) -> Path:
    """The CSV file of a bundled table."""
    if name not in CITATIONS:
        raise ValueError(f"there is no bundled table {name!r}: choose from {', '.join(CITATIONS)}")
    return Path(__file__).with_name(f"{name}.csv")


def load(name: str) -> "pd.DataFrame":
    """A bundled table: "stackloss", "starsCYG" or "hbk"."""
    import pandas as pd

    return pd.read_csv(path(name))
