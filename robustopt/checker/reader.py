"""The lines and numbers of a certificate. Nothing in it is evaluated, and all of it has limits."""

import hashlib
import re
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, BinaryIO

FIRST_LINE = "robustopt certificate 1"
MEMORY = "bytes of numbers in memory"
MOST = {
    "bytes in the file": 2**32,
    "bytes in a line": 2**23,
    "rows": 10**6,
    "columns": 60,
    "axes": 12,
    "open nodes": 20_000,
    "bits in a value of the model": 4096,
    MEMORY: 2**29,
}
_WHOLE = re.compile(r"-?[0-9]{1,1000}")
_NUMBER = re.compile(r"(-?[0-9]{1,1000})(?:\.([0-9]{1,1000}))?(?:([ep])([-+]?[0-9]{1,4}))?")


class Invalid(Exception):
    """The certificate does not prove its claim."""


def require(condition: object, reason: str) -> None:
    if not condition:
        raise Invalid(reason)


def limit(amount: int, what: str) -> None:
    if amount > MOST[what]:
        raise Invalid(f"it is past the limit of {MOST[what]:,} {what}")


def number_bytes(bits: Any) -> Any:
    return 44 + bits // 7


def wholes(words: Sequence[str]) -> list[int]:
    require(all(map(_WHOLE.fullmatch, words)), "expected whole numbers of up to 1,000 digits")
    return list(map(int, words))


def powers(words: Sequence[str]) -> list[int]:
    values = wholes(words)
    require(all(abs(value) <= 9999 for value in values), "a power is past the limit of 9,999")
    return values


def number(word: str) -> Fraction:
    """A decimal, perhaps times a power of ten (`e`) or of two (`p`)."""
    if not (match := _NUMBER.fullmatch(word)):
        raise Invalid(f"{word[:40]!a} is not a number, or has too many digits")
    whole, decimals, base, power = match.groups("")
    value = Fraction(int(whole + decimals), 10 ** len(decimals))
    return value * Fraction(2 if base == "p" else 10) ** int(power) if base else value


class Reader:
    """Hands out one record at a time, and keeps the line's number and a checksum."""

    def __init__(self, file: BinaryIO) -> None:
        self.file, self.digest = file, hashlib.sha256()
        self.line = self.bytes = self.memory = 0

    def record(self) -> list[str]:
        raw = self.file.readline(MOST["bytes in a line"] + 1)
        self.line, self.bytes = self.line + 1, self.bytes + len(raw)
        limit(len(raw), "bytes in a line")
        limit(self.bytes, "bytes in the file")
        require(raw.endswith(b"\n"), "the file ends too early")
        require(raw.isascii(), "this is not plain ASCII text")
        text = raw.decode().rstrip("\r\n")
        self.digest.update(text.encode() + b"\n")
        return text.split(" ")

    def field(self, name: str, count: int | None = None) -> list[str]:
        first, *words = self.record()
        require(first == name, f"expected `{name}`, not {first[:40]!a}")
        require(count in (None, len(words)), f"`{name}` needs {count} values, not {len(words)}")
        return words

    def answer(self, name: str) -> bool:
        require((words := self.field(name)) in (["yes"], ["no"]), f"`{name}` must be yes or no")
        return words == ["yes"]

    def numbers(self, name: str, count: int | None = None) -> list[Fraction]:
        values = []
        for word in self.field(name, count):
            values.append(value := number(word))
            self.reserve(3, (value.numerator.bit_length() + value.denominator.bit_length()) // 3)
        return values

    def reserve(self, count: int, bits: int) -> None:
        """Count the memory of so many integers, before they are made."""
        self.memory += count * number_bytes(bits)
        limit(self.memory, MEMORY)

    def close(self) -> None:
        expected = self.digest.hexdigest()
        require(self.field("end", 1) == [expected], "the checksum differs: the file was changed")
        require(not self.file.read(1), "the file goes on after its end")
