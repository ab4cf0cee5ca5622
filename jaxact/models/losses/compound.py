"""The total of a random number of claims."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jaxact.errors import InputError, require_count
from jaxact.models.losses.families.poisson import Poisson
from jaxact.models.losses.frequency import Frequency
from jaxact.models.losses.mixture import Mixture
from jaxact.models.losses.severity import Function, Severity
from jaxact.numerics import samplers
from jaxact.numerics.tracing import nan_with
from jaxact.programs import program

Group = tuple[Frequency, Severity]


def _add_claims(total: Array, group: Group, seed: Array, paths: Array, measured: Function) -> Array:
    """Draw a group's claims. Round k adds every path's k-th, so memory is one value a path."""
    frequency, severity = group
    counts = frequency._draw(samplers.substream(seed, 0), paths, jnp.ones(()))

    def add(k: Array, total: Array) -> Array:
        claims = severity._draw(samplers.substream(seed, k), paths)
        return total + measured(jnp.where(k <= counts, claims, 0.0))

    return lax.fori_loop(1, jnp.max(counts).astype(int) + 1, add, total)


class AggregateClaims(eqx.Module):
    """S = X1 + ... + XN. Independent groups add with `+`; `jaxact.aggregate` gives its figures.

    The claims have one distribution F, and are independent of each other and of their number N.
    So P(S ≤ x) = Σ P(N = n) Fn(x), where Fn is the n-fold convolution of F. For a Poisson count
    the k-th cumulant of S is E N E X^k.

    Source: Sverdrup (1969), section I.2; Klugman, Panjer and Willmot (2012).

    >>> from jaxact import Gamma, Poisson
    >>> AggregateClaims(Poisson(0.5), Gamma(shape=2, rate=0.5)).cumulants(3).tolist()
    [2.0, 12.0, 96.0]
    """

    groups: tuple[Group, ...]

    def __init__(self, frequency: Frequency, severity: Severity) -> None:
        if not (isinstance(frequency, Frequency) and isinstance(severity, Severity)):
            raise InputError(
                "AggregateClaims takes a count distribution and then a distribution of claim size"
            )
        self.groups = ((frequency, severity),)

    def __add__(self, other: "AggregateClaims") -> "AggregateClaims":
        return eqx.tree_at(lambda claims: claims.groups, self, self.groups + other.groups)

    def __radd__(self, other: Any) -> "AggregateClaims":
        """So that `sum` works."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    @program(static_argnames="count")
    def cumulants(self, count: int = 4) -> Array:
        """The first cumulants. One that needs an infinite moment is infinite."""
        require_count("count", count)
        self._require_single()
        total = jnp.zeros(count)
        endless = jnp.zeros(count, bool)
        for frequency, severity in self.groups:
            moments = jnp.stack([severity._moment(order + 1) for order in range(count)])
            finite_moments = jnp.where(jnp.isinf(moments), 0.0, moments)
            total += jnp.stack(frequency._total_cumulants(list(finite_moments)))
            endless |= jnp.isinf(moments)
        return nan_with(self, jnp.where(endless, jnp.inf, total))

    @property
    def mean(self) -> Array:
        return self.cumulants(1)[0]

    @property
    def sd(self) -> Array:
        return jnp.sqrt(self.cumulants(2)[1])

    @property
    def skewness(self) -> Array:
        """Infinite if only the third moment is, and NaN if the variance is."""
        cumulants = self.cumulants(3)
        return cumulants[2] / cumulants[1] ** 1.5

    def merged(self) -> Group:
        """Poisson groups as one Poisson count with a mixed severity."""
        if any(count._mixed or not count._is_poisson for count, _ in self.groups):
            raise InputError("only groups with Poisson counts merge into one")
        if len(self.groups) == 1:
            return self.groups[0]
        means = jnp.stack([frequency.mean for frequency, _ in self.groups])
        return Poisson(jnp.sum(means)), Mixture([severity for _, severity in self.groups], means)

    def _require_single(self) -> None:
        if any(frequency.mean.ndim or severity._rows for frequency, severity in self.groups):
            raise InputError(
                "aggregate claims take one distribution of each kind, and not arrays of "
                "parameters; map over those with jax.vmap"
            )

    @property
    def _signed(self) -> bool:
        return any(severity._negative_part() is not None for _, severity in self.groups)

    def _draw(self, seed: Array, paths: Array, measured: Function = jnp.positive) -> Array:
        """The totals of some numbered paths: of the claims, or of a function that is 0 at 0."""
        total = measured(jnp.zeros(paths.shape))
        for number, group in enumerate(self.groups):
            total = _add_claims(total, group, samplers.substream(seed, number), paths, measured)
        return total
