"""`jaxact losses fit`."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from jaxact.cli import runtime
from jaxact.cli.options import By, Decimal, DrawCount, Engine, Json, Out, Seed, Sheet
from jaxact.errors import FitWarning, InputError, require_choice, warn

app = typer.Typer(no_args_is_help=True, help="Fit distributions of claim size and claim count.", rich_markup_mode=None)

_FAMILY_HELP = (
    "Sizes: exponential, gamma, weibull, lognormal, lomax, inverse-gaussian, exponential-mixture, or all to rank "
    "them. Counts: poisson, negative-binomial, or counts to rank them."
)


def _number_or_column(text: str | None) -> Any:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


@app.command()
def fit(
    file: Annotated[
        str, Argument(metavar="FILE", help="A table of claims or counts, or the example simulated-claims.")
    ],
    column: Annotated[str | None, Option(metavar="C", help="The column to fit.")] = None,
    family: Annotated[str, Option(metavar="F", help=_FAMILY_HELP)] = "all",
    truncation: Annotated[
        str | None, Option(metavar="X|C", help="The threshold below which claims go unrecorded, or its column.")
    ] = None,
    limit: Annotated[
        str | None, Option(metavar="X|C", help="The amount at which claims are censored, or its column.")
    ] = None,
    censored: Annotated[
        str | None, Option(metavar="C", help="A column that marks censored claims by 1 or true.")
    ] = None,
    components: Annotated[int | None, Option(metavar="N", help="Of an exponential-mixture.  [default: 2]")] = None,
    exposure: Annotated[str | None, Option(metavar="C", help="For counts: the column of exposures.")] = None,
    by: By = None,
    uncertainty: Annotated[Engine, Option(help="The source of the standard errors.")] = Engine.LAPLACE,
    draws: DrawCount = None,
    seed: Seed = 0,
    decimal: Decimal = None,
    sheet: Sheet = None,
    as_json: Json = False,
    out: Out = None,
) -> None:
    """Fit a family to a column of claims, or rank the families by AIC."""
    with runtime.reporting() as warnings:
        runtime.require_folder(out)
        import jax

        import jaxact as ja
        from jaxact.data import examples
        from jaxact.data.read_losses import open_column
        from jaxact.workflows import losses
        from jaxact.workflows.segments import fit_segments
        from jaxact.workflows.uncertainty import draw

        families = losses.FAMILIES | losses.FREQUENCIES
        require_choice("family", family, [*families, "all", "counts"])
        counting = family in (*losses.FREQUENCIES, "counts")
        unused = (
            {"truncation": truncation, "limit": limit, "censored": censored} if counting else {"exposure": exposure}
        )
        for name, value in (unused | ({} if family == "exponential-mixture" else {"components": components})).items():
            if value is not None:
                raise InputError(f"--{name} does not apply to --family {family}")

        def read(source: Any) -> Any:
            if counting:
                return ja.read_counts(source, column, exposure=exposure, decimal=decimal, sheet=sheet)
            low, high = _number_or_column(truncation), _number_or_column(limit)
            return ja.read_losses(
                source, column, truncation=low, limit=high, censored=censored, decimal=decimal, sheet=sheet
            )

        options: dict[str, Any] = {} if components is None else {"components": components}
        subject = ", ".join(filter(None, [Path(file).name, column]))
        if by:
            if family not in families or uncertainty != Engine.LAPLACE:
                raise InputError("--by gives point fits of one --family, with no --uncertainty")
            table = open_column(file, column, sheet)[0]
            study = fit_segments(subject, family, families[family], table.split(by), read, **options)
            runtime.present("segments", study, as_json, out, warnings)
            return
        data = read(file)
        if family in families:
            fits = {family: ja.fit(families[family], data, **options)}
        elif message := next(iter((fits := losses.fit_all(data)).values())).message:
            warn(message, FitWarning)
        best = next(iter(fits.values()))
        source = (
            None
            if not best.ok
            else best
            if uncertainty == Engine.LAPLACE
            else draw(best, uncertainty, jax.random.key(seed), draws)
        )
        runtime.present("losses", losses.Study(subject, examples.credit(file), fits, source), as_json, out, warnings)
