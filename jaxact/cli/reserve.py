"""`jaxact reserve fit` and `backtest`."""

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
    Json,
    Map,
    Out,
    Pool,
    Seed,
    Sheet,
    Sum,
    Where,
)
from jaxact.registry import RESERVING_METHODS

app = typer.Typer(
    no_args_is_help=True, help="Estimate outstanding claims from triangles.", rich_markup_mode=None
)


Cumulative = Annotated[
    bool | None,
    Option(
        "--cumulative/--incremental", help="What the values are, if the data leaves it in doubt."
    ),
]
Column = Annotated[
    str | None, Option(metavar="C", help="The column of amounts, if there are several.")
]
Alone = Annotated[bool, Option("--alone", help="bayes: let no triangle learn from the others.")]
Valuation = Annotated[str | None, Option(metavar="DATE", help="Leave out what is after this date.")]
YearEnd = Annotated[
    int | None, Option(metavar="MONTH", min=1, max=12, help="The last month of the financial year.")
]


@app.command()
def fit(
    paid: Annotated[
        str,
        Argument(
            metavar="PAID",
            help="A triangle, transactions, or the example taylor-ashe, vnj-motor or three-lines.",
        ),
    ],
    model: Annotated[
        str, Option(metavar="M", help=f"{', '.join(RESERVING_METHODS)}.")
    ] = "chain-ladder",
    counts: Annotated[str | None, Option(metavar="FILE", help="crm: the claims reported.")] = None,
    payments: Annotated[
        str | None, Option(metavar="FILE", help="crm: the number of payments, if known.")
    ] = None,
    cumulative: Cumulative = None,
    column: Column = None,
    by: By = None,
    pool: Pool = False,
    alone: Alone = False,
    period: Annotated[
        str | None,
        Option(
            metavar="P", help="year, half-year, quarter or month, for transactions or plain lags."
        ),
    ] = None,
    valuation: Valuation = None,
    year_end: YearEnd = None,
    ragged: Annotated[
        bool, Option("--ragged", help="Each origin ends where its values end.")
    ] = False,
    last_months: Annotated[
        float | None,
        Option(metavar="M", help="The months in a short last diagonal, such as 9 for September."),
    ] = None,
    basis: Annotated[
        str | None, Option(metavar="B", help="paid or incurred, if the headings do not say.")
    ] = None,
    incurred: Annotated[
        str | None,
        Option(
            metavar="COLUMN",
            help="Paid plus case reserves: a column, a file, a sheet or HEADING=VALUE.",
        ),
    ] = None,
    selections: Annotated[
        str | None, Option(metavar="FILE", help="A TOML file of selections, by segment.")
    ] = None,
    average: Annotated[
        str | None,
        Option(metavar="A", help="Of link ratios: volume (default), simple, regression, median."),
    ] = None,
    latest: Annotated[
        int | None, Option(metavar="N", help="Use the last N link ratios of each development.")
    ] = None,
    drop_high: Annotated[
        int | None, Option(metavar="N", help="Leave out each development's N highest ratios.")
    ] = None,
    drop_low: Annotated[
        int | None, Option(metavar="N", help="Leave out each development's N lowest ratios.")
    ] = None,
    exclude_diagonal: Annotated[
        list[str] | None,
        Option(metavar="PERIOD", help="Leave out the links that end in it. May be repeated."),
    ] = None,
    exclude: Annotated[
        list[str] | None,
        Option(
            metavar="ORIGIN:DEV", help="Leave out the link ratio from this cell. May be repeated."
        ),
    ] = None,
    select: Annotated[
        list[str] | None,
        Option(
            metavar="DEV=FACTOR", help="Use this factor from this development. May be repeated."
        ),
    ] = None,
    tail: Annotated[
        str | None,
        Option(metavar="F", help="A factor to ultimate, or a curve: exponential or inverse-power."),
    ] = None,
    incurred_tail: Annotated[
        str | None, Option(metavar="F", help="The incurred triangle's own, in place of --tail.")
    ] = None,
    inflation: Annotated[
        str | None,
        Option(metavar="R", help="Past claims inflation: a yearly rate, or a file of an index."),
    ] = None,
    future_inflation: Annotated[
        str | None, Option(metavar="R", help="Likewise ahead.  [default: --inflation goes on]")
    ] = None,
    last_sigma: Annotated[
        str | None, Option(metavar="RULE", help="For the last sigma: mack or log-linear.")
    ] = None,
    delay: Annotated[
        int | None, Option(metavar="D", help="crm: the longest delay from report to payment.")
    ] = None,
    unconstrained: Annotated[
        bool, Option("--unconstrained", help="crm: let psi be negative.")
    ] = False,
    severity: Annotated[
        bool, Option("--severity", help="crm: give each origin its own factor, for inflation.")
    ] = False,
    tail_from: Annotated[
        int | None, Option(metavar="K", help="crm: let psi fall geometrically from this delay.")
    ] = None,
    premium: Annotated[
        str | None,
        Option(metavar="FILE", help="A table with the columns origin and premium, or a column."),
    ] = None,
    loss_ratio: Annotated[
        str | None,
        Option(
            metavar="R", help="The expected one, such as 0.7; or by origin, a list, column or file."
        ),
    ] = None,
    loss_ratio_error: Annotated[
        float | None, Option(metavar="E", help="Its standard error.  [default: from the data]")
    ] = None,
    trend: Annotated[
        float | None,
        Option(metavar="T", help="Its yearly rise up to the latest origin, such as 0.02."),
    ] = None,
    iterations: Annotated[
        int | None, Option(metavar="N", help="benktander: the iterations.  [default: 2]")
    ] = None,
    interest: Annotated[
        float | None, Option(metavar="I", help="Also discount, at this yearly rate, such as 0.03.")
    ] = None,
    yield_curve: Annotated[
        str | None, Option(metavar="FILE", help="Also discount, at these spot rates by term.")
    ] = None,
    levels: Annotated[
        list[str] | None,
        Option(metavar="P,P", help="Percentiles and risk adjustments, such as 0.75,0.995."),
    ] = None,
    correlation: Annotated[
        str | None,
        Option(metavar="R", help="With --by, for the total: one number, or a file of a matrix."),
    ] = None,
    same_cells: Annotated[
        bool,
        Option("--same-cells", help="With --by, for the total: bootstrap the same cells in each."),
    ] = False,
    exhibits: Annotated[
        bool,
        Option("--exhibits", help="Also print link ratios, Mack's tests and the other exhibits."),
    ] = False,
    uncertainty: Annotated[
        Engine | None,
        Option(
            help="By default a formula (laplace); for odp the bootstrap, for bayes and csr nuts."
        ),
    ] = None,
    draws: DrawCount = None,
    seed: Seed = 0,
    decimal: Decimal = None,
    day_first: DayFirst = None,
    sheet: Sheet = None,
    columns: Map = None,
    where: Where = None,
    sum: Sum = False,
    as_json: Json = False,
    out: Out = None,
) -> None:
    """Estimate the reserve, its prediction error and its cash flow."""
    for_report = out is not None
    runtime.run("reserving:reserve_study", "reserving.reserve", **locals())


@app.command()
def backtest(
    squares: Annotated[
        str, Argument(metavar="SQUARES", help="Fully developed triangles, one below another.")
    ],
    model: Annotated[
        str,
        Option(
            metavar="M",
            help="A method with a prediction error that needs only the triangle, such as odp.",
        ),
    ] = "bayes",
    cumulative: Cumulative = None,
    column: Column = None,
    by: Annotated[
        list[str] | None,
        Option(
            metavar="C", help="A column that names the squares.  [default: those before the origin]"
        ),
    ] = None,
    alone: Alone = False,
    draws: DrawCount = None,
    seed: Seed = 0,
    valuation: Valuation = None,
    year_end: YearEnd = None,
    decimal: Decimal = None,
    day_first: DayFirst = None,
    sheet: Sheet = None,
    columns: Map = None,
    where: Where = None,
    sum: Sum = False,
    as_json: Json = False,
    out: Out = None,
) -> None:
    """Reserve the upper triangles, and see how often the intervals held what was then paid."""
    by = by or None
    runtime.run("reserving:backtest_study", "reserving.backtest", **locals())
