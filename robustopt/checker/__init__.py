"""Checks a robustopt certificate in exact arithmetic, with the standard library alone.

Copy this folder anywhere, and run `python -S -m checker FILE`. In reading order:

    reader.py    lines, numbers and limits
    algebra.py   orthogonalisation in whole numbers
    problem.py   the model and its data
    claim.py     the objective of the claimed subset
    tree.py      that the leaves cover every subset and estimate
    subsets.py   the rules that close a node by its rows
    boxes.py     the rules for a box of estimates
    verdict.py   the whole check, and the theorem in words
    tables.py    whether the data are the reader's own
"""

from .verdict import Verdict, check

__all__ = ["Verdict", "check"]
