"""`jaxact life` and `jaxact stop-loss`."""

from typing import Annotated

from typer import Argument, Option

from jaxact.cli import runtime
from jaxact.cli.options import Json, Out, Seed


def life(
    model: Annotated[str, Argument(metavar="MODEL.toml", help="A contract file, or the example `life`.")],
    policies: Annotated[
        str | None, Option(metavar="FILE", help="A table of policies to value on the file's bases.")
    ] = None,
    seed: Seed = 0,
    as_json: Json = False,
    out: Out = None,
) -> None:
    """Premiums and reserves of life contracts, by the zero-point method and its two rivals."""
    with runtime.reporting() as warnings:
        runtime.require_folder(out)
        from jaxact.workflows.life import life_study

        runtime.present("life", life_study(model, policies, seed), as_json, out, warnings)


def stop_loss(
    model: Annotated[str, Argument(metavar="MODEL.toml", help="A portfolio file, or the example `stop-loss`.")],
    method: Annotated[str | None, Option(metavar="M", help="fft or edgeworth, in place of the file's.")] = None,
    seed: Seed = 0,
    as_json: Json = False,
    out: Out = None,
) -> None:
    """The premium for stop-loss cover of a life portfolio's surplus."""
    with runtime.reporting() as warnings:
        runtime.require_folder(out)
        from jaxact.workflows.life import stop_loss_study

        runtime.present("stop_loss", stop_loss_study(model, method, seed), as_json, out, warnings)
