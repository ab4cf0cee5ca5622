"""`jaxact reserve fit` and `backtest`."""

import math
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from jaxact.cli import runtime
from jaxact.cli.options import By, DayFirst, Decimal, DrawCount, Engine, Json, Out, Seed, Sheet
from jaxact.errors import InputError, require_choice

app = typer.Typer(no_args_is_help=True, help="Estimate outstanding claims from triangles.", rich_markup_mode=None)

_SELECTIONS = ("exclude", "select", "tail")
# For each model: the options that apply, and the ways to measure uncertainty with the default first.
_MODELS: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "chain-ladder": ((*_SELECTIONS, "last_sigma"), ("laplace", "bootstrap")),
    "odp": (_SELECTIONS, ("bootstrap", "laplace", "nuts", "svi")),
    "crm": (
        ("counts", "payments", "delay", "unconstrained", "severity", "tail_from"),
        ("laplace", "bootstrap", "nuts", "svi"),
    ),
    "bayes": (("premium",), ("nuts",)),
    "bornhuetter-ferguson": ((*_SELECTIONS, "premium", "loss_ratio"), ()),
    "cape-cod": ((*_SELECTIONS, "premium"), ()),
}

Cumulative = Annotated[
    bool | None, Option("--cumulative/--incremental", help="What the values are, if the data leaves it in doubt.")
]
Column = Annotated[str | None, Option(metavar="C", help="The column of amounts, if there are several.")]


@app.command()
def fit(
    paid: Annotated[
        str, Argument(metavar="PAID", help="A triangle or transactions, or the example taylor-ashe or vnj-motor.")
    ],
    model: Annotated[str, Option(metavar="M", help=f"{', '.join(_MODELS)}.")] = "chain-ladder",
    counts: Annotated[str | None, Option(metavar="FILE", help="crm: the claims reported.")] = None,
    payments: Annotated[str | None, Option(metavar="FILE", help="crm: the number of payments, if known.")] = None,
    cumulative: Cumulative = None,
    column: Column = None,
    by: By = None,
    period: Annotated[
        str | None, Option(metavar="P", help="year, half-year, quarter or month, for transactions or plain lags.")
    ] = None,
    valuation: Annotated[str | None, Option(metavar="DATE", help="Leave out transactions after this date.")] = None,
    exclude: Annotated[
        list[str] | None, Option(metavar="ORIGIN:DEV", help="Leave out the link ratio from this cell. May be repeated.")
    ] = None,
    select: Annotated[
        list[str] | None, Option(metavar="DEV=FACTOR", help="Use this factor from this development. May be repeated.")
    ] = None,
    tail: Annotated[float | None, Option(metavar="F", help="The factor from the last development to ultimate.")] = None,
    last_sigma: Annotated[
        str | None, Option(metavar="RULE", help="chain-ladder: mack (the default) or log-linear.")
    ] = None,
    delay: Annotated[int | None, Option(metavar="D", help="crm: the longest delay from report to payment.")] = None,
    unconstrained: Annotated[bool, Option("--unconstrained", help="crm: let psi be negative.")] = False,
    severity: Annotated[
        bool, Option("--severity", help="crm: give each origin its own factor, for inflation.")
    ] = False,
    tail_from: Annotated[
        int | None, Option(metavar="K", help="crm: let psi fall geometrically from this delay.")
    ] = None,
    premium: Annotated[str | None, Option(metavar="FILE", help="A table with the columns origin and premium.")] = None,
    loss_ratio: Annotated[
        float | None, Option(metavar="R", help="bornhuetter-ferguson: the expected ratio, such as 0.7.")
    ] = None,
    interest: Annotated[
        float | None, Option(metavar="I", help="Also discount, at this yearly rate, such as 0.03.")
    ] = None,
    uncertainty: Annotated[Engine | None, Option(help="By formula (laplace), except for odp (bootstrap).")] = None,
    draws: DrawCount = None,
    seed: Seed = 0,
    decimal: Decimal = None,
    day_first: DayFirst = None,
    sheet: Sheet = None,
    as_json: Json = False,
    out: Out = None,
) -> None:
    """Estimate the reserve, its prediction error and its cash flow."""
    given = {
        name: value for name, value in locals().items() if value is not None and value is not False and value != []
    }
    with runtime.reporting() as warnings:
        runtime.require_folder(out)
        engine = _engine(model, given)
        options = _options(given)
        if interest is not None and not -1 < interest < math.inf:
            raise InputError(f"--interest must be above -1, such as 0.03 for 3%, not {interest}")
        import jax

        from jaxact.data import examples, read_triangle
        from jaxact.workflows.chain_ladder import each_segment
        from jaxact.workflows.reserving import Study, bayes_segments, run_segment

        reading = {name: given.get(name) for name in ("column", "by", "period", "valuation", "decimal", "sheet")}
        reading |= {"cumulative": cumulative, "day_first": day_first}
        if model == "crm":
            data = read_triangle.read_claims(paid, counts=counts, payments=payments, **reading)
        else:
            data = read_triangle.read_triangle(paid, **reading)
        data = data if by else {"": data}
        premiums = read_triangle.read_premiums(premium, by, decimal) if premium else None
        keys = {name: jax.random.fold_in(jax.random.key(seed), index) for index, name in enumerate(data)}

        def job(name: str, segment: Any) -> Any:
            own = {} if premiums is None else {"premium": premiums.get(name, {})}
            return run_segment(model, segment, engine, draws, keys[name], options | own)

        segments = (
            bayes_segments(data, premiums, draws, jax.random.key(seed)) if model == "bayes" else each_segment(job, data)
        )
        study = Study(Path(paid).name, examples.credit(paid), model, engine, interest, segments)
        runtime.present("reserving", study, as_json, out, warnings)


@app.command()
def backtest(
    squares: Annotated[str, Argument(metavar="SQUARES", help="Fully developed triangles, one below another.")],
    model: Annotated[str, Option(metavar="M", help="bayes, chain-ladder or odp.")] = "bayes",
    cumulative: Cumulative = None,
    column: Column = None,
    by: Annotated[
        list[str] | None,
        Option(metavar="C", help="A column that names the squares.  [default: those before the origin]"),
    ] = None,
    draws: DrawCount = None,
    seed: Seed = 0,
    decimal: Decimal = None,
    sheet: Sheet = None,
    as_json: Json = False,
    out: Out = None,
) -> None:
    """Reserve the upper triangles, and see how often the intervals held what was then paid."""
    with runtime.reporting() as warnings:
        runtime.require_folder(out)
        import jax

        from jaxact.data.read_triangle import read_squares
        from jaxact.workflows.reserve_backtest import reserve_backtest
        from jaxact.workflows.reserving import BacktestStudy

        data, premium = read_squares(
            squares, cumulative=cumulative, column=column, by=by or None, decimal=decimal, sheet=sheet
        )
        result = reserve_backtest(
            data, key=jax.random.key(seed), model=model, premium=premium, draws=draws, progress=True
        )
        runtime.present("reserve_backtest", BacktestStudy(Path(squares).name, result), as_json, out, warnings)


def _engine(model: str, given: dict[str, Any]) -> str | None:
    """Check the options against the model, and choose how to measure the uncertainty."""
    require_choice("model", model, _MODELS)
    applicable, engines = _MODELS[model]
    engine = given.get("uncertainty", next(iter(engines), None))
    if engine is not None and engine not in engines:
        offered = f"it offers {' and '.join(engines)}" if engines else "it has no prediction error"
        raise InputError(f"--uncertainty {engine} does not apply to --model {model}; {offered}")
    setting = f"--model {model}"
    if model == "odp" and engine != "bootstrap":
        applicable, setting = (), f"{setting} with --uncertainty {engine}"
    for name in dict.fromkeys(name for names, _ in _MODELS.values() for name in names):
        flag = f"--{name.replace('_', '-')}"
        if name in given and name not in applicable:
            raise InputError(f"{flag} does not apply to {setting}")
        if name in ("premium", "loss_ratio") and name in applicable and name not in given and model != "bayes":
            raise InputError(f"{setting} needs {flag}")
    return None if engine is None else str(engine)


def _options(given: dict[str, Any]) -> dict[str, Any]:
    """The model's keyword arguments."""
    options: dict[str, Any] = {
        name: given[name]
        for name in ("tail", "last_sigma", "delay", "severity", "tail_from", "loss_ratio")
        if name in given
    }
    if "unconstrained" in given:
        options["nonnegative"] = False
    if "exclude" in given:
        if wrong := [text for text in given["exclude"] if ":" not in text]:
            raise InputError(f"--exclude takes ORIGIN:DEVELOPMENT, such as 2019:12, not {wrong[0]!r}")
        options["exclude"] = [text.rsplit(":", 1) for text in given["exclude"]]
    for text in given.get("select", ()):
        development, _, factor = text.partition("=")
        try:
            options.setdefault("select", {})[development] = float(factor)
        except ValueError:
            raise InputError(f"--select takes DEVELOPMENT=FACTOR, such as 12=1.5, not {text!r}") from None
    return options
