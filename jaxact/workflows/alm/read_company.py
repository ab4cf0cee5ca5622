"""A `Company` from its file, with whatever the file points to read and fitted."""

from collections import Counter
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxact.data import model_files
from jaxact.data.alm.model_file import Asset, CompanyFile, InterestSection, RunOffSection
from jaxact.data.alm.prices import read_prices
from jaxact.data.losses.model_file import DataFile, treaties_of
from jaxact.data.reserving.economy import read_yield_curve
from jaxact.data.reserving.reader import read_triangle
from jaxact.data.tables.record import readings, recording
from jaxact.errors import DataWarning, InputError, about, require_choice, warn, warn_of_no_effect
from jaxact.models.alm.company import RUN_OFF, Company, require_weights
from jaxact.models.alm.dependence import Dependence
from jaxact.models.alm.interest import Bond, ShortRate
from jaxact.models.alm.line import Line
from jaxact.models.alm.market import Market
from jaxact.models.base import as_float
from jaxact.models.life.interest import YieldCurve
from jaxact.models.losses.families.poisson import Poisson
from jaxact.numerics.keys import fold_in, takes_seed
from jaxact.plausible import check_share
from jaxact.reading import with_reading
from jaxact.workflows.losses.from_files import FromFile, frequency_of, located, severity_of
from jaxact.workflows.reserving.chain_ladder import chain_ladder
from jaxact.workflows.reserving.discounting import payment_times

_DRAWS = 200
_OF_A_RUN_OFF = {"triangle", "reserve", "standard_error", "cash_flows", "times"}
_ROUNDED = 0.005  # by which stated cash flows may miss their total


def _line(
    count: FromFile, section: Any, retention: float | None, folder: Path, key: Array | None
) -> Line:
    """With a key, the error of any fit is carried along."""
    # The retention is the line's own, so that it can be changed.
    size = severity_of("", folder, section.model_copy(update={"retention": None}))
    draws = None
    if key is not None and (count.source is not None or size.source is not None):
        count_key, size_key = jax.random.split(key)
        draws = (count.draws(count_key, _DRAWS), size.draws(size_key, _DRAWS))
    if any(terms.choose for terms in section.treaty_sections):
        raise InputError("a treaty's terms can be chosen in a file for `jaxact aggregate` only")
    cover = {"treaties": list(treaties_of(section).values()), "payments": section.payments}
    return Line(count.value, size.value, retention, draws=draws, **cover)


def _lines(file: CompanyFile, folder: Path, key: Array) -> dict[str, Line]:
    def key_of(number: int) -> Array | None:
        return fold_in(key, number) if file.parameter_uncertainty else None

    lines = {}
    for number, section in enumerate(file.lines):
        with about(f"line {section.name!r}"):
            count, retention = (
                frequency_of("", folder, section),
                section.retention or file.retention,
            )
            lines[section.name] = _line(count, section, retention, folder, key_of(number))
    event = file.catastrophe
    if event:
        with about("catastrophe"):
            count = FromFile(Poisson(as_float(1 / event.return_period)), None, lambda model: model)
            lines["catastrophe"] = _line(count, event, event.retention, folder, key_of(len(lines)))
    return lines


def _curve(given: Any, folder: Path) -> Any:
    """From one rate, a table of spot rates by term, or a file."""
    if isinstance(given, str):
        given = read_yield_curve(folder / given)
    if given is None or type(given) in (int, float):
        return given
    try:
        by_term = {float(term): float(rate) for term, rate in given.items() if float(term) != 0}
    except (AttributeError, TypeError, ValueError):
        raise InputError(
            'yield_curve is a rate, a file, or spot rates by term, as { "0.5" = 0.02, 10 = 0.03 }'
        ) from None
    return YieldCurve(sorted(by_term), [by_term[term] for term in sorted(by_term)])


def _hull_white(curve: Any, rate: Any, mean: Any, **dynamics: Any) -> ShortRate:
    if curve is None or rate is not None or mean is not None:
        raise InputError("Hull and White's model takes a yield_curve, and no rate or mean")
    return ShortRate(curve, **dynamics)


_SHORT_RATES: dict[str, Any] = {"hull-white": _hull_white, "vasicek": ShortRate.vasicek}


def _short_rate(section: InterestSection | None, folder: Path) -> ShortRate | None:
    if section is None:
        return None
    with about("interest"):
        parameters = section.model_dump(exclude={"model", "yield_curve"})
        return _SHORT_RATES[section.model](_curve(section.yield_curve, folder), **parameters)


def _bonds(file: CompanyFile) -> dict[str, Bond]:
    bonds = {}
    for asset in file.assets:
        if not asset.is_bond:
            continue
        with about(f"asset {asset.name!r}"):
            if file.interest is None or asset.log_mean is not None or asset.log_sd is not None:
                raise InputError(
                    "a bond takes its return from [interest], and no log_mean or log_sd"
                )
            bonds[asset.name] = Bond(asset.cash_flows, asset.times, duration=asset.duration)
    return bonds


def _dependence(file: CompanyFile) -> Dependence | None:
    if file.dependence is None:
        return None
    given = file.dependence.model_dump(exclude_none=True)
    with about("dependence"):
        for name in given.keys() & {"correlation", "rank_correlation", "kendall_tau"}:
            rows = given[name] if isinstance(given[name], list) else [[given[name]]]
            are_rows = all(isinstance(row, list) for row in rows)
            if not are_rows or not all(type(x) in (int, float) for row in rows for x in row):
                raise InputError(f"{name} must be a number, or a matrix as a list of its rows")
        return Dependence(**given)


def _values(file: CompanyFile, bonds: dict[str, Bond], rate: ShortRate | None) -> list[float]:
    """Cash flows with neither a value nor a weight are worth their present value."""
    values = [
        float(bonds[asset.name].value(rate))
        if asset.cash_flows and asset.value is None and asset.weight is None
        else asset.value
        for asset in file.assets
    ]
    has_value = [value is not None for value in values]
    has_weight = [asset.weight is not None for asset in file.assets]
    if all(has_value) and not any(has_weight):
        return [value or 0.0 for value in values]
    if any(has_value) or not all(has_weight):
        raise InputError("give every asset a value, or else every asset a weight")
    weights = [asset.weight or 0.0 for asset in file.assets]
    require_weights(weights, len(weights))
    if file.invested is None:
        raise InputError("weights need the key 'invested': the total value of the assets")
    return [weight * file.invested for weight in weights]


def _market(file: CompanyFile, assets: list[Asset], folder: Path) -> Market | None:
    """With a file of prices, an asset that states its own parameters is independent of the rest."""
    if not assets:
        if file.prices or file.correlation or file.observations:
            raise InputError("prices, correlation and observations need assets that are no bonds")
        return None
    for asset in assets:
        half_stated = (asset.log_mean is None) != (asset.log_sd is None)
        if half_stated or (asset.log_mean is None and file.prices is None):
            raise InputError(
                f"the asset {asset.name!r} needs both log_mean and log_sd, or a column in the "
                "prices"
            )
    mean = np.array([asset.log_mean for asset in assets], float)
    sd = np.array([asset.log_sd for asset in assets], float)
    if file.returns != "additive":
        check_share("mean log return", np.nan_to_num(mean))
        check_share("volatility", np.nan_to_num(sd))
    correlation: Any = file.correlation
    observations = file.observations
    if file.prices is not None:
        priced = np.isnan(mean)
        if correlation is not None or observations is not None or not priced.any():
            raise InputError(
                "prices give correlation, observations and some assets' log_mean and log_sd; drop "
                "those keys"
            )
        if "periods" not in file.model_fields_set:
            raise InputError("prices need the key 'periods': how many rows of them make a year")
        source, options = located(file.prices, folder)
        names = [asset.name for asset in assets if asset.log_mean is None]
        roles = options.pop("columns") or {}
        for role in roles:
            require_choice("role in prices.columns", role, ["date", *names])
        headings = [roles.get(name, name) for name in names]
        found = Market.from_prices(read_prices(source, headings, date=roles.get("date"), **options))
        mean[priced] = found.log_mean
        sd[priced] = found.log_sd
        correlation = np.eye(len(mean))
        correlation[np.ix_(priced, priced)] = found.correlation
        observations = found.observations
    elif correlation is None and np.sum(sd > 0) > 1:
        raise InputError("the key 'correlation' is missing")
    if not file.parameter_uncertainty:
        observations = None
    additive = file.returns == "additive"
    return Market(mean, sd, correlation, additive=additive, observations=observations)


def _from_triangle(section: RunOffSection, folder: Path) -> dict[str, Any]:
    source, _ = located(DataFile(file=str(section.triangle)), folder)
    triangle: Any = read_triangle(source, **section.model_dump(exclude=_OF_A_RUN_OFF))
    if triangle.basis is not None:
        warn(
            f"{section.triangle} holds incurred claims, so the run-off is of IBNR alone, without "
            "the case reserves. Give the paid triangle",
            DataWarning,
        )
    found: Any = chain_ladder(triangle)
    run_off, flows = (float(found.reserve), float(found.one_year_standard_error)), found.cash_flow
    if triangle.basis is not None or not run_off[0] > 0:
        return {"run_off": run_off}
    return {
        "run_off": run_off,
        "reserve_payments": Bond(flows, payment_times(triangle, len(flows))),
    }


def _run_off(section: RunOffSection | None, folder: Path) -> dict[str, Any]:
    """The reserve with its one-year standard error, and its payments."""
    if section is None:
        return {}
    stated = section.model_fields_set & _OF_A_RUN_OFF
    if stated == {"triangle"}:
        return _from_triangle(section, folder)
    for key in sorted(section.model_fields_set - _OF_A_RUN_OFF):
        warn_of_no_effect(f"run_off.{key}", "because it is for reading a triangle")
    flows, reserve, error = section.cash_flows, section.reserve, section.standard_error
    if section.triangle or not (flows or (reserve and error and not section.times)):
        raise InputError(
            "run_off takes either a triangle, or a reserve and its standard_error, or cash_flows"
        )
    if flows is None:
        return {"run_off": (reserve, error)}
    with about("run_off"):
        total = float(Bond(flows, section.times).cash_flows.sum())
    if reserve and abs(total - 1) > _ROUNDED and abs(total / reserve - 1) > _ROUNDED:
        raise InputError(
            f"the run-off's cash_flows add up to {total:g}: neither to its reserve nor to 1"
        )
    payments = Bond(np.array(flows) * (reserve or total) / total, section.times)
    return {"run_off": error and (reserve or total, error), "reserve_payments": payments}


def _require_distinct(kind: str, names: list[str]) -> None:
    commonest, count = Counter(names or [""]).most_common(1)[0]
    if count > 1:
        raise InputError(f"there is more than one {kind} named {commonest!r}")


def company_of(file: CompanyFile, folder: Path, key: Array) -> Company:
    line_names = [line.name for line in file.lines]
    if file.catastrophe:
        line_names.append("catastrophe")
    if file.run_off:
        line_names.append(RUN_OFF)
    asset_names = [asset.name for asset in file.assets]
    _require_distinct("line", line_names)
    _require_distinct("asset", asset_names)
    if file.invested is not None and all(asset.weight is None for asset in file.assets):
        warn_of_no_effect("invested", "because it is for assets that are given by their weights")
    rate, bonds, dependence = _short_rate(file.interest, folder), _bonds(file), _dependence(file)
    assets = dict(zip(asset_names, _values(file, bonds, rate) if file.assets else [], strict=True))
    market = _market(file, [asset for asset in file.assets if not asset.is_bond], folder)
    return Company(
        _lines(file, folder, key),
        assets,
        market,
        premium_earned=file.premium_earned,
        premium_written=file.premium_written,
        expenses=file.expenses,
        capital=file.capital,
        periods=file.periods,
        reinsurance_loading=file.reinsurance_loading or 0.0,
        dependence=dependence,
        short_rate=rate,
        bonds=bonds,
        **_run_off(file.run_off, folder),
    )


@takes_seed
def read_company(source: Any, *, key: Array | None = None) -> Company:
    """Read a company file, or the example "company".

    `key` seeds the draws of any parameters fitted to raw files.
    """
    file, folder = model_files.read_model_file(str(source), CompanyFile)
    with about(source), recording() as records:
        company = company_of(file, folder, jax.random.key(0) if key is None else key)
    return with_reading(company, readings(records))
