"""Approximations to a distribution from its cumulants.

They work on the standardised variable Y = (S - E S)/sd(S), whose k-th cumulant is γk. φ and Φ are
the standard normal density and distribution function.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

from jaxact.numerics.roots import positive_root

SERIES = ("gram-charlier", "edgeworth")
METHODS = ("normal", "normal-power", *SERIES)
ORDERS = (0.5, 1, 1.5)
_SCAN = np.linspace(-10, 40, 1001)  # where a quantile is sought, in standard deviations
_SHIFT = 20  # makes all of the scan positive, as the root finder needs


def cumulants_needed(method: str, order: float) -> int:
    if method == "normal":
        return 2
    if method == "normal-power":
        return 3
    return int(2 * order) + 2


class Series(NamedTuple):
    """The density φ(y)(1 + Σ terms[k] He_k(y)), in Hermite polynomials.

    Integrating φ He_k from y upwards gives φ(y) He_(k-1)(y), so every figure has a closed form.
    """

    terms: dict[int, Array]

    def _correction(self, y: Array, integrals: int) -> Array:
        """φ(y) Σ terms[k] He_(k - integrals)(y), by He_(k+1) = y He_k - k He_(k-1)."""
        hermite = [jnp.ones_like(y), y]
        for k in range(1, max(self.terms, default=1)):
            hermite.append(y * hermite[k] - k * hermite[k - 1])
        return norm.pdf(y) * sum(term * hermite[k - integrals] for k, term in self.terms.items())

    def cdf(self, y: Array) -> Array:
        return norm.cdf(y) - self._correction(y, integrals=1)

    def stop_loss(self, y: Array) -> Array:
        return norm.pdf(y) - y * norm.sf(y) + self._correction(y, integrals=2)

    def quantile(self, level: Array) -> Array:
        """A series need not be monotone; this is its first crossing."""
        scan = jnp.asarray(_SCAN)
        first = scan[jnp.argmax(self.cdf(scan) >= level)]
        shifted = positive_root(
            lambda y: self.cdf(y - _SHIFT) - level, first + _SHIFT, stride=0.002
        )
        return shifted - _SHIFT


class NormalPower(NamedTuple):
    """Y = Z + γ3 (Z² - 1)/6, for a standard normal Z on the rising branch. γ3 is the `skewness`.

    Source: Daykin, Pentikäinen and Pesonen (1994).
    """

    skewness: Array

    def _normal(self, y: Array) -> tuple[Array, Array]:
        """The z that gives y, and whether there is one.

        With s = y + γ3/6, z = 2s/(1 + √(1 + 2γ3 s/3)), a form of the root that holds at γ3 = 0 too.
        """
        shifted = y + self.skewness / 6
        discriminant = 1 + 2 * self.skewness * shifted / 3
        reached = discriminant > 0
        return 2 * shifted / (1 + jnp.sqrt(jnp.where(reached, discriminant, 1.0))), reached

    def cdf(self, y: Array) -> Array:
        z, reached = self._normal(y)
        return jnp.where(reached, norm.cdf(z), self.skewness < 0)

    def stop_loss(self, y: Array) -> Array:
        """E max(Y - y, 0) = φ(z)(1 + γ3 z/6) - y(1 - Φ(z))."""
        z, reached = self._normal(y)
        premium = norm.pdf(z) * (1 + self.skewness * z / 6) - y * norm.sf(z)
        return jnp.where(reached, premium, jnp.maximum(-y, 0.0))

    def quantile(self, level: Array) -> Array:
        z = norm.ppf(level)
        return z + self.skewness * (z**2 - 1) / 6


def approximation(method: str, order: float, cumulants: Array) -> Series | NormalPower:
    """The approximation that `method` names, from as many cumulants as `cumulants_needed` says.

    Edgeworth's series goes to `order` in the reciprocal of the expected count. Its terms are
    γ3 He_3/6 at order 1/2, γ4 He_4/24 + γ3² He_6/72 at order 1, and
    γ5 He_5/120 + γ3 γ4 He_7/144 + γ3³ He_9/1296 at order 3/2. Gram and Charlier's series keeps
    only the terms in a single cumulant, γk He_k/k!. The normal approximation has none.

    Source: Sverdrup (1969), sections I.4.C and I.4.D.
    """
    gamma = {k: cumulants[k - 1] / cumulants[1] ** (k / 2) for k in range(3, len(cumulants) + 1)}
    if method == "normal-power":
        return NormalPower(gamma[3])
    terms = {k: value / math.factorial(k) for k, value in gamma.items()}
    if method == "edgeworth" and order >= 1:
        terms[6] = gamma[3] ** 2 / 72
    if method == "edgeworth" and order == 1.5:
        terms[7] = gamma[3] * gamma[4] / 144
        terms[9] = gamma[3] ** 3 / 1296
    return Series(terms)
