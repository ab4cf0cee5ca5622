"""The commands that take a model file: `aggregate`, `ruin`, `life`, `stop-loss` and `alm`."""

import importlib
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from jaxact.cli import runtime
from jaxact.cli.options import Json, Out, Seed

_AGGREGATE_METHODS = "fft, panjer, convolution, normal, normal-power, gram-charlier, edgeworth or simulation"


def _file(examples: str) -> Any:
    return Argument(metavar="MODEL.toml", help=f"A model file, or the example {examples}.")


def _method(choices: str) -> Any:
    return Option(metavar="M", help=f"{choices}, in place of the file's.")


def _run(module: str, area: str, arguments: tuple[Any, ...], as_json: bool, out: Path | None) -> None:
    """Present `<area>_study(*arguments)` from a module of workflows, which loads JAX only now."""
    with runtime.reporting() as warnings:
        runtime.require_folder(out)
        study = getattr(importlib.import_module(f"jaxact.workflows.{module}"), f"{area}_study")(*arguments)
        runtime.present(area, study, as_json, out, warnings)


def aggregate(
    model: Annotated[str, _file("fire-portfolio or two-lines")],
    method: Annotated[str | None, _method(_AGGREGATE_METHODS)] = None,
    seed: Seed = 0,
    as_json: Json = False,
    out: Out = None,
) -> None:
    """The distribution of total claims, with VaR, TVaR and stop-loss premiums."""
    _run("risk", "aggregate", (model, method, seed), as_json, out)


def ruin(
    model: Annotated[str, _file("heavy-tailed-ruin")],
    seed: Seed = 0,
    as_json: Json = False,
    out: Out = None,
) -> None:
    """The probability of ruin, and the capital, loading or retention that meets a target."""
    _run("risk", "ruin", (model, seed), as_json, out)


def life(
    model: Annotated[str, _file("`life`")],
    policies: Annotated[str | None, Option(metavar="FILE", help="Policies to value on the file's bases.")] = None,
    seed: Seed = 0,
    as_json: Json = False,
    out: Out = None,
) -> None:
    """Premiums and reserves of life contracts, by the zero-point method and its two rivals."""
    _run("life", "life", (model, policies, seed), as_json, out)


def stop_loss(
    model: Annotated[str, _file("`stop-loss`")],
    method: Annotated[str | None, _method("fft or edgeworth")] = None,
    seed: Seed = 0,
    as_json: Json = False,
    out: Out = None,
) -> None:
    """The premium for stop-loss cover of a life portfolio's surplus."""
    _run("life", "stop_loss", (model, method, seed), as_json, out)


def alm(
    model: Annotated[str, _file("`company`")],
    method: Annotated[str | None, _method("exact, normal-power or normal")] = None,
    seed: Seed = 0,
    as_json: Json = False,
    out: Out = None,
) -> None:
    """A non-life insurer's result for one year, its sources of risk, and the best allocation."""
    _run("alm_study", "alm", (model, method, seed), as_json, out)
