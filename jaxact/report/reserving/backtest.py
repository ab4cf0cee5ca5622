"""A reserving back-test as a JSON record, a summary and a table."""

from typing import Any

import numpy as np

from jaxact.registry import RESERVING_METHODS
from jaxact.report.document import Summary, TextTable
from jaxact.report.reserving.reserve import peer_facts
from jaxact.studies.reserving import ReserveBacktestStudy

_KOLMOGOROV_95 = 1.36  # the 95% point of √n times the Kolmogorov-Smirnov distance, for large n


def critical_distance(count: int) -> float:
    """The Kolmogorov-Smirnov distance of `count` percentiles that is significant at 5%."""
    return _KOLMOGOROV_95 / np.sqrt(count)


def record(study: ReserveBacktestStudy) -> dict[str, Any]:
    result = study.result
    figures = {name: getattr(result, name) for name in ("ks", "crps", "typical_crps")}
    fields = dict(vars(result))
    figures["reserve_coverage90"] = fields.pop("reserve_coverage")
    return {"status": study.status, **fields, "coverage90": result.coverage, **figures}


def summary(study: ReserveBacktestStudy) -> Summary:
    result, known = study.result, study.result._known
    critical = critical_distance(len(known))
    facts = {
        "Squares": f"{len(known):,} of {len(result.names):,}",
        "Coverage": f"{result.coverage:.1%} of the outcomes are inside their 90% intervals",
        "Kolmogorov-Smirnov": f"{result.ks:.3f}; above {critical:.3f} is significant at 5%",
        "Ranked probability score": f"{result.typical_crps:.3f} of the outcome in a typical "
        f"square; {result.crps:.3f} on average",
    } | peer_facts(result.peers)
    edges = np.array([0, 0.05, 0.25, 0.5, 0.75, 0.95, 1])
    shares = np.histogram(known, edges)[0] / len(known)
    rows = [
        [f"{low:.0%} to {high:.0%}", f"{high - low:.0%}", f"{share:.1%}"]
        for low, high, share in zip(edges, edges[1:], shares, strict=False)
    ]
    table = TextTable("Where the outcomes fell", ["percentile", "promised", "found"], rows)
    method = RESERVING_METHODS.title(result.model)
    answer = f"The 90% intervals held {result.coverage:.1%} of {len(known):,} true outcomes."
    if result.reserve_coverage is not None:
        facts["Scored by"] = "a lognormal of the ultimate, as in Meyers (2019)"
        facts["A reserve's own interval"] = (
            f"a lognormal of the reserve; {result.reserve_coverage:.1%} of the outcomes are inside"
        )
        answer += (
            " They are Meyers' intervals, of the ultimate; those that come with a reserve held "
            f"{result.reserve_coverage:.1%}."
        )
    return Summary(f"{method} back-test: {study.subject}", facts, [table], answer)


def frames(study: ReserveBacktestStudy) -> dict[str, Any]:
    return {"percentiles": study.result.to_frame()}
