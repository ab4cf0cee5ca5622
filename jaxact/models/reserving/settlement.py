"""Meyers' changing settlement rate model, with its linear parameters integrated out.

For origin i and development j, y(i, j) is the log cumulative payment less the origin's prior level:

    y(i, j) = α(i) + s(i) β(j) + error,    s(i) = (1 - γ)^i,    Var error = σ²(j) = Σ a(k), k ≥ j

Given γ and the steps a, this is a weighted regression with normal priors on α and β.
"""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jaxtyping import Float
from numpyro.distributions import constraints

from jaxact.models.base import Model, parameter
from jaxact.models.parts import (
    CONVERGED,
    NOT_IDENTIFIED,
    Coordinates,
    Diagnosis,
    Estimation,
    Layout,
)
from jaxact.models.reserving.base import Grid
from jaxact.numerics.linalg import inverse_and_log_determinant, semidefinite_factor
from jaxact.numerics.padding import pad, pad_front

_VAGUE = 10.0  # the prior variance of each log level and development effect
_UNSEEN = 0.25  # that of the level of an origin with no positive value, around the others'
_FLOOR = 1e-7  # on the variances: late developments often do not move at all
_PINNED = 1e6  # the prior precision of a development effect that is held at zero
_FREEDOM_PER_STEP = 3.6  # Meyers' 10 x 10 triangles have 36 degrees of freedom and 10 steps
_SPARE_CELLS = 2  # the positive cells needed beyond one for each origin and development


class LogPaid(eqx.Module):
    """Log cumulative payments less each origin's prior level. Only positive cells are `seen`.

    `is_origin` and `is_development` are false for the padding of `enlarged`.
    """

    values: Grid
    seen: Grid
    levels: Float[Array, " origin"]
    latest: Float[Array, " origin"]
    elapsed: Array
    is_origin: Array
    is_development: Array

    @classmethod
    def of(
        cls, cumulative: np.ndarray, elapsed: np.ndarray, premium: np.ndarray | None
    ) -> "LogPaid":
        """The prior level is the premium, or 1, times the largest payment's median ratio to it.

        An origin with a premium of zero has its own largest payment as its level. If it has paid
        nothing either, then nothing was written, and nothing is to come.
        """
        origins, developments = cumulative.shape
        seen = cumulative > 0
        has_paid = seen.any(1)
        logs = np.log(np.where(seen, cumulative, 1.0))
        volumes = np.ones(origins) if premium is None else premium
        is_written = volumes > 0
        log_premium = np.log(np.where(is_written, volumes, 1.0))
        log_largest = np.max(logs, 1, initial=-np.inf, where=seen)
        log_ratios = (log_largest - log_premium)[has_paid & is_written]
        levels = log_premium + (np.median(log_ratios) if len(log_ratios) else 0.0)
        levels = np.where(has_paid & ~is_written, log_largest, levels)
        values = np.where(seen, logs - levels[:, None], 0.0)
        latest = cumulative[np.arange(origins), np.minimum(elapsed, developments - 1)]
        reached = np.where(is_written | has_paid, elapsed, developments)
        arrays: Any = (values, 1.0 * seen, levels, latest, reached)
        masks: Any = (np.ones(origins, bool), np.ones(developments, bool))
        return cls(*arrays, *masks)

    def enlarged(self, origins: int, developments: int) -> "LogPaid":
        """With empty origins after the last, and empty developments before the first.

        Neither changes the posterior: a step a acts only on its own development and earlier ones.
        """
        early = developments - len(self.is_development)

        def grid(values: Any) -> np.ndarray:
            return pad(pad_front(values, [developments], 0.0), (origins, developments), 0.0)

        arrays: Any = (
            grid(self.values),
            grid(self.seen),
            pad(self.levels, [origins], 0.0),
            pad(self.latest, [origins], 0.0),
            pad(np.asarray(self.elapsed) + early, [origins], developments),
            pad(self.is_origin, [origins], 0.0) > 0,
            pad_front(self.is_development, [developments], 0.0) > 0,
        )
        return LogPaid(*arrays)

    @property
    def linear_parameters(self) -> Array:
        """The number of origins and developments."""
        return jnp.sum(self.is_origin) + jnp.sum(self.is_development)


class _Conditional(NamedTuple):
    """The normal posterior of the development effects β, and of each origin's level α given β.

    Attributes:
        beta, covariance: the mean and covariance of β, without its last entry of 0.
        level, coupling: the mean of α given β is level - coupling @ β.
        level_variance: the variance of each α given β.
        log_evidence: the log density of the data given γ and a, up to a constant.
    """

    beta: Array
    covariance: Array
    level: Array
    coupling: Array
    level_variance: Array
    log_evidence: Array

    def alpha(self, beta: Array) -> Array:
        return self.level - self.coupling @ beta


def _prior_precisions(data: LogPaid) -> tuple[Array, Array]:
    """One over the prior variance of each α, and of each β but the last. Their means are 0."""
    has_value = jnp.any(data.seen > 0, 1)
    alpha_prior = jnp.where(has_value, 1 / _VAGUE, 1 / _UNSEEN)
    # Past the last development with a positive value, nothing more is paid.
    developments = data.seen.shape[1]
    is_later = jnp.triu(jnp.ones((developments, developments)), 1)[:-1]
    has_later_value = is_later @ jnp.sum(data.seen, 0) > 0
    beta_prior = jnp.where(has_later_value, 1 / _VAGUE, _PINNED)
    return alpha_prior, beta_prior


class LogPaidLayout(Layout):
    """The observations are the cells with a positive cumulative payment."""

    def observed(self, model: "SettlementRate", data: LogPaid) -> Array:
        return data.seen > 0


class SettlementCoordinates(Coordinates):
    def held(self, model: "SettlementRate", data: LogPaid) -> dict[str, Array]:
        return {"steps": ~data.is_development}


class SettlementDiagnosis(Diagnosis):
    """The levels and development effects must leave some cells from which to learn γ and a."""

    def of_data(self, model: "SettlementRate", data: LogPaid) -> Array:
        enough = jnp.sum(data.seen) >= data.linear_parameters + _SPARE_CELLS
        return jnp.where(enough, CONVERGED, NOT_IDENTIFIED)

    def cause(self, model: "SettlementRate", data: LogPaid) -> str | None:
        if self.of_data(model, data) == CONVERGED:
            return None
        return (
            "too few points: it needs a triangle of 4 x 4 or more, with positive cumulative values"
        )


class TemperedEstimation(Estimation):
    """Meyers' prior on the variances, weakened for a triangle smaller than his."""

    def objective(self, model: "SettlementRate", data: LogPaid) -> Array:
        """The log evidence less max(n - freedom/3.6, 0) log Σ a, for n steps a.

        Uniform priors on n steps favour a large variance by its power n, which a small triangle
        cannot outweigh. That power is cut to the share of the degrees of freedom that it has for
        Meyers' 10 x 10.
        """
        freedom = jnp.maximum(jnp.sum(data.seen) - data.linear_parameters + 1, 1)
        excess = jnp.maximum(jnp.sum(data.is_development) - freedom / _FREEDOM_PER_STEP, 0.0)
        first_variance = jnp.sum(data.is_development * model.steps)
        return model._conditional(data).log_evidence - excess * jnp.log(first_variance)


class SettlementRate(
    Model,
    layout=LogPaidLayout(),
    coordinates=SettlementCoordinates(),
    diagnosis=SettlementDiagnosis(),
    estimation=TemperedEstimation(),
):
    """Lognormal cumulative payments C, whose pattern speeds up by γ from one origin to the next.

    log C(i, j) is normal with mean α(i) + β(j) (1 - γ)^i and variance Σ a(k) over k ≥ j; the last β
    is 0. Given γ and the `steps` a the model is linear, so only those are sampled. That removes the
    funnel which makes the full posterior hard. `log_likelihood` is the marginal one, shared evenly
    among the cells.

    Source: Meyers (2019). Integrating out α and β, centring the levels on the data and tempering
    the prior for small triangles are this project's own.
    """

    gamma: Array = parameter(constraints.less_than(1.0))
    steps: Float[Array, " development"] = parameter(constraints.unit_interval)

    @classmethod
    def start(cls, data: LogPaid) -> Self:
        """No change in speed, and a variance that falls geometrically with the development."""
        return cls(gamma=jnp.zeros(()), steps=jnp.geomspace(0.02, 1e-4, data.values.shape[1]))

    @classmethod
    def priors(cls, data: LogPaid) -> dict[str, dist.Distribution]:
        """Meyers': each a is uniform, and γ has a standard deviation of 0.05 for ten origins."""
        return {"gamma": dist.Normal(0.0, 0.5 / jnp.maximum(jnp.sum(data.is_origin), 10))}

    def log_likelihood(self, data: LogPaid) -> Grid:
        cells = jnp.maximum(jnp.sum(data.seen), 1)
        return data.seen * self._conditional(data).log_evidence / cells

    def outcome(self, key: Array, data: LogPaid) -> tuple[Array, Grid]:
        """One draw of each origin's outstanding payments, and the expected increments behind it.

        It draws β, then α given β, then the last development's value exp(α + σ Z). Given α and β,
        a future cell has the mean exp(α(i) + s(i) β(j) + σ²(j)/2).
        """
        posterior = self._conditional(data)
        origins, developments = data.values.shape
        noise = jax.random.normal(key, (2 * origins + developments - 1,))
        alpha_noise, process_noise, beta_noise = jnp.split(noise, [origins, 2 * origins])
        beta = posterior.beta + semidefinite_factor(posterior.covariance) @ beta_noise
        alpha_mean = data.levels + posterior.alpha(beta)
        alpha = alpha_mean + jnp.sqrt(posterior.level_variance) * alpha_noise

        log_means = alpha[:, None] + self._development(data, beta) + self._variances[None] / 2
        is_future = jnp.arange(developments)[None] > data.elapsed[:, None]
        path = jnp.where(is_future, jnp.exp(log_means), data.latest[:, None])
        ultimate = jnp.exp(alpha + jnp.sqrt(self._variances[-1]) * process_noise)
        outstanding = jnp.where(is_future[:, -1], ultimate - data.latest, 0.0)
        return outstanding, jnp.diff(path, prepend=path[:, :1])

    def standardised(self, data: LogPaid) -> Grid:
        """The residuals of the log payments, in standard deviations."""
        posterior = self._conditional(data)
        errors = self._errors(data, posterior.alpha(posterior.beta), posterior.beta)
        return jnp.where(data.seen > 0, errors / jnp.sqrt(self._variances)[None], jnp.nan)

    @property
    def _variances(self) -> Array:
        """σ²(j) = Σ a(k) over k ≥ j."""
        count = len(self.steps)
        return jnp.triu(jnp.ones((count, count))) @ self.steps + _FLOOR

    def _speeds(self, data: LogPaid) -> Array:
        """s(i) = (1 - γ)^i."""
        return jnp.exp(jnp.arange(len(data.values)) * jnp.log1p(-self.gamma))

    def _development(self, data: LogPaid, beta: Array) -> Grid:
        """s(i) β(j), with the last β of 0 put back."""
        return jnp.outer(self._speeds(data), jnp.append(beta, 0.0))

    def _errors(self, data: LogPaid, alpha: Array, beta: Array) -> Grid:
        """y(i, j) - α(i) - s(i) β(j)."""
        return data.values - alpha[:, None] - self._development(data, beta)

    def _conditional(self, data: LogPaid) -> _Conditional:
        """The posterior of α and β given γ and a, by eliminating α from the normal equations.

        With the weight w(i, j) = 1/σ²(j) on each cell that is seen, those equations are

            A α + B β = u     A(i) = Σj w + prior         u(i) = Σj w y
            B'α + D β = v     D(j) = Σi w s² + prior      v(j) = Σi w s y      B(i, j) = w s

        A and D are diagonal. So α = A⁻¹u - A⁻¹B β, and β has the precision P = D - B'A⁻¹B and the
        mean P⁻¹(v - B'A⁻¹u). The log evidence is -(Q + Σ log σ² + log det A + log det P)/2, where
        Q is the weighted sum of squares at the posterior mean, with the priors' terms.
        """
        weights = data.seen / self._variances[None]
        speeds = self._speeds(data)
        alpha_prior, beta_prior = _prior_precisions(data)

        # α given β
        alpha_precision = jnp.sum(weights, 1) + alpha_prior  # A
        cross = weights[:, :-1] * speeds[:, None]  # B
        level = jnp.sum(weights * data.values, 1) / alpha_precision
        coupling = cross / alpha_precision[:, None]

        # β, with α integrated out
        beta_precision = jnp.diag(speeds @ cross + beta_prior) - cross.T @ coupling  # P
        covariance, log_determinant = inverse_and_log_determinant(beta_precision)
        beta_score = jnp.sum(cross * data.values[:, :-1], 0)  # v
        beta = covariance @ (beta_score - level @ cross)

        # The evidence
        alpha = level - coupling @ beta
        misfit = jnp.sum(weights * self._errors(data, alpha, beta) ** 2)
        squares = misfit + alpha_prior @ alpha**2 + beta_prior @ beta**2  # Q
        log_variances = jnp.sum(data.seen, 0) @ jnp.log(self._variances)
        log_volume = log_variances + jnp.sum(jnp.log(alpha_precision)) + log_determinant
        return _Conditional(
            beta=beta,
            covariance=covariance,
            level=level,
            coupling=coupling,
            level_variance=1 / alpha_precision,
            log_evidence=-(squares + log_volume) / 2,
        )
