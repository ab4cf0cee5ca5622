"""`jaxact demo`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from jaxact.cli import mortality_jobs, runtime
from jaxact.cli.options import Json, Seed


def demo(
    out: Annotated[Path, Option(metavar="DIR", help="Where to write the report.")] = Path("jaxact-demo"),
    show: Annotated[
        bool | None,
        Option("--open/--no-open", help="Open the report in a browser.  [default: if run from a terminal]"),
    ] = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Fit and forecast Danish mortality, and write a report with plots."""
    runtime.say(f"Running: jaxact mortality forecast denmark --sex female --horizon 30 --out {out}")
    mortality_jobs.run(
        mortality_jobs.Request("denmark", sex="female"), mortality_jobs.Job(30, seed=seed, as_json=as_json, out=out)
    )
    if show or (show is None and runtime.has_desktop()):
        import webbrowser

        webbrowser.open((out / "report.html").resolve().as_uri())
