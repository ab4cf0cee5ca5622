"""A `Company` from its file, with whatever the file points to read and fitted."""

from collections import Counter
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxact.data import examples, model_files
from jaxact.data.alm.model_file import (
    ClaimFile,
    CompanyFile,
    CountFile,
    DataFile,
    LineSection,
    RunOffSection,
)
from jaxact.data.alm.prices import read_prices
from jaxact.data.losses.reader import counts_by_year, read_counts, read_losses
from jaxact.data.model_files import checked, distribution
from jaxact.data.reserving.reader import read_triangle
from jaxact.data.tables.record import readings, recording
from jaxact.data.tables.source import ReadOptions
from jaxact.data.tables.vocabulary import meaning_of
from jaxact.errors import DataWarning, InputError, about, require_choice, warn
from jaxact.inference import chunks
from jaxact.inference.draws import Draws
from jaxact.inference.fit import Fit, fit
from jaxact.inference.laplace import laplace
from jaxact.models.alm.company import Company, Line, require_weights
from jaxact.models.alm.market import Market
from jaxact.models.base import as_float
from jaxact.models.losses.families.poisson import Poisson
from jaxact.models.losses.samples import Losses
from jaxact.models.parts import ON_BOUNDARY
from jaxact.numerics.keys import fold_in
from jaxact.plausible import check_share
from jaxact.reading import with_reading
from jaxact.registry import COUNT_FAMILIES, SIZE_FAMILIES
from jaxact.workflows.losses.file_severity import severity_of
from jaxact.workflows.reserving.chain_ladder import chain_ladder

_DRAWS = 200


def _located(section: DataFile, folder: Path) -> tuple[Any, dict[str, Any]]:
    """The file or example that a section names, and the options for reading it."""
    source = section.file if examples.is_example(section.file) else folder / section.file
    return source, section.table_keys


def _fitted_counts(section: CountFile, severity: dict[str, Any], folder: Path) -> Fit:
    require_choice("family", section.family, COUNT_FAMILIES)
    source, options = _located(section, folder)
    if section.date is None:
        counts = read_counts(source, section.column, exposure=section.exposure, **options)
    else:
        if section.exposure or meaning_of(section.column or "") == "counts":
            raise InputError("counts come from either a date, or a column with its exposure")
        # The sizes are fitted to the claims above zero, so only those may be counted.
        has_sizes = "file" in severity and folder / str(severity["file"]) == folder / section.file
        amounts = section.column
        if has_sizes and amounts is None:
            sizes = checked(ClaimFile, severity, "severity.")
            amounts = sizes.column or (sizes.columns or {}).get("amount", "")
        counts = counts_by_year(
            source, section.date, amounts, section.day_first, ReadOptions(**options)
        )
    found = fit(COUNT_FAMILIES[section.family], counts)
    if found.model._mixed and found.status_code >= ON_BOUNDARY:
        # With no more than Poisson's variation the shape is infinite, and cannot be drawn.
        return fit(Poisson, counts)
    return found


def _fitted_claims(section: ClaimFile, folder: Path) -> Fit:
    require_choice("family", section.family, SIZE_FAMILIES)
    source, options = _located(section, folder)
    indexing = (section.date, section.inflation, section.index_to)
    given = [value is not None for value in indexing]
    if any(given) and not all(given):
        raise InputError("indexing for inflation needs all of date, inflation and index_to")
    index: Any = indexing if all(given) else None
    losses: Losses = read_losses(
        source, section.column, limit=section.limit, index=index, **options
    )
    return fit(SIZE_FAMILIES[section.family], losses)


def _draws(model: Any, source: Fit | Draws | None, key: Array) -> Any:
    """`_DRAWS` models that carry the error of `source`; with no source, copies of `model`."""
    if source is None:
        return chunks.stack([model] * _DRAWS)
    draws = laplace(source, key=key, draws=_DRAWS) if isinstance(source, Fit) else source
    evenly_spaced = np.arange(_DRAWS) * len(draws) // _DRAWS
    return chunks.take(draws.draws, evenly_spaced)


def _severity(table: dict[str, Any], folder: Path) -> tuple[Any, Any]:
    """The distribution of a claim, and the fit or draws behind it, if any."""
    if "file" not in table:
        return severity_of("", table, folder)
    found = _fitted_claims(checked(ClaimFile, table, "severity."), folder)
    found._require_ok()
    return found.model, found


def _line(
    frequency: Any,
    table: dict[str, Any],
    retention: float | None,
    exposure: float,
    folder: Path,
    key: Array | None,
) -> Line:
    """`frequency` is a distribution or a fit. With a key, the error of any fit is carried along."""
    count_fit = None
    if isinstance(frequency, Fit):
        count_fit = frequency
        frequency = count_fit.model
    severity, size_fit = _severity(table, folder)
    draws = None
    if key is not None and (count_fit is not None or size_fit is not None):
        count_key, size_key = jax.random.split(key)
        count_draws = _draws(frequency, count_fit, count_key).scaled(exposure)
        draws = (count_draws, _draws(severity, size_fit, size_key))
    return Line(frequency.scaled(exposure), severity, retention, draws=draws)


def _frequency(section: LineSection, folder: Path) -> Any:
    """The distribution that a line states, or a fit to its file of counts."""
    if "file" not in section.frequency:
        return distribution("frequency", section.frequency, COUNT_FAMILIES)
    counts = checked(CountFile, section.frequency, "frequency.")
    if counts.exposure is not None and section.exposure is None:
        raise InputError("counts with exposure need the key 'exposure': that of the coming year")
    found = _fitted_counts(counts, section.severity, folder)
    found._require_ok()
    return found


def _lines(file: CompanyFile, folder: Path, key: Array) -> dict[str, Line]:
    def key_of(number: int) -> Array | None:
        return fold_in(key, number) if file.parameter_uncertainty else None

    lines = {}
    for number, section in enumerate(file.lines):
        with about(f"line {section.name!r}"):
            frequency = _frequency(section, folder)
            retention = section.retention or file.retention
            exposure = section.exposure or 1.0
            lines[section.name] = _line(
                frequency, section.severity, retention, exposure, folder, key_of(number)
            )
    event = file.catastrophe
    if event:
        with about("catastrophe"):
            frequency = Poisson(as_float(1 / event.return_period))
            lines["catastrophe"] = _line(
                frequency, event.severity, event.retention, 1.0, folder, key_of(len(lines))
            )
    return lines


def _values(file: CompanyFile) -> list[float]:
    has_value = [asset.value is not None for asset in file.assets]
    has_weight = [asset.weight is not None for asset in file.assets]
    if all(has_value) and not any(has_weight):
        return [asset.value or 0.0 for asset in file.assets]
    if any(has_value) or not all(has_weight):
        raise InputError("give every asset a value, or else every asset a weight")
    weights = [asset.weight or 0.0 for asset in file.assets]
    require_weights(weights, len(weights))
    if file.invested is None:
        raise InputError("weights need the key 'invested': the total value of the assets")
    return [weight * file.invested for weight in weights]


def _market(file: CompanyFile, folder: Path) -> Market:
    """With a file of prices, an asset that states its own parameters is independent of the rest."""
    for asset in file.assets:
        half_stated = (asset.log_mean is None) != (asset.log_sd is None)
        if half_stated or (asset.log_mean is None and file.prices is None):
            raise InputError(
                f"the asset {asset.name!r} needs both log_mean and log_sd, or a column in the "
                "prices"
            )
    mean = np.array([asset.log_mean for asset in file.assets], float)
    sd = np.array([asset.log_sd for asset in file.assets], float)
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
        source, options = _located(file.prices, folder)
        names = [asset.name for asset in file.assets if asset.log_mean is None]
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


def _run_off(section: RunOffSection, folder: Path) -> tuple[float, float]:
    """The reserve and its one-year standard error, as stated or by the chain ladder."""
    if section.triangle is None and section.reserve and section.standard_error:
        return section.reserve, section.standard_error
    if section.triangle is None or section.reserve or section.standard_error:
        raise InputError("run_off takes either a triangle, or a reserve and its standard_error")
    source, _ = _located(DataFile(file=section.triangle), folder)
    options = section.model_dump(exclude={"triangle", "reserve", "standard_error"})
    triangle: Any = read_triangle(source, **options)
    if triangle.basis is not None:
        warn(
            f"{section.triangle} holds incurred claims, so the run-off is of IBNR alone, without "
            "the case reserves. Give the paid triangle",
            DataWarning,
        )
    found: Any = chain_ladder(triangle)
    return float(found.reserve), float(found.one_year_standard_error)


def _require_distinct(kind: str, names: list[str]) -> None:
    commonest, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise InputError(f"there is more than one {kind} named {commonest!r}")


def company_of(file: CompanyFile, folder: Path, key: Array) -> Company:
    line_names = [line.name for line in file.lines]
    if file.catastrophe:
        line_names.append("catastrophe")
    if file.run_off:
        line_names.append("run-off")
    asset_names = [asset.name for asset in file.assets]
    _require_distinct("line", line_names)
    _require_distinct("asset", asset_names)
    assets = dict(zip(asset_names, _values(file), strict=True))
    market = _market(file, folder)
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
        run_off=_run_off(file.run_off, folder) if file.run_off else None,
    )


def read_company(source: Any, *, key: Array | None = None) -> Company:
    """Read a company file, or the example "company".

    `key` seeds the draws of any parameters fitted to raw files.
    """
    file, folder = model_files.read_model_file(str(source), CompanyFile)
    with about(source), recording() as records:
        company = company_of(file, folder, jax.random.key(0) if key is None else key)
    return with_reading(company, readings(records))
