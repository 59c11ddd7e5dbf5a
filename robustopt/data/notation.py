"""The text of a formula as tokens, variables and terms.

Every column is replaced by a plain placeholder before Python or formulaic sees the text, so no
column's name can change what a formula means.
"""

import ast
import builtins
import difflib
import keyword
import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from robustopt.data.expressions import Regrouped, Variable, is_factor_call
from robustopt.data.functions import CONSTANTS, FUNCTIONS
from robustopt.errors import DataError

_LETTER = r"(?:[\w.]|[^\x00-\x7f\s])"
_TOKEN = re.compile(
    rf"""(\s*)(?:(?P<quoted>`[^`]*`)|(?P<text>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')
    |(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?L?(?!{_LETTER}))|(?P<word>{_LETTER}+)
    |(?P<sign>%%|%/%|%in%|\*\*|//|::|&&|\|\||[=!<>]=|\S))""",
    re.VERBOSE,
)
_CLOSING = {"(": ")", "[": "]", "{": "}"}
#: R's operators, as Python's of the same precedence. `expressions.py` gives them their meaning.
_OPERATORS = {"^": "**", "!": " not ", "&": " and ", "&&": " and ", "|": " or ", "||": " or "}
_OPERATORS |= {"%%": "@_mod@", "%/%": "@_div@", "%in%": "@_among@"}
_RESERVED = {"True", "False", "None", "TRUE", "FALSE", "NULL"}
#: A term that uses one of these fills the gaps of its own lags.
_FILLING = {".fillna", ".bfill", ".ffill", ".isna", ".notna", "np.nan_to_num", "np.isnan"}


class Token(NamedTuple):
    kind: str
    text: str
    space: str = ""


def tokens_of(text: str) -> list[Token]:
    found = [Token(m.lastgroup or "", m[m.lastgroup or 0], m[1]) for m in _TOKEN.finditer(text)]
    open_ = []
    for token in found:
        if token.text in _CLOSING:
            open_.append(_CLOSING[token.text])
        elif token.text in ("`", '"', "'") or (
            token.text in _CLOSING.values() and token.text != (open_ or [""]).pop()
        ):
            open_.append(token.text)
            break
    if open_:
        raise DataError(f"the formula {text!r} cannot be used: a {open_[-1]} is missing or stray")
    return found


def spelt(tokens: Sequence[Token]) -> str:
    return "".join(token.space + token.text for token in tokens).strip()


def group_end(tokens: Sequence[Token], start: int) -> int:
    """The place after the token at `start`, or after the bracket that it opens."""
    depth = 0
    for i in range(start, len(tokens)):
        depth += (tokens[i].text in _CLOSING) - (tokens[i].text in _CLOSING.values())
        if not depth:
            break
    return i + 1


def cut_at(tokens: Sequence[Token], sign: str) -> list[list[Token]]:
    """The parts between this sign, where it is outside all brackets."""
    parts: list[list[Token]] = [[]]
    i = 0
    while i < len(tokens):
        end = group_end(tokens, i)
        parts = [*parts, []] if tokens[i].text == sign else parts
        parts[-1] += tokens[i:end] if tokens[i].text != sign else []
        i = end
    return parts


def variable_end(tokens: Sequence[Token], i: int) -> int:
    """The place after the name at `i`, with its calls and attributes."""
    i += 1
    while i < len(tokens):
        if tokens[i].text == "::":
            i += 2
        elif tokens[i].text in ("(", "[", "$") or _is_attribute(tokens[i]):
            i = group_end(tokens, i)
        else:
            break
    return i


def _is_attribute(token: Token) -> bool:
    return token.kind == "word" and token.text.startswith(".") and not token.space


def _is_operand(token: Token | None, brackets: str) -> bool:
    return token is not None and (token.kind != "sign" or token.text in brackets)


class Lag(NamedTuple):
    """A variable of the row that is `back` rows earlier."""

    variable: Variable
    back: int


class Reader:
    """Makes variables of tokens. Each lag() that it meets becomes a column of its own."""

    def __init__(self, names: Sequence[Any]) -> None:
        self.names = dict.fromkeys(name for name in names if isinstance(name, str))
        self._composed = {unicodedata.normalize("NFC", name): name for name in self.names}
        self.lags: dict[str, Lag] = {}

    def _known(self, name: str) -> str | None:
        same = self._composed.get(unicodedata.normalize("NFC", name))
        return name if name in self.names else same

    def column(self, name: str) -> str:
        if (found := self._known(name)) is not None:
            return found
        close = difflib.get_close_matches(name, self.names, 1)
        spelling = close and (close[0] if close[0].isidentifier() else f"`{close[0]}`")
        hint = f"did you mean {spelling!r}?" if close else f"the columns are {[*self.names][:20]}"
        raise DataError(f"the formula names {name!r}, which is not a column: {hint}")

    def variable(self, tokens: Sequence[Token]) -> Variable:
        """A column, or an expression in R's or Python's arithmetic."""
        if len(tokens) == 1 and tokens[0].kind in ("word", "quoted"):
            name = tokens[0].text
            return Variable.of_column(self.column(name[1:-1] if name[0] == "`" else name))
        sources: dict[str, str] = {}
        code, shown, spellings, i = "", "", dict[str, str](), 0
        while i < len(tokens):
            found, spelling, rest, end = self._at(tokens, i)
            own = "" if found is None else sources.setdefault(found, f"_c{len(sources)}_")
            code += tokens[i].space + own + rest
            if found is None:
                shown += tokens[i].space + spelt(tokens[i:end])
            else:
                spellings[mark := f"_d{len(spellings)}_"] = spelling
                shown += tokens[i].space + mark + rest
            i = end
        try:
            tree = Regrouped().visit(ast.parse(f"({code})", mode="eval"))
        except SyntaxError as error:
            raise DataError(f"the term {spelt(tokens)} cannot be used: {error.msg}") from None
        self._check_names(tree, sources)
        if ast.unparse(tree) == "_c0_" and tokens[0].text != "Q":
            return Variable.of_column(*sources)
        title = re.sub(r"_d\d+_", lambda m: spellings.get(m[0], m[0]), _tidied(shown.strip()))
        return Variable(title, ast.unparse(tree), tuple(sources), is_factor_call(tree.body))

    def _check_names(self, tree: ast.AST, sources: dict[str, str]) -> None:
        nodes = list(ast.walk(tree))
        known = {*sources.values(), *FUNCTIONS, *CONSTANTS, *dir(builtins)}
        known |= {node.arg for node in nodes if isinstance(node, ast.arg)}
        names = [node for node in nodes if isinstance(node, ast.Name)]
        known |= {node.id for node in names if isinstance(node.ctx, ast.Store)}
        called = [node.func for node in nodes if isinstance(node, ast.Call)]
        for node in (node for node in names if node.id not in known):
            if node not in called:
                self.column(node.id)
            cure = _INSTEAD.get(node.id, "use one of numpy's, as in np.tanh(x), or add a column")
            raise DataError(f"a formula has no function {node.id}(): {cure}")

    def _at(self, tokens: Sequence[Token], i: int) -> tuple[str | None, str, str, int]:
        """Any column that starts here, its spelling, the code after it, and the next place."""
        kind, text, _ = tokens[i]
        before, ahead = tokens[i - 1] if i else None, [t.text for t in tokens[i + 1 : i + 4]]
        after = tokens[i + 1] if ahead else None
        if kind == "quoted":
            return self.column(text[1:-1]), text, "", i + 1
        if text == "$":
            raise DataError(f"{spelt(tokens)} has a $: write the column's name alone")
        if kind == "number":
            if ahead[:1] == [":"] and ahead[1:] and ahead[1].isdigit() and before != _SLICE:
                return None, "", f"seq({text}, {ahead[1]})", i + 3
            return None, "", text.removesuffix("L"), i + 1
        if kind != "word" or (_is_attribute(tokens[i]) and _is_operand(before, ")]")):
            return None, "", _OPERATORS.get(text, text), i + 1
        if ahead[:1] == ["::"]:
            return None, "", "", i + 2
        if ahead[:1] == ["="] or (ahead[:1] == ["("] and text.replace(".", "_") in FUNCTIONS):
            if text == "Q" and ahead[2:] == [")"] and tokens[i + 2].kind == "text":
                name = ast.literal_eval(ahead[1])
                return self.column(name), f"Q({name!r})", "", i + 4
            filled = any(token.text in _FILLING for token in tokens)
            if text in ("lag", "lead") and ahead[0] == "(" and not filled:
                name = self._lag(tokens[i : (end := group_end(tokens, i + 1))])
                return name, name, "", end
            return None, "", text.replace(".", "_"), i + 1
        alone = not _is_operand(before, ")]") and not _is_operand(after, "([")
        if text not in _RESERVED and (alone or not keyword.iskeyword(text)):
            words = text.split(".")
            module = {"np": np, "contr": FUNCTIONS["contr"]}.get(words[0])
            for k in range(len(words) - (ahead[:1] == ["("]), 0, -1):
                if k == 1 and module is not None and words[1:] and hasattr(module, words[1]):
                    break
                if (name := self._known(own := ".".join(words[:k]))) is not None:
                    return name, f"`{own}`" if k > 1 else own, text[len(own) :], i + 1
            if module is None and (words[1:] or not text.isidentifier()):
                if ahead[:1] == ["("]:
                    return None, "", text.replace(".", "_"), i + 1
                self.column(text)
        return None, "", text, i + 1

    def _lag(self, tokens: Sequence[Token]) -> str:
        inner, *counts = cut_at(tokens[2:-1], ",")
        count = spelt(cut_at(counts[0], "=")[-1]).removesuffix("L") if counts else "1"
        if not inner or len(counts) > 1 or not count.isdigit():
            raise DataError(
                f"{spelt(tokens)} has no one meaning: write lag(x, 2) for the value two rows "
                "before, or lead(x, 2) for the value two rows after"
            )
        lag = Lag(self.variable(inner), int(count) * (1 if tokens[0].text == "lag" else -1))
        name = f"{tokens[0].text}({lag.variable.name}{f', {count}' * bool(counts)})"
        while name in self.names:
            name += "'"
        self.lags[name] = lag
        return name


_SLICE = Token("sign", "[")
_INSTEAD = {
    "cbind": "for successes and failures write I(s / (s + f)) ~ ..., with the trials as weights",
    "diff": "write I(x - lag(x))",
    "s": "for a smooth term write ns(x, df=4)",
    "lo": "for a smooth term write ns(x, df=4)",
    "rcs": "write ns(x, df=4)",
    "polym": "write poly(x, 2) * poly(z, 2), or each power in I()",
    "Error": "write the strata as a factor, C(g)",
    "Surv": "censored responses are not supported",
    "is_na": "rows with a gap are refused or dropped, so add the indicator as a column",
}


def _tidied(code: str) -> str:
    """Spaced as Python would write it, if it is Python."""
    try:
        return code if "^" in code else ast.unparse(ast.parse(f"({code})", mode="eval"))
    except SyntaxError:
        return code
