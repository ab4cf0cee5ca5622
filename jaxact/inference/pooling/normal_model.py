"""The population, and the posterior that it would have if every likelihood were normal.

Coordinates are measured from the fit that is common to all segments. Segment i lies at

    x(i) = c + B u(i),    u(i) standard normal,    B = W exp(A),

so the population has the centre c and the covariance B Bᵀ. W is the error of a typical segment's
own estimate, which takes out the parameters' units and their collinearity. The symmetric matrix A
has a prior that no rotation changes.

With each log-likelihood as a quadratic hᵀx - xᵀHx/2, both u(i) given c and c given A are normal.
`GivenSpread` holds those distributions. They only give the sampler its coordinates: the posterior
that it draws from has the true likelihoods.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

# The logarithm of the spread, in errors of a typical segment, is m + s (exp(kz) - 1)/k for a
# normal z. Its short lower tail keeps chance from collapsing the spread, and the intervals with it;
# the long upper one lets plenty of data part the segments.
_LOG_SPREAD, _LOG_SPREAD_SD, _SKEW = 0.35, 0.9, 0.3
# Its standard deviation over directions, and the level from which that grows: a wide spread in one
# parameter says little of another's.
_BETWEEN_DIRECTIONS, _WIDE = 0.45, 1.0
_WIDEST = 1e5  # past this spread rounding swamps the centre's precision; NaN turns a search back
_SQUARINGS, _SERIES_TERMS = 8, 6
_UNROLLED = 4  # rows of a matrix; a larger one is factorised in a loop, which compiles faster


class Expansion(NamedTuple):
    """hᵀx - xᵀHx/2, with the `slope` h and the `information` H; perhaps one for each segment."""

    slope: Array
    information: Array


def _times(left: Array, right: Array) -> Array:
    """A product of small matrices, in a form that XLA fuses over the segments."""
    return jnp.sum(left[:, :, None] * right[None], 1)


def _applied(matrix: Array, vector: Array) -> Array:
    return jnp.sum(matrix * vector[None], 1)


def _inverse_factor(matrix: Array) -> tuple[Array, Array]:
    """L⁻¹ and log det L for the Cholesky factor L, by Gauss's elimination."""
    size = len(matrix)

    def eliminate(rest: Array, row: Any) -> tuple[Array, Any]:
        pivot = rest[row, row]
        scaled = rest[row] * lax.rsqrt(pivot)
        return rest - jnp.outer(scaled[:size], scaled), (scaled[size:], pivot)

    beside = jnp.hstack([matrix, jnp.eye(size)])
    if size > _UNROLLED:
        _, (inverse, pivots) = lax.scan(eliminate, beside, jnp.arange(size))
    else:
        found = []
        for row in range(size):
            beside, pair = eliminate(beside, row)
            found.append(pair)
        inverse, pivots = map(jnp.stack, zip(*found, strict=True))
    return inverse, jnp.sum(jnp.log(pivots)) / 2


def _exponential(matrix: Array) -> Array:
    """exp(A) = exp(A/2^k)^(2^k), with Taylor's series for the small matrix."""
    identity, small = jnp.eye(len(matrix)), matrix / 2**_SQUARINGS
    series = identity
    for order in range(_SERIES_TERMS, 0, -1):
        series = identity + small @ series / order
    for _ in range(_SQUARINGS):
        series = series @ series
    return series


def spread_size(varying: int) -> int:
    """The number of free entries in A."""
    return varying * (varying + 1) // 2


def spread_factor(unit: Float[Array, "all varying"], normals: Array) -> Float[Array, "all varying"]:
    """B, from W and from the standard normals behind A."""
    size = unit.shape[1]
    places = np.zeros((size, size), int)
    places[np.tril_indices(size)] = np.arange(spread_size(size))
    symmetric = normals[np.maximum(places, places.T)] * np.sqrt(1 + np.eye(size))
    trace = jnp.trace(symmetric)
    level = _LOG_SPREAD + _LOG_SPREAD_SD * jnp.expm1(_SKEW * trace / np.sqrt(2 * size)) / _SKEW
    unevenness = _BETWEEN_DIRECTIONS * (1 + jax.nn.softplus(2 * (level - _WIDE)))
    between = (symmetric - trace / size * np.eye(size)) * unevenness / np.sqrt(size + 1)
    spread = _exponential(level * np.eye(size) + between)
    return unit @ spread * jnp.where(jnp.max(spread) < _WIDEST, 1.0, jnp.nan)


class GivenSpread(NamedTuple):
    """u(i) = Rᵀ(offset - coupling c + z(i)) and c = Sᵀ(centre_offset + z), for standard normal z.

    For a segment, P = I + BᵀHB is the precision of u, and R its inverse Cholesky factor. Then the
    offset is R Bᵀh and the coupling R BᵀH. With u integrated out, c has the precision
    Σ (H - couplingᵀ coupling), and S is its inverse factor.

    Attributes:
        log_volume: of the map from all the z to c and the u.
        log_evidence: the log density of the data given A, but for a constant.
    """

    factor: Float[Array, "all varying"]
    roots: Float[Array, "segment varying varying"]
    offsets: Float[Array, "segment varying"]
    couplings: Float[Array, "segment varying all"]
    centre_root: Float[Array, "all all"]
    centre_offset: Float[Array, " all"]
    log_volume: Array
    log_evidence: Array

    @classmethod
    def of(cls, factor: Array, segments: Expansion, prior: Expansion) -> "GivenSpread":
        def of_segment(own: Expansion) -> tuple[Any, ...]:
            turned = _times(factor.T, own.information)
            root, log_determinant = _inverse_factor(jnp.eye(len(turned)) + _times(turned, factor))
            offset, coupling = _applied(root, _applied(factor.T, own.slope)), _times(root, turned)
            left = Expansion(
                own.slope - _applied(coupling.T, offset),
                own.information - _times(coupling.T, coupling),
            )
            return root, offset, coupling, log_determinant, left

        roots, offsets, couplings, log_determinants, left = jax.vmap(of_segment)(segments)
        centre = jax.tree.map(lambda each, more: jnp.sum(each, 0) + more, left, prior)
        centre_root, log_determinant = _inverse_factor(centre.information)
        centre_offset = centre_root @ centre.slope
        log_volume = -jnp.sum(log_determinants) - log_determinant
        log_evidence = log_volume + (jnp.sum(offsets**2) + centre_offset @ centre_offset) / 2
        fields = (roots, offsets, couplings, centre_root, centre_offset, log_volume, log_evidence)
        return cls(factor, *fields)

    def centre(self, normals: Array | float) -> Array:
        return (self.centre_offset + normals) @ self.centre_root

    def departures(self, centre: Array, normals: Array | float) -> Float[Array, "segment varying"]:
        """The u."""
        standard = self.offsets - jnp.sum(self.couplings * centre[None, None], 2) + normals
        return jnp.sum(self.roots * standard[:, :, None], 1)

    def credibility(self) -> Float[Array, "segment all"]:
        """The share of a coordinate's variance in the population that a segment's data removes."""
        left = jax.vmap(lambda root: jnp.sum(_times(root, self.factor.T) ** 2, 0))(self.roots)
        whole = jnp.sum(self.factor**2, 1)[None]
        return jnp.where(whole > 0, 1 - left / jnp.where(whole > 0, whole, 1.0), 0.0)
