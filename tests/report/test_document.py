import numpy as np

from jaxact.inference.chunks import progress_bar
from jaxact.report import html, terminal
from jaxact.report.document import Summary, TextTable, thinned, to_json

NASTY = "<script>\x1b[31m"
SUMMARY = Summary(NASTY, {"Fact": NASTY}, [TextTable(NASTY, ["a", "b"], [[NASTY, "1"]])])


def test_users_text_stays_text():
    assert "<script>" not in html.render(SUMMARY, {}, [NASTY], [])
    assert "\x1b" not in terminal.render(SUMMARY)


def test_json_is_strict():
    assert (
        to_json({"a": np.array([1.5, np.nan]), "b": {"c": np.inf}})
        == '{"format_version": 1, "a": [1.5, null], "b": {"c": null}}'
    )


def test_thinned_rows_keep_both_ends():
    for count in range(1, 60):
        rows = thinned(count, 5)
        assert (rows[0], rows[-1]) == (0, count - 1)
        assert len(rows) <= 5


def test_progress_shows_on_a_terminal_only(capsys, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    for on_terminal in (False, True):
        monkeypatch.setenv("TTY_COMPATIBLE", str(int(on_terminal)))
        with progress_bar("Bootstrap", 2) as advance:
            advance(2)
        output = capsys.readouterr()
        assert (output.out, "Bootstrap" in output.err) == ("", on_terminal)
