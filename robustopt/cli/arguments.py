"""The commands and their options."""

import argparse
import re
from typing import NoReturn

import robustopt
from robustopt.data.dates import ORDERS
from robustopt.inference import LEVEL
from robustopt.losses import Loss, ResidualLoss
from robustopt.models.registry import FLAGS, LOSSES, MODELS, Entry, parse_loss, spelling

_MODELS_HELP = "models:\n" + "".join(f"  {name:14}{m.purpose}\n" for name, m in MODELS.items())
_EXAMPLES = """examples:
  robustopt fit lts stackloss --response stack.loss
  robustopt fit mcd sites.xlsx --id site --columns ph,zinc --output flags.csv --plot flags.png
  robustopt fit lts jobs.csv --formula 'prestige ~ log(income) + type' --drop-missing
  robustopt fit trimmed claims.csv --response count --loss poisson --coverage 0.9
  robustopt compare lts hbk --response Y --backends bnb,cstep,fsa
  robustopt fit lts stackloss --response stack.loss --certificate stackloss.cert
  robustopt verify stackloss.cert --data stackloss
  robustopt audit stackloss --formula 'stack.loss ~ .' --term Water.Temp

Rows are numbered from 0, starting under the header. The exit status is 0 for an answer, proven or
not, 1 for a certificate that is not valid, 2 for bad input and 130 after Ctrl-C."""


class UsageError(ValueError):
    """The command line does not make sense."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see {self.prog} --help)")


def _model(word: str) -> Entry:
    for name, entry in MODELS.items():
        if word.lower().replace("-", "").replace("_", "") in (name, entry.title.lower()):
            return entry
    raise argparse.ArgumentTypeError(f"{word!r} is not a model: choose from {', '.join(MODELS)}")


def _loss(word: str) -> Loss | ResidualLoss:
    try:
        return parse_loss(word)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _strength(word: str) -> float:
    try:
        return robustopt.penalties.Ridge(float(word)).alpha
    except ValueError:
        raise argparse.ArgumentTypeError(f"{word!r} must be a finite number, at least 0") from None


def _errors(word: str) -> tuple[str, str | None]:
    kind, _, column = word.partition(":")
    if kind not in (("cluster",) if column else ("classical", "sandwich", "lmrob")):
        raise argparse.ArgumentTypeError(
            f"{word!r} must be classical, sandwich, lmrob or cluster:COL"
        )
    return kind, column or None


def _delimiter(word: str) -> str:
    if word == "none":
        return ""
    mark = {"tab": "\t", r"\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}.get(word, word)
    if len(mark) != 1 or mark in '"\r\n':
        raise argparse.ArgumentTypeError(f"{word!r} must be one character, tab, space or none")
    return mark


def _add_problem(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", type=_model, help="one of the models below")
    tables = ", ".join(robustopt.datasets.CITATIONS)
    kinds = "CSV or other text, gzipped or not, .xlsx, .parquet, .dta or .sav"
    add("file", metavar="FILE", help=f"{kinds}; - for standard input; or {tables}")
    add = parser.add_argument_group("columns").add_argument
    add("--response", metavar="COL", help="the column that a regression explains")
    add("--columns", metavar="A,B", nargs="+", action="extend", help="default: all numeric ones")
    add(
        "--formula", metavar="'Y ~ A + B'", help="a regression's response and terms, in their place"
    )
    add("--id", metavar="COL", help="the column that names the rows")
    add("--weights", metavar="COL", help="the column that multiplies each row's loss")
    add("--drop-missing", action="store_true", help="leave out rows with a missing value")
    add = parser.add_argument_group("model").add_argument
    add("--h", metavar="N", type=int, help="how many rows to keep (default: about half)")
    add("--coverage", metavar="F", type=float, help="the same as a fraction, such as 0.75")
    add("--no-intercept", action="store_true", help="regress through the origin")
    add("--loss", metavar="NAME", type=_loss, help=", ".join(map(spelling, LOSSES)))
    add("--ridge", metavar="A", type=_strength, help="add A times the sum of squared slopes")
    add("--lasso", metavar="A", type=_strength, help="add A times the sum of absolute slopes")
    for flag in FLAGS.values():
        add(*flag.spellings, help=flag.help, **flag.settings)
    _add_format(parser)


def _add_format(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("file format (detected unless given)").add_argument
    add("--delimiter", metavar="CHAR", type=_delimiter, help="such as ';', tab, space or none")
    add("--decimal", metavar="MARK", choices=[".", ","], help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="such as utf-8 or cp1250")
    add("--header", metavar="LINE", type=int, help="the line of the names, from 1; 0 for none")
    add(
        "--date-order",
        metavar="ORDER",
        choices=ORDERS,
        help="of dates like 01/02/2024: dmy, mdy, ymd",
    )
    add("--sheet", metavar="NAME", help="the sheet of a workbook")


def _add_command(commands: "argparse._SubParsersAction[_Parser]", name: str, use: str) -> _Parser:
    parser = commands.add_parser(
        name,
        help=use,
        description=f"{use[0].upper()}{use[1:]}.",
        usage=f"robustopt {name} MODEL FILE [options]",
        epilog=f"{_MODELS_HELP}\n{_EXAMPLES}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    _add_problem(parser)
    return parser


def _add_search(group: "argparse._ArgumentGroup") -> None:
    add = group.add_argument
    add("--time-limit", metavar="S", type=float, help="seconds until the best so far is returned")
    add("--gap", metavar="F", type=float, default=1e-6, help="relative gap of a proof (1e-6)")
    add("--jobs", metavar="N", type=int, help="threads (default: one per core)")
    add("--progress", action=argparse.BooleanOptionalAction, help="default: on a terminal")


def _add_audit(commands: "argparse._SubParsersAction[_Parser]") -> None:
    use = "find the fewest rows that overturn a least squares coefficient"
    audit = commands.add_parser("audit", help=use, description=f"F{use[1:]}.", allow_abbrev=False)
    add, changes = audit.add_argument, ("sign", "significance", "significant reversal")
    add("file", metavar="FILE", help="a table, as for `robustopt fit`")
    add("--formula", metavar="'Y ~ A + B'", required=True, help="the regression")
    add("--term", metavar="T", required=True, help="the coefficient to audit")
    add("--change", type=lambda word: re.sub("[-_]", " ", word), choices=changes, default="sign")
    add("--by", metavar="COL", help="delete whole groups")
    add("--errors", metavar="KIND", type=_errors, help="classical, sandwich or cluster:COL")
    add("--level", metavar="F", type=float, default=0.05, help="of the test (0.05)")
    add("--weights", metavar="COL", help="for weighted least squares")
    add("--id", metavar="COL", help="the column that names the rows")
    add("--drop-missing", action="store_true", help="leave out rows with a missing value")
    add("--time-limit", metavar="S", type=float, default=10, help="seconds for the search (10)")
    add("--jobs", metavar="N", type=int, help="threads (default: one per core)")
    add("--progress", action=argparse.BooleanOptionalAction, help="default: on a terminal")
    add("--json", action="store_true", help="print one JSON object instead of the report")
    add("--output", metavar="FILE", help="write the rows with those to delete, as CSV or .xlsx")
    add("--plot", metavar="FILE", help="draw the estimate as rows go, as .png, .svg or .pdf")
    _add_format(audit)


def parse(words: list[str] | None) -> argparse.Namespace:
    parser = _Parser(
        prog="robustopt",
        description="Fit the best h of n rows, prove it where possible, and flag the outliers.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"robustopt {robustopt.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, prog="robustopt")

    fit = _add_command(commands, "fit", "fit a model to a table, and flag its outliers")
    search = fit.add_argument_group("search")
    names = ", ".join(robustopt.solvers.registry.BUILT_IN)
    search.add_argument("--backend", metavar="NAME", default="auto", help=f"{names} (auto)")
    search.add_argument("--seed", metavar="N", type=int, default=0, help="of random starts (0)")
    _add_search(search)
    add = fit.add_argument_group("results").add_argument
    add(
        "--level",
        metavar="F",
        type=float,
        default=LEVEL,
        help="share of clean rows flagged (%(default)s)",
    )
    add("--errors", metavar="KIND", type=_errors, help="classical, sandwich, lmrob or cluster:COL")
    add("--leverage", action="store_true", help="also list good and bad leverage points")
    add("--json", action="store_true", help="print one JSON object instead of the report")
    add("--output", metavar="FILE", help="write the rows with their flags, as CSV or .xlsx")
    add("--plot", metavar="FILE", help="draw the outliers, as .png, .svg or .pdf")
    add("--near", metavar="K", type=int, help="also list the K best subsets, with a proof")
    add("--certificate", metavar="FILE", help="write a proof that `robustopt verify` checks")

    compare = _add_command(commands, "compare", "hold several backends against the optimum")
    search = compare.add_argument_group("search")
    add = search.add_argument
    add("--backends", metavar="A,B", nargs="+", action="extend", help="default: chosen to suit")
    add("--seeds", metavar="N", type=int, default=5, help="runs of each heuristic (5)")
    _add_search(search)
    add = compare.add_argument_group("results").add_argument
    add("--json", action="store_true", help="print one JSON object instead of the table")

    _add_audit(commands)

    use = "check a certificate in exact arithmetic; exit with 1 if it is not valid"
    verify = commands.add_parser("verify", help=use, description=f"C{use[1:]}.", allow_abbrev=False)
    add = verify.add_argument
    add("certificate", metavar="FILE", help="from `robustopt fit --certificate`")
    add("--data", metavar="TABLE", help="your own table, which it must be about")
    add("--formula", metavar="'Y ~ A + B'", help="what makes its columns from your table")
    add("--id", metavar="COL", help="a column that the formula's . leaves out")
    add("--json", action="store_true", help="print one JSON object instead of the theorem")
    add("--progress", action=argparse.BooleanOptionalAction, help="default: after two seconds")
    _add_format(verify)

    use = "compile ahead of time, as for an image or a worker"
    ahead = commands.add_parser("compile", help=use, description=f"C{use[1:]}.", allow_abbrev=False)
    ahead.add_argument("models", metavar="MODEL", nargs="*", type=_model, help="default: all")
    ahead.add_argument("--jobs", metavar="N", type=int, help="processes (one per core, up to 4)")
    return parser.parse_args(words)
