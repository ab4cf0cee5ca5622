"""The self-contained HTML report, and the folder that `--out` writes."""

import base64
import io
from collections.abc import Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2

from jaxact import __version__
from jaxact.data import files
from jaxact.report.document import Plot, Summary


def _image(figure: Any) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    return base64.b64encode(buffer.getvalue()).decode()


def _inert(cell: Any) -> Any:
    """Keep a spreadsheet from running a user's text as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell


def render(summary: Summary, plots: Sequence[Plot], warnings: Sequence[str], tables: Sequence[str]) -> str:
    source = resources.files(__package__).joinpath("report.html.j2").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    return environment.from_string(source).render(
        summary=summary, plots=plots, warnings=warnings, tables=tables, image=_image, version=__version__
    )


def write(
    folder: Path, summary: Summary, plots: Sequence[Plot], frames: Mapping[str, Any], warnings: Sequence[str]
) -> Path:
    """Write each DataFrame as CSV, and `report.html`. Nothing is written until all of it is rendered."""
    texts = {
        f"{name}.csv": frame.map(_inert).to_csv(index=False, lineterminator="\n") for name, frame in frames.items()
    }
    texts["report.html"] = render(summary, plots, warnings, list(texts))
    for name, text in texts.items():
        files.write_text(folder / name, text)
    return folder / "report.html"
