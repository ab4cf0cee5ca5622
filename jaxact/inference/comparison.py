"""The comparison of posteriors by cross-validation."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxact.errors import FitWarning, InputError, warn
from jaxact.inference.diagnostics import GOOD_PARETO_K
from jaxact.inference.posterior import Posterior

if TYPE_CHECKING:
    import pandas as pd


def _same_response(first: Posterior, second: Posterior) -> bool:
    ours, theirs = (jax.tree.leaves(each.model.response(each.data)) for each in (first, second))
    return all(np.array_equal(a, b, equal_nan=True) for a, b in zip(ours, theirs, strict=False))


def compare(posteriors: Mapping[str, Posterior]) -> "pd.DataFrame":
    """Rank posteriors of the same data by leave-one-out cross-validation (PSIS-LOO), best first.

    The columns are `elpd` and its `standard_error`, `effective_parameters`, the `difference` from
    the best and its `difference_error`, and `unreliable`, the number of observations with Pareto's
    k above 0.7. `elpd` is Σ log p(yᵢ | the other observations).

    Source: Vehtari, Gelman and Gabry (2017); Vehtari et al. (2024).
    """
    import pandas as pd

    from jaxact.inference import arviz_adapter

    if not posteriors or not all(isinstance(each, Posterior) for each in posteriors.values()):
        raise InputError("compare takes a dict of results of sample(), by name")
    first = next(iter(posteriors))
    for name, posterior in posteriors.items():
        if posterior._is_new_segment:
            raise InputError(
                f"{name!r} is a new segment of a pool, and has no data to be scored on"
            )
        if not _same_response(posterior, posteriors[first]):
            raise InputError(f"{name!r} was fitted to other data than {first!r}")
    scores = {
        name: arviz_adapter.leave_one_out(posterior.to_arviz())
        for name, posterior in posteriors.items()
    }
    best = max((pointwise for pointwise, _, _ in scores.values()), key=np.sum)
    rows = {
        name: {
            "elpd": pointwise.sum(),
            "standard_error": np.sqrt(pointwise.size * pointwise.var()),
            "effective_parameters": effective,
            "difference": (pointwise - best).sum(),
            "difference_error": np.sqrt(best.size * (pointwise - best).var()),
            "unreliable": int(np.sum(shapes > GOOD_PARETO_K)),
        }
        for name, (pointwise, effective, shapes) in scores.items()
    }
    doubtful = [
        f"{row['unreliable']} for {name!r}" for name, row in rows.items() if row["unreliable"]
    ]
    if doubtful:
        warn(
            "some observations sway the fit too much for LOO to be reliable: "
            f"{', '.join(doubtful)}",
            FitWarning,
        )
    return pd.DataFrame.from_dict(rows, orient="index").sort_values("elpd", ascending=False)
