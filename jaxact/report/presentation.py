"""What a study or a result shows, and writing that as a folder or as a workbook."""

import importlib
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxact.errors import InputError
from jaxact.reading import Reading
from jaxact.report.document import Drawings, Summary


class Presentation(NamedTuple):
    """Each part is made only when it is asked for.

    Attributes:
        frames, texts: DataFrames and further texts, by the name of their file.
        saved: the results to save beside a report, likewise.
        cautions: the warnings that a result from Python has kept.
    """

    summary: Callable[[], Summary]
    drawings: Callable[[], Drawings]
    frames: Callable[[], Mapping[str, Any]]
    texts: Callable[[], Mapping[str, str]] = dict
    saved: Callable[[], Mapping[str, Any]] = dict
    cautions: Sequence[str] = ()


def of_study(name: str, study: Any) -> Presentation:
    """`name` is a module within `report` with `summary` and `frames`, beside `<name>_plots`.

    That one has `drawings`. The first may add a longer `page_summary`, and further `texts`.
    """
    report = importlib.import_module(f"jaxact.report.{name}")
    return Presentation(
        lambda: getattr(report, "page_summary", report.summary)(study),
        lambda: importlib.import_module(f"jaxact.report.{name}_plots").drawings(study),
        lambda: report.frames(study),
        lambda: report.texts(study) if hasattr(report, "texts") else {},
        lambda: study.saved,
    )


def is_workbook(path: Path) -> bool:
    return path.suffix.lower() == ".xlsx"


def require_writable(path: Path) -> None:
    """Refuse a folder or a workbook that cannot be written, before the work and not after it."""
    if is_workbook(path) and path.is_dir():
        raise InputError(f"cannot write the workbook {path}: there is a folder of that name")
    folder = path.absolute().parent if is_workbook(path) else path
    existing = next(each for each in (folder, *folder.absolute().parents) if os.path.exists(each))
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(
            f"cannot write to {path}: {existing} is not a folder that can be written to"
        )


def require_no_input(path: Path, read: Sequence[Reading]) -> None:
    is_input = path.is_file() and any(
        os.path.isfile(each.file) and path.samefile(each.file) for each in read
    )
    if is_input:
        raise InputError(f"the workbook {path} would replace the data; choose another name")


def write(
    shown: Presentation, path: Path, warnings: Sequence[str], read: Sequence[Reading]
) -> Path:
    """Gives the path of the page, or of the workbook."""
    if is_workbook(path):
        from jaxact.report import workbook

        require_no_input(path, read)
        workbook.write(path, shown.summary(), shown.frames(), warnings, read, shown.texts())
        return path
    from jaxact.report import html
    from jaxact.workflows.storage import save

    plots = {kind: draw() for kind, draw in shown.drawings().items()}
    page = html.write(path, shown.summary(), plots, shown.frames(), warnings, read, shown.texts())
    for file, result in shown.saved().items():
        save(result, path / file)
    return page
