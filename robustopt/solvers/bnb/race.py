"""Shares a solve's time among the trees by their progress, and bounds what none can finish."""

import math
import statistics

from robustopt.criteria.compiled import Compiled
from robustopt.solvers._console import duration
from robustopt.solvers.base import Outcome
from robustopt.solvers.bnb import first_incumbent
from robustopt.solvers.bnb.blocks import Blocks
from robustopt.solvers.bnb.ledger import Ledger
from robustopt.solvers.bnb.outlook import Probe, count_nodes, sampled
from robustopt.solvers.bnb.reach import forecast
from robustopt.solvers.bnb.search import Search

#: Seconds of the first turn, and of the longest. Each is as long as all before it.
_FIRST_TURN, _LONGEST_TURN = 0.4, 30.0
#: A tree with fewer seconds left than this is not worth a rival.
_SOON = 0.8
#: Nodes in a probe: for each second of the turn, and at least and at most.
_PROBE_RATE, _FEWEST, _MOST = 100, 12, 1000
#: A rival that is thought to need this many times as long is not probed again.
_FAR = 1000.0
#: A probe over n rows waits until the search has taken n² times this many seconds.
_ROW_PROBE = 2e-5
#: A proof is given up for a bound if it should take this many times the time left. With no limit,
#: the time left counts as _PATIENCE, and the bound gets _ASIDE seconds.
_HOPELESS, _PATIENCE, _ASIDE = 5.0, 600.0, 10.0
#: A tree whose own bound has reached this share of the incumbent keeps its time.
_USEFUL = 0.4


class Race:
    """`searches` are the trees that may run, by name, the likeliest first.

    An incumbent that was `given` may be poor, and would then make every tree look hopeless.
    """

    def __init__(
        self, criterion: Compiled, ledger: Ledger, searches: dict[str, Search], given: bool
    ) -> None:
        self.criterion, self.ledger, self.run, self.given = criterion, ledger, ledger.run, given
        self.searches = searches
        #: The seconds that each tree is thought to need, as of its last probe.
        self.left: dict[str, float] = {}
        #: The incumbent's magnitude when a tree was last probed as a rival.
        self.probed_at: dict[str, float] = {}
        self.blocks: Blocks | None = None
        self.probes = 0
        #: A tree that no probe can forecast. It takes turns with the others while its bound rises.
        self.companion: Search | None = None

    def solve(self) -> Outcome:
        ledger, run = self.ledger, self.run
        name, began, turn = next(iter(self.searches)), run.elapsed(), _FIRST_TURN
        while True:
            if self._accompany(turn, self.left.get(name)):
                name = "deletion" if ledger.closed or self._companion_leads else name
                break
            self.searches[name].advance(turn)
            if ledger.closed or run.stopped():
                break
            run.compile_from_now()  # else the trees' paces would not compare
            if self.given:
                ledger.offer(first_incumbent(self.criterion, None, run))
                self.given = False
            turn = min(max(run.elapsed() - began, _FIRST_TURN), _LONGEST_TURN)
            if (following := self._choose(name, turn)) is None:
                break
            name = following
            if self.searches[name].spent:
                self._bound_if_hopeless(self.left[name], run.elapsed() - began)
            if ledger.closed:
                break
        outcome = ledger.outcome()
        outcome.info["tree"] = "subset" if name == "refits" else name
        if self.blocks is not None:
            outcome.info["block_rows"] = self.blocks.size
        if run.reason and not ledger.closed and (left := run.left()) is not None:
            outcome.info["seconds_left"] = left
            outcome.info["message"] = f"By a rough estimate, the proof needs {duration(left)} more."
        return outcome

    @property
    def _companion_leads(self) -> bool:
        search = self.companion
        return search is not None and 0 < search.reached >= self.ledger.proven

    def _accompany(self, turn: float, rival: float | None) -> bool:
        """Give the companion its turns. Returns whether the solve is over.

        It leads while the other trees are far from their end, and its own bound is the best.
        """
        search, ledger, run = self.companion, self.ledger, self.run
        if search is None:
            return False
        rival = min(map(self._forecast, self.searches)) if rival is None else rival
        while True:
            before, far = search.reached, rival > _HOPELESS * min(run.remaining(), _PATIENCE)
            whole = self._companion_leads or (far and not search.spent)
            search.advance(turn if whole else turn / 4)
            if ledger.closed or run.stopped():
                return True
            if not search.open_nodes():  # with a gap, which rounding keeps open
                self.companion = None
                return False
            if not (far and self._companion_leads and search.reached > before):
                return False
            turn = min(2 * turn, _LONGEST_TURN)

    def _choose(self, last: str, turn: float) -> str | None:
        """The tree for the next turn, if any is worth one."""
        search = self.searches[last]
        ended = not search.open_nodes()  # with a gap, which rounding keeps open
        if ended:
            del self.searches[last]
        else:
            self.left[last] = self._estimate(last, turn)
        prospect = math.inf if ended else self._prospect(last)
        if prospect > _SOON:
            for name, other in self.searches.items():
                if name != last and not other.spent and self._may_rival(name, prospect, search):
                    # A first probe is small, since it need only show the order of magnitude.
                    effort = turn if name in self.left else _FIRST_TURN
                    self.left[name] = self._estimate(name, effort / 2)
                    self.probed_at[name] = self.ledger.magnitude
        known = [name for name in self.searches if name in self.left]
        if not known:
            return None
        # A change of tree needs a clear gain, since the estimates are rough.
        best = min(known, key=lambda name: self._prospect(name) * (1 if name == last else 2))
        if ended and self.left[best] > max(search.spent, _SOON):
            return None
        self.run.expect(self.left[best])
        return best

    def _may_rival(self, name: str, prospect: float, leader: Search) -> bool:
        """Whether a tree that has not run is worth the cost of a probe."""
        if self.probed_at.get(name) == self.ledger.magnitude and self.left[name] > _FAR * prospect:
            return False
        # A probe may have to compile its tree, and this one's forecast is seldom far off.
        if name == "parameter":
            return self._forecast(name) <= 3 * prospect
        # Ties can belie the forecast of a tree over rows, but its probe takes n steps of n rows.
        cheap = _ROW_PROBE * self.criterion.n**2 <= max(leader.spent, _FIRST_TURN)
        return cheap or self._forecast(name) <= _FAR * prospect

    def _forecast(self, name: str) -> float:
        return forecast(self.criterion).get(name, math.inf) / self.run.n_jobs

    def _prospect(self, name: str) -> float:
        """A tree that has outlasted its estimates is likely to go on doing so."""
        return max(self.left[name], self.searches[name].spent / 2)

    def _estimate(self, name: str, turn: float) -> float:
        """The seconds that a tree has left. Where a probe would cost too much, its forecast."""
        search, run, ledger, total = self.searches[name], self.run, self.ledger, 0.0
        size = min(int(_PROBE_RATE * turn * 300 / (self.criterion.n + 200)), _MOST)
        if size < _FEWEST and self.criterion.n > 1000:
            return self._forecast(name)
        size, aim = max(size, _FEWEST), (search.cutoff(), 1 - ledger.slack)
        # The largest pools stand for any others.
        branches = sorted(search.open_nodes(), key=lambda branch: -len(branch[1].bounds))
        for tree, nodes in branches[:2]:
            self.probes += 1
            rng, width = run.rng(_MOST, self.probes), 1 if tree.inline else run.n_jobs
            probes = [
                Probe(*sampled(nodes, size, rng), size, *aim, rng.integers(2**62))
                for _ in range(width)
            ]
            if tree.inline:
                counts = [count_nodes(tree, probes[0], run.halt)]
            else:
                counts = run.map(count_nodes, tree, probes)
            visited = sum(count.visited for count in counts) + 1
            pace = sum(count.seconds for count in counts) / visited / width
            if search.paces:  # a probe's nodes cost more, since each is loaded afresh
                pace = min(pace, statistics.median(search.paces) / width)
            total += pace * sum(count.nodes for count in counts) / len(counts)
        return total * max(1.0, len(branches) / 2)

    def _bound_if_hopeless(self, needed: float, spent: float) -> None:
        ledger, remaining = self.ledger, self.run.remaining()
        horizon, seconds = (_PATIENCE, _ASIDE) if math.isinf(remaining) else (remaining, remaining)
        if self.blocks is not None or not Blocks.applies(self.criterion):
            return
        # The nearer the estimate is to the time left, the longer the tree gets to prove it wrong.
        hopeless = needed > _HOPELESS * horizon and needed * spent > 4 * horizon * seconds
        if hopeless and ledger.proven < _USEFUL * ledger.magnitude:
            self.blocks = Blocks(self.criterion, ledger)
            self.blocks.raise_bound(seconds)
