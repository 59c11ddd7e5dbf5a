"""The models and losses by name, for the command line, scikit-learn and the conformance suite."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from robustopt import losses
from robustopt._parts import load
from robustopt.data.design import Design
from robustopt.errors import UnsupportedError
from robustopt.kernels.jit import Floats
from robustopt.losses import CaseLoss, Loss, ResidualLoss
from robustopt.models.base import Model
from robustopt.penalties import Lasso, Ridge

#: Arguments of a model, under a name for each set of them.
Examples = dict[str, dict[str, Any]]


class Flag(NamedTuple):
    """An option of the command line that sets an argument which only some models have."""

    argument: str
    spellings: tuple[str, ...]
    help: str
    #: The rest of what `argparse` is told of it.
    settings: dict[str, Any]
    #: What to say if a model needs it and it is absent.
    absent: str = ""
    #: Words of the library's messages, and the same on the command line.
    words: dict[str, str] = {}

    @property
    def name(self) -> str:
        return self.spellings[0].removeprefix("--").replace("-", "_")


class Entry(NamedTuple):
    """A model. `title` is its class in `module`, which is imported on first use."""

    title: str
    module: str
    purpose: str
    #: The arguments that it takes besides X and its flags', and those that it must have.
    takes: tuple[str, ...] = ()
    needs: tuple[str, ...] = ()
    #: Its conformance cases on so many rows. Without any, its defaults meet every awkward table.
    examples: Callable[[int], Examples] | None = None
    flags: tuple[Flag, ...] = ()
    #: The flag that it has instead of h and coverage, if any.
    instead_of_h: str | None = None
    #: Whether `robustopt.sklearn` generates its estimator.
    generated: bool = False
    #: Whether it takes `absorb`, and the kinds of standard errors that it alone has.
    absorbs: bool = False
    errors: tuple[str, ...] = ()

    @property
    def is_regression(self) -> bool:
        return "y" in self.needs

    def load(self) -> Callable[..., Model]:
        return load("models", f"{self.module}:{self.title}")


#: A built-in loss is a dataclass of `robustopt.losses`, and its fields are its parameters.
LOSSES: dict[str, Any] = {
    name.lower(): kind
    for name, kind in vars(losses).items()
    if name in losses.__all__ and dataclasses.is_dataclass(kind)
}


def spelling(name: str) -> str:
    """How a loss is written, such as huber:DELTA."""
    return ":".join([name, *(field.name.upper() for field in dataclasses.fields(LOSSES[name]))])


def parse_loss(text: str) -> Loss | ResidualLoss:
    """The loss that a text such as "huber:1.5" names."""
    name, *words = text.strip().lower().split(":")
    if name not in LOSSES:
        raise ValueError(f"{text!r} is not a loss: choose from {', '.join(map(spelling, LOSSES))}")
    try:
        values = [float(word) for word in words]
    except ValueError:
        raise ValueError(f"{text!r} needs numbers after its name: write {spelling(name)}") from None
    try:
        return LOSSES[name](*values)
    except TypeError:
        fault = "too many" if len(values) > len(dataclasses.fields(LOSSES[name])) else "too few"
        raise ValueError(f"{text!r} has {fault} parameters: write {spelling(name)}") from None


def _each_loss_and_option(n: int) -> Examples:
    examples: Examples = {}
    for name, kind in LOSSES.items():
        loss = kind(*[0.7] * len(dataclasses.fields(kind)))
        separable = np.isfinite(loss.responses).all()
        examples[f"the {name} loss"] = {"loss": loss, "penalty": Ridge(0.5) if separable else None}
    options: Examples = {
        "a ridge": {"penalty": Ridge(0.5)},
        "a lasso": {"penalty": Lasso(0.5)},
        "bounds": {"bounds": (0, 0.8)},
        "weights": {"weights": 1 + np.arange(n) % 3},
        "a forced row": {"keep": [0]},
    }
    examples |= {name: {"loss": losses.Squared(), **given} for name, given in options.items()}
    return {name: {"h": n - 2, **given} for name, given in examples.items()}


def _response(y: Floats, loss: CaseLoss | None) -> Floats:
    """y itself, or classes or counts made from it where the loss has a range."""
    least, most = (loss or CaseLoss).responses
    if np.isfinite(least) and np.isfinite(most):
        return np.where(y > np.median(y), most, least)
    return np.round(least + np.exp(1 + y / 3)).astype(float) if np.isfinite(least) else y


def example(entry: Entry, table: Floats, settings: dict[str, Any]) -> Model:
    """The model on a table of two columns and a response."""
    response = [_response(table[:, 2], settings.get("loss"))] if entry.is_regression else []
    return entry.load()(table[:, :2], *response, **settings)


def _once(**arguments: Any) -> Callable[[int], Examples]:
    return lambda n: {"": arguments}


def _regression(title: str, purpose: str, *takes: str, generated: bool = True) -> Entry:
    takes = ("y", "intercept", *takes)
    own = Entry(title, "regression", f"regression: {purpose}", takes, ("y",), generated=generated)
    return own._replace(absorbs="weights" in takes)


def _clustering(title: str, purpose: str) -> Entry:
    flags = (
        Flag(
            "g",
            ("--clusters", "--g"),
            "how many, for minw and mind",
            {"metavar": "G", "type": int},
            absent="needs the number of clusters: pass --clusters G",
        ),
        Flag(
            "h_min",
            ("--h-min",),
            "the fewest rows in a cluster",
            {"metavar": "N", "type": int},
            words={"Raise h_min": "Raise --h-min"},
        ),
    )
    return Entry(title, "clustering", purpose, (), ("g",), _once(g=2), flags)


def _fraction(argument: str, text: str) -> Flag:
    words = {f"{argument}=": f"--{argument} ", f"lower {argument}": f"lower --{argument}"}
    return Flag(argument, (f"--{argument}",), text, {"metavar": "F", "type": float}, words=words)


_FAMILIES = {"choices": ["exponential", "normal", "regression"]}
_OPTIONS = ("penalty", "bounds", "weights", "keep")

#: By name on the command line.
MODELS = {
    "lts": _regression("LTS", "least trimmed squares", *_OPTIONS, generated=False),
    "lta": _regression("LTA", "least trimmed absolute deviations", *_OPTIONS),
    "lms": _regression("LMS", "least median of squares", "keep"),
    "trimmed": Entry(
        "TrimmedRegression",
        "regression",
        "regression: the trimmed sum of any loss",
        takes=("y", "intercept", "loss", *_OPTIONS),
        needs=("y", "loss"),
        examples=_each_loss_and_option,
    ),
    "s": Entry(
        "S",
        "s_estimator",
        "regression: the least robust scale, and the MM fit from it",
        takes=("y", "intercept"),
        needs=("y",),
        flags=(
            _fraction("breakdown", "for s: the share of bad rows to allow (0.5)"),
            _fraction("efficiency", "for s: that of the MM fit (0.95)"),
        ),
        instead_of_h="--breakdown",
        absorbs=True,
        errors=("lmrob",),
    ),
    "mcd": Entry("MCD", "scatter", "location and scatter: minimum covariance determinant"),
    "mve": Entry("MVE", "scatter", "location and scatter: minimum volume ellipsoid"),
    "ltad": Entry("LTAD", "location", "location: least trimmed L1 distances"),
    "lted": Entry("LTED", "location", "location: least trimmed Euclidean distances"),
    "trace": Entry(
        "TraceDispersion",
        "diagnostics",
        "diagnostic: the rows that add most to the total variance",
        examples=_once(h=6),
    ),
    "displacement": Entry(
        "LikelihoodDisplacement",
        "diagnostics",
        "diagnostic: the rows that move a fit most",
        takes=("y", "intercept"),
        flags=(Flag("family", ("--family",), "for displacement", _FAMILIES),),
        examples=_once(h=6, family="normal"),
    ),
    "minw": _clustering("MINW", "clusters that share a covariance"),
    "mind": _clustering("MIND", "clusters with their own covariances"),
}
#: By the name that `argparse` gives them.
FLAGS = {flag.name: flag for entry in MODELS.values() for flag in entry.flags}


def refuse_absorbed(design: Design, title: str) -> None:
    if design.absorbed:
        name, able = (
            design.absorbed.factors[0].name,
            (m.title for m in MODELS.values() if m.absorbs),
        )
        raise UnsupportedError(
            f"{title} cannot absorb {name}: only {', '.join(able)} take absorb= or a | in a "
            f"formula. Write the factor as a term, such as C({name})"
        )
