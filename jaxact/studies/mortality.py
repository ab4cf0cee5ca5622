"""What the mortality commands run. `flags` are the fields of `MortalityRequest`."""

import dataclasses
from typing import Any

from jaxact.data import examples, files
from jaxact.data.mortality.mortality_data import Cohorts
from jaxact.data.mortality.reader import read_mortality
from jaxact.errors import InputError, require_choice, warn_of_no_effect
from jaxact.inference.solve import LIKELIHOOD
from jaxact.models.base import require_sampling_error
from jaxact.numerics.keys import fold_in, key_of, two_keys
from jaxact.studies.base import parse_range
from jaxact.studies.mortality_request import MortalityRequest
from jaxact.studies.mortality_results import AgeBacktestStudy, MortalityStudy
from jaxact.studies.pooling import PooledStudy, PoolRequest, pool_segments
from jaxact.studies.segments import SegmentStudy, fit_segments, read_each
from jaxact.workflows.engines import (
    draw,
    draw_for_paths,
    draw_with_fit,
    needs_priors,
    resting_on_priors,
)
from jaxact.workflows.mortality.backtest import backtest_ages, score, split_years
from jaxact.workflows.mortality.dus import DusSettings, dus
from jaxact.workflows.mortality.forecast import (
    forecast_in,
    require_forecastable,
    require_horizon,
    source_in,
)
from jaxact.workflows.mortality.law_trends import SMOOTHERS, USUAL_SMOOTHER
from jaxact.workflows.mortality.setting import setting_of

_NOISE_STREAM = 1 << 30  # apart from the streams of the forecast's paths


def _warn_of_draws(draws: int | None, when: str) -> None:
    if draws is not None:
        warn_of_no_effect("--draws", when)


def mortality_study(
    *,
    uncertainty: str | None,
    draws: int | None,
    seed: int,
    horizon: int | None = None,
    holdout: int | None = None,
    smoother: str = USUAL_SMOOTHER,
    with_errors: bool = False,
    shock_years: str | None = None,
    **flags: Any,
) -> MortalityStudy:
    """Fit; forecast if there is a horizon; score the forecast if years are held out.

    `with_errors` asks for standard errors even where no `uncertainty` is named.
    """
    request = MortalityRequest(**flags)
    held_out, shock = None, parse_range("--shock-years", shock_years)
    require_choice("smoother", smoother, SMOOTHERS)
    if horizon is not None:
        require_horizon(horizon)
    if holdout is None and files.is_saved(request.data):
        fitted, source = request.saved()
        if uncertainty and source is not None and source._is_new_segment:
            raise InputError(
                f"{request.data}: a new segment has no data, so --uncertainty does not apply"
            )
        references = request.references(type(fitted.model), fitted.data)
        setting = setting_of(type(fitted.model), fitted.data, references, shock)
        source, fitted = source and source_in(setting, source), source_in(setting, fitted)
    else:
        model = request.model_class(forecasting=horizon is not None or holdout is not None)
        data = request.read()
        if uncertainty:
            require_sampling_error(data, "--uncertainty")
        if isinstance(data, Cohorts) and (horizon or holdout):
            data = data.by_period()
        if holdout is not None:
            data, held_out = split_years(data, holdout)
            horizon = int(held_out.years[-1] - data.years[-1])
        if horizon is not None:
            require_forecastable(model, data, horizon)
        references = request.references(model, data, forecasting=horizon is not None)
        if references or shock:
            data = request.arranged(data)
            request = dataclasses.replace(request, clip=0)
        setting = setting_of(model, data, references, shock)
        fitted = request.fit(model, setting.data, seed)
        if setting.data is data:  # the fit's own is by cohort, or clipped, where that is asked
            setting = dataclasses.replace(setting, given=fitted.data, data=fitted.data)
        source = None
    engine_key, walk_key = two_keys(key_of(seed))
    is_drawn = needs_priors(fitted, uncertainty)
    if is_drawn:
        fitted, source = draw_with_fit(fitted, str(uncertainty), engine_key, draws)
    elif source is not None and not uncertainty and needs_priors(fitted, source.method):
        fitted, source = resting_on_priors(fitted, source)
    study = MortalityStudy(request.subject, examples.credit(request.data), fitted)
    if not study.usable:
        return study

    by_formula = uncertainty == "laplace" or (uncertainty is None and source is None)
    if horizon is None and by_formula:
        _warn_of_draws(draws, "on a fit without --uncertainty bootstrap, nuts or svi")
        wanted = uncertainty or with_errors or study.traits.by_year
        return dataclasses.replace(study, uncertainty=fitted if wanted else None)
    if horizon is not None:
        require_forecastable(type(fitted.model), fitted.data, horizon)
    if source is None or (uncertainty and not is_drawn):
        engine = draw if horizon is None else draw_for_paths
        source = engine(fitted, uncertainty or study.traits.engine, engine_key, draws)
    elif not is_drawn:
        _warn_of_draws(draws, "on saved draws without --uncertainty")
    study = dataclasses.replace(study, uncertainty=source)
    if horizon is None:
        return study

    future = forecast_in(setting, source, horizon, walk_key, smoother=smoother)
    noise_key = fold_in(walk_key, _NOISE_STREAM)
    test = None if held_out is None else score(fitted, future, held_out, noise_key)
    return dataclasses.replace(study, forecast=future, backtest=test)


def segment_study(
    *, by: list[str], uncertainty: str | None, draws: int | None, seed: int, **flags: Any
) -> SegmentStudy:
    if uncertainty is not None:
        raise InputError("--by gives point fits, with no --uncertainty")
    _warn_of_draws(draws, "with --by, which gives point fits")
    request = MortalityRequest(**flags)
    model = request.model_class(forecasting=False)
    found, options = _read_segments(request, model, by), request.fit_options(seed)
    return fit_segments(request.subject, str(request.model), model, found, **options)


def _read_segments(request: MortalityRequest, model: Any, by: list[str]) -> dict[str, Any]:
    if request.names_references:
        raise InputError("--reference is for one population, and not for --by")

    def read(tables: dict[str, Any]) -> Any:
        return request.arranged(request.read(**tables))

    return read_each(model, request.segments(by), read)


def pooled_study(*, by: list[str], **flags: Any) -> PooledStudy:
    pooling = PoolRequest(*(flags.pop(name) for name in PoolRequest._fields))
    pooling.check(by)
    request = MortalityRequest(**flags)
    model, options = request.model_class(forecasting=False), request.fit_options(pooling.seed)
    if options.pop("criterion") != LIKELIHOOD:
        raise InputError(f"--pool works on the likelihood, not on --criterion {request.criterion}")
    found = _read_segments(request, model, by)
    return pool_segments(request.subject, str(request.model), model, found, pooling, **options)


def age_backtest_study(
    *,
    seed: int,
    uncertainty: str | None = None,
    draws: int | None = None,
    smoother: str = USUAL_SMOOTHER,
    **flags: Any,
) -> AgeBacktestStudy:
    shock_years = flags.pop("shock_years", None)
    request = MortalityRequest(**flags)
    if shock_years or request.names_references:
        raise InputError("--reference and --shock-years are for a back-test with --holdout")
    if request.over not in ("age", "cohort"):
        raise InputError(
            "give the number of years to hold out with --holdout, or test over age with --over age"
        )
    is_given = {
        "--uncertainty": uncertainty,
        "--draws": draws,
        "--smoother": smoother != USUAL_SMOOTHER,
    }
    warn_of_no_effect(filter(is_given.get, is_given), "on a back-test without --holdout")
    model = request.model_class(forecasting=False)
    data = request.arranged(request.read())
    table = backtest_ages(model, data, **request.fit_options(seed))
    return AgeBacktestStudy(request.subject, str(request.model), table)


def dus_study(
    *,
    insured: str,
    insured_exposure: str | None,
    ages: str | None,
    years: str | None,
    seed: int,
    **flags: Any,
) -> MortalityStudy:
    """`flags` also hold the method's own figures."""
    figures = {field.name for field in dataclasses.fields(DusSettings)}
    settings = {name: value for name, value in flags.items() if name in figures}
    settings |= {"ages": parse_range("--ages", ages), "years": parse_range("--years", years)}
    settings["shock_years"] = parse_range("--shock-years", settings.get("shock_years"))
    settings = {name: value for name, value in settings.items() if value is not None}
    reading = {name: value for name, value in flags.items() if name not in figures}
    request = MortalityRequest(**reading)
    model = request.model_class(forecasting=True)
    tables = request.tables(insured=insured, insured_exposure=insured_exposure)
    own_deaths, own_exposure = tables.pop("insured"), tables.pop("insured_exposure", None)
    population = request.read(**tables)
    portfolio = read_mortality(own_deaths, exposure=own_exposure, sex=request.sex, sum=request.sum)
    for data in (population, portfolio):
        require_sampling_error(data, "the DUS method")
    found = dus(population, portfolio, key=key_of(seed), model=model, **settings)
    credit = examples.credit(request.data)
    return MortalityStudy(request.subject, credit, found.fit, forecast=found.forecast, dus=found)
