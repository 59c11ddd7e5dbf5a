"""Records, written as ASCII into a buffer."""

import numpy as np

from robustopt.kernels.certificates.state import Text
from robustopt.kernels.jit import inner

_RULES = "row cube split settle thin fit dual design ends outside tangent rho"
ROW, CUBE, SPLIT, SETTLE, THIN, FIT, DUAL, DESIGN, ENDS, OUTSIDE, TANGENT, RHO = range(12)
_LETTERS = np.array([list(rule.ljust(8).encode()) for rule in _RULES.split()], np.int64)
_SPACE, _NEWLINE, _MINUS, _ZERO, _TIMES_TWO_TO = b" \n-0p"


@inner
def _put(text: Text, letter: int) -> None:
    text.letters[text.length[0]] = letter
    text.length[0] += 1


@inner
def _digits(text: Text, value: int) -> None:
    if value < 0:
        _put(text, _MINUS)
    size, count = abs(value), 1
    while count < 19 and size >= 10**count:
        count += 1
    for place in range(count - 1, -1, -1):
        text.letters[text.length[0] + place] = _ZERO + size % 10
        size //= 10
    text.length[0] += count


@inner
def begin(text: Text, rule: int) -> None:
    """Start a record. Each one's line break comes before it."""
    _put(text, _NEWLINE)
    for k in range(8):
        if _LETTERS[rule, k] != _SPACE:
            _put(text, _LETTERS[rule, k])


@inner
def whole(text: Text, value: int) -> None:
    _put(text, _SPACE)
    _digits(text, value)


@inner
def exponent(value: float) -> int:
    """About the base-two logarithm of a positive value, rounded down."""
    return int(np.floor(np.log2(min(max(value, 1e-290), 1e290))))


@inner
def shortened(value: float) -> float:
    """The value cut towards 0, to at most 42 bits."""
    step = 2.0 ** (exponent(abs(value)) - 40)
    return np.trunc(value / step) * step


@inner
def binary(text: Text, value: float, power: int) -> None:
    """Write a shortened value times 2^power."""
    own = exponent(abs(value)) - 44
    whole(text, int(value / 2.0**own))
    if value != 0.0:
        _put(text, _TIMES_TWO_TO)
        _digits(text, own + power)
