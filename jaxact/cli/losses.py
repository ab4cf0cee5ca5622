"""`jaxact losses fit`."""

from typing import Annotated

import typer
from typer import Argument, Option

from jaxact.cli import runtime
from jaxact.cli.options import (
    By,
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
    Vary,
    Where,
)
from jaxact.registry import COUNT_FAMILIES, SIZE_FAMILIES, TOTAL_FAMILIES

app = typer.Typer(
    no_args_is_help=True,
    help="Fit distributions of claim size and claim count.",
    rich_markup_mode=None,
)

_FAMILY_HELP = (
    f"Sizes: {', '.join(SIZE_FAMILIES)}. By default those before pareto are ranked; all ranks "
    "up to lognormal-gpd. "
    f"Counts: {', '.join(COUNT_FAMILIES)}, or counts to rank the first two. "
    f"Totals by policy, with zeros: {', '.join(TOTAL_FAMILIES)}."
)


@app.command()
def fit(
    file: Annotated[
        str,
        Argument(
            metavar="FILE",
            help="A table of claims or counts, or the example simulated-claims or fire-claims.",
        ),
    ],
    column: Annotated[str | None, Option(metavar="C", help="The column to fit.")] = None,
    family: Annotated[str | None, Option(metavar="F", help=_FAMILY_HELP)] = None,
    truncation: Annotated[
        str | None,
        Option(
            metavar="X|C", help="The threshold below which claims go unrecorded, or its column."
        ),
    ] = None,
    threshold: Annotated[
        float | None,
        Option(
            metavar="X",
            help="Fit the claims above it; for a spliced family, where the tail begins.",
        ),
    ] = None,
    limit: Annotated[
        str | None,
        Option(metavar="X|C", help="The amount at which claims are censored, or its column."),
    ] = None,
    censored: Annotated[
        str | None, Option(metavar="C", help="A column that marks censored claims by 1 or true.")
    ] = None,
    weights: Annotated[
        str | None, Option(metavar="C", help="A column that says how often each row occurs.")
    ] = None,
    lower: Annotated[
        str | None,
        Option(
            metavar="C",
            help="For grouped claims: the bands' lower ends. --column has their upper ends, and "
            "--weights their counts.",
        ),
    ] = None,
    test: Annotated[
        bool, Option("--test", help="Test the fit of claim sizes, as a report does unasked.")
    ] = False,
    size: Annotated[
        int | None, Option(metavar="N", help="Of a binomial: the trials per exposure.")
    ] = None,
    components: Annotated[
        int | None, Option(metavar="N", help="Of an exponential-mixture.  [default: 2]")
    ] = None,
    exposure: Annotated[
        str | None, Option(metavar="C", help="For counts and totals: the column of exposures.")
    ] = None,
    formula: Annotated[
        list[str] | None,
        Option(
            metavar="TERMS",
            help="Covariates of the mean, such as 'region + age'; 'shape ~ region' is for another "
            "parameter. May be repeated.",
        ),
    ] = None,
    errors: Annotated[
        str | None,
        Option(
            metavar="E",
            help="With --formula: likelihood (the default), or pearson for standard errors as "
            "R's glm gives them.",
        ),
    ] = None,
    fix: Fix = None,
    by: By = None,
    pool: Pool = False,
    vary: Vary = None,
    uncertainty: Annotated[
        Engine | None, Option(help="The source of the standard errors.  [default: laplace]")
    ] = None,
    draws: DrawCount = None,
    seed: Seed = 0,
    decimal: Decimal = None,
    sheet: Sheet = None,
    columns: Map = None,
    where: Where = None,
    as_json: Json = False,
    out: Out = None,
) -> None:
    """Fit a family to a column of claims, or rank the families by AIC."""
    flags = dict(locals())
    del flags["formula"], flags["errors"], flags["test"]
    is_of_sizes = family in (None, "all", *SIZE_FAMILIES)
    if test and (formula or by or pool or not is_of_sizes):
        runtime.refuse("--test applies to one fit of claim sizes, without --formula or --by")
    if formula and (threshold is not None or lower or (weights and not is_of_sizes)):
        runtime.refuse("--formula does not go with --threshold, --lower, or --weights on counts")
    if errors and not formula:
        runtime.refuse("--errors applies only with --formula")
    if formula and (by or pool):
        runtime.refuse("--formula does not go with --by or --pool; put that column in the formula")
    if runtime.is_pooled(flags):
        runtime.run("losses:pooled_study", "pooling", **flags)
        return
    flags["uncertainty"] = uncertainty or Engine.LAPLACE
    if flags.pop("by"):
        runtime.run("losses:segment_study", "segments", by=by, **flags)
    elif formula or family in TOTAL_FAMILIES:  # their report is a regression's
        flags |= {"formula": formula or ["1"], "errors": errors or "likelihood"}
        runtime.run("regression:regression_study", "losses.regression", **flags)
    else:
        runtime.run("losses:loss_study", "losses.fit", test=test or out is not None, **flags)
