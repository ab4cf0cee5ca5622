"""`jaxact mortality fit`, `forecast`, `backtest`, `dus` and `experience`."""

from typing import Annotated

import typer
from typer import Argument, Option

from jaxact.cli import runtime
from jaxact.cli.options import (
    By,
    DayFirst,
    Decimal,
    DrawCount,
    Engine,
    Fix,
    Json,
    Map,
    Out,
    Pool,
    Seed,
    Sheet,
    Sum,
    Vary,
    Where,
)
from jaxact.registry import MORTALITY_MODELS, RECOMMENDED_FORECASTER

app = typer.Typer(no_args_is_help=True, help="Fit and forecast death rates.", rich_markup_mode=None)

Data = Annotated[
    str, Argument(metavar="DATA", help="A file of deaths, the example `denmark`, or a saved fit.")
]
Exposure = Annotated[
    str | None, Option(metavar="FILE", help="Exposures, or the death rates that give them.")
]
Population = Annotated[
    str | None, Option(metavar="FILE", help="Populations, to compute exposures from.")
]
AgeReached = Annotated[
    bool,
    Option(
        "--age-reached", help="With --population: deaths are by the age reached during the year."
    ),
]
Census = Annotated[
    str | None,
    Option(
        metavar="start|middle|end",
        help="When in the year the population is counted.  [default: as the file says, or end]",
    ),
]
Per = Annotated[float | None, Option(metavar="N", help="The rates are per N, such as 1000.")]
AgeGroups = Annotated[
    bool | None,
    Option("--age-groups/--single-ages", help="Whether ages such as 0, 1, 5 and 10 begin groups."),
]
Sex = Annotated[str | None, Option(metavar="S", help="female, male or total.")]
Ages = Annotated[str | None, Option(metavar="A-B", help="The ages to fit.  [default: all]")]
Years = Annotated[str | None, Option(metavar="A-B", help="The years to fit.  [default: all]")]
Criterion = Annotated[
    str | None,
    Option(
        metavar="C",
        help="likelihood (the default); "
        "for a law also pearson, least-squares, cramer-wold or cramer-wold-moments; "
        "for lee-carter also svd; for an affine model over age also survival or paths.",
    ),
]
_MODELS = f"{', '.join(MORTALITY_MODELS)}."
Forecaster = Annotated[
    str | None, Option(metavar="M", help=f"{_MODELS}  [default: {RECOMMENDED_FORECASTER}]")
]
Over = Annotated[
    str | None,
    Option(
        metavar="age|cohort|time",
        help="A law or affine model: one curve over age for each year, or for each cohort; "
        "or an affine process over calendar time for each age.  "
        "[default: age; time to forecast an affine model]",
    ),
]
Clip = Annotated[
    int, Option(metavar="N", min=0, help="Leave out the N earliest and latest cohorts.")
]
Deaths = Annotated[
    str | None,
    Option(
        metavar="D",
        help="poisson (the default), or for more variance quasi-poisson or negative-binomial.",
    ),
]
Reduced = Annotated[
    bool, Option("--reduced", help="plat: drop the third period index, as suits old ages.")
]
Smoother = Annotated[
    str, Option(metavar="spline|logistic", help="makeham, gompertz: the trend of the parameters.")
]
Reference = Annotated[
    list[str] | None,
    Option(
        metavar="FILE",
        help="adaptive-trend, li-lee: another population to learn from. May be repeated.",
    ),
]
ReferenceExposure = Annotated[
    list[str] | None, Option(metavar="FILE", help="Each reference's exposures, if they are apart.")
]
ReferenceSex = Annotated[
    str | None, Option(metavar="S", help="The references' sex.  [default: as --sex]")
]
ShockYears = Annotated[
    str | None, Option(metavar="A-B", help="Years to leave out of the trend, such as 2020-2022.")
]
ForecastEngine = Annotated[
    Engine | None,
    Option(
        help="How to measure the parameters' uncertainty.  "
        "[default: laplace for adaptive-trend, or bootstrap]"
    ),
]


@app.command()
def fit(
    data: Data,
    model: Annotated[str | None, Option(metavar="M", help=_MODELS)] = None,
    exposure: Exposure = None,
    population: Population = None,
    age_reached: AgeReached = False,
    sex: Sex = None,
    ages: Ages = None,
    years: Years = None,
    criterion: Criterion = None,
    over: Over = None,
    clip: Clip = 0,
    reduced: Reduced = False,
    deaths: Deaths = None,
    reference: Reference = None,
    reference_exposure: ReferenceExposure = None,
    reference_sex: ReferenceSex = None,
    fix: Fix = None,
    by: By = None,
    pool: Pool = False,
    vary: Vary = None,
    uncertainty: Annotated[
        Engine | None,
        Option(help="Add standard errors and life expectancy. --out implies laplace."),
    ] = None,
    draws: DrawCount = None,
    seed: Seed = 0,
    decimal: Decimal = None,
    sheet: Sheet = None,
    columns: Map = None,
    where: Where = None,
    sum: Sum = False,
    census: Census = None,
    per: Per = None,
    age_groups: AgeGroups = None,
    as_json: Json = False,
    out: Out = None,
) -> None:
    """Fit a mortality model to deaths and exposures."""
    flags = dict(locals())
    if runtime.is_pooled(flags):
        runtime.run("mortality:pooled_study", "pooling", **flags)
    elif flags.pop("by"):
        runtime.run("mortality:segment_study", "segments", by=by, **flags)
    else:
        runtime.run("mortality:mortality_study", "mortality.fit", with_errors=bool(out), **flags)


@app.command()
def forecast(
    data: Data,
    horizon: Annotated[int, Option(metavar="N", help="The number of years to forecast.")],
    model: Forecaster = None,
    exposure: Exposure = None,
    population: Population = None,
    age_reached: AgeReached = False,
    sex: Sex = None,
    ages: Ages = None,
    years: Years = None,
    criterion: Criterion = None,
    over: Over = None,
    clip: Clip = 0,
    reduced: Reduced = False,
    deaths: Deaths = None,
    reference: Reference = None,
    reference_exposure: ReferenceExposure = None,
    reference_sex: ReferenceSex = None,
    shock_years: ShockYears = None,
    smoother: Smoother = "spline",
    uncertainty: ForecastEngine = None,
    draws: DrawCount = None,
    seed: Seed = 0,
    decimal: Decimal = None,
    sheet: Sheet = None,
    columns: Map = None,
    where: Where = None,
    sum: Sum = False,
    census: Census = None,
    per: Per = None,
    age_groups: AgeGroups = None,
    as_json: Json = False,
    out: Out = None,
) -> None:
    """Forecast death rates and life expectancy, with 90% intervals."""
    runtime.run("mortality:mortality_study", "mortality.fit", **locals())


@app.command()
def backtest(
    data: Annotated[
        str, Argument(metavar="DATA", help="A file of deaths, or the example `denmark`.")
    ],
    holdout: Annotated[
        int | None, Option(metavar="N", help="Forecast the last N of --years from the rest.")
    ] = None,
    model: Forecaster = None,
    exposure: Exposure = None,
    population: Population = None,
    age_reached: AgeReached = False,
    sex: Sex = None,
    ages: Ages = None,
    years: Years = None,
    criterion: Criterion = None,
    over: Over = None,
    clip: Clip = 0,
    reduced: Reduced = False,
    deaths: Deaths = None,
    reference: Reference = None,
    reference_exposure: ReferenceExposure = None,
    reference_sex: ReferenceSex = None,
    shock_years: ShockYears = None,
    smoother: Smoother = "spline",
    uncertainty: ForecastEngine = None,
    draws: DrawCount = None,
    seed: Seed = 0,
    decimal: Decimal = None,
    sheet: Sheet = None,
    columns: Map = None,
    where: Where = None,
    sum: Sum = False,
    census: Census = None,
    per: Per = None,
    age_groups: AgeGroups = None,
    as_json: Json = False,
    out: Out = None,
) -> None:
    """Test a model on years that it has not seen; or with --over age and no --holdout, on the
    older ages."""
    flags = dict(locals())
    if holdout is not None:
        runtime.run("mortality:mortality_study", "mortality.fit", **flags)
        return
    del flags["holdout"]
    runtime.run("mortality:age_backtest_study", "mortality.age_backtest", **flags)


@app.command()
def dus(
    data: Annotated[
        str, Argument(metavar="POPULATION", help="A file of the population's deaths, or `denmark`.")
    ],
    insured: Annotated[
        str, Option(metavar="FILE", help="One portfolio's deaths and exposures by age and year.")
    ],
    insured_exposure: Annotated[
        str | None, Option(metavar="FILE", help="Its exposures, if they are apart.")
    ] = None,
    model: Annotated[
        str, Option(metavar="M", help="The population's forecaster, such as hull-white.")
    ] = "lee-carter",
    exposure: Exposure = None,
    population: Population = None,
    age_reached: AgeReached = False,
    sex: Sex = None,
    ages: Annotated[
        str | None, Option(metavar="A-B", help="The population's ages to fit.  [default: 30-90]")
    ] = None,
    years: Annotated[
        str, Option(metavar="A-B", help="The population's years to fit.")
    ] = "1985-2020",
    deaths: Deaths = None,
    shock_year: Annotated[
        int | None, Option(metavar="Y", help="A year to replace by a mean, such as 2020.")
    ] = None,
    shock_window: Annotated[
        int | None, Option(metavar="N", help="The years in that mean.  [default: 5]")
    ] = None,
    shock_years: ShockYears = None,
    b_window: Annotated[
        int | None, Option(metavar="N", help="The ages in the moving average of b.  [default: 5]")
    ] = None,
    top_age: Annotated[int, Option(metavar="X", help="Where b reaches 0 and the ratio 1.")] = 100,
    slower_from: Annotated[
        int | None,
        Option(metavar="Y", help="The year from which k falls more slowly.  [default: 2065]"),
    ] = None,
    slower_by: Annotated[
        float | None, Option(metavar="F", help="The factor on its slope from then.  [default: 0.5]")
    ] = None,
    until: Annotated[int, Option(metavar="Y", help="The last year to forecast.")] = 2070,
    ratio: Annotated[
        str, Option(metavar="capped|bayes", help="The industry's ratio, or a Bayesian one.")
    ] = "capped",
    least_deaths: Annotated[
        float | None,
        Option(metavar="N", help="The expected deaths that give an age a ratio.  [default: 10]"),
    ] = None,
    cap: Annotated[
        float | None, Option(metavar="R", help="The highest ratio.  [default: 1]")
    ] = None,
    ratio_window: Annotated[
        int | None,
        Option(metavar="N", help="The ages in the moving average of the ratio.  [default: 5]"),
    ] = None,
    seed: Seed = 0,
    decimal: Decimal = None,
    sheet: Sheet = None,
    columns: Map = None,
    where: Where = None,
    sum: Sum = False,
    census: Census = None,
    per: Per = None,
    age_groups: AgeGroups = None,
    as_json: Json = False,
    out: Out = None,
) -> None:
    """Forecast a portfolio's mortality from the population's, by the Swedish DUS method."""
    runtime.run("mortality:dus_study", "mortality.fit", **locals())


@app.command()
def experience(
    records: Annotated[
        str,
        Argument(
            metavar="RECORDS",
            help="Dates of birth, entry and exit, and the cause; or the example `pensioners`.",
        ),
    ],
    start: Annotated[str, Option(metavar="DATE", help="The first day of the study, or a year.")],
    end: Annotated[str, Option(metavar="DATE", help="Its last day, which is included, or a year.")],
    amounts: Annotated[
        str | None, Option(metavar="HEADING", help="Weigh each life by the amount in this column.")
    ] = None,
    table: Annotated[
        str | None,
        Option(
            metavar="FILE",
            help="A life table, or a life model file's mortality, for actual over expected.",
        ),
    ] = None,
    by: By = None,
    sex: Sex = None,
    ages: Annotated[str | None, Option(metavar="A-B", help="The ages to keep.")] = None,
    death: Annotated[
        list[str] | None, Option(metavar="LABEL", help="A cause that means death. May be repeated.")
    ] = None,
    skip_invalid: Annotated[
        bool,
        Option("--skip-invalid", help="Leave out records whose dates are missing or out of order."),
    ] = False,
    day_first: DayFirst = None,
    seed: Seed = 0,
    decimal: Decimal = None,
    sheet: Sheet = None,
    columns: Map = None,
    where: Where = None,
    as_json: Json = False,
    out: Out = None,
) -> None:
    """Count deaths and exposure by age and year from records of lives, and test a table."""
    runtime.run("experience:experience_study", "mortality.experience", **locals())
