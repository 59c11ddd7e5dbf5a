"""Zioutas et al.: Tables 1 to 12, and the speed of `subgradient` and `highs`."""

from experiments.harness import Study
from experiments.ltad import tables, timings


def run(study: Study) -> None:
    tables.run(study)
    timings.run(study)
