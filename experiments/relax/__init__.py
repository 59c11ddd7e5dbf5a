"""Critchley et al.: the examples of Figures 1 to 4, and the LTS study of Tables 1 to 3."""

from experiments.harness import Study
from experiments.relax import examples, simulation


def run(study: Study) -> None:
    examples.run(study)
    simulation.run(study)
