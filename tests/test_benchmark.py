"""`benchmark`, and `Given`, which brings another package's answer into it."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from oracle import awkward

import robustopt as ro
from robustopt.solvers import Given, Outcome

X, Y = awkward("random", 10, 1, 0)
MODELS = {"line": ro.LTS(X, Y), "cloud": ro.LTAD(np.c_[X, Y])}


class Boastful(ro.solvers.Backend):
    def refusal(self, model):
        return None

    def solve(self, model, run):
        fit = model.fit(np.arange(model.h))
        return Outcome(fit, fit.objective, constrained=False, as_given=True)


def test_the_table_the_summary_and_the_profile(capsys):
    backends = {"tree": "bnb", "lp": "lp", "boast": Boastful()}
    runs = ro.benchmark(MODELS, backends, seeds=2, time_limit=30, progress=True)
    assert "12 of 12 runs" in capsys.readouterr().err
    frame = runs.to_frame().set_index(["model", "backend", "seed"])
    assert frame["status"].tolist() == [
        *["optimal"] * 2, *["unsupported"] * 2, *["optimal"] * 4,
        *["heuristic"] * 2, *["optimal"] * 2
    ]  # fmt: skip
    assert frame["refuted"].tolist() == 2 * ([False] * 4 + [True] * 2)
    summary = runs.summary()
    assert summary["solved"].tolist() == [4, 0, 0] and summary["unsupported"].tolist() == [0, 2, 0]
    times = frame.xs("tree", level="backend")["seconds"].to_numpy()
    assert summary["seconds"].tolist() == pytest.approx([np.prod(times + 1) ** 0.25 - 1, 30, 30])
    assert [line.get_ydata()[-1] for line in runs.plot().lines] == [1, 0, 0]


def test_an_executor_gives_the_same_runs():
    with ThreadPoolExecutor(2) as pool:
        frames = [
            ro.benchmark(MODELS, ["bnb", "cstep", "cstep"], executor=e).to_frame()
            for e in (None, pool)
        ]
    columns = ["model", "backend", "status", "objective"]
    assert frames[0][columns].equals(frames[1][columns]) and frames[0]["backend"].nunique() == 3


def test_bad_arguments():
    with pytest.raises(TypeError, match="map names"):
        ro.benchmark([MODELS["line"]], ["bnb"])
    with pytest.raises(ValueError, match="no backend 'bmb'"):
        ro.benchmark(MODELS, ["bnb", "bmb"])


@pytest.mark.parametrize("options", [{}, {"keep": [0]}, {"weights": np.full(10, 2.0)}])
def test_given_answers_are_scored_as_they_are(options):
    model, factor = ro.LTS(X, Y, 6, **options), 2 if "weights" in options else 1
    solution = ro.solve(model, Given(subset=range(6)))
    fitted = np.polyval(np.polyfit(X[:6, 0], Y[:6], 1), X[:6, 0])
    assert solution.subset.tolist() == list(range(6)) and solution.status == "heuristic"
    assert solution.objective == pytest.approx(factor * ((Y[:6] - fitted) ** 2).sum())
    solution, squares = ro.solve(model, Given(coef=[1.0], intercept=0.5)), (Y - X[:, 0] - 0.5) ** 2
    kept = [squares[0], *np.sort(squares[1:])[:5]] if "keep" in options else np.sort(squares)[:6]
    assert (solution.coef.tolist(), solution.intercept) == ([1], 0.5)
    assert solution.objective == pytest.approx(factor * sum(kept))


def test_given_answers_that_do_not_fit_the_model():
    for model, given, words in [
        (ro.LTS(X, Y, 6), Given(subset=range(5)), "h=6"),
        (ro.LTS(X, Y, 6, keep=[9]), Given(subset=range(6)), "row 9"),
        (ro.LTS(X, Y), Given(coef=[1, 2], intercept=0), "2 values for 1"),
        (ro.LTS(X, Y), Given(coef=[1]), "pass intercept"),
        (ro.LTS(X, Y, bounds=(2, 3)), Given(coef=[1], intercept=0), "bounds"),
        (MODELS["cloud"], Given(coef=[1]), "regression"),
    ]:
        with pytest.raises(ValueError, match=words):
            ro.solve(model, given)


def test_options_can_be_read_and_their_names_taken():
    given = {"penalty": ro.penalties.Ridge(5.0), "bounds": (0, 1), "keep": [3]}
    model = ro.LTS(X, Y, weights=np.arange(1, 11), **given)
    assert {name: getattr(model, name) for name in given} == given
    assert model.weights.tolist() == list(range(1, 11)) and model.loss == ro.losses.Squared()
    assert all(word in repr(model) for word in ("Ridge", "bounds=(0, 1)", "keep=[3]", "weights="))
    assert (ro.LTS(X, Y).penalty, ro.LMS(X, Y).keep) == (None, ())

    class Own(ro.LTS):
        penalty = "mine"

        def __init__(self):
            self.weights = "before"
            super().__init__(X, Y)
            self.keep = "after"

    solution = ro.solve(Own(), "bnb")
    assert (solution.status, solution.objective) == ("optimal", ro.solve(ro.LTS(X, Y)).objective)
