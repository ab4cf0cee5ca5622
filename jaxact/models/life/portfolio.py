"""A life portfolio as a risk process."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxact.errors import DataWarning, InputError, warn
from jaxact.models.base import as_float
from jaxact.models.life import basis
from jaxact.models.losses.compound import AggregateClaims
from jaxact.models.losses.discrete import Empirical
from jaxact.models.losses.families.poisson import Poisson
from jaxact.models.mortality.select_table import SelectTable
from jaxact.models.ruin.process import RiskProcess
from jaxact.numerics.tracing import is_traced, nan_unless

_INSTANT = 1e-6  # the years past each age that the basis must cover


class LifePortfolio(eqx.Module):
    """`counts` lives at each of `ages`, with `sums_at_risk` that are negative for annuities.

    Each life dies at its force of mortality μ, and then costs its sum at risk. The total is
    compound Poisson: deaths come at the rate Σ count μ, and each sum has the weight count μ.

    Source: Sverdrup (1969), section II.1, after Lundberg.

    Attributes:
        death_rate: the expected number of deaths a year.
        severity: the sum at risk of one death.
    """

    death_rate: Array
    severity: Empirical

    def __init__(self, ages: Any, sums_at_risk: Any, mortality: Any, counts: Any = 1.0) -> None:
        shape = np.shape(ages)
        if (
            len(shape) != 1
            or np.shape(sums_at_risk) != shape
            or np.shape(counts) not in ((), shape)
        ):
            raise InputError(
                "a portfolio needs a sum at risk for each age, and one count or a count for each"
            )
        ages = as_float(ages)
        is_allowed = basis.require_basis(mortality, ages, ages + _INSTANT)
        if isinstance(mortality, SelectTable):
            warn("a portfolio has no years in force, so it takes the ultimate rates", DataWarning)
        _, hazard = basis.with_hazard(mortality, ages)
        rates = as_float(counts) * hazard
        if not basis.has_passed(is_allowed):
            rates = nan_unless(is_allowed, rates)
        self.death_rate = jnp.sum(rates)
        self.severity = Empirical(sums_at_risk, rates)
        if not is_traced(sums_at_risk) and not np.any(sums_at_risk):
            raise InputError("every sum at risk is zero")

    def claims(self, period: ArrayLike = 1.0) -> AggregateClaims:
        """The total of the sums at risk that fall due in a period, for `aggregate`."""
        return AggregateClaims(Poisson(self.death_rate * as_float(period)), self.severity)

    def process(self, loading: ArrayLike) -> RiskProcess:
        """For `ruin` and `simulate_ruin`. Each risk premium's size is loaded, an annuity's too."""
        amounts, weights = self.severity.amounts, self.severity.weights
        premium = self.death_rate * weights @ (amounts + as_float(loading) * jnp.abs(amounts))
        return RiskProcess(self.severity, self.death_rate, premium_rate=premium)
