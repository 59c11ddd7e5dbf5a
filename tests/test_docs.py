"""The code in the manual runs, and its links lead somewhere."""

import re
from pathlib import Path

import pytest

import robustopt as ro
from robustopt.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("robustopt.solvers.registry._registered", {})
    namespace = {"__name__": "manual"}
    for block in blocks(page):
        exec(compile(block, page.name, "exec", dont_inherit=True), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    text = re.sub(r"^```.*?^```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.M | re.S)
    targets = re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", text)
    assert [target for target in targets if not (page.parent / target).exists()] == []
    for target, anchor in re.findall(r"\]\(([^)#:]*)#([^)]*)\)", text):
        other = (page.parent / target if target else page).read_text(encoding="utf-8")
        heads = re.findall(r"^#+ (.*)", other.lower(), re.M)
        assert anchor in [re.sub(r"[^\w -]", "", head).replace(" ", "-") for head in heads], target


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    names = [*ro.__all__, *ro.solvers.__all__, *ro.formulations.__all__, *ro.models.__all__]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []


def test_the_tutorial_shows_real_output(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    page = ROOT / "docs" / "tutorial.md"
    text = page.read_text(encoding="utf-8")
    exec("\n".join(blocks(page)), {})
    (command,) = re.findall(r"^robustopt (fit .*)$", text, re.M)
    assert main(command.split()) == 0

    def steady(output):  # without the seconds, and the digits that vary with the machine
        return " ".join(re.sub(r"[\d.]+ s\)|(?<=\.\d{9})\d+", "", output).split())

    printed, shown = steady(capsys.readouterr().out), re.findall(r"```text\n(.*?)```", text, re.S)
    assert len(shown) == 4 and [part for part in shown if steady(part) not in printed] == []
