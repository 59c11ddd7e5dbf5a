"""From an incumbent to the highest bound that a finished tree proves."""

import contextlib
import hashlib
import math
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import BinaryIO

from robustopt._parts import load
from robustopt.certificates.attempt import Attempt
from robustopt.certificates.claim import claim_of, is_exact
from robustopt.certificates.statement import Statement, line, truncated
from robustopt.certificates.translation import Stopped, Translation
from robustopt.checker.reader import number
from robustopt.criteria.fit import Fit
from robustopt.criteria.steps import concentrate
from robustopt.kernels.certificates.tree import DONE, PAUSED, STUCK, TOO_DEEP
from robustopt.solvers.run import Run

#: A tree proves nothing until it is finished. So trees for these shares of the objective get a part
#: of the time, in case the last one is stopped.
_RUNGS = (1e-3, 0.03, 0.12, 0.25, 0.4, 0.55, 0.7, 0.8, 0.9, 0.97)
_RUNG_TIME = {"limited": 0.5, "unlimited": 0.12}
_GRACE = 0.5
#: The checker's microseconds by which one tree may run ahead of the other, at the least.
_LEAD = 2e4
#: Boxes take longer to write than to check, and rows far less.
_BOX_EFFORT = 4
#: For each tree that is tried, whether it has boxes.
_TREES = (True, False)


class _Race:
    """Both trees for one share of the objective. The one that is quicker to check wins."""

    def __init__(self, share: float) -> None:
        self.share, self.seconds = share, 0.0
        self.attempts: list[Attempt] | None = None

    def close(self, but: Attempt | None = None) -> None:
        for attempt in self.attempts or ():
            if attempt is not but:
                attempt.body.close()
        self.attempts = None


class Prover(contextlib.AbstractContextManager["Prover"]):
    def __init__(self, statement: Statement, fit: Fit, run: Run, folder: Path) -> None:
        self.statement, self.claim = statement, claim_of(statement, fit)
        self._run, self._folder = run, folder
        #: The gap is on this root of the objective.
        self._degree = statement.problem.p if statement.problem.scatter else 1
        self._ceiling = self._share_of(1 - 0.9 * run.gap)
        self._last, self._rung = _Race(1.0), _Race(_RUNGS[0])
        self._translation: Translation | None = None
        #: The best finished tree, and its bound.
        self.tree: Attempt | None = None
        self.bound = Fraction(0)
        #: Why the search ended short of the gap, if not by the clock.
        self.obstacle: str | None = None

    def __exit__(self, *_: object) -> None:
        self._last.close()
        self._rung.close()
        if self.tree is not None:
            self.tree.body.close()

    def _share_of(self, share: float) -> Fraction:
        if is_exact(self.claim.fit):
            return Fraction(0)
        return number(truncated(self.claim.objective * Fraction(share) ** self._degree, 12))

    def in_model_terms(self, value: Fraction) -> float:
        if not self.statement.problem.scatter:
            return float(value)
        return math.log(value.numerator) - math.log(value.denominator) if value else -math.inf

    def search(self) -> None:
        run, last, rung = self._run, self._last, self._rung
        part = _RUNG_TIME["unlimited" if run.time_limit is None else "limited"]
        while self.bound < self._ceiling and not run.stopped():
            begun, hopeless = run.elapsed(), last.attempts == []
            climbing = rung.share < 1 and rung.attempts != []
            if hopeless and not climbing:
                self.obstacle = "a whole proof would pass the checker's limits of size or depth"
                return
            slow = last.seconds > min(_GRACE, 0.2 * run.remaining())
            due = slow and rung.seconds < part * (last.seconds + rung.seconds)
            race = rung if climbing and (hopeless or due) else last
            if self._step(race) and race is rung:
                rung.share = next((share for share in _RUNGS if share > rung.share), 1.0)
            race.seconds += run.elapsed() - begun
            records = min((attempt.records for attempt in last.attempts or ()), default=None)
            run.report(self.claim.fit.objective, self.in_model_terms(self.bound), records)

    def _step(self, race: _Race) -> bool:
        """Advance the tree that is behind. Returns whether it has finished."""
        if self._translation is None:
            try:
                self._translation = Translation(self.statement, self.claim)
            except Stopped:
                return False
        if race.attempts is None:
            certified = self.statement.certified
            possible = {True: self._translation.has_boxes, False: certified.by_rows}
            kinds = [boxes for boxes in _TREES if possible[boxes]]
            kind = load("certificates", certified.attempt)
            race.attempts = [kind(self._translation, boxes, self._folder) for boxes in kinds]
            return False
        attempt = min(race.attempts, key=lambda a: a.cost * (_BOX_EFFORT if a.boxes else 1))
        bound = min(self._ceiling, self._share_of(race.share))
        status = attempt.advance(bound, 1.05 * attempt.cost + _LEAD)
        if status == DONE:
            race.close(but=attempt)
            worse: Attempt | None = attempt
            if bound > self.bound:
                worse, self.tree, self.bound = self.tree, attempt, bound
            if worse is not None:
                worse.body.close()
        elif status == TOO_DEEP:
            race.attempts.remove(attempt)
            attempt.body.close()
        elif status != PAUSED and not self._improved(attempt):
            self._lower(attempt, bound, status)
        return status == DONE

    def _improved(self, attempt: Attempt) -> bool:
        criterion, old = self.statement.criterion, self.claim
        fit = attempt.met(criterion)
        if not criterion.gap(old.fit.objective, fit.objective) > 1e-3 * self._run.gap:
            return False
        new = claim_of(self.statement, concentrate(criterion, fit, self._run.stopped))
        if new.objective >= old.objective and not is_exact(new.fit):
            return False
        self.claim = new
        self._ceiling = min(self._ceiling, self._share_of(1 - 0.9 * self._run.gap))
        self.bound = min(self.bound, self._ceiling)
        if new.objective * attempt.recentre**self._degree < attempt.translation.objective:
            self._translation = None
            self._last.close()
            self._rung.close()
        return True

    def _lower(self, attempt: Attempt, bound: Fraction, status: int) -> None:
        """Meet a subset that seems to be under the bound, though its refit is not."""
        if status == STUCK:
            most = attempt.resolve(bound)
        else:
            most = bound * Fraction(attempt.share * (1 - self._run.gap)) ** self._degree
        if most < bound:
            self._ceiling = number(truncated(most, 12))
            self.bound = min(self.bound, self._ceiling)
            self.obstacle = (
                "rounding keeps the gap open: in exact arithmetic some subset does better than its "
                "refit shows, or is too ill-conditioned to bound"
            )

    def _pieces(self) -> Iterator[bytes]:
        yield self.statement.text
        yield self.claim.text
        yield line("bound", [truncated(self.bound, 12)]).encode()
        if self.tree is None or not self.bound:
            yield b"axes 0\n"
            return
        yield self.tree.translation.axes_text(self.tree.boxes).removesuffix("\n").encode()
        self.tree.body.seek(0)
        while piece := self.tree.body.read(2**20):
            yield piece
        yield b"\n"

    def write(self, file: BinaryIO) -> None:
        digest = hashlib.sha256()
        for piece in self._pieces():
            digest.update(piece)
            file.write(piece)
        file.write(line("end", [digest.hexdigest()]).encode())
