"""`jaxact mortality fit` and `jaxact mortality forecast`."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from jaxact.cli import runtime
from jaxact.cli.options import Decimal, DrawCount, Engine, Json, Out, Seed, Sheet, parse_range
from jaxact.errors import InputError, require_choice

if TYPE_CHECKING:
    from jaxact.workflows.mortality import Study

app = typer.Typer(no_args_is_help=True, help="Fit and forecast death rates.", rich_markup_mode=None)

Data = Annotated[str, Argument(metavar="DATA", help="A file of deaths, the example `denmark`, or a saved fit.")]
Exposure = Annotated[str | None, Option(metavar="FILE", help="Exposures, or the death rates that give them.")]
Population = Annotated[str | None, Option(metavar="FILE", help="Year-end populations, to compute exposures from.")]
AgeReached = Annotated[
    bool, Option("--age-reached", help="With --population: deaths are by the age reached during the year.")
]
Sex = Annotated[str | None, Option(metavar="S", help="female, male or total.")]
Ages = Annotated[str | None, Option(metavar="A-B", help="The ages to fit.  [default: all]")]
Years = Annotated[str | None, Option(metavar="A-B", help="The years to fit.  [default: all]")]
Criterion = Annotated[
    str | None,
    Option(
        metavar="C",
        help="likelihood (the default); for a law also pearson, least-squares, cramer-wold or cramer-wold-moments; "
        "for lee-carter also svd.",
    ),
]


@app.command()
def fit(
    data: Data,
    model: Annotated[
        str | None, Option(metavar="M", help="makeham, gompertz (one fit per year) or lee-carter.")
    ] = None,
    exposure: Exposure = None,
    population: Population = None,
    age_reached: AgeReached = False,
    sex: Sex = None,
    ages: Ages = None,
    years: Years = None,
    criterion: Criterion = None,
    uncertainty: Annotated[
        Engine | None, Option(help="Add standard errors and life expectancy. --out implies laplace.")
    ] = None,
    draws: DrawCount = None,
    seed: Seed = 0,
    decimal: Decimal = None,
    sheet: Sheet = None,
    as_json: Json = False,
    out: Out = None,
) -> None:
    """Fit a mortality model to deaths and exposures."""
    request = Request(data, model, criterion, exposure, population, age_reached, sex, ages, years, decimal, sheet)
    run(request, None, uncertainty, draws, seed, as_json, out)


@app.command()
def forecast(
    data: Data,
    horizon: Annotated[int, Option(metavar="N", help="The number of years to forecast.")],
    model: Annotated[
        str | None, Option(metavar="M", help="lee-carter.  [default: the recommended one, lee-carter]")
    ] = None,
    exposure: Exposure = None,
    population: Population = None,
    age_reached: AgeReached = False,
    sex: Sex = None,
    ages: Ages = None,
    years: Years = None,
    criterion: Criterion = None,
    uncertainty: Annotated[
        Engine | None, Option(help="How to measure the parameters' uncertainty.  [default: bootstrap]")
    ] = None,
    draws: DrawCount = None,
    seed: Seed = 0,
    decimal: Decimal = None,
    sheet: Sheet = None,
    as_json: Json = False,
    out: Out = None,
) -> None:
    """Forecast death rates and life expectancy, with 90% intervals."""
    request = Request(data, model, criterion, exposure, population, age_reached, sex, ages, years, decimal, sheet)
    run(request, horizon, uncertainty, draws, seed, as_json, out)


@dataclasses.dataclass(frozen=True)
class Request:
    """The options that say what to fit. Each field is named as its flag."""

    data: str
    model: str | None = None
    criterion: str | None = None
    exposure: str | None = None
    population: str | None = None
    age_reached: bool = False
    sex: str | None = None
    ages: str | None = None
    years: str | None = None
    decimal: str | None = None
    sheet: str | None = None


def _saved(request: Request) -> tuple[Any, Any]:
    """A saved fit and no draws, or saved draws and the fit to their data."""
    import jaxact as ja
    from jaxact.workflows.mortality import MODELS

    saved = ja.load(request.data)
    if type(saved.model) not in MODELS.values() or getattr(saved, "_batched", False):
        raise InputError(f"{request.data}: it does not hold a single mortality fit")
    given = [name for name, value in vars(request).items() if value and name != "data"]
    if given := [name for name in given if name != "model" or MODELS.get(str(request.model)) is not type(saved.model)]:
        raise InputError(
            f"{request.data}: a saved fit has its own data and model, so --{given[0].replace('_', '-')} does not apply"
        )
    return (saved, None) if isinstance(saved, ja.Fit) else (ja.fit(type(saved.model), saved.data), saved)


def _fitted(request: Request, horizon: int | None) -> Any:
    import jaxact as ja
    from jaxact.workflows.mortality import MODELS, warn_of_open_group

    if request.model is None and horizon is None:
        raise InputError(f"choose a model with --model: {', '.join(MODELS)}")
    require_choice("model", name := request.model or "lee-carter", MODELS)
    data = ja.read_mortality(
        request.data,
        exposure=request.exposure,
        population=request.population,
        sex=request.sex,
        ages=parse_range("--ages", request.ages),
        years=parse_range("--years", request.years),
        age_definition="reached" if request.age_reached else "at-death",
        decimal=request.decimal,
        sheet=request.sheet,
    )
    result = ja.fit(MODELS[name], data, criterion=request.criterion or "likelihood")
    warn_of_open_group(result)
    return result


def _study(
    request: Request, horizon: int | None, engine: Engine | None, draws: int | None, seed: int, report: bool
) -> "Study":
    import jax

    from jaxact.data import examples
    from jaxact.workflows import storage, uncertainty
    from jaxact.workflows.forecast import forecast, require_forecastable
    from jaxact.workflows.mortality import Study

    fitted, source = _saved(request) if storage.is_saved(request.data) else (_fitted(request, horizon), None)
    subject = ", ".join(filter(None, [Path(request.data).name, request.sex]))
    study = Study(subject, examples.credit(request.data), fitted)
    if not study.usable:
        return study
    if horizon is None and (engine == Engine.LAPLACE or (engine is None and source is None)):
        return dataclasses.replace(study, uncertainty=fitted if engine or report or study.is_law else None)
    if horizon is not None:
        require_forecastable(type(fitted.model), fitted.data, horizon)
    engine_key, walk_key = jax.random.split(jax.random.key(seed))
    if engine or source is None:
        source = uncertainty.draw(fitted, engine or Engine.BOOTSTRAP, engine_key, draws)
    future = None if horizon is None else forecast(source, horizon, key=walk_key)
    return dataclasses.replace(study, uncertainty=source, forecast=future)


def run(
    request: Request,
    horizon: int | None,
    engine: Engine | None,
    draws: int | None,
    seed: int,
    as_json: bool,
    out: Path | None,
) -> None:
    """Fit, forecast if there is a horizon, print and write."""
    with runtime.reporting() as warnings:
        runtime.require_folder(out)
        study = _study(request, horizon, engine, draws, seed, report=out is not None)
        runtime.present("mortality", study, as_json, out, warnings)
