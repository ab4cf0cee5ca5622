"""Fitting and ranking families of claim size or claim count."""

import warnings
from collections.abc import Iterable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxact.errors import FitWarning, require_choice
from jaxact.inference.chunks import side_by_side
from jaxact.inference.fit import Fit, fit
from jaxact.models.losses.samples import Counts, Losses
from jaxact.registry import COUNT_FAMILIES, SIZE_FAMILIES

if TYPE_CHECKING:
    import pandas as pd


def _name_of(family: type) -> str:
    return SIZE_FAMILIES.name_of(family) or COUNT_FAMILIES.name_of(family) or family.__name__


def criterion(result: Fit) -> float:
    """AIC, and infinity for a fit that failed."""
    return float(result.aic) if result.ok else np.inf


def _fit_and_count(family: Any, data: Any) -> Fit:
    result = fit(family, data)
    criterion(result)  # so that its program too is compiled on this thread
    return result


def fit_all(data: Any, families: Iterable[Any] | None = None) -> dict[str, Fit]:
    """Fits by family name, best first. Their statuses stand in for warnings."""
    data = data if isinstance(data, Counts | Losses) else Losses(data)
    if families is None or isinstance(families, str):
        require_choice("ranking", families or "all", ["all"])
        registry = COUNT_FAMILIES if isinstance(data, Counts) else SIZE_FAMILIES
        families = registry.ranked(everything=families is not None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        families = list(families)
        found = side_by_side([partial(_fit_and_count, family, data) for family in families])
    fits = dict(zip(map(_name_of, families), found, strict=True))
    return dict(sorted(fits.items(), key=lambda item: criterion(item[1])))


def ranking(fits: Mapping[str, Fit]) -> list[dict[str, Any]]:
    """A row for each fit, with its AIC's distance from the best. A failed fit's figures are NaN."""
    best = min(map(criterion, fits.values()))
    rows = []
    for name, result in fits.items():
        aic = criterion(result) if result.ok else np.nan
        loglik = float(result.loglik) if result.ok else np.nan

        rows.append(
            {
                "family": name,
                "status": result.status,
                "loglik": loglik,
                "aic": aic,
                "aic_difference": aic - best,
            }
        )
    return rows


def rank_families(data: Any, families: Iterable[Any] | None = None) -> "pd.DataFrame":
    """Fit families to `Losses`, an array of claims or `Counts`, and rank them by AIC, best first.

    By default the usual families of that kind are tried, and with "all" those for tails too. The
    column `fit` holds each `Fit`.
    """
    import pandas as pd

    fits = fit_all(data, families)
    table = pd.DataFrame(ranking(fits)).set_index("family")
    return table.assign(fit=pd.Series(fits, dtype=object))
