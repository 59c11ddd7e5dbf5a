"""Every experiment's quick run, and the harness."""

import pandas as pd
import pytest

from experiments.__main__ import EXPERIMENTS, main
from experiments.harness import Study


@pytest.mark.slow
@pytest.mark.parametrize("name", EXPERIMENTS)
def test_a_quick_run_writes_a_table_and_a_figure(name, tmp_path):
    assert main([name, "--quick", "--out", str(tmp_path)]) == 0
    tables = [pd.read_csv(path) for path in tmp_path.rglob("*.csv")]
    assert tables
    assert all(len(table) for table in tables)
    assert list(tmp_path.rglob("*.png")) or name in ("reweighted", "corrections", "startup")


def test_the_list(capsys):
    main(["--list"])
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == list(EXPERIMENTS)


def test_an_interrupted_study_resumes(tmp_path):
    seen = []

    def square(x):
        seen.append(x)
        if seen == [0, 1, 2]:
            raise KeyboardInterrupt
        return {"square": x * x}

    study, cases = Study(tmp_path), [{"x": x} for x in range(4)]
    with pytest.raises(KeyboardInterrupt):
        study.cells("part", square, cases)
    with (tmp_path / "part.jsonl").open("a") as log:
        log.write('\n["{\\"x\\": 2}", {"squ')
    assert study.cells("part", square, cases)["square"].tolist() == [0, 1, 4, 9]
    assert seen == [0, 1, 2, 2, 3]
