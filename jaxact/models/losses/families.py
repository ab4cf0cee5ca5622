"""The continuous families of claim size."""

import math
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from jax.scipy.special import log_ndtr, logsumexp
from numpyro.distributions import constraints

from jaxact.errors import InputError, require_count
from jaxact.models.base import parameter, with_fields
from jaxact.models.losses.parametric import Family, log_prior, typical
from jaxact.models.losses.samples import Losses
from jaxact.models.losses.severity import Function, require, require_positive
from jaxact.numerics import samplers
from jaxact.numerics.special import exprel, gamma_tail, positive_log

_HALF_LOG_TAU = 0.5 * math.log(2 * math.pi)


def _tail(a: Array, x: Array) -> Array:
    return gamma_tail(*jnp.broadcast_arrays(a, x))


def _log_spread(data: Losses) -> Array:
    return jnp.sqrt(jnp.maximum(data._mean(jnp.log(data._sizes() / typical(data)) ** 2), 1e-12))


def _below(r: Array, bound: Array, value: Function) -> Array:
    """A generating function that is infinite from `bound` on."""
    return jnp.where(r < bound, value(jnp.where(r < bound, r, 0.0)), jnp.inf)


class _Positive(Family):
    def __check_init__(self) -> None:
        require_positive(self, **self.parameters)


class Exponential(_Positive):
    """S(x) = exp(-rate x)."""

    rate: Array = parameter(constraints.positive)

    @classmethod
    def start(cls, data: Losses) -> Self:
        return cls(1 / data._mean(data._sizes()))

    @classmethod
    def priors(cls, data: Losses) -> dict[str, dist.Distribution]:
        return {"rate": log_prior(1 / typical(data))}

    def _log_density(self, x: Array) -> Array:
        return jnp.log(self.rate) - self.rate * x

    def _log_tail(self, x: Array) -> Array:
        return -self.rate * x

    def _excess(self, x: Array) -> Array:
        return jnp.exp(-self.rate * x) / self.rate

    def _moment(self, order: int) -> Array:
        return math.factorial(order) / self.rate**order

    def _mgf_excess(self, r: Array) -> Array:
        return _below(r, self.rate, lambda r: r / (self.rate - r))

    def _inverse_survival(self, level: Array) -> Array:
        return jnp.where(level > 0, -positive_log(level) / self.rate, jnp.inf)

    @property
    def _has_mgf(self) -> bool:
        return True

    def _tilted(self, r: Array) -> Self:
        return self.replace(rate=self.rate - r)


class Gamma(_Positive):
    """The gamma distribution, with mean shape/rate."""

    shape: Array = parameter(constraints.positive)
    rate: Array = parameter(constraints.positive)

    @classmethod
    def start(cls, data: Losses) -> Self:
        """Minka's approximation to the estimate."""
        mean = data._mean(data._sizes())
        gap = jnp.maximum(jnp.log(mean / typical(data)), 1e-12)
        shape = (3 - gap + jnp.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)
        return cls(shape, shape / mean)

    @classmethod
    def priors(cls, data: Losses) -> dict[str, dist.Distribution]:
        return {"shape": log_prior(1.0, 3.0), "rate": log_prior(1 / typical(data))}

    def _log_density(self, x: Array) -> Array:
        return (
            self.shape * jnp.log(self.rate)
            - lax.lgamma(self.shape)
            + (self.shape - 1) * positive_log(x)
            - self.rate * x
        )

    def _log_tail(self, x: Array) -> Array:
        tail = _tail(self.shape, self.rate * x)
        # Where Q underflows, the first term of its continued fraction takes over.
        far = self._log_density(x) + jnp.log(x / jnp.maximum(self.rate * x + 1 - self.shape, 1.0))
        return jnp.where(tail > 1e-280, jnp.log(jnp.where(tail > 1e-280, tail, 1.0)), far)

    def _excess(self, x: Array) -> Array:
        return (self._moment(1) - x) * _tail(self.shape, self.rate * x) + x * jnp.exp(self._log_density(x)) / self.rate

    def _moment(self, order: int) -> Array:
        return jnp.prod((self.shape + jnp.arange(order)) / self.rate)

    def _mgf_excess(self, r: Array) -> Array:
        return _below(r, self.rate, lambda r: jnp.expm1(-self.shape * jnp.log1p(-r / self.rate)))

    def _draw(self, seed: Array, positions: Array) -> Array:
        return jnp.maximum(samplers.gamma_at(seed, positions, self.shape), 1e-290) / self.rate

    @property
    def _has_mgf(self) -> bool:
        return True

    def _tilted(self, r: Array) -> Self:
        return self.replace(rate=self.rate - r)


class Weibull(_Positive):
    """S(x) = exp(-(x/scale)^shape)."""

    shape: Array = parameter(constraints.positive)
    scale: Array = parameter(constraints.positive)

    @classmethod
    def start(cls, data: Losses) -> Self:
        """The shape from the spread of the logarithms, and the best scale for it."""
        shape, centre = math.pi / math.sqrt(6) / _log_spread(data), typical(data)
        return cls(shape, centre * data._mean((data._sizes() / centre) ** shape) ** (1 / shape))

    @classmethod
    def priors(cls, data: Losses) -> dict[str, dist.Distribution]:
        return {"shape": log_prior(1.0, 2.0), "scale": log_prior(typical(data))}

    def _log_density(self, x: Array) -> Array:
        return jnp.log(self.shape / self.scale) + (self.shape - 1) * jnp.log(x / self.scale) + self._log_tail(x)

    def _log_tail(self, x: Array) -> Array:
        return -jnp.exp(jnp.minimum(self.shape * jnp.log(x / self.scale), 300.0))

    def _excess(self, x: Array) -> Array:
        z = -self._log_tail(x)
        return jnp.where(
            z > 1e-30, self._moment(1) * _tail(1 / self.shape, jnp.clip(z, 1e-30, 1e4)), self._moment(1) - x
        )

    def _moment(self, order: int) -> Array:
        return self.scale**order * jnp.exp(lax.lgamma(1 + order / self.shape))

    def _mgf_excess(self, r: Array) -> Array:
        exists = (r <= 0) | (self.shape > 1) | ((self.shape == 1) & (r * self.scale < 1))
        r = jnp.where(exists, r, 0.0)
        return jnp.where(
            exists, self._expect(lambda x: jnp.expm1(r * x), None, self._reach(growth=jnp.maximum(r, 0))), jnp.inf
        )

    def _inverse_survival(self, level: Array) -> Array:
        return self.scale * (-jnp.log(level)) ** (1 / self.shape)


class Lognormal(Family):
    """log X is normal, with mean `meanlog` and standard deviation `sdlog`.

    >>> round(float(Lognormal(meanlog=0.787, sdlog=0.717).limited_moment(10.0, order=2)), 6)
    11.869167
    """

    meanlog: Array = parameter()
    sdlog: Array = parameter(constraints.positive)

    def __check_init__(self) -> None:
        require(self, "meanlog", self.meanlog, np.isfinite, "finite")
        require_positive(self, sdlog=self.sdlog)

    @classmethod
    def start(cls, data: Losses) -> Self:
        return cls(jnp.log(typical(data)), _log_spread(data))

    @classmethod
    def priors(cls, data: Losses) -> dict[str, dist.Distribution]:
        return {"meanlog": dist.Normal(jnp.log(typical(data)), 10.0), "sdlog": log_prior(1.0, 2.0)}

    def _score(self, x: Array) -> Array:
        return (positive_log(x) - self.meanlog) / self.sdlog

    def _log_density(self, x: Array) -> Array:
        return -(self._score(x) ** 2) / 2 - positive_log(x) - jnp.log(self.sdlog) - _HALF_LOG_TAU

    def _log_tail(self, x: Array) -> Array:
        return log_ndtr(-self._score(x))

    def _excess(self, x: Array) -> Array:
        z = self._score(x) / math.sqrt(2)
        return (self._moment(1) * lax.erfc(z - self.sdlog / math.sqrt(2)) - x * lax.erfc(z)) / 2

    def _moment(self, order: int) -> Array:
        return jnp.exp(order * self.meanlog + (order * self.sdlog) ** 2 / 2)

    def _mgf_excess(self, r: Array) -> Array:
        return _below(r, jnp.array(1e-300), super()._mgf_excess)

    def _inverse_survival(self, level: Array) -> Array:
        inside = jnp.exp(self.meanlog - self.sdlog * samplers.normal_quantile(level))
        return jnp.where(level >= 1, 0.0, jnp.where(level > 0, inside, jnp.inf))

    @property
    def _scale(self) -> Array:
        return jnp.exp(self.meanlog)


class Lomax(_Positive):
    """Pareto's second kind: S(x) = (1 + x/scale)^-shape. Only moments of an order below `shape` are finite."""

    shape: Array = parameter(constraints.positive)
    scale: Array = parameter(constraints.positive)

    @classmethod
    def start(cls, data: Losses) -> Self:
        """The likeliest of a range of scales, each with its best shape."""

        def given(scale: Array) -> tuple[Array, Array]:
            threshold = 0.0 if data.truncation is None else data.truncation
            shape = 1 / jnp.maximum(data._mean(jnp.log((scale + data._sizes()) / (scale + threshold))), 1e-12)
            return shape, jnp.sum(cls(shape, scale).log_likelihood(data))

        scales = typical(data) * np.geomspace(0.01, 100, 7)
        shapes, scores = lax.map(given, scales)
        return cls(shapes[jnp.argmax(scores)], scales[jnp.argmax(scores)])

    @classmethod
    def priors(cls, data: Losses) -> dict[str, dist.Distribution]:
        return {"shape": log_prior(2.0, 2.0), "scale": log_prior(typical(data))}

    def _log_density(self, x: Array) -> Array:
        return jnp.log(self.shape / self.scale) - (self.shape + 1) * jnp.log1p(x / self.scale)

    def _log_tail(self, x: Array) -> Array:
        return -self.shape * jnp.log1p(x / self.scale)

    def _areas(self, points: Array) -> Array:
        """Through exprel, so that a shape of 1 is no special case."""
        start, endless = points[:-1], jnp.isinf(points[1:])
        base = self.scale + jnp.where(jnp.isinf(start), 0.0, start)
        span = jnp.log1p(jnp.where(endless, 0.0, points[1:] - start) / base)
        whole = jnp.where(self.shape > 1, 1 / jnp.where(self.shape > 1, self.shape - 1, 1.0), 0.0)
        areas = base * self.survival(start) * jnp.where(endless, whole, span * exprel((1 - self.shape) * span))
        return jnp.where(endless & (self.shape <= 1) & jnp.isfinite(start), jnp.inf, areas)

    def _moment(self, order: int) -> Array:
        orders, finite = jnp.arange(1, order + 1), self.shape > order
        return jnp.where(finite, jnp.prod(orders * self.scale / jnp.where(finite, self.shape - orders, 1.0)), jnp.inf)

    def _excess_moment(self, attachment: Array, order: int) -> Array:
        """The excess of a Lomax claim is Lomax too."""
        moment = self.replace(scale=self.scale + attachment)._moment(order)
        return jnp.where(
            jnp.isinf(moment), jnp.inf, self.survival(attachment) * jnp.where(jnp.isinf(moment), 0.0, moment)
        )

    def _mgf_excess(self, r: Array) -> Array:
        return _below(r, jnp.array(1e-300), super()._mgf_excess)

    def _inverse_survival(self, level: Array) -> Array:
        return jnp.where(level > 0, self.scale * jnp.expm1(-positive_log(level) / self.shape), jnp.inf)

    @property
    def _scale(self) -> Array:
        return self.scale / self.shape


class InverseGaussian(_Positive):
    """The inverse Gaussian distribution, with variance mean³/shape."""

    mean: Array = parameter(constraints.positive)  # type: ignore[assignment]
    shape: Array = parameter(constraints.positive)

    @classmethod
    def start(cls, data: Losses) -> Self:
        mean = data._mean(data._sizes())
        return cls(mean, mean / jnp.maximum(data._mean(mean / data._sizes()) - 1, 1e-12))

    @classmethod
    def priors(cls, data: Losses) -> dict[str, dist.Distribution]:
        return {"mean": log_prior(typical(data)), "shape": log_prior(typical(data))}

    def _log_density(self, x: Array) -> Array:
        return (
            jnp.log(self.shape) / 2 - 1.5 * jnp.log(x) - _HALF_LOG_TAU - self.shape * (x / self.mean - 1) ** 2 / (2 * x)
        )

    def _terms(self, x: Array) -> tuple[Array, Array]:
        """The logarithms of the two terms whose difference is S(x)."""
        root = jnp.sqrt(self.shape / x)
        return _log_normal_tail(root * (x / self.mean - 1)), 2 * self.shape / self.mean + _log_normal_tail(
            root * (x / self.mean + 1)
        )

    def _log_tail(self, x: Array) -> Array:
        first, second = self._terms(x)
        return first + jnp.log(-jnp.expm1(jnp.minimum(second - first, -1e-100)))

    def _excess(self, x: Array) -> Array:
        first, second = self._terms(x)
        return (self.mean - x) * jnp.exp(first) + (self.mean + x) * jnp.exp(second)

    def _moment(self, order: int) -> Array:
        terms = [
            math.factorial(order - 1 + i) / (math.factorial(i) * math.factorial(order - 1 - i)) for i in range(order)
        ]
        return self.mean**order * jnp.polyval(jnp.array(terms[::-1]), self.mean / (2 * self.shape))

    def _mgf_excess(self, r: Array) -> Array:
        bound = self.shape / (2 * self.mean**2)
        return _below(r, bound, lambda r: jnp.expm1(2 * self.mean * r / (1 + jnp.sqrt(1 - r / bound))))

    def _draw(self, seed: Array, positions: Array) -> Array:
        """The method of Michael, Schucany and Haas."""
        y = samplers.normal_quantile(samplers.uniform_at(seed, positions)) ** 2 * self.mean / (2 * self.shape)
        large = 1 + y + jnp.sqrt(y * (y + 2))
        return self.mean * jnp.where(
            samplers.uniform_at(samplers.substream(seed, 0), positions) * (1 + large) < 1, large, 1 / large
        )

    @property
    def _has_mgf(self) -> bool:
        return True

    def _tilted(self, r: Array) -> Self:
        return self.replace(mean=self.mean / jnp.sqrt(1 - 2 * r * self.mean**2 / self.shape))


def _log_normal_tail(z: Array) -> Array:
    """JAX's default series, from z = 20 on, has too few terms for the difference of two close values."""
    return log_ndtr(-z, series_order=8)


class ExponentialMixture(Family):
    """S(x) = Σ weights exp(-rates x). `fit` takes the option `components`, 2 by default."""

    weights: Array = parameter(constraints.simplex)
    rates: Array = parameter(constraints.positive)

    def __check_init__(self) -> None:
        require_positive(self, weights=self.weights, rates=self.rates)
        if self.weights.ndim != 1 or self.weights.shape != self.rates.shape:
            raise InputError("ExponentialMixture needs lists of weights and of rates, of one length")
        require(
            self, "weights", self.weights, lambda weights: abs(weights.sum() - 1) < 1e-9, "numbers that add up to 1"
        )

    @classmethod
    def start(cls, data: Losses, components: int = 2) -> Self:
        """Some steps of EM from rates that span the claims."""
        require_count("components", components, 2, 20)
        x = data._sizes()

        def sweep(_: int, model: Self) -> Self:
            terms = model._terms(x) + jnp.log(model.rates)[None, :]
            shares = data.observed[:, None] * jnp.exp(terms - logsumexp(terms, 1, keepdims=True)) + 1e-12
            return with_fields(
                model, weights=jnp.sum(shares, 0) / jnp.sum(shares), rates=jnp.sum(shares, 0) / (x @ shares)
            )

        return lax.fori_loop(
            0,
            25,
            sweep,
            cls(jnp.full(components, 1 / components), 1 / jnp.geomspace(typical(data), jnp.max(x) / 2, components)),
        )

    @classmethod
    def priors(cls, data: Losses) -> dict[str, dist.Distribution]:
        return {"rates": log_prior(1 / typical(data), 3.0)}

    def _terms(self, x: Array) -> Array:
        return jnp.expand_dims(jnp.log(self.weights), range(x.ndim)) - jnp.multiply.outer(x, self.rates)

    def _log_density(self, x: Array) -> Array:
        return logsumexp(self._terms(x) + jnp.expand_dims(jnp.log(self.rates), range(x.ndim)), -1)

    def _log_tail(self, x: Array) -> Array:
        return logsumexp(self._terms(x), -1)

    def _excess(self, x: Array) -> Array:
        return jnp.exp(self._terms(x)) @ (1 / self.rates)

    def _moment(self, order: int) -> Array:
        return math.factorial(order) * self.weights @ self.rates**-order

    def _mgf_excess(self, r: Array) -> Array:
        return _below(r, jnp.min(self.rates), lambda r: self.weights @ (r / (self.rates - r)))

    def _draw(self, seed: Array, positions: Array) -> Array:
        pick = samplers.uniform_at(samplers.substream(seed, 0), positions)
        rates = self.rates[jnp.searchsorted(jnp.cumsum(self.weights)[:-1], pick, method="compare_all")]
        return -positive_log(samplers.uniform_at(seed, positions)) / rates

    def _reported(self) -> Self:
        """The components in order, from the smallest claims."""
        order = jnp.argsort(-self.rates)
        return self.replace(weights=self.weights[order], rates=self.rates[order])

    @property
    def _has_mgf(self) -> bool:
        return True

    def _tilted(self, r: Array) -> Self:
        weights = self.weights * self.rates / (self.rates - r)
        return self.replace(weights=weights / jnp.sum(weights), rates=self.rates - r)


FAMILIES: dict[str, Any] = {
    "exponential": Exponential,
    "gamma": Gamma,
    "weibull": Weibull,
    "lognormal": Lognormal,
    "lomax": Lomax,
    "inverse-gaussian": InverseGaussian,
    "exponential-mixture": ExponentialMixture,
}
