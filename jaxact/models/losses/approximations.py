"""Approximations to a distribution from its cumulants. They work on the standardised variable."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

from jaxact.numerics.roots import positive_root

METHODS = ("normal", "normal-power", "gram-charlier", "edgeworth")
ORDERS = (0.5, 1, 1.5)
_SCAN = np.linspace(-10, 40, 1001)


def cumulants_needed(method: str, order: float) -> int:
    return {"normal": 2, "normal-power": 3}.get(method, int(2 * order) + 2)


class Series(NamedTuple):
    """The density φ(y)(1 + Σ terms[k] He_k(y)), in Hermite polynomials."""

    terms: dict[int, Array]

    def _sum(self, y: Array, lower: int) -> Array:
        hermite = [jnp.ones_like(y), y]
        for k in range(1, max(self.terms, default=1)):
            hermite.append(y * hermite[k] - k * hermite[k - 1])
        return norm.pdf(y) * sum(term * hermite[k - lower] for k, term in self.terms.items())

    def cdf(self, y: Array) -> Array:
        return norm.cdf(y) - self._sum(y, 1)

    def stop_loss(self, y: Array) -> Array:
        return norm.pdf(y) - y * norm.sf(y) + self._sum(y, 2)

    def quantile(self, level: Array) -> Array:
        """A series need not be monotone; this is its first crossing."""
        first = jnp.asarray(_SCAN)[jnp.argmax(self.cdf(jnp.asarray(_SCAN)) >= level)]
        return positive_root(lambda y: self.cdf(y - 20) - level, first + 20, stride=0.002) - 20


class NormalPower(NamedTuple):
    """Y = Z + skewness (Z² - 1)/6, for a standard normal Z on the rising branch."""

    skewness: Array

    def _normal(self, y: Array) -> tuple[Array, Array]:
        shifted = y + self.skewness / 6
        square = 1 + 2 * self.skewness * shifted / 3
        return 2 * shifted / (1 + jnp.sqrt(jnp.where(square > 0, square, 1.0))), square > 0

    def cdf(self, y: Array) -> Array:
        z, reached = self._normal(y)
        return jnp.where(reached, norm.cdf(z), self.skewness < 0)

    def stop_loss(self, y: Array) -> Array:
        z, reached = self._normal(y)
        return jnp.where(reached, norm.pdf(z) * (1 + self.skewness * z / 6) - y * norm.sf(z), jnp.maximum(-y, 0.0))

    def quantile(self, level: Array) -> Array:
        z = norm.ppf(level)
        return z + self.skewness * (z**2 - 1) / 6


def approximation(method: str, order: float, cumulants: Array) -> Series | NormalPower:
    """Edgeworth's series to `order` in the reciprocal of the count; Gram and Charlier's keeps the single cumulants."""
    g = {k: cumulants[k - 1] / cumulants[1] ** (k / 2) for k in range(3, len(cumulants) + 1)}
    if method == "normal-power":
        return NormalPower(g[3])
    terms = {k: value / np.prod(np.arange(1, k + 1)) for k, value in g.items()}
    if method == "edgeworth" and order >= 1:
        terms[6] = g[3] ** 2 / 72
    if method == "edgeworth" and order == 1.5:
        terms |= {7: g[3] * g[4] / 144, 9: g[3] ** 3 / 1296}
    return Series(terms)
