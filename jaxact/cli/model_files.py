"""The commands that take a model file: `aggregate`, `ruin`, `life`, `stop-loss` and `alm`."""

from typing import Annotated, Any

from typer import Argument, Option

from jaxact.cli import runtime
from jaxact.cli.options import Json, Map, Out, Seed, Where

_AGGREGATE_METHODS = (
    "fft, panjer, convolution, normal, normal-power, gram-charlier, edgeworth or simulation"
)


def _file(examples: str) -> Any:
    return Argument(metavar="MODEL.toml", help=f"A model file, or the example {examples}.")


def _method(choices: str) -> Any:
    return Option(metavar="M", help=f"{choices}, in place of the file's.")


def aggregate(
    model: Annotated[str, _file("fire-portfolio, two-lines or fire-treaty")],
    method: Annotated[str | None, _method(_AGGREGATE_METHODS)] = None,
    seed: Seed = 0,
    as_json: Json = False,
    out: Out = None,
) -> None:
    """The distribution of total claims, with VaR, TVaR, stop-loss premiums and treaties."""
    runtime.run(
        "aggregate:aggregate_study",
        "losses.aggregate",
        as_json,
        out,
        source=model,
        method=method,
        seed=seed,
    )


def ruin(
    model: Annotated[str, _file("heavy-tailed-ruin")],
    seed: Seed = 0,
    as_json: Json = False,
    out: Out = None,
) -> None:
    """The probability of ruin, and the capital, loading or retention that meets a target."""
    runtime.run("ruin:ruin_study", "ruin.probability", as_json, out, source=model, seed=seed)


def life(
    model: Annotated[str, _file("`life`, `pensions` or `disability`")],
    policies: Annotated[
        str | None, Option(metavar="FILE", help="Policies to value on the file's bases.")
    ] = None,
    columns: Map = None,
    where: Where = None,
    seed: Seed = 0,
    as_json: Json = False,
    out: Out = None,
) -> None:
    """Premiums, reserves and cash flows of life contracts and pensions."""
    runtime.run(
        "life:life_study",
        "life.valuation",
        as_json,
        out,
        source=model,
        policies=policies,
        columns=columns,
        where=where,
        seed=seed,
    )


def stop_loss(
    model: Annotated[str, _file("`stop-loss`")],
    method: Annotated[str | None, _method("fft or edgeworth")] = None,
    seed: Seed = 0,
    as_json: Json = False,
    out: Out = None,
) -> None:
    """The premium for stop-loss cover of a life portfolio's surplus."""
    runtime.run(
        "stop_loss:stop_loss_study",
        "life.stop_loss",
        as_json,
        out,
        source=model,
        method=method,
        seed=seed,
    )


def alm(
    model: Annotated[str, _file("`company` or `five-years`")],
    method: Annotated[str | None, _method("exact, normal-power or normal")] = None,
    seed: Seed = 0,
    as_json: Json = False,
    out: Out = None,
) -> None:
    """A non-life insurer's result and capital, its sources of risk, and the best allocation."""
    runtime.run("alm:alm_study", "alm.result", as_json, out, source=model, method=method, seed=seed)
