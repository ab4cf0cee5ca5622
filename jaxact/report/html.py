"""The self-contained HTML report, and the folder that `--out` writes."""

import base64
import contextlib
import dataclasses
import io
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextvars import ContextVar
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2

from jaxact import __version__
from jaxact.data import files
from jaxact.errors import DataWarning, warn
from jaxact.reading import Reading
from jaxact.report.document import Plot, Summary

_LINKS: ContextVar[Mapping[str, str] | None] = ContextVar("links", default=None)
_DOTS_PER_INCH = 130
_DIAGNOSTIC_FACTS = {
    *("Status", "Note", "Criterion", "Log-likelihood", "Deviance", "AIC", "Dispersion"),
    *("Uncertainty", "Numerical error", "Method", "Drift of k", "Drift of log rates"),
}
_DIAGNOSTIC_PLOTS = {"fit", "residuals", "parameters", "qq", "thresholds", "triangle"}
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def _image(figure: Any) -> str:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        # A box stands for a missing glyph, and the tables have the text.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(buffer, format="png", dpi=_DOTS_PER_INCH, metadata={"Software": None})
    return base64.b64encode(buffer.getvalue()).decode()


def _inert(cell: Any) -> Any:
    """Keep a spreadsheet from running a user's text as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell


@contextlib.contextmanager
def linked(links: Mapping[str, str]) -> Iterator[None]:
    """Give the reports written in this block a row of links, by title."""
    token = _LINKS.set(links)
    try:
        yield
    finally:
        _LINKS.reset(token)


def _page(**content: Any) -> str:
    source = resources.files(__package__).joinpath("report.html.j2").read_text(encoding="utf-8")
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined
    )
    empty: dict[str, Any] = {
        "plots": (),
        "checks": {},
        "check_plots": (),
        "warnings": (),
        "tables": (),
        "read": (),
        "contents": {},
        "links": _LINKS.get() or {},
    }
    template = environment.from_string(source)
    return template.render(empty | content, image=_image, version=__version__)


def render(
    summary: Summary,
    plots: Mapping[str, Plot],
    warnings: Sequence[str],
    tables: Sequence[str],
    read: Sequence[Reading] = (),
) -> str:
    """The answer comes first. The checks of the model follow its tables."""
    checks = {name: text for name, text in summary.facts.items() if name in _DIAGNOSTIC_FACTS}
    facts = {name: text for name, text in summary.facts.items() if name not in checks}
    later = [kind for kind in list(plots)[1:] if kind.rpartition(": ")[2] in _DIAGNOSTIC_PLOTS]
    return _page(
        summary=dataclasses.replace(summary, facts=facts),
        plots=[plots[kind] for kind in plots if kind not in later],
        checks=checks,
        check_plots=[plots[kind] for kind in later],
        warnings=warnings,
        tables=tables,
        read=read,
    )


def write_index(folder: Path, contents: Mapping[str, tuple[str, str]]) -> Path:
    """A page with each title's link and the command that made it."""
    summary = Summary("jaxact: an example of each area", {}, ())
    files.write_text(folder / "index.html", _page(summary=summary, contents=contents))
    return folder / "index.html"


def _csv(frame: Any) -> str:
    return frame.map(_inert).rename(columns=_inert).to_csv(index=False, lineterminator="\n")


def _earlier_tables(folder: Path) -> list[str]:
    """The files that an earlier report in the folder links to."""
    try:
        page = (folder / "report.html").read_text(encoding="utf-8", errors="replace")
    except OSError:
        return []
    names = re.findall(r'<a href="([\w-]+\.(?:csv|toml))">', page)
    return [name for name in names if (folder / name).exists()]


def write(
    folder: Path,
    summary: Summary,
    plots: Mapping[str, Plot],
    frames: Mapping[str, Any],
    warnings: Sequence[str],
    read: Sequence[Reading] = (),
    others: Mapping[str, str] | None = None,
) -> Path:
    """Write each DataFrame as CSV, any `others`, and `report.html`, once all is rendered."""
    texts = {f"{name}.csv": _csv(frame) for name, frame in frames.items()} | dict(others or {})
    texts["report.html"] = render(summary, plots, warnings, list(texts), read)
    stale = [name for name in _earlier_tables(folder) if name not in texts]
    for name, text in texts.items():
        files.write_text(folder / name, text)
    if stale:
        warn(f"{folder} still holds an earlier run's {', '.join(stale)}", DataWarning)
    return folder / "report.html"
