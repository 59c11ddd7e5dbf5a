"""What the command line asks of a certificate, and says about it."""

from argparse import Namespace
from typing import Any

import robustopt as ro
from robustopt._watch import OVERRUN
from robustopt.certificates.statement import check, least_seconds, state


def check_model(model: ro.Model, time_limit: float | None) -> None:
    """Refuse, before any search, a model that cannot be certified."""
    check(model, time_limit)
    state(model)


def write(solution: ro.Solution, options: Namespace) -> ro.Solution:
    """The proof gets a time limit of its own, or none of it after Ctrl-C."""
    least = max(least_seconds(solution.model) - OVERRUN / 2, 0.0)
    limit = least if solution.status == "interrupted" else options.time_limit
    path = options.certificate
    return ro.certify(solution, path, limit, gap=options.gap, progress=options.progress)


def fields(proof: ro.Solution, options: Namespace) -> dict[str, Any]:
    own = {name: getattr(proof, name) for name in ("status", "objective", "bound", "gap")}
    return {"file": options.certificate, **own, "bytes": proof.info["bytes"]}


def sentence(proof: ro.Solution, options: Namespace) -> str:
    reason = "" if proof.status == "optimal" else f" ({proof.info.get('message', proof.status)})"
    return (
        f"{options.certificate} proves the bound {proof.bound:.8g}, a gap of {proof.gap:.2g}"
        f"{reason}. `robustopt verify` checks it."
    )
