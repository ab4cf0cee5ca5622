"""What the engines must know of `CollectiveReserving`: its layout, form, flaws and dispersion."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.errors import InputError, listed
from jaxact.models.base import (
    data_status,
    flaw_in_words,
    held,
    reported,
    with_fields,
)
from jaxact.models.parts import (
    CONVERGED,
    NOT_IDENTIFIED,
    ON_BOUNDARY,
    Coordinates,
    Diagnosis,
    Estimation,
    Layout,
)
from jaxact.models.reserving import odp
from jaxact.models.reserving.base import ClaimsRunOff, Grid
from jaxact.models.reserving.odp import OverdispersedPoisson
from jaxact.numerics.special import ratio

_MOST_MISFIT = 2.0
_LEAST_PSI = 1e-4  # of a sampler's start, as a share of the largest ψ
_LEAST_SEVERITY = 0.01

_LATE = 0.9  # the share of a claim's payments after which a delay is a late one


def usable_payments(data: ClaimsRunOff) -> Grid:
    """The payments, with zero for a development that is negative in total and so has no optimum."""
    amounts = data.paid._amounts
    return jnp.where(jnp.sum(amounts, 0, keepdims=True) > 0, amounts, 0.0)


class ClaimsLayout(Layout):
    """Two triangles on the same cells: the payments, and then the reported counts."""

    def accept(self, model: type, data: Any) -> ClaimsRunOff:
        if not isinstance(data, ClaimsRunOff):
            raise InputError(
                f"{model.__name__} is fitted to Claims(paid, counts), not to {type(data).__name__}"
            )
        data._require_whole_diagonal()
        return data

    def observed(self, model: Any, data: ClaimsRunOff) -> Array:
        return jnp.stack([data.paid._past] * 2)

    def axis(self, name: str | None, data: ClaimsRunOff) -> tuple[str, Any] | None:
        if name == "psi":
            return None
        return odp.TriangleLayout().axis(
            "pattern" if name == "reporting" else "ultimate", data.paid
        )


class CollectiveCoordinates(Coordinates):
    """The counts' pattern is scaled as in `OverdispersedPoisson`, and one severity stays at 1."""

    def changed(self, model: Any) -> tuple[str, ...]:
        return ("claims", "reporting")

    def reported(self, model: Any) -> Any:
        return model._with_counts(reported(model._counts))

    def held(self, model: Any, data: ClaimsRunOff) -> dict[str, Array]:
        """Besides the scales: a delay that no claim has reached, and an origin with no claim."""
        first_paying = jnp.arange(len(model.claims)) == jnp.argmax(data.paid.latest > 0)
        return {
            "psi": model._unseen(data),
            "severity": first_paying | (data.counts.latest == 0),
            "reporting": held(model._counts, data.counts)["pattern"],
        }

    def interior(self, model: Any, data: ClaimsRunOff) -> Any:
        counts = odp.PatternCoordinates().interior(model._counts, data.counts)
        psi = jnp.maximum(model.psi, _LEAST_PSI * jnp.max(model.psi))
        model = model._with_counts(counts).replace(psi=psi)
        if model.severity is None:
            return model
        return model.replace(severity=jnp.maximum(model.severity, _LEAST_SEVERITY))


class CollectiveDiagnosis(Diagnosis):
    """A payment that no claim explains, or a delay that none has reached, is a boundary."""

    def of_data(self, model: Any, data: ClaimsRunOff) -> Array:
        identified = (
            (model._freedom(data) > 0)
            & jnp.any(usable_payments(data) > 0)
            & ~jnp.any(jnp.isnan(data.paid._amounts))
            & (data_status(model._counts, data.counts) == CONVERGED)
        )
        all_explained = jnp.all(model._explicable(data) == data.paid._amounts)
        all_reached = ~jnp.any(model._unseen(data))
        status = jnp.where(all_explained & all_reached, CONVERGED, ON_BOUNDARY)
        return jnp.where(identified, status, NOT_IDENTIFIED)

    def is_usual(self, model: Any, data: ClaimsRunOff) -> bool:
        """A ψ of 0 at a late delay is, so long as every payment has been counted."""
        psi = np.asarray(model.psi)
        is_late = np.cumsum(psi) >= _LATE * psi.sum()
        is_all_counted = np.array_equal(model._explicable(data), data.paid._amounts)
        return bool(is_all_counted and np.any(psi == 0) and is_late[psi == 0].all())

    def cause(self, model: Any, data: ClaimsRunOff) -> str | None:
        if self.of_data(model, data) == NOT_IDENTIFIED:
            cause = flaw_in_words(model._counts, data.counts)
            if cause:
                return f"in the counts, {cause}"
            if np.any(np.isnan(data.paid._amounts)):
                return "an increment of the payments is unknown. Use the chain ladder"
            return "too few points: there are no payments, or no more cells than parameters"
        causes = []
        ignored = np.argwhere(np.asarray(model._explicable(data) != data.paid._amounts))
        if ignored.size:
            causes.append(
                f"{len(ignored)} cell(s) of payments count as zero, the first at "
                f"{data.paid._cell(*ignored[0])}, because their development is negative in total "
                "or they lie beyond the longest delay"
            )
        zero = np.flatnonzero(np.asarray(model.psi) == 0)
        if zero.size:
            delays = listed("delay", zero)
            causes.append(f"ψ is 0 at {delays}, as is usual where late payments are few")
        return "; ".join(causes) or None


def _chi_square_of_noise(amounts: Grid, means: Grid) -> Array:
    """Pearson's χ², less a lack of fit by development that chance cannot explain.

    χ² is the sum of what is left once each development has a factor of its own, and what those
    factors take out. Where claims reported early and late pay differently, the second part grows
    with the portfolio and is no noise. So it counts for at most `_MOST_MISFIT` times its share.
    """
    factors = ratio(jnp.sum(amounts, 0), jnp.sum(means, 0))[None]
    within = jnp.sum(ratio((amounts - factors * means) ** 2, jnp.maximum(means, 0.0)))
    counted = (means > 0) & jnp.any(amounts != 0, 0)[None]
    developments = jnp.sum(jnp.any(counted, 0))
    share = ratio(1.0 * developments, jnp.sum(counted) - developments, jnp.inf)
    ceiling = jnp.where(
        jnp.isinf(share), jnp.inf, within * (1 + _MOST_MISFIT * jnp.nan_to_num(share, posinf=0.0))
    )
    return jnp.minimum(odp.pearson(amounts, means), ceiling)


class CollectiveEstimation(Estimation):
    """The counts are the chain ladder's, and φ follows from χ²; only the payments are optimised."""

    closed_form: ClassVar[tuple[str, ...]] = ("claims", "reporting")
    pooled_arrays: ClassVar[tuple[str, ...]] = ("psi",)
    target_accept: ClassVar[float] = 0.95

    def complete(self, model: Any, data: ClaimsRunOff) -> Any:
        chi_square = _chi_square_of_noise(data.paid._amounts, model.fitted(data))
        dispersion = ratio(chi_square, model._informative_freedom(data), jnp.nan)
        counts = OverdispersedPoisson.start(data.counts)
        return model._with_counts(counts).replace(dispersion=dispersion)

    def dispersions(self, model: Any, data: ClaimsRunOff) -> dict[str, Any]:
        of_payments = np.array([True, False])[:, None, None]
        parameters = jnp.sum(data.paid._past) - model._freedom(data)
        _, count_freedom, count_parameters = model._counts._evidence(data.counts)
        return {
            "dispersion": (of_payments, model._informative_freedom(data), parameters),
            "count_dispersion": (~of_payments, count_freedom, count_parameters),
        }

    def information_data(self, model: Any, data: ClaimsRunOff) -> ClaimsRunOff:
        # The counts stay, as they are the payments' design. Their own information is already the
        # expected one.
        return with_fields(data, paid=odp.with_amounts(data.paid, model.fitted(data)))
