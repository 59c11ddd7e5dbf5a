"""Share the kept rows among the levels at least cost.

At any price for a row, each level takes the count with the least cost less the price of its rows.
Those least values and the price of all the rows that are needed sum to a lower bound (Everett,
1963). Near the best price, a knapsack over the counts that are nearly as good closes the rest.
"""

from typing import NamedTuple

import numpy as np

from robustopt.kernels.jit import Floats, Ints, inner, kernel
from robustopt.kernels.levels.tables import Panel, Tables, fill
from robustopt.kernels.runtime.records import by_address

#: Rows of `Shares.counts`: the answer, and those at the latest price, a lower and a higher one.
CHOSEN, _TRIAL, _LOW, _HIGH = 0, 1, 2, 3
#: A bound is good enough if it can rise by only this share of its height over the target.
_ENOUGH = 0.04
#: The most cells of a knapsack.
_CELLS = 4_000_000


@by_address
class Shares(NamedTuple):
    counts: Ints
    #: The latest price, from which the next search starts.
    price: Floats
    states: Floats
    choices: Ints
    #: For each stage of the knapsack: its level, its first cell, and its least surplus of rows.
    stages: Ints


def new_shares(panel: Panel) -> Shares:
    n, levels = int(panel.starts[-1]), len(panel.firsts)
    cells = min(_CELLS, levels * (n + 1))
    return Shares(
        np.zeros((4, levels), np.int64),
        np.zeros(1),
        np.empty((2, min(n + 1, cells))),
        np.empty(cells, np.int64),
        np.empty((levels, 3), np.int64),
    )


@inner
def _priced(panel: Panel, t: Tables, price: float, counts: Ints) -> tuple[float, int]:
    """Each level's best count at this price. Returns their costs and their sum."""
    total, rows = 0.0, 0
    for g in range(len(counts)):
        at, m = panel.starts[g] + g, panel.starts[g + 1] - panel.firsts[g]
        while True:
            k, least = 0, t.costs[at]
            for j in range(1, m + 1):
                if t.costs[at + j] - least <= price * (j - k):
                    k, least = j, t.costs[at + j]
            if t.known[at + k]:
                break
            below = k
            while not t.known[at + below]:
                below -= 1
            fill(panel, t, g, (below + k + 1) // 2)
        counts[g], total, rows = k, total + least, rows + k
    return total, rows


@inner
def _copy(s: Shares, source: int, target: int) -> None:
    for g in range(s.counts.shape[1]):
        s.counts[target, g] = s.counts[source, g]


@inner
def _between(panel: Panel, t: Tables, s: Shares, missing: int) -> float:
    """Go from the lower price's counts towards the higher one's, until the rows suffice."""
    total = 0.0
    for g in range(s.counts.shape[1]):
        more = min(max(s.counts[_HIGH, g] - s.counts[_LOW, g], 0), missing)
        k, missing = s.counts[_LOW, g] + more, missing - more
        fill(panel, t, g, k)
        s.counts[CHOSEN, g], total = k, total + t.costs[panel.starts[g] + g + k]
    return total


@inner
def _knapsack(panel: Panel, t: Tables, s: Shares, price: float, room: float, wanted: int) -> float:
    """The least loss against the counts at `price` that adds `wanted` rows, if under `room`.

    It is NaN if the table would be too large.
    """
    stages = used = low = side = 0
    size, s.states[0, 0] = 1, 0.0
    for g in range(s.counts.shape[1]):
        at, m, own = panel.starts[g] + g, panel.starts[g + 1] - panel.firsts[g], s.counts[_TRIAL, g]
        # One row of a level without forced ones is free, so none is never better.
        fewest = most = own
        for k in range(
            int(panel.firsts[g] == panel.starts[g] and panel.need >= len(panel.firsts)), m + 1
        ):
            if t.costs[at + k] - t.costs[at + own] - price * (k - own) < room:
                fill(panel, t, g, k)
            if t.costs[at + k] - t.costs[at + own] - price * (k - own) < room:
                fewest, most = min(fewest, k), max(most, k)
        if fewest == most:
            continue
        wider = size + most - fewest
        if used + wider > len(s.choices):
            return np.nan
        old, new = s.states[side], s.states[1 - side]
        for j in range(wider):
            new[j] = np.inf
        for k in range(fewest, most + 1):
            loss = t.costs[at + k] - t.costs[at + own] - price * (k - own)
            if loss < room or k == own:
                for j in range(size):
                    if old[j] + loss < new[j + k - fewest]:
                        new[j + k - fewest], s.choices[used + j + k - fewest] = old[j] + loss, k
        low += fewest - own
        s.stages[stages, 0], s.stages[stages, 1], s.stages[stages, 2] = g, used, low
        stages, used, size, side = stages + 1, used + wider, wider, 1 - side
    if not (0 <= wanted - low < size and s.states[side, wanted - low] < room):
        return room
    least = s.states[side, wanted - low]
    _copy(s, _TRIAL, CHOSEN)
    for stage in range(stages - 1, -1, -1):
        g, k = s.stages[stage, 0], s.choices[s.stages[stage, 1] + wanted - s.stages[stage, 2]]
        s.counts[CHOSEN, g], wanted = k, wanted - (k - s.counts[_TRIAL, g])
    return least


@inner
def _first_price(panel: Panel, t: Tables) -> float:
    least = np.inf
    for g in range(len(panel.firsts)):
        for i in range(panel.firsts[g] + 1, panel.starts[g + 1]):
            if t.sorted[i] > t.sorted[i - 1]:
                least = min(least, t.sorted[i] - t.sorted[i - 1])
    return least**panel.power if 1e-100 < least < 1e100 else 1.0


@kernel
def allot(panel: Panel, t: Tables, s: Shares, target: float, slack: float) -> tuple[float, float]:
    """A lower bound on the least cost, and the cost of the counts `CHOSEN`.

    The two are within the share `slack`, memory allowing. But a bound that is clearly over `target`
    comes at once, with no counts and an infinite cost.
    """
    need, trial = panel.need, s.counts[_TRIAL]
    price = s.price[0] if 1e-280 < s.price[0] < 1e280 else _first_price(panel, t)
    low_rows = high_rows = -1
    low_cost = high_cost = bound = 0.0
    rows, leap = 0, 1.0
    for _ in range(200):
        cost, rows = _priced(panel, t, price, trial)
        bound, off = cost + price * (need - rows), abs(need - rows)
        s.price[0] = price
        if rows == need:
            _copy(s, _TRIAL, CHOSEN)
            return cost, cost
        if price * off * min(1.0, 0.1 + 2.0 * off / (need + 1)) <= _ENOUGH * (bound - target):
            s.price[0] = price * min(max(((need + 1) / (rows + 1)) ** 2, 0.5), 2.0)
            return bound, np.inf
        both = low_rows >= 0 and high_rows >= 0
        if both and low_cost + price * (need - low_rows) - bound <= max(1e-13, slack / 4) * bound:
            break
        if rows < need:
            low_rows, low_cost = rows, cost
        else:
            high_rows, high_cost = rows, cost
        _copy(s, _TRIAL, _LOW if rows < need else _HIGH)
        if price == 0.0 and rows > need:  # so many rows cost nothing
            for g in range(len(trial)):
                s.counts[_LOW, g] = 0
            return cost, _between(panel, t, s, need)
        if low_rows >= 0 and high_rows >= 0:
            following = max(high_cost - low_cost, 0.0) / (high_rows - low_rows)
            if following == price:
                break
            price = following
        else:
            factor = min(max(((need + 1) / (rows + 1)) ** 4, 1e-3), 1e3) ** leap
            factor = max(factor, 1.01**leap) if rows < need else min(factor, 0.99**leap)
            price, leap = min(price * factor, 1e300), min(2 * leap, 32.0)
            price = price if price > 1e-290 else 0.0
    price = s.price[0]
    cost = _between(panel, t, s, need - low_rows)
    if cost - bound <= max(slack * cost, _ENOUGH * (bound - target)):
        return min(bound, cost), cost
    loss = _knapsack(panel, t, s, price, cost - bound, need - rows)
    return (bound, cost) if loss != loss else (bound + loss, bound + loss)
