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
SCHEME = ROOT / "docs/pension-scheme.md"
TUTORIALS = sorted(ROOT.glob("docs/tutorials/*.md"))


@pytest.mark.parametrize(
    "page",
    [page for page, text in PAGES.items() if "```python" in text and page != SCHEME],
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


@pytest.mark.slow
def test_from_records_to_a_pension_book():
    page = {"__name__": __name__}
    exec("\n".join(re.findall(r"```python\n(.*?)```", PAGES[SCHEME], re.DOTALL)), page)
    value, central, best, spread = (page[name] for name in ("value", "central", "best", "spread"))
    # The records were drawn at 85% of the nation's rates, and less for large pensions.
    assert 0.75 < page["study"].ratio[15:35].mean() < 0.9
    assert spread.lower < best < spread.upper < 1.15 * best
    assert spread.estimate == pytest.approx(best, rel=0.01)
    step = 1e-5
    by_interest = value(central, 0.03 + step) - value(central, 0.03 - step)
    by_mortality = value(central, factor=1 + step) - value(central, factor=1 - step)
    assert page["by_interest"] == pytest.approx(float(by_interest) / 2 / step, rel=1e-6)
    assert page["by_mortality"] == pytest.approx(float(by_mortality) / 2 / step, rel=1e-6)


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
