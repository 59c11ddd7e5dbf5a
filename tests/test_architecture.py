"""The rules of CONTRIBUTING.md that no linter knows. `lint-imports` checks the layers."""

import ast
import importlib
import pkgutil
import re
from pathlib import Path

import pytest

import robustopt as ro
from robustopt.criteria.base import Criterion
from robustopt.inference.analysis import Analysis

PACKAGE = Path(ro.__file__).parent
ROOT = Path(__file__).parent.parent


def descendants(cls):
    ours = [child for child in cls.__subclasses__() if child.__module__.startswith("robustopt.")]
    return {child for own in ours for child in {own, *descendants(own)}}


@pytest.fixture(scope="module")
def kinds():
    """The names of the classes of model, criterion and analysis."""
    for name in ("criteria", "models", "inference"):
        for module in pkgutil.walk_packages([str(PACKAGE / name)], f"robustopt.{name}."):
            importlib.import_module(module.name)
    return {cls.__name__ for root in (ro.Model, Criterion, Analysis) for cls in descendants(root)}


def kind_tests(source, kinds):
    """The lines that ask for an object's class, by any of the ways that Python has."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "issubclass"):
            asked = ast.unparse(node.args[1])
        elif isinstance(node, ast.Compare) and re.search(r"type\(|__name__", ast.unparse(node)):
            asked = ast.unparse(node)
        elif isinstance(node, ast.MatchClass):
            asked = ast.unparse(node.cls)
        elif isinstance(node, ast.alias) and node.name.startswith("singledispatch"):
            asked = next(iter(kinds))
        else:
            continue
        if kinds & set(re.findall(r"\w+", asked)):
            yield node.lineno


def test_the_check_sees_each_way_to_ask(kinds):
    source = (
        "isinstance(m, int | LTS)\ntype(m) is MCD\ntype(m).__name__ == 'LTA'\nisinstance(m, int)"
    )
    assert sorted(kind_tests(source, kinds)) == [1, 2, 3]


@pytest.mark.parametrize("package", ["solvers", "inference", "certificates", "cli"])
def test_nothing_asks_for_a_kind_of_model(package, kinds):
    found = [
        f"{path.relative_to(PACKAGE)}:{line}"
        for path in (PACKAGE / package).rglob("*.py")
        for line in kind_tests(path.read_text(encoding="utf-8"), kinds)
    ]
    assert found == []


def own_files(title):
    """The files that CONTRIBUTING.md lists for an estimator."""
    text = (ROOT / "CONTRIBUTING.md").read_text(encoding="utf-8")
    (row,) = re.findall(rf"^\| {title} \|(.*)", text, re.M)
    return re.findall(r"`([^`]+)`", row)


@pytest.mark.parametrize(
    ("title", "names"),
    [
        ("S and MM", r"(?<![\w\\\"(^])S(?![\w\")^])(?! ?/)|\bMM(?![-\w])|MM[A-Z][a-z]|[bB]isquare"),
        ("the clusterings", r"MINW|MIND|\bClustering\b|\bh_min\b(?<!problem.h_min)"),
    ],
)
def test_an_estimator_is_named_only_in_its_own_files(title, names):
    own = own_files(title)
    assert [name for name in own if not (PACKAGE / name).exists()] == []
    shared = ("__init__.py", "sklearn/__init__.py", "models/registry.py", "checker/", "kernels/")
    paths = {path.relative_to(PACKAGE).as_posix(): path for path in PACKAGE.rglob("*.py")}
    found = [
        name
        for name, path in paths.items()
        if not name.startswith((*own, *shared)) and re.search(names, path.read_text("utf-8"))
    ]
    assert found == []


def test_contributing_names_every_package_and_only_files_that_exist():
    text = (ROOT / "CONTRIBUTING.md").read_text(encoding="utf-8")
    folders = [path.parent for path in PACKAGE.glob("*/**/__init__.py")]
    assert [path for path in folders if f"{path.name}/" not in text] == []
    everything = {
        path.as_posix() for base in (PACKAGE, ROOT / "tests") for path in base.rglob("*.py")
    }
    named = re.findall(r"`([\w/]+\.py)`", text)
    assert [name for name in named if not any(p.endswith(f"/{name}") for p in everything)] == []
