"""What the mortality commands do with their options."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxact.cli import runtime
from jaxact.cli.options import Engine, parse_range
from jaxact.errors import InputError, require_choice

if TYPE_CHECKING:
    from jaxact.workflows.mortality import Study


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
    over: str | None = None
    clip: int = 0
    reduced: bool = False

    @classmethod
    def of(cls, options: dict[str, Any]) -> "Request":
        """From a command's arguments."""
        return cls(**{field.name: options[field.name] for field in dataclasses.fields(cls) if field.name in options})

    @property
    def subject(self) -> str:
        return ", ".join(filter(None, [Path(self.data).name, self.sex]))

    def read(self, **instead: Any) -> Any:
        from jaxact.data.read_mortality import read_mortality

        options: dict[str, Any] = {
            name: getattr(self, name) for name in ("exposure", "population", "sex", "decimal", "sheet")
        }
        options |= {name: parse_range(f"--{name}", getattr(self, name)) for name in ("ages", "years")}
        options |= {"source": self.data, "age_definition": "reached" if self.age_reached else "at-death"}
        return read_mortality(**options | instead)

    def segments(self, by: list[str]) -> dict[str, dict[str, Any]]:
        """For each segment, what `read` takes in place of the whole files. A second file need not have the columns."""
        from jaxact.data.mortality_layouts import open_table
        from jaxact.data.table import simplify

        paths = {"source": self.data, "exposure": self.exposure, "population": self.population}
        tables = {role: open_table(path, self.sheet) for role, path in paths.items() if path}
        if [simplify(name) for name in by] == ["sex"] and "sex" not in map(simplify, tables["source"].header):
            return {sex: tables | {"sex": sex} for sex in ("female", "male")}
        wanted = set(map(simplify, by))
        parts = {
            role: t.split(by)
            for role, t in tables.items()
            if role == "source" or wanted <= set(map(simplify, t.header))
        }
        for role, own in parts.items():
            if lacking := parts["source"].keys() - own.keys():
                raise InputError(f"{tables[role].source}: there is no segment {min(lacking)!r}")
        sexes = {name: {"sex": name} if wanted == {"sex"} else {} for name in parts["source"]}
        return {name: tables | {role: own[name] for role, own in parts.items()} | sex for name, sex in sexes.items()}

    def model_class(self, forecasting: bool) -> Any:
        from jaxact.models.mortality.curve import AgeCurve
        from jaxact.workflows.forecast import over_time
        from jaxact.workflows.mortality import MODELS, RECOMMENDED

        if self.model is None and not forecasting:
            raise InputError(f"choose a model with --model: {', '.join(MODELS)}")
        require_choice(
            "model", name := self.model or ("lee-carter" if self.criterion == "svd" else RECOMMENDED), MODELS
        )
        model = MODELS[name]
        if self.over is not None:
            require_choice("--over", self.over, ("age", "cohort", "time"))
            if self.over != "time" and not issubclass(model, AgeCurve):
                raise InputError(f"--over {self.over} is for a law or an affine model, not for {name}")
        return over_time(model) if self.over == "time" or (forecasting and self.over is None) else model

    def fit(self, model: Any, data: Any, seed: int) -> Any:
        from jaxact.inference.fit import fit
        from jaxact.workflows.mortality import warn_of_open_group

        result = fit(model, self.arranged(data), **self.fit_options(seed))
        warn_of_open_group(result)
        return result

    def fit_options(self, seed: int) -> dict[str, Any]:
        options: dict[str, Any] = {"criterion": self.criterion or "likelihood"}
        if self.reduced:
            options["reduced"] = True
        if self.criterion == "paths":
            options["seed"] = seed
        return options

    def arranged(self, data: Any) -> Any:
        data = data.clip(self.clip) if self.clip else data
        return data.by_cohort() if self.over == "cohort" else data


@dataclasses.dataclass(frozen=True)
class Job:
    """The options that say what to do with the fit."""

    horizon: int | None = None
    holdout: int | None = None
    uncertainty: Engine | None = None
    draws: int | None = None
    smoother: str = "spline"
    seed: int = 0
    as_json: bool = False
    out: Path | None = None

    @classmethod
    def of(cls, options: dict[str, Any]) -> "Job":
        return cls(**{field.name: options[field.name] for field in dataclasses.fields(cls) if field.name in options})


def _saved(request: Request) -> tuple[Any, Any]:
    """A saved fit and no draws, or saved draws and the fit to their data."""
    import jaxact as ja
    from jaxact.workflows.mortality import name_of

    saved = ja.load(request.data)
    if (name := name_of(saved.model)) is None or getattr(saved, "_batched", False):
        raise InputError(f"{request.data}: it does not hold a single mortality fit")
    given = [flag for flag, value in vars(request).items() if value and flag != "data"]
    if given := [flag for flag in given if flag != "model" or request.model != name]:
        raise InputError(
            f"{request.data}: a saved fit has its own data and model, so --{given[0].replace('_', '-')} does not apply"
        )
    if isinstance(saved, ja.Fit):
        return saved, None
    options: dict[str, Any] = {"reduced": True} if name == "plat" and saved.model.kt3 is None else {}
    return ja.fit(type(saved.model), saved.data, **options), saved


def study(request: Request, job: Job) -> "Study":
    """Fit; forecast if there is a horizon; score the forecast if years are held out."""
    import jax

    from jaxact.data import examples, files
    from jaxact.workflows import backtest, uncertainty
    from jaxact.workflows.forecast import default_engine, forecast, require_forecastable
    from jaxact.workflows.mortality import Study

    horizon, held_out, engine = job.horizon, None, job.uncertainty
    if job.holdout is None and files.is_saved(request.data):
        fitted, source = _saved(request)
    else:
        model, data = request.model_class(horizon is not None or job.holdout is not None), request.read()
        if job.holdout is not None:
            data, held_out = backtest.split_years(data, job.holdout)
            horizon = int(held_out.years[-1] - data.years[-1])
        fitted, source = request.fit(model, data, job.seed), None
    result = Study(request.subject, examples.credit(request.data), fitted)
    if not result.usable:
        return result
    if horizon is None and (engine == Engine.LAPLACE or (engine is None and source is None)):
        return dataclasses.replace(result, uncertainty=fitted if engine or job.out or result.is_law else None)
    if horizon is not None:
        require_forecastable(type(fitted.model), fitted.data, horizon)
    engine_key, walk_key = jax.random.split(jax.random.key(job.seed))
    if engine or source is None:
        source = uncertainty.draw(fitted, engine or default_engine(fitted), engine_key, job.draws)
    future = None if horizon is None else forecast(source, horizon, key=walk_key, smoother=job.smoother)
    test = (
        backtest.score(fitted, future, held_out, jax.random.fold_in(walk_key, 1 << 30)) if future and held_out else None
    )
    return dataclasses.replace(result, uncertainty=source, forecast=future, backtest=test)


def run(request: Request, job: Job) -> None:
    with runtime.reporting() as warnings:
        runtime.require_folder(job.out)
        runtime.present("mortality", study(request, job), job.as_json, job.out, warnings)


def run_segments(request: Request, job: Job, by: list[str]) -> None:
    with runtime.reporting() as warnings:
        if job.uncertainty is not None:
            raise InputError("--by gives point fits, with no --uncertainty")
        from jaxact.workflows.segments import fit_segments

        runtime.require_folder(job.out)
        model, segments = request.model_class(False), request.segments(by)
        result = fit_segments(
            request.subject,
            str(request.model),
            model,
            segments,
            lambda own: request.arranged(request.read(**own)),
            **request.fit_options(job.seed),
        )
        runtime.present("segments", result, job.as_json, job.out, warnings)


def run_backtest(request: Request, job: Job) -> None:
    if job.holdout is not None:
        return run(request, job)
    with runtime.reporting() as warnings:
        if request.over not in ("age", "cohort"):
            raise InputError("give the number of years to hold out with --holdout, or test over age with --over age")
        from jaxact.workflows.backtest import backtest_ages
        from jaxact.workflows.mortality import AgeBacktest

        runtime.require_folder(job.out)
        model, data = request.model_class(False), request.arranged(request.read())
        table = backtest_ages(model, data, **request.fit_options(job.seed))
        result = AgeBacktest(request.subject, str(request.model), table)
        return runtime.present("age_backtest", result, job.as_json, job.out, warnings)


def run_dus(request: Request, insured: Request, job: Job, settings: dict[str, Any]) -> None:
    with runtime.reporting() as warnings:
        import jax

        from jaxact.data import examples
        from jaxact.workflows.dus import dus
        from jaxact.workflows.mortality import Study

        runtime.require_folder(job.out)
        settings |= {name: parse_range(f"--{name}", getattr(request, name)) for name in ("ages", "years")}
        settings = {name: value for name, value in settings.items() if value is not None}
        model, population = request.model_class(True), dataclasses.replace(request, ages=None, years=None).read()
        found = dus(population, insured.read(), key=jax.random.key(job.seed), model=model, **settings)
        result = Study(request.subject, examples.credit(request.data), found.fit, None, found.forecast, dus=found)
        runtime.present("mortality", result, job.as_json, job.out, warnings)
