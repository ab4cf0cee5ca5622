"""`jaxact demo`."""

import contextlib
import io
import json
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from jaxact.cli import runtime
from jaxact.cli.options import Json, Seed

# For each report: its folder, and the command that makes it.
REPORTS = {
    "Mortality": ("", "mortality forecast denmark --sex female --ages 30-90 --horizon 30"),
    "Experience": (
        "experience",
        "mortality experience pensioners --start 2003 --end 2012 --by sex",
    ),
    "Life contract": ("life", "life life"),
    "Pensions": ("pensions", "life pensions"),
    "Stop-loss cover": ("stop-loss", "stop-loss stop-loss"),
    "Reserves": ("reserves", "reserve fit vnj-motor --model crm"),
    "Claim sizes": ("losses", "losses fit simulated-claims --family lomax"),
    "Aggregate claims": ("aggregate", "aggregate fire-portfolio"),
    "Ruin": ("ruin", "ruin heavy-tailed-ruin"),
    "Assets and liabilities": ("alm", "alm company"),
}


Folder = Annotated[Path, Option(metavar="DIR", help="Where to write the reports.")]


def _links(folder: str, pages: dict[str, str]) -> dict[str, str]:
    """The links from the report in `folder` to the index and to every report, by title."""
    up = "../" if folder else ""
    return {"All reports": f"{up}index.html"} | {title: up + page for title, page in pages.items()}


def _joined_json(printed: list[str]) -> str:
    """The first command's object, with the others' under "areas" by folder."""
    first, *others = map(json.loads, printed)
    folders = [folder for folder, _ in REPORTS.values() if folder]
    return json.dumps(first | {"areas": dict(zip(folders, others, strict=True))})


def demo(
    context: typer.Context,
    out: Folder = Path("jaxact-demo"),
    show: Annotated[
        bool | None,
        Option(
            "--open/--no-open",
            help="Open the reports in a browser.  [default: if run from a terminal]",
        ),
    ] = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Run an example of every area, and write a linked set of reports."""
    from jaxact.report import html, presentation

    if presentation.is_workbook(out):
        runtime.refuse("the demo writes a folder of reports, and no workbook")
    with runtime.reporting():
        presentation.require_writable(out)

    pages = {
        title: Path(folder, "report.html").as_posix() for title, (folder, _) in REPORTS.items()
    }
    printed = []
    for number, (folder, line) in enumerate(REPORTS.values(), 1):
        runtime.say(f"[{number}/{len(REPORTS)}] jaxact {line}")
        links = _links(folder, pages)
        arguments = [*line.split(), "--out", str(out / folder), "--seed", str(seed)]
        if as_json:
            arguments.append("--json")
        with html.linked(links), contextlib.redirect_stdout(io.StringIO()) as text:
            status = context.find_root().command.main(arguments, standalone_mode=False)
        if status:
            raise typer.Exit(status)
        printed.append(text.getvalue())
        if not as_json:
            typer.echo(printed[-1])
    entries = {title: (pages[title], f"jaxact {line}") for title, (_, line) in REPORTS.items()}
    with runtime.reporting():
        index = html.write_index(out, entries)
    runtime.say(f"All reports: {index}")
    if as_json:
        typer.echo(_joined_json(printed))
    if show or (show is None and runtime.has_desktop()):
        import webbrowser

        webbrowser.open(index.resolve().as_uri())
