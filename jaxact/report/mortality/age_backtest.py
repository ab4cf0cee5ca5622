"""A back-test over age as a JSON record, a summary and a table."""

from typing import Any

from jaxact.registry import MORTALITY_MODELS
from jaxact.report.document import Summary, TextTable, number
from jaxact.studies.mortality_results import AgeBacktestStudy


def record(study: AgeBacktestStudy) -> dict[str, Any]:
    return {"model": study.model_name, "status": study.status, "fits": study.table.to_dict("list")}


def summary(study: AgeBacktestStudy) -> Summary:
    rows = [
        [
            f"{share:.0%}",
            f"{part['last_age'].max():g}",
            number(part["error"].median(), ".3g"),
            str(part["error"].isna().sum()),
        ]
        for share, part in study.table.groupby("share")
    ]
    facts = {
        "Error": "root mean square, of the survival curve over the ages left out; "
        "the median of the years"
    }
    header = ["share", "last age", "error", "failed fits"]
    table = TextTable("By the share of ages fitted", header, rows)
    model = MORTALITY_MODELS.title(study.model_name)
    share, _, error, _ = rows[-1]
    answer = (
        f"Fitted to {share} of the ages, the model's survival curve errs by {error} in the rest."
    )
    return Summary(f"{model} back-test over age: {study.subject}", facts, [table], answer)


def frames(study: AgeBacktestStudy) -> dict[str, Any]:
    return {"backtest": study.table}
