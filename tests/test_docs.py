"""The manual's examples run, and its links lead somewhere."""

import re
import runpy
from pathlib import Path

import pytest

import jaxact as ja

ROOT = Path(__file__).parents[1]
PAGES = {
    page: page.read_text(encoding="utf-8")
    for page in [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]
}
TUTORIALS = sorted(ROOT.glob("docs/tutorials/*.md"))


@pytest.mark.parametrize(
    "page",
    [page for page, text in PAGES.items() if "```python" in text],
    ids=lambda page: page.name,
)
@pytest.mark.slow
def test_examples(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(
        "\n".join(re.findall(r"```python\n(.*?)```", PAGES[page], re.DOTALL)),
        {"__name__": __name__},
    )
    printed = capsys.readouterr().out
    assert printed
    assert not re.search(r"\bnan\b", printed, re.IGNORECASE)


def test_links():
    links = [
        page.parent / link
        for page in [*PAGES, *TUTORIALS]
        for link in re.findall(r"\]\(([^):#]+)[)#]", page.read_text(encoding="utf-8"))
    ]
    assert [link for link in links if not link.exists()] == []


NUMBER = re.compile(r"\d[\d,]*(?:\.(\d+))?")


@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.name)
@pytest.mark.slow
def test_a_tutorial_prints_what_its_page_shows(page, tmp_path):
    """To the last digit or to 1%, by which simulations may differ between processors."""
    shown = page.read_text(encoding="utf-8")
    found = runpy.run_path(str(ROOT / "docs/tutorials.py"))["run"](shown, tmp_path)
    assert NUMBER.sub("0", found).split() == NUMBER.sub("0", shown).split()
    for ours, theirs in zip(NUMBER.finditer(found), NUMBER.finditer(shown), strict=True):
        value, expected = (float(match[0].replace(",", "")) for match in (ours, theirs))
        assert value == pytest.approx(expected, rel=0.01, abs=1.01 * 10.0 ** -len(theirs[1] or ""))
    assert len(list(tmp_path.rglob("*.png"))) == shown.count("![") > 0


def test_the_calls_for_those_who_come_from_r_exist():
    names = re.findall(r"\bja\.(\w+)", PAGES[ROOT / "docs/from-r.md"])
    assert set(names) <= set(ja.__all__)


def test_every_experiment_is_in_the_index():
    index = (ROOT / "experiments/README.md").read_text(encoding="utf-8")
    assert [path.name for path in ROOT.glob("experiments/*.py") if path.name not in index] == []
