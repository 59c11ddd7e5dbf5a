"""Small certificates, and ways to damage them."""

import dataclasses
import hashlib
import warnings
from fractions import Fraction

import convex_oracle
import numpy as np
import oracle
from support import worst_subset

import robustopt as ro
from robustopt.certificates.claim import claim_of
from robustopt.certificates.statement import state

CLAIM = ("subset", "estimate", "objective", "plane")


def falsely_optimal(model, rows):
    """A solution that `certify` takes at its word, so that its own search must refute it."""
    fit = model.fit(rows)
    solution = ro.solve(model, ro.solvers.CStep(starts=1), n_jobs=1)
    wrong = {"objective": fit.objective, "subset": fit.subset, "status": ro.Status.OPTIMAL}
    return dataclasses.replace(solution, **wrong)


def certify_from(model, rows, path, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the solution is not optimal")
        return ro.certify(falsely_optimal(model, rows), path, 60, **options)


def lines_of(path):
    """All but the checksum."""
    return path.read_text().splitlines()[:-1]


def sealed(lines, path):
    """Write lines with a checksum that is right, as a forger would."""
    text = "".join(line + "\n" for line in lines).encode()
    path.write_bytes(text + f"end {hashlib.sha256(text).hexdigest()}\n".encode())
    return path


def with_a_poor_claim(model, lines, rows=None):
    """The same tree under a worse subset, so that nothing but the tree limits the bound."""
    fit = model.fit(worst_subset(model) if rows is None else rows)
    claim = claim_of(state(model), fit).text.decode().splitlines()
    first = next(i for i, line in enumerate(lines) if line.startswith("subset"))
    return lines[:first] + claim + lines[first + len(CLAIM) :]


def value(word):
    digits, _, power = word.partition("p")
    return float(min(Fraction(digits) * Fraction(2) ** int(power or 0), 1e300))


def brute_force(lines):
    """The optimum of the problem that a file states, read without the checker."""
    fields = {line.split(" ")[0]: line.split(" ")[1:] for line in lines}
    (model,), (n, width, h) = fields["model"], map(int, fields["size"])
    rows = [line.split()[1:] for line in lines if line.startswith("row ")][:n]
    table = np.array([list(map(value, row)) for row in rows])
    usual = np.abs(table).max(axis=1) < 1e6  # some oracles fail on the rest, which they would trim
    if model not in ("regression", "lms"):
        return oracle.optimum(model.upper(), table[usual], None, h)
    X, y, intercept = table[:, : width - 1], table[:, width - 1], fields["intercept"] == ["yes"]
    if model == "lms":
        return oracle.optimum("LMS", X, y, h, intercept)
    bounds = [
        np.array([end if word == "none" else value(word) for word in fields[side]])
        for side, end in (("lower", -np.inf), ("upper", np.inf))
    ]
    weights = table[:, width] if fields["weights"] == ["yes"] else np.ones(n)
    ridge, lasso = map(value, fields["penalty"])
    case = convex_oracle.Case(
        X, y, h, ridge, lasso, bounds, weights, list(map(int, fields["keep"])), intercept
    )
    name, *parameters = fields["loss"]
    if not (parameters or ridge or lasso or case.keep or np.isfinite(bounds).any()):
        root = weights ** (0.5 if name == "squared" else 1)
        design = np.column_stack([np.ones((n, int(intercept))), X]) * root[:, None]
        return (oracle.lts if name == "squared" else oracle.lta)(design, y * root, h)
    keep = (np.cumsum(usual) - 1)[case.keep]
    case = case._replace(X=X[usual], y=y[usual], weights=weights[usual], keep=keep)
    return convex_oracle.brute_force(name.title(), case, *map(value, parameters))
