"""What the continuous families share: their likelihood, and quadrature over their tail.

Throughout, f is the density of a claim X and S(x) = P(X > x) its survival function.
"""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from jaxact.errors import InputError
from jaxact.models.base import Model, as_float, with_fields
from jaxact.models.losses.samples import Counts, Losses, Totals
from jaxact.models.losses.severity import Function, Severity
from jaxact.models.parts import (
    CONVERGED,
    NOT_IDENTIFIED,
    Coordinates,
    Diagnosis,
    Estimation,
    Layout,
    Substitute,
)
from jaxact.models.validation import mark_outside, require_positive
from jaxact.numerics import samplers
from jaxact.numerics.keys import takes_seed
from jaxact.numerics.padding import pad
from jaxact.numerics.roots import positive_root
from jaxact.numerics.special import gamma_tail
from jaxact.numerics.tracing import nan_outside, nan_unless, nan_with
from jaxact.programs import program

HALF_LOG_TAU = 0.5 * math.log(2 * math.pi)
# As the bound of `finite_below`: a heavy tail has a generating function only for r ≤ 0.
AT_LIMIT = 1e4  # a shape or a ratio from which a family cannot be told from its limit
JUST_ABOVE_ZERO = 1e-300

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_GEOMETRIC_PANELS = 110
_FIRST_PANEL = 1e-12  # its width, in typical claims
_BULK_EDGES = np.linspace(-8, 8, 17)  # in standard deviations of log X
_SHAPE_GUESS = 3.0
_NEAR_ZERO = 1e-100  # where the density at zero is taken, in typical claims


def log_prior(centre: Array | float, spread: float = 5.0) -> dist.Distribution:
    """A wide prior for a positive parameter.

    Centring it on the data makes it free of the currency unit.
    """
    return dist.LogNormal(jnp.log(centre), spread)


def typical(data: Losses) -> Array:
    """The geometric mean of the claims."""
    return jnp.exp(data._mean(jnp.log(data._sizes())))


def variation(family: type, mean: ArrayLike, sd: ArrayLike) -> Array:
    """The coefficient of variation."""
    require_positive(family, mean=mean, sd=sd)
    return nan_outside(as_float(sd)) / nan_outside(as_float(mean))


def shape_of_variation(with_shape: Callable[[Array], "Family"], ratio: Array) -> Array:
    """The shape that gives this coefficient of variation, which falls as the shape rises."""

    def miss(shape: Array) -> Array:
        size = with_shape(shape)
        second = size._moment(2)
        own = jnp.where(jnp.isinf(second), jnp.inf, jnp.log(second / size._moment(1) ** 2))
        return jnp.log1p(ratio**2) - own

    return positive_root(miss, jnp.full_like(ratio, _SHAPE_GUESS))


def on_panels(integrand: Function, edges: Array) -> Array:
    """The integral from the first edge to the last, by Gauss-Legendre between each two."""
    half_widths = jnp.diff(edges)[:, None] / 2
    points = edges[:-1, None] + half_widths * (_NODES[None, :] + 1)
    return jnp.sum((half_widths * integrand(points)) @ _WEIGHTS)


class LossLayout(Layout):
    pads_every_axis: ClassVar[bool] = True
    independent_rows: ClassVar[bool] = True
    left_out: ClassVar[dict[str, str]] = {"zeros": "claim(s) of zero"}

    def accept(self, model: type, data: Any) -> Losses:
        if isinstance(data, Counts | Totals):
            given = type(data).__name__
            raise InputError(f"{model.__name__} is fitted to claim sizes, not to {given}")
        return data if isinstance(data, Losses) else Losses(data)

    def observed(self, model: Any, data: Losses) -> Array:
        return data.observed

    def blank(self, like: Losses) -> Losses:
        return with_fields(like, amounts=np.full(like.amounts.shape, np.nan), zeros=0 * like.zeros)

    def pad(self, data: Losses, shapes: Any) -> Losses:
        longer = jax.tree.map(pad, data, shapes)
        return with_fields(longer, amounts=pad(data.amounts, shapes.amounts, np.nan))


class Limit(NamedTuple):
    """A distribution that a family only tends to, and so a reason for a fit to have no maximum.

    Attributes:
        name, reason: what it is, and why a fit goes there.
        lost: the parameters that have no value there.
    """

    name: str
    reason: str
    lost: str
    remedy: str
    subject: str = "it"

    def __str__(self) -> str:
        return (
            f"{self.subject} has gone to its {self.name}, as {self.reason}. What it gives for "
            f"{self.lost} means nothing. {self.remedy}"
        )


def pareto_limit(lost: str) -> Limit:
    reason = "the claims fall off as a power from the truncation or the least claim on"
    return Limit("Pareto limit", reason, lost, "Fit the family pareto in its place, or gpd")


def heavy_limit(name: str, lost: str) -> Limit:
    remedy = "Fit the family lomax, pareto or gpd in its place"
    return Limit(name, "the claims' tail is too heavy for it", lost, remedy)


class LossDiagnosis(Diagnosis):
    def of_data(self, model: "Family", data: Losses) -> Array:
        sizes = data._sizes()
        uncensored = data.observed if data.limit is None else data.observed & (sizes < data.limit)
        unknowns = sum(value.size for value in model.parameters.values())
        enough = jnp.sum(uncensored * data._counts()) >= unknowns
        varied = (jnp.max(sizes) > jnp.min(sizes)) | (unknowns == 1)
        return jnp.where(enough & varied, CONVERGED, NOT_IDENTIFIED)

    def cause(self, model: "Family", data: Losses) -> str | None:
        if self.of_data(model, data) == CONVERGED:
            return self.limit(model, data)
        return (
            "too few points: it needs as many uncensored claims as it has parameters, "
            "and not all of one size"
        )

    def ridge(self, model: "Family", data: Losses) -> str | None:
        return self.limit(model, data)

    def limit(self, model: "Family", data: Losses) -> str | None:
        found = model._limit(float(data._least_truncation()))
        return None if found is None else str(found)


class MeanCoordinates(Coordinates):
    """The mean can take a formula in place of the scale."""

    def substitutes(self, model: Any) -> dict[str, Substitute]:
        if model._scale_parameter is None:
            return {}
        functions = (model._finite_mean, model._with_mean)
        return {"mean": Substitute(model._scale_parameter, constraints.positive, *functions)}


class LossEstimation(Estimation):
    def moments(self, model: "Family", data: Losses) -> tuple[Array, Array] | None:
        extras = (data.truncation, data.limit, data.weights, data.lower)
        if not model._is_glm or any(extra is not None for extra in extras):
            return None
        mean = jnp.broadcast_to(model._moment(1), data.amounts.shape)
        return mean, model._moment(2) - mean**2


class Family(
    Severity,
    Model,
    layout=LossLayout(),
    coordinates=MeanCoordinates(),
    diagnosis=LossDiagnosis(),
    estimation=LossEstimation(),
):
    """A continuous distribution of positive claims, to fit to `Losses` or to an array of claims."""

    _scale_parameter: ClassVar[str | None] = None  # the one that `_with_mean` sets
    _is_glm: ClassVar[bool] = False  # whether it is an exponential dispersion family
    _settings: ClassVar[tuple[str, ...]] = ()  # the fields that no engine moves, as a threshold

    @classmethod
    def from_moments(cls, mean: ArrayLike, sd: ArrayLike) -> Self:
        """The member of the family that has this mean and standard deviation."""
        of_shape = cls._of_variation(variation(cls, mean, sd))
        return nan_with(of_shape, of_shape._with_mean(as_float(mean)))

    @program
    def density(self, x: ArrayLike) -> Array:
        x = as_float(x)
        inside = (x >= 0) & jnp.isfinite(x)
        positive = jnp.where(inside & (x > 0), x, _NEAR_ZERO * self._scale)
        density = jnp.exp(self._log_density(positive))
        zero_or_nan = 0 * jnp.sign(x)
        return jnp.where(inside, density, zero_or_nan)

    @program
    def survival(self, x: ArrayLike) -> Array:
        x = as_float(x)
        return nan_unless(~jnp.isnan(x), jnp.exp(self._log_survival(x)))

    def _limit(self, truncation: float) -> Limit | None:
        """The limit that these parameters have all but reached, for claims above `truncation`.

        It is asked only of a concrete fit that did not converge to a maximum.
        """
        return None

    @staticmethod
    def response(data: Losses) -> Array:
        return data.amounts

    def log_likelihood(self, data: Losses) -> Array:
        """log f(x), less log S at the truncation, times the claim's weight.

        For f(x), a censored claim has S(limit), and one in a band S(lower) - S(upper).
        """
        x = data._sizes()
        value = self._log_density(x)
        if data.lower is not None:
            is_band = data.observed & (data.lower < data.amounts)
            at_lower = self._log_survival(jnp.where(is_band, data.lower, 0.0))
            at_upper = self._log_survival(jnp.where(is_band, data.amounts, jnp.inf))
            # A band below the least claim has no probability, and its -inf turns an optimiser back.
            value = jnp.where(is_band, at_lower + jnp.log(-jnp.expm1(at_upper - at_lower)), value)
        if data.limit is not None:
            censored = x >= data.limit
            finite_limit = jnp.where(data.limit < jnp.inf, data.limit, 0.0)
            value = jnp.where(censored, self._log_survival(finite_limit), value)
        if data.truncation is not None:
            value -= self._log_survival(jnp.nan_to_num(data.truncation))
        value = jnp.where(data.observed, value, 0.0)
        return value if data.weights is None else data._counts() * value

    @takes_seed
    def simulate(self, key: Array, data: Losses) -> Losses:
        """New claims. A row with a weight stands for many, so there the weights are drawn anew."""
        if data.weights is not None:
            return with_fields(data, weights=samplers.poisson(key, data._counts()))
        shape = data.amounts.shape
        if data.truncation is None:
            amounts = self.sample(key, shape)
        else:
            levels = samplers.uniform(key, shape) * self.survival(data.truncation)
            amounts = self._inverse_survival(levels)
        if data.limit is not None:
            amounts = jnp.minimum(amounts, data.limit)
        return with_fields(data, amounts=jnp.where(data.observed, amounts, data.amounts))

    def _log_density(self, x: Array) -> Array:
        """log f(x), for finite x > 0. A family needs this, `_log_tail`, `_excess` and `_moment`."""
        raise NotImplementedError

    def _log_tail(self, x: Array) -> Array:
        """log S(x), for finite x > 0."""
        raise NotImplementedError

    def _excess(self, x: Array) -> Array:
        """E max(X - x, 0) for finite x > 0, with its relative accuracy far into the tail."""
        raise NotImplementedError

    @classmethod
    def _of_variation(cls, ratio: Array) -> Self:
        """Any member whose standard deviation is `ratio` times its mean."""
        raise InputError(f"{cls.__name__} cannot be given by a mean and an sd; give its parameters")

    def _with_mean(self, mean: Array) -> Self:
        """The distribution of the same shape that has this mean."""
        raise NotImplementedError

    def _finite_mean(self) -> tuple[Self, Array]:
        """A like distribution that has a mean, and that mean."""
        return self, self._moment(1)

    @property
    def _rows(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*map(np.shape, self.parameters.values()))

    def _inside(
        self, function: Function, x: Array, at_zero: Array | float, at_infinity: float
    ) -> Array:
        """Extend a function of finite x > 0 to every x."""
        inside = ~(x <= 0) & ~jnp.isinf(x)
        value = function(jnp.where(inside, x, self._scale))
        at_ends = jnp.where(x > 0, at_infinity, at_zero)
        return jnp.where(inside, value, at_ends)

    def _log_survival(self, x: Array) -> Array:
        return self._inside(self._log_tail, x, 0.0, -jnp.inf)

    def _areas(self, points: Array) -> Array:
        """∫ S from a to b is E max(X - a, 0) - E max(X - b, 0)."""
        excess = self._inside(self._excess, points, self._moment(1) - points.clip(None, 0), 0.0)
        return -jnp.diff(lax.optimization_barrier(excess))  # or XLA computes each value twice

    @property
    def _scale(self) -> Array:
        return self._moment(1)

    def _expect(self, function: Function, attachment: Array | None, limit: Array | None) -> Array:
        """∫ function'(y) S(attachment + y) dy from 0 to the limit, by Gauss-Legendre on panels."""
        start = as_float(0.0 if attachment is None else attachment)
        width = self._reach(start) if limit is None else limit
        edges = _panel_edges(*lax.stop_gradient((self, start, jnp.maximum(width, 1e-300))))

        def integrand(y: Array) -> Array:
            _, slope = jax.jvp(function, (y,), (jnp.ones_like(y),))
            survival = self.survival(start + y)
            return jnp.where(survival > 0, slope, 0.0) * survival

        return on_panels(integrand, width * edges)


def _panel_edges(family: Family, start: Array, width: Array) -> Array:
    """The edges of the panels from `start` on, as shares of the `width`.

    The panels grow geometrically, which suits any tail and any singularity at zero. More lie around
    the bulk, for a distribution that is concentrated. The bulk's spread is that of a lognormal with
    the same two moments: σ² = log(E X²/(E X)²).
    """
    spread = jnp.fmin(jnp.sqrt(jnp.log(family._moment(2) / family._moment(1) ** 2)), 1.0)
    bulk = (family._scale * jnp.exp(spread * _BULK_EDGES) - start) / width
    least = _FIRST_PANEL * jnp.minimum(family._scale / width, 1.0)
    geometric = least ** np.linspace(1, 0, _GEOMETRIC_PANELS)
    return jnp.sort(jnp.concatenate([jnp.zeros(1), geometric, jnp.clip(bulk, 0, 1)]))


@jax.custom_jvp
def as_quantiles(family: Family, draws: Array) -> Array:
    """Draws of a sampler that jumps, with the slopes of the quantiles that they are: dS/f."""
    return draws


@as_quantiles.defjvp
def _slopes_of_quantiles(primals: tuple[Any, Array], tangents: tuple[Any, Array]) -> Any:
    family, draws = primals[0], as_quantiles(*primals)
    log_tail, change = jax.jvp(lambda each: each._log_tail(draws), (family,), (tangents[0],))
    return draws, change * jnp.exp(log_tail - family._log_density(draws))


def upper_gamma(a: Array, x: Array) -> Array:
    """Q(a, x) = Γ(a, x)/Γ(a), the regularised upper incomplete gamma function."""
    return gamma_tail(*jnp.broadcast_arrays(a, x))


def log_spread(data: Losses) -> Array:
    """The standard deviation of the logarithms of the claims, kept above zero."""
    variance = data._mean(jnp.log(data._sizes() / typical(data)) ** 2)
    return jnp.sqrt(jnp.maximum(variance, 1e-12))


def finite_below(r: Array, bound: Array, value: Function) -> Array:
    """A generating function that is infinite from `bound` on."""
    return jnp.where(r < bound, value(jnp.where(r < bound, r, 0.0)), jnp.inf)


class PositiveFamily(Family):
    """A family whose parameters must all be positive."""

    def __check_init__(self) -> None:
        require_positive(self, **self.parameters)
        mark_outside(self, *self.parameters)
