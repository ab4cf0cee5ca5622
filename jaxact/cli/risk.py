"""`jaxact aggregate` and `jaxact ruin`."""

from typing import Annotated

from typer import Argument, Option

from jaxact.cli import runtime
from jaxact.cli.options import Json, Out, Seed

_METHODS = (
    "fft, panjer, convolution, normal, normal-power, gram-charlier, edgeworth or simulation, in place of the file's."
)


def aggregate(
    model: Annotated[
        str, Argument(metavar="MODEL.toml", help="A model file, or the example fire-portfolio or two-lines.")
    ],
    method: Annotated[str | None, Option(metavar="M", help=_METHODS)] = None,
    seed: Seed = 0,
    as_json: Json = False,
    out: Out = None,
) -> None:
    """The distribution of total claims, with VaR, TVaR and stop-loss premiums."""
    with runtime.reporting() as warnings:
        runtime.require_folder(out)
        from jaxact.workflows.risk import aggregate_study

        runtime.present("aggregate", aggregate_study(model, method, seed), as_json, out, warnings)


def ruin(
    model: Annotated[str, Argument(metavar="MODEL.toml", help="A model file, or the example heavy-tailed-ruin.")],
    seed: Seed = 0,
    as_json: Json = False,
    out: Out = None,
) -> None:
    """The probability of ruin, and the capital, loading or retention that meets a target."""
    with runtime.reporting() as warnings:
        runtime.require_folder(out)
        from jaxact.workflows.risk import ruin_study

        runtime.present("ruin", ruin_study(model, seed), as_json, out, warnings)
