"""The Swedish DUS method: the mortality of insured lives from that of the population."""

import dataclasses
import warnings
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxact.data.mortality.mortality_data import MortalityData, whole
from jaxact.display import Plottable, as_html
from jaxact.errors import (
    DataWarning,
    InputError,
    about,
    listed,
    require_choice,
    require_count,
    spans,
    warn,
    warn_of_no_effect,
)
from jaxact.inference.estimate import Estimate, empirical_estimate, tails
from jaxact.inference.fit import Fit, fit
from jaxact.inference.overdispersion import REJECTED
from jaxact.models.base import build, parts_of
from jaxact.models.mortality.base import traits_of
from jaxact.models.mortality.cells import LAST_AGE
from jaxact.models.mortality.laws import Makeham
from jaxact.models.mortality.lee_carter import LeeCarter
from jaxact.models.mortality.surface import Scaled
from jaxact.numerics.keys import takes_seed
from jaxact.numerics.smoothing import moving_average
from jaxact.registry import MORTALITY_MODELS
from jaxact.workflows.mortality.forecast import (
    Forecast,
    forecast_in,
    from_paths,
    require_forecastable,
)
from jaxact.workflows.mortality.insured_ratio import capped_ratio, log_ratio_draws
from jaxact.workflows.mortality.setting import setting_of

if TYPE_CHECKING:
    import pandas as pd

_TAIL = 10  # the ages whose slope extends a


@dataclasses.dataclass(frozen=True, kw_only=True)
class DusSettings:
    """The figures of the method, which `dus` takes as keywords.

    Attributes:
        ages, years: the population's cells to fit, as far as the data has them.
        shock_year, shock_window: a year whose rates give way to their mean over so many years up
            to it.
        shock_years: the first and the last of some years to leave out, as for `forecast`.
        b_window, ratio_window: the ages in each moving average.
        top_age: where b reaches 0 and the ratio 1.
        slower_from, slower_by: the year from which the slope of k is multiplied by the factor.
        until: the last year of the forecast.
        least_deaths: the expected deaths that give an age enough data.
        cap: the highest ratio.
        deaths: the distribution of the population's deaths, as for `fit`.
        ratio: "capped" for the industry's rule, or "bayes" for the median of the smooth ratio's
            posterior.
    """

    ages: tuple[int, int] = (30, 90)
    years: tuple[int, int] = (1985, 2020)
    shock_year: int | None = None
    shock_window: int = 5
    shock_years: int | tuple[int, int] | None = None
    b_window: int = 5
    ratio_window: int = 5
    top_age: int = 100
    slower_from: int = 2065
    slower_by: float = 0.5
    until: int = 2070
    least_deaths: float = 10.0
    cap: float = 1.0
    ratio: str = "capped"
    deaths: str | None = None

    def __post_init__(self) -> None:
        require_choice("ratio", self.ratio, ("capped", "bayes"))
        require_count("top_age", self.top_age, self.ages[1], int(LAST_AGE))
        require_count("shock_window", self.shock_window)
        for name in ("b_window", "ratio_window"):
            window = getattr(self, name)
            if window not in range(1, 100, 2):
                raise InputError(f"{name} must be an odd number of ages, not {window!r}")
        if not self.cap > 0:
            raise InputError(f"cap must be above 0, not {self.cap!r}")


class Dus(eqx.Module, Plottable):
    """The result of `dus`. Arrays by age run over `forecast.ages`.

    Attributes:
        fit: the population's fit, before any smoothing.
        population, forecast: the forecasts of the population and of the insured.
        deaths, expected: the insured's deaths, and those expected at population rates.
        ratio: the ratio that the forecast uses.
        smooth_ratio: an `Estimate` of the Bayesian smooth ratio.
        makeham: Makeham's law fitted to each forecast year.
    """

    fit: Fit
    population: Forecast
    forecast: Forecast
    deaths: np.ndarray
    expected: np.ndarray
    ratio: np.ndarray
    smooth_ratio: Estimate
    makeham: Fit

    _repr_html_ = as_html

    def to_frame(self) -> "pd.DataFrame":
        """A row per age, with the deaths and the ratios."""
        import pandas as pd

        columns = {
            "age": self.forecast.ages,
            "deaths": self.deaths,
            "expected": self.expected,
            "ratio": self.ratio,
            "smooth_ratio": self.smooth_ratio.estimate,
            "lower": self.smooth_ratio.lower,
            "upper": self.smooth_ratio.upper,
        }
        return pd.DataFrame(columns)

    def __repr__(self) -> str:
        share = self.deaths.sum() / self.expected.sum()
        years = spans(self.forecast.years)
        return f"Dus({self.deaths.sum():,.0f} deaths, {share:.1%} of the expected, years {years})"


def _warn_of_unused(given: Collection[str], settings: DusSettings, model: Any) -> None:
    """Of the settings that were `given` for a step that is not taken."""

    def among(*names: str) -> list[str]:
        return [name for name in names if name in given]

    if not traits_of(model).bilinear:
        unused = among("b_window", "slower_from", "slower_by")
        if "ages" in given and settings.ages[1] != settings.top_age:
            unused.append("the last of the ages")
        when = f"on {model.__name__}, which is fitted up to top_age and used as it is"
        warn_of_no_effect(unused, when)
    if settings.ratio != "capped":
        warn_of_no_effect(among("cap", "least_deaths", "ratio_window"), "on the Bayesian ratio")
    if settings.shock_year is None:
        warn_of_no_effect(among("shock_window"), "without a shock_year")


def without_shock(data: MortalityData, year: int, window: int) -> MortalityData:
    """The data with the rates of `year` replaced by their mean over `window` years up to it."""
    years, deaths, exposure = map(np.array, (data.years, data.deaths, data.exposure))
    if year not in years:
        raise InputError(f"the shock year {year} is not among the years {spans(years)}")
    used = np.asarray(data.observed) & (years > year - window) & (years <= year)
    rates = deaths / np.where(used, exposure, 1.0)
    mean = np.sum(rates, 1, where=used) / np.maximum(used.sum(1), 1)
    deaths[:, years == year] = mean[:, None] * exposure[:, years == year]
    return data.replace(deaths=deaths)


def _extended_a(a: np.ndarray, ages: np.ndarray, more: np.ndarray) -> np.ndarray:
    """a, continued for `more` ages at its least-squares slope over the last ten."""
    tail = ages[-_TAIL:] - np.mean(ages[-_TAIL:])
    slope = a[..., -_TAIL:] @ tail / (tail @ tail)
    return np.concatenate([a, a[..., -1:] + slope[..., None] * more], -1)


def _extended_b(b: np.ndarray, window: int, more: np.ndarray) -> np.ndarray:
    """b's moving average, taken linearly to 0 over `more` ages."""
    b = moving_average(b, window)
    return np.concatenate([b, b[..., -1:] * (1 - more / max(len(more), 1))], -1)


def _linear_k(k: np.ndarray, years: np.ndarray, past: int, settings: DusSettings) -> np.ndarray:
    """The least-squares line through the `past` years of k, which slows from `slower_from`."""
    time = years - np.mean(years[:past])
    slope = k[..., :past] @ time[:past] / (time[:past] @ time[:past])
    slower_years = np.maximum(years - max(settings.slower_from, years[past - 1]), 0)
    time -= (1 - settings.slower_by) * slower_years
    return slope[..., None] * time


def _smoothed(model: Any, past: int, settings: DusSettings, walk: Any = 0.0) -> LeeCarter:
    """A projected Lee-Carter model, or a stack of them, smoothed and extended to the top age."""
    a, b, k = map(np.asarray, (model.ax, model.bx, model.kt))
    stack_shape = a.shape[:-1]
    first_model = (0,) * len(stack_shape)
    ages, years = np.asarray(model.ages)[first_model], np.asarray(model.years)[first_model]
    more = np.arange(1, settings.top_age - ages[-1] + 1)
    all_ages = np.append(ages, ages[-1] + more)
    labels = {"ages": all_ages, "years": years, "widths": np.ones(len(all_ages))}
    fields = {name: np.broadcast_to(v, stack_shape + v.shape) for name, v in labels.items()}
    fields["ax"] = _extended_a(a, ages, more)
    fields["bx"] = _extended_b(b, settings.b_window, more)
    fields["kt"] = _linear_k(k, years, past, settings) + walk
    return build(LeeCarter, jax.device_put(fields))


def _random_part(plain: Forecast, past: int) -> np.ndarray:
    """Each path's future k less the line of its own past drift, and zero in the `past` years."""
    k = np.asarray(plain.draws.kt)
    years = np.asarray(plain.model.years)
    last_k, last_year = k[:, past - 1 : past], years[past - 1]
    drift = (last_k - k[:, :1]) / (last_year - years[0])
    return np.where(years > last_year, k - last_k - drift * (years - last_year), 0.0)


def _selected(data: MortalityData, **wanted: tuple[int, int]) -> MortalityData:
    """The wanted ranges of ages and years, as far as the data has them."""
    for name, (first, last) in wanted.items():
        labels = np.asarray(getattr(data, name))
        if first <= labels[-1] and last >= labels[0]:
            wanted[name] = (max(first, labels[0]), min(last, labels[-1]))
    return data.select(**wanted)


def _population(
    model: Any, data: MortalityData, settings: DusSettings, key: Array, level: float
) -> tuple[Fit, Forecast]:
    """The population's fit and forecast."""
    bilinear = traits_of(model).bilinear
    last_age = settings.ages[1] if bilinear else settings.top_age
    past = _selected(data, ages=(settings.ages[0], last_age), years=settings.years)
    if settings.shock_year is not None:
        past = without_shock(past, settings.shock_year, settings.shock_window)
    horizon = settings.until - int(past.years[-1])
    if horizon < 1:
        raise InputError(
            f"the forecast must end after the data's last year, {past.years[-1]:g}, "
            f"not in {settings.until}"
        )
    require_forecastable(model, past, horizon)
    options: dict[str, Any] = {} if settings.deaths is None else {"deaths": settings.deaths}
    setting = setting_of(model, past, shock_years=settings.shock_years)
    fitted = fit(model, setting.data, **options)
    is_known = settings.shock_year is not None
    plain = forecast_in(setting, fitted, horizon, key, level, shocks_known=is_known)
    if not bilinear:
        return fitted, plain
    count = len(setting.data.years)
    futures = _smoothed(plain.draws, count, settings, _random_part(plain, count))
    central = _smoothed(plain.model, count, settings)
    to_top_age = _at_ages(data, central.ages, plain.data.years)
    return fitted, from_paths(futures, central, to_top_age, plain, level)


def _at_ages(data: MortalityData, ages: Any, years: Any) -> MortalityData:
    """The data on a given grid, with NaN in the cells that it lacks."""
    ages, years = np.asarray(ages), np.asarray(years)
    rows = ages[:, None] == np.asarray(data.ages)
    columns = np.asarray(data.years)[:, None] == years
    known = rows @ np.asarray(data.observed) @ columns
    deaths, exposure = (
        np.where(known, rows @ np.asarray(grid) @ columns, np.nan) for grid in data._counts()
    )
    return MortalityData(deaths, exposure, ages, years)


def _experience(
    population: MortalityData, insured: MortalityData, model: Any, top: int
) -> list[np.ndarray]:
    """The insured's deaths, expected deaths and exposure at ages 0 to `top`."""
    ages = np.arange(top + 1.0)
    years = np.asarray(insured.years)
    own = _at_ages(insured, ages, years)
    all_lives = _at_ages(population, ages, years)
    modelled = model.hazard(ages[:, None], years[None])
    rates = np.where(all_lives.observed, all_lives.deaths / all_lives.exposure, modelled)
    used = np.asarray(own.observed) & np.isfinite(rates)
    if not used.any():
        raise InputError("the insured lives have no age and year in common with the population")
    lost = np.asarray(own.observed).any(0) & ~used.any(0)
    if lost.any():
        missing = listed("year", years[lost])
        warn(f"the population has no rates for {missing}, which the ratio leaves out", DataWarning)
    grids = (own.deaths, own.exposure * rates, own.exposure)
    return [np.sum(np.asarray(grid), 1, where=used) for grid in grids]


def _yearly_laws(future: Forecast, exposure: np.ndarray) -> Fit:
    """Makeham's law for each forecast year, by least squares weighted by the insured's exposure."""
    weights = np.outer(exposure, np.ones(len(future.years)))
    data = MortalityData(weights * future.median, weights, future.ages, future.years)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", REJECTED)  # these deaths are a forecast, and no sample
        return fit(Makeham, data, criterion="least-squares")


@takes_seed
def dus(
    population: MortalityData,
    insured: MortalityData,
    *,
    key: Array,
    model: Any = LeeCarter,
    level: float = 0.9,
    **settings: Any,
) -> Dus:
    """Forecast a portfolio's mortality as r(x) μ(x, t): a ratio by age times the population's.

    μ is Lee-Carter's, with b smoothed over age, k on a line, and a and b extended to the top age.
    r is the insured's deaths over those expected at population rates, capped and smoothed.
    Makeham's law is then fitted to each forecast year.

    Run it for each sex and portfolio. `model` may be any that `forecast` takes; one other than
    Lee-Carter is fitted up to the top age and used as it is. `settings` are the method's figures,
    listed in docs/stochastic-mortality.md.

    Source: Andersson and Bakke Cato (undated), section 4.2, after Svensk Försäkring's DUS studies.
    The Bayesian ratio is this project's own.
    """
    known_settings = [field.name for field in dataclasses.fields(DusSettings)]
    tails(level)
    for name in settings:
        require_choice("DUS setting", name, known_settings)
    chosen = DusSettings(**settings)
    for name, data in (("the population", population), ("the insured", insured)):
        with about(name):
            parts_of(LeeCarter).layout.accept(LeeCarter, data)
            if np.any(np.isfinite(data.widths) & (np.asarray(data.widths) != 1)):
                raise InputError("DUS needs single years of age")
    forecast_key, ratio_key = jax.random.split(key)
    forecaster = MORTALITY_MODELS.over_time(model)
    _warn_of_unused(settings, chosen, forecaster)
    fitted, base = _population(forecaster, population, chosen, forecast_key, level)
    deaths, expected, exposure = _experience(population, insured, base.model, chosen.top_age)

    ages = whole(base.ages)
    draws = log_ratio_draws(deaths, expected, ratio_key, len(base))[:, ages]
    smooth = empirical_estimate(np.exp(draws), None, level)
    ratio = smooth.estimate
    if chosen.ratio == "capped":
        capped = capped_ratio(
            deaths, expected, chosen.least_deaths, chosen.cap, chosen.ratio_window
        )
        ratio = capped[ages]

    def scaled(surface: Any, ratio: np.ndarray) -> Scaled:
        return Scaled(surface.ages, surface.years, surface.widths, surface, jax.device_put(ratio))

    paths = scaled(base.draws, np.exp(draws) * ratio / smooth.estimate)
    future = from_paths(paths, scaled(base.model, ratio), base.data, base, level)
    laws = _yearly_laws(future, exposure[ages])
    return Dus(fitted, base, future, deaths[ages], expected[ages], ratio, smooth, laws)
