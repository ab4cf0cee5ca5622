"""Fitting and ranking families of claim size or claim count."""

import dataclasses
import warnings
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxact.errors import FitWarning
from jaxact.inference.draws import Draws
from jaxact.inference.estimate import Estimate
from jaxact.inference.fit import Fit, fit
from jaxact.inference.propagate import parameter_estimates
from jaxact.inference.status import Status
from jaxact.models.losses.counts import FREQUENCIES
from jaxact.models.losses.families import FAMILIES
from jaxact.models.losses.samples import Counts, Losses
from jaxact.workflows.uncertainty import overall_status, to_save

if TYPE_CHECKING:
    import pandas as pd

_NAMES = {family: name for name, family in (FAMILIES | FREQUENCIES).items()}


def criterion(result: Fit) -> float:
    """AIC, and infinity for a fit that failed."""
    return float(result.aic) if result.ok else np.inf


def fit_all(data: Any, families: Iterable[Any] | None = None) -> dict[str, Fit]:
    """Fits by family name, best first. Their statuses stand in for warnings."""
    data = data if isinstance(data, Counts | Losses) else Losses(data)
    families = (FREQUENCIES if isinstance(data, Counts) else FAMILIES).values() if families is None else families
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        fits = {_NAMES.get(family, family.__name__): fit(family, data) for family in families}
    return dict(sorted(fits.items(), key=lambda item: criterion(item[1])))


def ranking(fits: Mapping[str, Fit]) -> list[dict[str, Any]]:
    best = min(map(criterion, fits.values()))
    rows = []
    for name, result in fits.items():
        aic, loglik = (criterion(result), float(result.loglik)) if result.ok else (np.nan, np.nan)
        rows.append(
            {"family": name, "status": result.status, "loglik": loglik, "aic": aic, "aic_difference": aic - best}
        )
    return rows


def rank_families(data: Any, families: Iterable[Any] | None = None) -> "pd.DataFrame":
    """Fit families to `Losses`, an array of claims or `Counts`, and rank them by AIC, best first.

    By default every built-in family of that kind is tried. The column `fit` holds each `Fit`.
    """
    import pandas as pd

    fits = fit_all(data, families)
    table = pd.DataFrame(ranking(fits)).set_index("family")
    return table.assign(fit=pd.Series(fits, dtype=object))


@dataclasses.dataclass(frozen=True)
class Study:
    """What `losses fit` has computed: the fits, best first, and the uncertainty of the best."""

    subject: str
    credit: str | None
    fits: Mapping[str, Fit]
    uncertainty: Fit | Draws | None
    level: float = 0.9

    @property
    def family(self) -> str:
        return next(iter(self.fits))

    @property
    def fit(self) -> Fit:
        return self.fits[self.family]

    @property
    def usable(self) -> bool:
        return self.uncertainty is not None

    @property
    def status(self) -> Status:
        return overall_status(self.fit, self.uncertainty)

    @property
    def saved(self) -> dict[str, Any]:
        return to_save(self.fit, self.uncertainty)

    @cached_property
    def parameters(self) -> Estimate | None:
        return None if self.uncertainty is None else parameter_estimates(self.uncertainty, self.level)
