"""The law of counts that may vary more than Poisson's, or the binomial's."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from robustopt.inference import LEVEL
from robustopt.kernels.jit import Floats

#: The most rows that a dispersion is estimated on, and the values in the sum over one row's law.
_SAMPLE, _VALUES = 2000, 160
#: Twice the gain in log-likelihood at which counts are overdispersed: a one-sided test at 1%.
_EVIDENT = 5.41
#: The most rows that are taken to be outliers meanwhile, and the odds that make one gross.
_BAD, _GROSS = 0.3, 1e-3
#: Past so many trials, a beta-binomial count has the tails of its beta.
_TRIALS = 200


def _log_choose(n: Floats, k: Floats) -> Floats:
    return special.gammaln(n + 1) - special.gammaln(k + 1) - special.gammaln(n - k + 1)


class Law(NamedTuple):
    """Counts with these means, out of `trials` if those are given.

    `extra` is 0 for Poisson's law or the binomial. Otherwise the law is negative binomial, with the
    variance mean + extra * mean^power, or beta-binomial, with the correlation extra / (1 + extra).
    """

    means: Floats
    trials: Floats | None
    extra: float = 0.0
    power: int = 2

    def take(self, rows: object) -> "Law":
        trials = None if self.trials is None else self.trials[rows]  # type: ignore[call-overload]
        return self._replace(means=self.means[rows], trials=trials)  # type: ignore[call-overload]

    @property
    def inflation(self) -> Floats:
        """Each variance over that without overdispersion."""
        if self.trials is None:
            return 1 + self.extra * self.means ** (self.power - 1)
        return 1 + (self.trials - 1) * self.extra / (1 + self.extra)

    @property
    def variances(self) -> Floats:
        plain = self.means * (1 if self.trials is None else 1 - self.means / self.trials)
        return plain * self.inflation

    @property
    def _shapes(self) -> tuple[Floats, Floats]:
        """The negative binomial's size and probability, or the beta's two shapes."""
        if self.trials is None:
            size = self.means ** (2 - self.power) / self.extra
            return size, self.means / (size + self.means)
        share = self.means / self.trials
        return share / self.extra, (1 - share) / self.extra

    def log_mass(self, counts: Floats) -> Floats:
        means, n = self.means, self.trials
        if n is None and not self.extra:
            return special.xlogy(counts, means) - means - special.gammaln(counts + 1)
        if n is not None and not self.extra:
            both = special.xlogy(counts, means / n) + special.xlog1py(n - counts, -means / n)
            return _log_choose(n, counts) + both
        a, b = self._shapes
        if n is None:
            return _log_choose(counts + a - 1, counts) + special.xlogy(counts, b) + a * np.log1p(-b)
        return (
            _log_choose(n, counts)
            + special.betaln(counts + a, n - counts + b)
            - special.betaln(a, b)
        )

    def log_tails(self, counts: Floats) -> tuple[Floats, Floats]:
        """Of at most, and of at least, each count, if they are overdispersed."""
        (a, b), n = self._shapes, self.trials
        if n is None:
            upper = np.where(counts > 0, special.betainc(np.maximum(counts, 1), a, b), 1.0)
            return np.log(special.betainc(a, counts + 1, 1 - b)), np.log(upper)
        # The beta with the count's own variance.
        shrink = (n / self.inflation - 1) * self.extra
        lower = special.betainc(a * shrink, b * shrink, (counts + 1) / (n + 1))
        upper = special.betainc(b * shrink, a * shrink, 1 - counts / (n + 1))
        few = np.flatnonzero(n <= _TRIALS)
        own, lower[few], upper[few] = self.take(few), 0.0, 0.0
        for k in range(int(n[few].max(initial=0)) + 1):
            mass = np.where(k <= n[few], np.exp(own.log_mass(np.minimum(k, n[few]))), 0.0)
            lower[few] += mass * (k <= counts[few])
            upper[few] += mass * (k >= counts[few])
        return np.log(lower), np.log(upper)

    def when_kept(self) -> tuple[Floats, Floats]:
        """For a count that is not flagged: the share of its variance that is left, and its bias.

        Beyond a sample, the rows take those of the rows with the nearest means.
        """
        order = np.argsort(self.means)
        rows = order[np.unique(np.linspace(0, len(order) - 1, _SAMPLE).astype(int))]
        own = self.take((rows, None))
        means, sizes = own.means, np.sqrt(own.variances)
        low, most = (
            np.floor(means - 7 * sizes).clip(0),
            np.inf if own.trials is None else own.trials,
        )
        high = np.minimum(means + 12 * sizes + 10, most)
        counts = low + np.ceil((high - low + 1) / _VALUES) * np.arange(_VALUES)
        mass = (
            np.where(counts <= most, np.exp(own.log_mass(np.minimum(counts, most))), 0.0) + 1e-300
        )
        mass /= mass.sum(axis=1, keepdims=True)
        below = np.cumsum(mass, axis=1)
        mass *= (below >= LEVEL / 2) & (1 - below + mass >= LEVEL / 2)
        mass /= mass.sum(axis=1, keepdims=True)
        offsets = (counts - means) / sizes
        bias = (mass * offsets).sum(axis=1)
        share = ((mass * offsets**2).sum(axis=1) - bias**2).clip(0.5, 1)
        places = np.rint(np.argsort(order) * (len(rows) - 1) / max(len(order) - 1, 1)).astype(int)
        return share[places], bias[places] * np.sqrt(self.variances)


def _likelihood(law: Law, counts: Floats, stray: Floats, copies: Floats) -> float:
    """Of a mixture with outliers, whose share is fitted by EM."""
    own, share = np.nan_to_num(np.exp(law.log_mass(counts))), 0.05
    for _ in range(12):
        bad = share * stray / ((1 - share) * own + share * stray)
        share = float(np.clip(copies @ bad / copies.sum(), 1e-4, _BAD))
    return float(copies @ np.log((1 - share) * own + share * stray))


def fitted_law(plain: Law, counts: Floats, copies: Floats) -> Law:
    """The plain law, unless the counts are clearly overdispersed.

    Outliers are a second law that is flat, over the log of a count or over its trials.
    """
    rows = np.flatnonzero(copies > 0)
    rows = rows[:: 1 + len(rows) // _SAMPLE]
    law, counts, copies = plain.take(rows), counts[rows], copies[rows] / copies[rows].mean()
    if law.trials is None:
        stray = np.log1p(1 / (counts + 1)) / math.log(2 * counts.max() + 2)
        units = {1: 1.0, 2: 1 / float(np.median(law.means))}
    else:
        stray, units = 1 / (law.trials + 1), {2: 1 / float(np.median(law.trials))}

    def value(candidate: Law) -> float:
        return _likelihood(candidate, counts, stray, copies)

    def refined(best: Law) -> Law:
        for ratio in (1.64, 1.28, 1.13, 1.06):
            best = max(
                (best._replace(extra=best.extra * k) for k in (1, ratio, 1 / ratio)), key=value
            )
        return best

    grid = itertools.product(units, np.geomspace(0.1, 1e5, 15))
    best = refined(max((law._replace(extra=k * units[j], power=j) for j, k in grid), key=value))
    # With gross outliers in it, the flat law is heavy enough to take the sound tail too.
    if (gross := ~(best.log_mass(counts) > np.log(_GROSS * stray))).any():
        copies = np.where(gross, 1e-9, copies)
        best = refined(best)
    if 2 * (value(best) - value(law)) < _EVIDENT:
        return plain
    return plain._replace(extra=best.extra, power=best.power)
