"""Proven optima of the classic tables. The LTS subsets are Table 1 of the FAST-LTS paper."""

from typing import Any, NamedTuple

import robustopt as ro
from experiments.instances import REGRESSIONS, classic


class Optimum(NamedTuple):
    data: str
    estimator: str
    h: int
    objective: float
    subset: str = ""

    @property
    def rows(self) -> list[int]:
        return [int(row) for row in self.subset.split()]

    def model(self) -> Any:
        """Regressions use the whole table. The others leave out its response, if it has one."""
        table = classic(self.data)
        assert table is not None
        X, y = table.iloc[:, :-1], table.iloc[:, -1]
        if self.estimator in REGRESSIONS:
            return getattr(ro, self.estimator)(X, y)
        return getattr(ro, self.estimator)(table if self.data in ("bushfire", "starsCYG") else X)

    def __str__(self) -> str:
        return f"{self.data}-{self.estimator}"


OPTIMA = [
    Optimum("heart", "LTS", 8, 2.92931787, "0 1 3 4 5 6 10 11"),
    Optimum("heart", "LTA", 8, 3.31617859),
    Optimum("heart", "LMS", 8, 0.866001666),
    Optimum("heart", "MCD", 7, 5.37044033, "0 2 3 4 6 8 10"),
    Optimum("heart", "LTAD", 7, 63.8),
    Optimum("phosphor", "LTS", 11, 138.077371, "0 1 2 3 5 6 10 11 13 14 17"),
    Optimum("phosphor", "LTA", 11, 32.8214391),
    Optimum("phosphor", "LMS", 11, 22.5825905),
    Optimum("phosphor", "MCD", 10, 6.66812626, "2 4 7 8 10 11 12 13 14 16"),
    Optimum("phosphor", "LTAD", 10, 118.3),
    Optimum("coleman", "LTS", 13, 0.666220031, "1 4 5 6 7 8 10 12 13 14 15 18 19"),
    Optimum("coleman", "LTA", 13, 2.31405689),
    Optimum("coleman", "LMS", 13, 0.0856359277),
    Optimum("coleman", "MCD", 13, 0.886594346, "1 2 3 4 6 7 11 12 13 15 16 18 19"),
    Optimum("wood", "LTS", 13, 0.000116791242, "1 2 8 9 10 11 12 13 14 15 16 17 19"),
    Optimum("wood", "LTA", 13, 0.0250220418),
    Optimum("wood", "LMS", 13, 1.65683842e-05),
    Optimum("wood", "MCD", 13, -36.6703079, "0 1 2 4 8 9 11 12 13 14 16 17 19"),
    Optimum("salinity", "LTS", 16, 0.698010402, "1 2 3 5 6 11 13 14 16 17 18 19 20 21 25 26"),
    Optimum("salinity", "LTA", 16, 2.59120367),
    Optimum("salinity", "LMS", 16, 0.0989820083),
    Optimum("salinity", "MCD", 16, 1.13274809, "0 1 5 6 7 11 12 13 17 19 20 21 24 25 26 27"),
    Optimum("salinity", "LTAD", 15, 52.622),
    Optimum("aircraft", "LTS", 14, 36.0335732, "0 4 5 6 7 8 9 10 12 13 14 16 19 22"),
    Optimum("aircraft", "LTA", 14, 15.1674807),
    Optimum("aircraft", "LMS", 14, 4.64775064),
    Optimum("aircraft", "MCD", 14, 29.9803644, "0 1 2 3 4 5 6 7 8 9 10 11 12 17"),
    Optimum("aircraft", "LTAD", 12, 59477.9),
    Optimum("delivery", "LTS", 14, 4.71941792, "1 4 5 6 7 9 11 12 13 14 16 20 21 24"),
    Optimum("delivery", "LTA", 14, 5.78831902),
    Optimum("delivery", "LMS", 14, 0.784710912),
    Optimum("delivery", "MCD", 14, 10.6571357, "1 2 3 4 5 6 7 11 12 16 17 18 20 24"),
    Optimum("delivery", "LTAD", 13, 809),
    Optimum("starsCYG", "LTA", 25, 3.82636364),
    Optimum("starsCYG", "LMS", 25, 0.068674827),
    Optimum("hbk", "LTAD", 38, 80.7),
    Optimum("starsCYG", "LTS", 25, 0.83689285),
    Optimum("hbk", "LTS", 40, 2.9473024),
    Optimum("bushfire", "MCD", 22, 17.9032095),
    Optimum("starsCYG", "MCD", 25, -8.11285919),
]
