"""What a mortality command is asked to read and fit."""

import dataclasses
import itertools
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from jaxact.data.mortality.mortality_data import Cohorts, emptied
from jaxact.data.mortality.reader import open_files, read_mortality
from jaxact.data.tables.source import ReadOptions
from jaxact.data.tables.table import Table
from jaxact.data.tables.vocabulary import sex_name
from jaxact.data.tables.words import quoted, simplify
from jaxact.errors import DataWarning, InputError, about, require_choice, warn
from jaxact.inference.bounds import derived
from jaxact.inference.draws import Draws
from jaxact.inference.fit import Fit, fit, refitted
from jaxact.models.base import with_fields
from jaxact.models.mortality.base import traits_of
from jaxact.registry import MODEL_OF_CRITERION, MORTALITY_MODELS, RECOMMENDED_FORECASTER
from jaxact.studies.base import flag, parse_range
from jaxact.workflows.engines import fit_behind
from jaxact.workflows.mortality.setting import require_references
from jaxact.workflows.storage import load

_MOST_IN_OPEN_GROUP = 0.05  # its share of the deaths
_OLDEST = 200
_BESIDE_A_SAVED_FIT = ("data", "reference", "reference_exposure", "reference_sex")


@dataclasses.dataclass(frozen=True)
class MortalityRequest:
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
    over: str | None = None
    clip: int = 0
    reduced: bool = False
    deaths: str | None = None
    columns: dict[str, str] | None = None
    where: dict[str, list[str]] | None = None
    sum: bool = False
    census: str | None = None
    per: float | None = None
    age_groups: bool | None = None
    fix: dict[str, float] | None = None
    reference: list[str] | None = None
    reference_exposure: list[str] | None = None
    reference_sex: str | None = None

    @property
    def subject(self) -> str:
        return ", ".join(filter(None, [Path(self.data).name, self.sex]))

    @property
    def names_references(self) -> bool:
        return bool(self.reference or self.reference_exposure or self.reference_sex)

    def tables(self, **more: str | None) -> dict[str, Table]:
        """Its files by their argument of `read_mortality`, and `more` that share its options."""
        paths = {"source": self.data, "exposure": self.exposure, "population": self.population}
        options = ReadOptions(self.columns, self.where, self.decimal, self.sheet)
        return open_files(paths | more, options, without_sheet=more)

    def read(self, **instead: Any) -> Any:
        """`instead` may hold tables that are open already."""
        options: dict[str, Any] = {
            "sex": self.sex,
            "ages": parse_range("--ages", self.ages),
            "years": parse_range("--years", self.years),
            "age_definition": "reached" if self.age_reached else "at-death",
        }
        options |= {name: getattr(self, name) for name in ("sum", "census", "per", "age_groups")}
        return read_mortality(**options | (instead or self.tables()))

    def references(self, model: Any, data: Any, forecasting: bool = True) -> dict[str, Any]:
        """Each `--reference` by name, at the data's ages and from the first of `--years`."""
        files, exposures = self.reference or [], self.reference_exposure or []
        if not files:
            if self.names_references:
                raise InputError("--reference-exposure and --reference-sex need --reference")
            return {}
        require_references(model)
        if not forecasting and traits_of(model).references == "group":
            raise InputError(
                f"{model.__name__} learns from references when it forecasts; give --reference to "
                "`mortality forecast`"
            )
        if exposures and len(exposures) != len(files):
            raise InputError(
                f"there are {len(files)} of --reference and {len(exposures)} of "
                "--reference-exposure; give one for each, in the same order"
            )
        ages, widths = np.asarray(data.ages), np.asarray(data.widths)
        first_year, _ = parse_range("--years", self.years) or (0, 0)
        chosen: dict[str, Any] = {
            "sex": self.reference_sex or self.sex,
            "ages": (ages[0], min(ages[-1] + widths[-1] - 1, _OLDEST)),
            "years": (first_year, np.asarray(data.years)[-1]),
            "decimal": self.decimal,
        }
        has_namesakes = len({Path(file).name for file in files}) < len(set(files))
        found = {}
        for file, exposure in itertools.zip_longest(files, exposures):
            name = file if has_namesakes else Path(file).name
            with about("--reference"), warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".* were asked for, but the data has only")
                found[name] = read_mortality(file, exposure=exposure, **chosen)
        return found

    def segments(self, by: list[str]) -> dict[str, dict[str, Any]]:
        """For each segment, what `read` takes in place of the whole files.

        A second file need not have the columns. `--sex` keeps the segments of that sex.
        """
        tables = self.tables()
        headings = {role: set(map(simplify, table.header)) for role, table in tables.items()}
        wanted = [simplify(name) for name in by]
        if wanted == ["sex"] and "sex" not in headings["source"]:
            sexes = ("female", "male") if self.sex is None else (sex_name(self.sex),)
            return {sex: tables | {"sex": sex} for sex in sexes}
        parts = {
            role: table.split(by)
            for role, table in tables.items()
            if role == "source" or headings[role].issuperset(wanted)
        }
        parts["source"] = self._of_the_sex(tables["source"], by, parts["source"])
        for role, own in parts.items():
            lacking = parts["source"].keys() - own.keys()
            if lacking:
                raise InputError(f"{tables[role].source}: there is no segment {min(lacking)!r}")
        segments: dict[str, dict[str, Any]] = {}
        for name in parts["source"]:
            segments[name] = tables | {role: own[name] for role, own in parts.items()}
            if set(wanted) == {"sex"}:
                segments[name]["sex"] = name
        return segments

    def _of_the_sex(self, table: Table, by: list[str], parts: dict[str, Table]) -> dict[str, Table]:
        """The parts that `--sex` keeps. No reader can tell, as the parts lose the columns `by`."""
        column = table.find("sex").get("sex")
        if self.sex is None or column not in [table.column(name) for name in by]:
            return parts
        wanted = sex_name(self.sex)
        kept = {
            name: part for name, part in parts.items() if wanted in map(sex_name, name.split(", "))
        }
        if not kept:
            raise InputError(
                f"{table.source}: no segment has the sex {self.sex!r}; there are {quoted(parts)}"
            )
        return kept

    def model_class(self, forecasting: bool) -> Any:
        if self.model is None and not forecasting:
            raise InputError(f"choose a model with --model: {', '.join(MORTALITY_MODELS)}")
        name = self.model or MODEL_OF_CRITERION.get(str(self.criterion), RECOMMENDED_FORECASTER)
        require_choice("model", name, MORTALITY_MODELS)
        model = MORTALITY_MODELS[name]
        if self.over is not None:
            require_choice("--over", self.over, ("age", "cohort", "time"))
            if self.over != "time" and not traits_of(model).by_year:
                raise InputError(
                    f"--over {self.over} is for a law or an affine model, not for {name}"
                )
        over_time = self.over == "time" or (forecasting and self.over is None)
        return MORTALITY_MODELS.over_time(model) if over_time else model

    def fit(self, model: Any, data: Any, seed: int) -> Any:
        result = fit(model, self.arranged(data), **self.fit_options(seed))
        warn_of_open_group(result)
        return result

    def saved(self) -> tuple[Fit, Draws | None]:
        """A saved fit and no draws, or saved draws and their fit."""
        saved = load(self.data)
        name = MORTALITY_MODELS.name_of(type(getattr(saved, "model", None)))
        if not isinstance(saved, Fit | Draws) or name is None or getattr(saved, "_batched", False):
            raise InputError(f"{self.data}: it does not hold a single mortality fit")
        for option, value in vars(self).items():
            if value and option not in _BESIDE_A_SAVED_FIT and (option, value) != ("model", name):
                raise InputError(
                    f"{self.data}: a saved fit has its own data and model, "
                    f"so {flag(option)} does not apply"
                )
        if isinstance(saved, Fit):
            return saved, None
        return _fit_of(saved), saved

    def fit_options(self, seed: int) -> dict[str, Any]:
        options: dict[str, Any] = {"criterion": self.criterion or "likelihood"}
        if self.deaths is not None:
            options["deaths"] = self.deaths
        if self.fix:
            options["fixed"] = self.fix
        if self.reduced:
            options["reduced"] = True
        if self.criterion == "paths":
            options["seed"] = seed
        return options

    def arranged(self, data: Any) -> Any:
        data = data.clip(self.clip) if self.clip else data
        if isinstance(
            data, Cohorts
        ):  # a file by cohort, to whose cells a surface is fitted by year
            by_year = (
                traits_of(self.model_class(forecasting=False)).by_year if self.model else False
            )
            return data if by_year and self.over != "age" else data.by_period()
        return data.by_cohort() if self.over == "cohort" else data


def _fit_of(draws: Draws) -> Fit:
    """The fit that they come from. For a posterior, the fit under its bounds and fixed values."""
    if draws._is_new_segment:  # whose data is another segment's
        mode = fit_behind(draws)
        unknown = np.full(mode.loglik.shape, np.nan)
        return with_fields(mode, data=emptied(draws.data), loglik=unknown, deviance=unknown)
    if not draws._bayesian:
        return fit_behind(draws)
    if draws._fitting is not None:
        return refitted(fit_behind(draws), draws.data)
    # An older file holds no settings, but what no draw moves was fixed.
    model, fixed = type(draws.model), {}
    for name, drawn in draws.draws.parameters.items():
        if np.all(np.ptp(np.asarray(drawn), 0) == 0) and name not in derived(model):
            fixed[name] = draws.model.parameters[name]
    return fit(model, draws.data, fixed=fixed, **draws.model._options)


def warn_of_open_group(fit: Fit) -> None:
    """A law takes an open group at its first age, which biases the fit if many die in it."""
    deaths = np.nansum(np.asarray(fit.data.deaths), 1)
    if not traits_of(fit.model).open_group_at_first_age:
        return
    is_open = np.isinf(np.asarray(fit.data.widths)[-1])
    if is_open and deaths[-1] > _MOST_IN_OPEN_GROUP * deaths.sum():
        age = np.asarray(fit.data.ages)[-1]
        warn(
            f"the open group {age:g}+ has {deaths[-1] / deaths.sum():.0%} of the deaths "
            f"and is fitted as age {age:g}; leave it out with --ages",
            DataWarning,
        )
