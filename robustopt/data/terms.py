"""A formula as its response, its terms and the columns that they read."""

import itertools
import re
from collections.abc import Collection, Sequence
from typing import Any

import formulaic

from robustopt.data.expressions import Variable
from robustopt.data.functions import OFFSET_ALONE
from robustopt.data.notation import Reader, Token, cut_at, group_end, spelt, tokens_of, variable_end
from robustopt.errors import DataError

PLACEHOLDER = re.compile(r"_term(\d+)_")
_ALGEBRA = {"+", "-", "*", "/", ":", "**", "%in%", "(", ")"}
_BRACES = {"{": "(", "}": ")", ":": "*"}


class Formula:
    """`right` is formulaic's parse of the terms, in which variable j is called _term{j}_."""

    def __init__(
        self, text: str, names: Sequence[Any], apart: Collection[Any] = (), intercept: bool = True
    ) -> None:
        """A . stands for the `names` that the response does not read, less those `apart`."""
        if not isinstance(text, str):
            raise TypeError(f"formula must be text such as 'y ~ x', not a {type(text).__name__}")
        self.text, self._names, self._apart, self._reader = text, names, apart, Reader(names)
        self._places: dict[Variable, int] = {}
        #: What the user may not have meant.
        self.doubts: list[str] = []
        sides = cut_at(tokens_of(text), "~")
        right, *levels = cut_at(sides[-1], "|")
        if "|" in text and len(sides) > 2 or _has_inner_formula(sides[-1]):
            raise instruments_refusal(text)
        if len(sides) != 2 or not all([sides[0], right, *levels]) or levels[1:]:
            raise DataError(
                f"the formula {text!r} must have one response and at most one |, as in "
                "'y ~ x + z' or 'y ~ x | g'"
            )
        if any(token.text == "|" for token in _outer(right)):
            raise DataError(
                f"the formula {text!r} has a random effect, which is not supported. For a fixed "
                "effect of each group g, write 'y ~ x | g' or add C(g)"
            )
        self.response = self._response(sides[0])
        #: The columns of each absorbed factor.
        self.absorbed = (
            list(dict.fromkeys(map(self._factor, cut_at(levels[0], "+")))) if levels else []
        )
        right, self.offsets = self._without_offsets(right)
        words = self._words(right) + ["-", "1"] * (not intercept) + ["+", "1"] * bool(levels)
        self.right = self._parsed(words)
        self._doubt(words)
        self.intercept = any(term.degree == 0 for term in self.right)
        used = {int(j) for term in self.right for j in PLACEHOLDER.findall(str(term))}
        self.variables = {f"_term{j}_": v for v, j in self._places.items() if j in used}
        if any(self.variables.get(str(term)) == self.response for term in self.right):
            raise DataError(f"the formula {text!r} has its response among its terms")
        self.lags = self._reader.lags

    def _response(self, tokens: list[Token]) -> Variable:
        outer = {id(token) for token in _outer(tokens)}
        own = [
            t._replace(text=_BRACES.get(t.text, t.text)) if id(t) in outer else t for t in tokens
        ]
        if not (response := self._reader.variable(own)).sources:
            raise DataError(f"the response of {self.text!r} names no column")
        return response

    def _factor(self, tokens: list[Token]) -> tuple[str, ...]:
        """fixest writes an interaction with ^, and formulaic with a colon."""
        parts = [part for own in cut_at(tokens, ":") for part in cut_at(own, "^")]
        whole = all(part and variable_end(part, 0) == len(part) for part in parts)
        each = [self._reader.variable(part) for part in parts] if whole else []
        if not each or not all(v.is_column or v.declares for v in each) or self._is_lag(each):
            raise DataError(
                f"after the | of {self.text!r}, {spelt(tokens)!r} is not a column: write columns "
                "such as 'firm + year' or 'firm:year', and add any computed one to the data"
            )
        return tuple(dict.fromkeys(v.sources[0] for v in each))

    def _is_lag(self, variables: list[Variable]) -> bool:
        return any(name in self._reader.lags for name in sources(variables))

    def _without_offsets(self, tokens: list[Token]) -> tuple[list[Token], list[Variable]]:
        """The terms, and what each offset() holds."""
        terms, offsets = [], []
        for part in cut_at(tokens, "+"):
            end = group_end(part, 1) if [t.text for t in part[:2]] == ["offset", "("] else 0
            if end > 3 and [t.text for t in part[end : end + 1]] in ([], ["-"]):
                offsets.append(self._reader.variable(part[2 : end - 1]))
            elif end:
                raise DataError(OFFSET_ALONE)
            if not end or part[end:]:
                terms += [Token("sign", "+", " ")] * (not end) + part[end:]
        pairs = itertools.pairwise(token.text for token in terms)
        if ("offset", "(") in pairs:
            raise DataError(OFFSET_ALONE)
        bare = terms[1:] if terms and terms[0].text == "+" else terms
        return bare or [Token("number", "1")], list(dict.fromkeys(offsets))

    def _placeholder(self, variable: Variable) -> str:
        return f"_term{self._places.setdefault(variable, len(self._places))}_"

    def _words(self, tokens: list[Token]) -> list[str]:
        """The terms, with a placeholder for each variable."""
        words: list[str] = []
        i = 0
        while i < len(tokens):
            kind, text, _ = tokens[i]
            end = i + 1
            if text == ".":
                words += self._others()
            elif text == "{":
                end = group_end(tokens, i)
                words.append(self._placeholder(self._reader.variable(tokens[i + 1 : end - 1])))
            elif kind in ("word", "quoted"):
                end = variable_end(tokens, i)
                words.append(self._placeholder(self._reader.variable(tokens[i:end])))
            elif (text := text.replace("^", "**")) in _ALGEBRA or _is_count(tokens, i):
                words.append(text)
            else:
                near = spelt(tokens[max(i - 1, 0) : i + 1 + (kind != "number")])
                near = spelt(tokens[max(i - 2, 0) : i + 1]) if kind == "number" and i > 1 else near
                raise DataError(
                    f"the formula {self.text!r} cannot be used at {near!r}: arithmetic and "
                    "comparisons go within I(), as in I(x / 2) or I(x**0.5), and a name that is "
                    "not one word within backticks"
                )
            i = end
        return words

    def _others(self) -> list[str]:
        if not all(isinstance(name, str) for name in self._names):
            raise DataError("the . of a formula needs columns whose names are all text")
        taken = {*self._apart, *self._read([self.response]), *itertools.chain(*self.absorbed)}
        others = [self._placeholder(Variable.of_column(n)) for n in self._names if n not in taken]
        if not others:
            raise DataError(f"the . of {self.text!r} stands for no column: write 1 in its place")
        return ["(", *" + ".join(others).split(), ")"]

    def _parsed(self, words: list[str]) -> Any:
        try:
            return formulaic.Formula("y ~ " + " ".join(words)).rhs
        except Exception as error:
            cause = self.named(str(error).partition("\n")[0])
            raise DataError(f"the formula {self.text!r} cannot be used: {cause}") from error

    def named(self, text: str) -> str:
        """With each variable's name for its placeholder."""
        names = [variable.name for variable in self._places]
        return PLACEHOLDER.sub(lambda match: names[int(match[1])], text)

    def _doubt(self, words: list[str]) -> None:
        """R drops these terms without a word."""
        text = " ".join(words)
        while (bare := re.sub(r"\( (_term\d+_) \)", r"\1", text)) != text:
            text = bare
        for own, power in re.findall(r"(_term\d+_) (?:\*\* ([2-9]|\d\d+)|[*:] \1)", text):
            name, power = self.named(own), power or 2
            self.doubts.append(
                f"in a formula, {name} to the power {power} is just {name}, so that term is "
                f"dropped: write I({name}**{power})"
            )
        depths = itertools.accumulate((word == "(") - (word == ")") for word in words)
        signs = [i for i, depth in enumerate(depths) if not depth and words[i] in "+-"]
        for i, end in itertools.pairwise([*signs, len(words)]):
            removed = words[i + 1 : end]
            if words[i] == "-" and PLACEHOLDER.search(name := "".join(removed)):
                before = set(self._parsed(words[:i] or ["1"]))
                if not any(term.degree and term in before for term in self._parsed(removed)):
                    self.doubts.append(
                        f"in a formula, - removes a term, and {self.named(name)} is not one, so it "
                        "is ignored: write a difference as I(a - b)"
                    )

    def _read(self, variables: Collection[Variable]) -> list[str]:
        """The columns of the table that they read, in their own rows or others."""
        lags = self._reader.lags
        names = (self._read([lags[s].variable]) if s in lags else [s] for s in sources(variables))
        return list(dict.fromkeys(itertools.chain(*names)))

    @property
    def columns(self) -> list[str]:
        """Those of the table that the formula reads."""
        own = self._read([*self.variables.values(), *self.offsets, self.response])
        return list(dict.fromkeys([*own, *itertools.chain(*self.absorbed)]))

    @property
    def declared(self) -> set[str]:
        """The columns that it declares to be factors."""
        own = {v.sources[0] for v in self.variables.values() if v.declares}
        return own.union(*self.absorbed).difference(self._as_numbers - own)

    @property
    def _as_numbers(self) -> set[str]:
        return set(sources([*self.variables.values(), *self.offsets, self.response]))


def instruments_refusal(text: str) -> DataError:
    return DataError(
        f"the formula {text!r} seems to have instrumental variables, which are not supported: it "
        "may have one response, and after one | only factors that are not among its terms"
    )


def sources(variables: Collection[Variable]) -> list[str]:
    return list(dict.fromkeys(name for variable in variables for name in variable.sources))


def _outer(tokens: list[Token]) -> list[Token]:
    """Those that are in no call, and in no braces."""
    found, i = [], 0
    while i < len(tokens):
        named, braced = tokens[i].kind in ("word", "quoted"), tokens[i].text == "{"
        end = variable_end(tokens, i) if named else group_end(tokens, i) if braced else i + 1
        found += [tokens[i], tokens[end - 1]] if braced else [tokens[i]]
        i = end
    return found


def _is_count(tokens: list[Token], i: int) -> bool:
    """Whether a number is one that terms take: an intercept, an order, or formulaic's scaling."""
    before, after = tokens[i - 1].text if i else "", "".join(t.text for t in tokens[i + 1 : i + 2])
    if tokens[i].kind != "number":
        return False
    if before in ("^", "**"):
        return tokens[i].text.isdigit()
    return tokens[i].text in ("0", "1") and after != "/" or ":" in (before, after)


def _has_inner_formula(tokens: Sequence[Token]) -> bool:
    """Whether a ~ follows a value, as in (d ~ z). After an operator it is Python's `not`."""
    return any(
        token.text == "~" and (before.text[-1:] in ")]`_." or before.text[-1:].isalnum())
        for before, token in itertools.pairwise(tokens)
    )
