"""`jaxact alm`."""

from typing import Annotated

from typer import Argument, Option

from jaxact.cli import runtime
from jaxact.cli.options import Json, Out, Seed


def alm(
    model: Annotated[str, Argument(metavar="MODEL.toml", help="A company file, or the example `company`.")],
    method: Annotated[
        str | None, Option(metavar="M", help="exact, normal-power or normal, in place of the file's.")
    ] = None,
    seed: Seed = 0,
    as_json: Json = False,
    out: Out = None,
) -> None:
    """A non-life insurer's result for one year, its sources of risk, and the best allocation."""
    with runtime.reporting() as warnings:
        runtime.require_folder(out)
        from jaxact.workflows.alm_study import alm_study

        runtime.present("alm", alm_study(model, method, seed), as_json, out, warnings)
