"""The best effect of each level under the bisquare. Rows are in order of their level."""

from robustopt.kernels.jit import Floats, Ints, inner, kernel


@inner
def _descend(e: Floats, m: int, factor: float, centre: float, steps: int) -> tuple[float, float]:
    """Reweighting steps on a location. Returns it, with what its rows' rhos lack of 1."""
    gain = 0.0
    for step in range(steps + 1):
        total = pull = gain = 0.0
        for i in range(m):
            d = e[i] - centre
            lack = max(1.0 - d * d * factor, 0.0)
            total, pull, gain = (
                total + lack * lack,
                pull + lack * lack * d,
                gain + lack * lack * lack,
            )
        if step < steps and total > 0.0:
            centre += pull / total
    return centre, gain


@kernel
def place_effects(e: Floats, starts: Ints, width: float, most: int, effects: Floats) -> None:
    """Lower each level's sum of bisquares, from its own effect and from `most` of its values."""
    factor = 1.0 / (width * width)
    for g in range(len(effects)):
        own, m = e[starts[g] :], starts[g + 1] - starts[g]
        best, highest = _descend(own, m, factor, effects[g], 1)
        for j in range(min(most, m)):
            centre, gain = _descend(own, m, factor, own[j * m // min(most, m)], 2)
            if gain > highest:
                best, highest = centre, gain
        effects[g] = best
