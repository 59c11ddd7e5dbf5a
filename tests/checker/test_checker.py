"""The checker stands alone, and accepts no false claim."""

import ast
import functools
import random
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import oracle
import pytest
from forgeries import brute_force, lines_of, sealed, value, with_a_poor_claim

import robustopt as ro
from robustopt import checker
from robustopt.certificates import prover
from robustopt.penalties import Lasso, Ridge

FOLDER = Path(checker.__file__).parent
STORED = Path(__file__).parents[1] / "stored"
RULES = "row cube split settle thin fit dual design ends outside tangent".split()  # noqa: SIM905


def small_models():
    X, y = (np.round(4 * values) for values in oracle.awkward("random", 7, 2, 1))
    x, dummy, w = X[:, :1], np.array([[1.0], [0], [0], [0], [0], [0], [0]]), np.arange(7) % 3 + 1
    options = {"penalty": Ridge(0.5) + Lasso(0.25), "bounds": (0.5, 3), "weights": w, "keep": [2]}
    return {
        "LTS": ro.LTS(x, y),
        "dummy": ro.LTS(dummy, y),
        "LTA": ro.LTA(x, y),
        "LMS": ro.LMS(x, y),
        "Huber": ro.TrimmedRegression(x, y, ro.losses.Huber(1.5), **options),
        "Quantile": ro.TrimmedRegression(x, y, ro.losses.Quantile(0.3), bounds=(None, 0.25)),
        "LTAD": ro.LTAD(X),
        "LTED": ro.LTED(X),
        "MCD": ro.MCD(X),
        "MCD of one column": ro.MCD(x),
        "MVE": ro.MVE(X),
        "MVE of one column": ro.MVE(x),
    }


@pytest.fixture(scope="module")
def proofs(tmp_path_factory):
    """Each tree of each model, under a claim that leaves room for a false bound."""
    path, found = tmp_path_factory.mktemp("proofs") / "proof.cert", {}
    for name, model in small_models().items():
        allowed = (rows for rows in oracle.subsets(model.n, model.h) if 2 in rows)
        worst = max(allowed, key=lambda rows: model.fit(rows).objective)
        for boxes in [True] * (name not in ("MCD", "MVE")) + [False] * (name != "LTED"):
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr(prover, "_TREES", (boxes,))
                ro.certify(ro.solve(model, "enumerate"), path, gap=1e-3)
            found[name, boxes] = with_a_poor_claim(model, lines_of(path), worst)
            assert ro.verify(sealed(found[name, boxes], path)).valid
    return found


@pytest.fixture
def check(tmp_path):
    return lambda lines: ro.verify(sealed(lines, tmp_path / "damaged.cert"))


def place(lines, name):
    return next(i for i, line in enumerate(lines) if line.split(" ")[0] == name)


def records(lines):
    """The places of the tree's lines."""
    first = place(lines, "axes")
    return range(first + 1 + int(lines[first].split()[1]), len(lines))


def changed(lines, i, *new):
    return [*lines[:i], *new, *lines[i + 1 :]]


def test_the_small_proofs_use_every_rule(proofs):
    used = {lines[i].split()[0] for lines in proofs.values() for i in records(lines)}
    assert used == set(RULES)


def test_a_raised_bound_is_rejected_in_the_tree(proofs, check):
    for lines in proofs.values():
        i = place(lines, "bound")
        verdict = check(changed(lines, i, f"bound {value(lines[i].split()[1]) * 1.003!r}"))
        assert "does not close this node" in verdict.reason
        assert (verdict.objective, verdict.bound, verdict.gap) == (None, None, None)


def test_no_record_can_be_dropped_or_added(proofs, check):
    for lines in proofs.values():
        for i in {lines[i].split()[0]: i for i in records(lines)}.values():
            assert lines[i].startswith("settle") or not check(changed(lines, i)).valid
        assert "expected `end`" in check([*lines, "ends"]).reason
        assert "still open" in check(lines[:-1]).reason


@pytest.mark.parametrize("rule", ["ends", "fit", "thin", "outside 1", "design 0 1", "dual 0 0 0 1"])
def test_no_leaf_closes_a_smaller_root(rule, proofs, check):
    """The face, or the first branch, that holds the optimum is closed at once."""
    for lines in proofs.values():
        first = records(lines)[0]
        for leaves in range(1, 12):
            assert not check([*lines[: first + 1], *[rule] * leaves]).valid


def test_a_root_cannot_be_given(proofs, check):
    lines = proofs["LTS", True]
    assert "does not apply" in check(changed(lines, records(lines)[0], "cube 0 1")).reason


@pytest.mark.parametrize(
    ("axes", "words"),
    [
        (["1 2 0", "2 4 0", "0 0 1"], "singular"),
        (["0 0 0", "0 1 0", "0 0 1"], "singular"),
        (["1 0 0", "0 1 0", "0 0 -1"], "a scale must be positive"),
        (["1 0 1", "0 1 0", "0 0 1"], "a scale must be positive"),
    ],
)
def test_axes_must_reach_every_estimate(axes, words, proofs, check):
    lines = proofs["LTS", True]
    i = place(lines, "axis")
    assert words in check([*lines[:i], *(f"axis {a}" for a in axes), *lines[i + 3 :]]).reason


def test_a_changed_value_is_found(proofs, check, tmp_path):
    for lines in proofs.values():
        i = place(lines, "row") + int(lines[place(lines, "subset")].split()[1])
        words = lines[i].split()
        j = min(2, len(words) - 1)
        damaged = changed(lines, i, " ".join(changed(words, j, str(value(words[j]) + 1e3))))
        assert "another objective" in check(damaged).reason
    path = sealed(lines, tmp_path / "renamed.cert")
    path.write_text(path.read_text().replace('column ""', 'column "x"'))
    assert "the checksum differs" in ro.verify(path).reason


def test_too_many_rows_cannot_be_settled(proofs, check):
    tried = 0
    for lines in proofs.values():
        for i in [i for i in records(lines) if lines[i].startswith("settle")][:3]:
            keep, drop = map(int, lines[i].split()[1:])
            for more in (f"settle {keep + 1} {drop}", f"settle {keep} {drop + 1}"):
                assert check(changed(lines, i, more)).reason.startswith(f"line {i + 1}: ")
                tried += 1
    assert tried > 20


def test_vast_coefficients_forge_no_exact_fit(proofs, check):
    """The dummy is 0 on the subset, so without a check its coefficient could hide any residual."""
    lines = [line.replace("row 0 ", "row 2 ") for line in proofs["dummy", False]]
    head = lines[: place(lines, "subset")]
    y = [value(line.split()[2]) for line in head if line.startswith("row")][1:6]
    claim = ["subset 1 2 3 4 5", "estimate 0 0", f"objective {sum(v * v for v in y)}"]
    assert check([*head, *claim, "plane", "bound 0", "axes 0"]).valid
    forged = check([*head, *claim, "plane 2e40 -1e40 1", "bound 0", "axes 0"])
    assert "off the plane" in forged.reason


def small_file(model, rows, subset, estimate, objective, *rest):
    head = [
        "robustopt certificate 1",
        f"model {model}",
        f"size {len(rows)} 1 {len(subset.split())}",
    ]
    claim = [f"subset {subset}", f"estimate {estimate}".strip(), f"objective {objective}"]
    return [*head, 'column ""', *(f"row {row}" for row in rows), *claim, *rest, "bound 0", "axes 0"]


def test_an_offset_forges_no_exact_fit(check):
    head = "mcd", [10**15 + k for k in (0, 3, 6)], "0 1 2", "", 6
    assert check(small_file(*head, "plane")).valid
    assert "off the plane" in check(small_file(*head, "plane -1000000000000003 1")).reason


@pytest.mark.parametrize(
    ("stated", "own", "same"),
    [
        ("0.1", 0.1, True),
        ("3602879701896397p-55", 0.1, True),
        ("0.10000000000000000001", 0.1, False),
        ("1e-400", 0.0, False),
        ("1e400", np.nan, False),
        ("1e400", np.inf, False),
    ],
)
def test_the_readers_table_must_be_the_same_to_the_last_digit(stated, own, same, tmp_path):
    path = sealed(small_file("ltad", [1, 1, stated], "0 1", 1, 0, "plane"), tmp_path / "proof")
    assert ro.verify(path).valid
    assert ro.verify(path, data=[1, 1, own]).valid == same


def test_the_theorem_rounds_nothing_in_its_own_favour(proofs, check):
    lines = proofs["Huber", True]
    lines = changed(lines, place(lines, "upper"), "upper 3.00000000000000000001")
    i = place(lines, "bound")
    bound = value(lines[place(lines, "objective")].split()[1]) * (1 - 0.99049)
    theorem = " ".join(check(changed(lines, i, f"bound {bound}")).theorem.split())
    assert "at most 3.00000000000000000001." in theorem and "gap is at most 0.991." in theorem
    tiny = small_file("ltad", [0, "1e-400"], "0 1", 0, "1e-400", "plane")
    assert "range of floats" in check(tiny).reason
    assert "out of range" in check(small_file("mve", [0, 1], "0 1", "7e9999 1", 1, "plane")).reason


def mutated(lines, rng):
    lines, tree = list(lines), records(lines)
    if rng.random() < 0.6:
        i = place(lines, "bound")
        lines[i] = f"bound {value(lines[i].split()[1]) * rng.choice([1.002, 1.02, 1.5, 0.5])!r}"
    for _ in range(rng.choice([1, 1, 2, 4])):
        i = min(rng.choice(tree if rng.random() < 0.5 else range(tree[0])), len(lines) - 1)
        words, kind = lines[i].split(" "), rng.randrange(8)
        j = rng.randrange(len(words))
        if kind == 0:
            del lines[i]
        elif kind == 1:
            lines.insert(i, rng.choice(lines))
        elif kind == 2:
            lines[i] = rng.choice([*RULES, rng.choice(lines)])
        elif kind == 3:
            odd = ["", "-", "1e9999", "1p-9999", "none", "9" * 900, "nan", "yes", "mcd", "é", "0.5"]
            lines[i] = " ".join(changed(words, j, *rng.sample(odd, rng.randrange(3))))
        elif words[j].lstrip("-").isdigit():
            old = int(words[j])
            new = rng.choice([0, -old, old + 1, old - 1, 2 * old, old // 2, old + 5, old << 40])
            lines[i] = " ".join(changed(words, j, str(new)))
    return lines


@functools.cache
def optimum_of(head):
    return brute_force(head)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_no_mutation_gives_a_false_bound_or_a_crash(seed, proofs, check):
    rng, accepted = random.Random(seed), 0
    for _ in range(1000):
        lines = mutated(rng.choice(list(proofs.values())), rng)
        verdict = check(lines)
        assert verdict.valid != bool(verdict.reason)
        if verdict.valid:
            best, accepted = optimum_of(tuple(lines[: place(lines, "subset")])), accepted + 1
            assert verdict.bound <= best + 1e-7 * (1 + abs(best)), lines
    assert 20 < accepted < 500


def test_damaged_bytes_never_crash_it(proofs, tmp_path):
    rng, path = random.Random(0), sealed(proofs["Huber", True], tmp_path / "proof.cert")
    whole = path.read_bytes()
    for _ in range(200):
        i = rng.randrange(len(whole))
        tail = bytes([whole[i] ^ rng.randrange(1, 256)]) + whole[i + 1 :]
        path.write_bytes(whole[:i] + rng.choice([tail, b""]))
        assert ro.verify(path).reason


@pytest.mark.parametrize(
    ("name", "new", "words"),
    [
        ("robustopt", "robustopt certificate 2", "starts with"),
        ("size", "size 1000001 2 5", "1,000,000 rows"),
        ("size", "size 7 61 5", "60 columns"),
        ("row", "row 1 " + "1" * 1001, "too many digits"),
        ("row", "row 1 1e10000", "too many digits"),
        ("row", "row 1 1e9999", "4,096 bits"),
        ("row", "row 1 1e-9999", "4,096 bits"),
        ("row", "row" + " 1" * 2**22, "8,388,608 bytes in a line"),
        ("axes", "axes 13", "12 axes"),
        ("column", "column __import__('os')", "name in quotes"),
    ],
    ids=lambda text: text[:20],
)
def test_limits_are_stated(name, new, words, proofs, check):
    lines = proofs["LTS", True]
    assert words in check(changed(lines, place(lines, name), new)).reason


def test_depth_and_memory_are_limited(proofs, check, monkeypatch):
    from robustopt.checker.reader import MEMORY, MOST

    monkeypatch.setitem(MOST, "open nodes", 4)
    assert "limit of 4 open nodes" in check(proofs["LTS", True]).reason
    monkeypatch.setitem(MOST, MEMORY, 3000)
    assert "in memory" in check(proofs["LTS", True]).reason


def test_it_imports_only_the_standard_library():
    for file in FOLDER.glob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom) and not getattr(node, "level", 0):
                names = [node.module] if hasattr(node, "module") else [a.name for a in node.names]
                assert {name.split(".")[0] for name in names} <= sys.stdlib_module_names


def test_a_copy_runs_in_a_python_with_no_packages(tmp_path):
    def run(*words):
        command = [sys.executable, "-S", "-E", "-m", "checker", *map(str, words)]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    shutil.copytree(FOLDER, tmp_path / "checker")
    valid = run(stars := STORED / "starsCYG-LTS.cert", "--data", ro.datasets.path("starsCYG"))
    assert valid.returncode == 0 and "never under 0.83689" in " ".join(valid.stdout.split())
    assert run(stars, "--data", ro.datasets.path("hbk")).returncode == 1
    assert run(sealed(lines_of(stars)[:-1], tmp_path / "short.cert")).returncode == 1
    assert run("absent.cert").returncode == 2


@pytest.mark.parametrize("file", sorted(STORED.glob("*.cert")), ids=lambda file: file.stem)
def test_certificates_of_version_1_are_still_read(file):
    """These files are never to be written again."""
    verdict, lines = ro.verify(file), lines_of(file)
    assert verdict.valid and verdict.gap <= 1e-3
    known = {"starsCYG-LTS": 0.83689285, "starsCYG-S": 0.4714579}
    best = known.get(file.stem) or brute_force(lines)
    assert verdict.objective == pytest.approx(best, rel=1e-7)


def test_the_example_of_the_format_is_valid(tmp_path):
    page = (STORED.parent.parent / "docs" / "certificate-format.md").read_text(encoding="utf-8")
    (tmp_path / "example").write_text(page.split("```text\n")[1].split("```")[0])
    assert ro.verify(tmp_path / "example").bound == 3
