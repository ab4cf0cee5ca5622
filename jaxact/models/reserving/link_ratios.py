"""The recommended Bayesian reserve: log link ratios, held by the level of the ultimates.

For origin i and the link from development j,

    log C(i, j + 1)/C(i, j) = δ(j) exp(-γ i) + d(j) κ(i + j) + error,    Var error = a(j)/w(i)
    log C(i, last) = log premium(i) + level(i) + error,                  Var error = 0.7 τ²

κ is a calendar effect on the usual link d(j), and the level moves slowly from origin to origin. The
second line holds an origin's remaining links, by credibility, to what the other origins cost.
Given γ, a and τ this is a weighted regression with normal priors, which is integrated out.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jaxtyping import Float
from numpyro.distributions import constraints

from jaxact.models.base import Model, parameter
from jaxact.models.parts import CONVERGED, NOT_IDENTIFIED, Diagnosis, Layout
from jaxact.models.reserving.link_data import CALENDAR_KNOTS, LEVEL_TERMS, Links
from jaxact.numerics.linalg import inverse_and_log_determinant, semidefinite_factor

# The median of each lognormal prior, and the standard deviation of its logarithm.
_PRIORS = {"scale": (0.08, 1.5), "steps": (1.0, 0.45), "tau": (0.2, 0.6)}
_OWN_LEVEL = 0.7  # the share of τ² that is one origin's own
_WIDEST_UNSEEN = 0.5  # the standard deviation of the level of an origin that has paid nothing
_FLOOR = 1e-8  # on the variances: late developments often do not move at all
_SPARE_LINKS = 3  # the links needed beyond one for each development

# The error of the model itself: a lognormal factor on all that is outstanding.
_MODEL_ERROR, _MORE_ERROR = 0.13, 0.45
_MORE_MEDIAN = {False: 0.35, True: 0.6}  # peers and premiums together trim the large links
_HIGHEST_VARIATION = 0.6


def model_error(totals: np.ndarray, is_trimmed: bool) -> tuple[float, float]:
    """The mean and standard deviation of the log factor, given draws of the total without it.

    With their coefficient of variation v, those are 0.35 v² (trimmed: 0.6 v²) and 0.13 + 0.45 v.
    Real outcomes are wider than the regression's, and more skew: a small triangle has rarely seen
    its large claims.
    """
    median, spread = abs(np.median(totals)), np.std(totals)
    variation = spread / median if spread < _HIGHEST_VARIATION * median else _HIGHEST_VARIATION
    return _MORE_MEDIAN[is_trimmed] * variation**2, _MODEL_ERROR + _MORE_ERROR * variation


class _LinearTerms(NamedTuple):
    """The normal posterior of the linear terms, and the log evidence, up to a constant."""

    mean: Array
    covariance: Array
    log_evidence: Array


class LinksLayout(Layout):
    """The observations are the links between two positive cells."""

    def observed(self, model: "LinkRatios", data: Links) -> Array:
        return data.seen > 0


class LinksDiagnosis(Diagnosis):
    """The developments' own effects must leave some links from which to learn the variances."""

    def of_data(self, model: "LinkRatios", data: Links) -> Array:
        spare = jnp.sum(data.seen) - jnp.sum(jnp.any(data.seen > 0, 0))
        return jnp.where(spare >= _SPARE_LINKS, CONVERGED, NOT_IDENTIFIED)

    def cause(self, model: "LinkRatios", data: Links) -> str | None:
        if self.of_data(model, data) == CONVERGED:
            return None
        return (
            "too few points: it needs a triangle of 4 x 4 or more, with positive cumulative values"
        )


class LinkRatios(Model, layout=LinksLayout(), diagnosis=LinksDiagnosis()):
    """Normal log link ratios with a change of speed, a calendar effect and a level; see the module.

    a(j) is `scale` times `steps`(j) times the data's usual variance. `log_likelihood` is the
    marginal one, shared evenly among the links.

    Source: this project's own. The change of speed is that of Meyers (2019), the lognormal links
    are those of Hertig (1985), and the level acts as in Benktander (1976).
    """

    gamma: Array = parameter()
    scale: Array = parameter(constraints.positive)
    steps: Float[Array, " link"] = parameter(constraints.positive)
    tau: Array = parameter(constraints.positive)

    @classmethod
    def start(cls, data: Links) -> Self:
        """At the priors' medians."""
        scale, tau = (jnp.array(_PRIORS[name][0]) for name in ("scale", "tau"))
        return cls(data.speed_prior[0], scale, jnp.ones_like(data.usual_variances), tau)

    @classmethod
    def priors(cls, data: Links) -> dict[str, dist.Distribution]:
        """Normal for γ, around the peers' if there are any, and lognormal for the rest."""
        spreads = {name: dist.LogNormal(np.log(m), sd) for name, (m, sd) in _PRIORS.items()}
        return spreads | {"gamma": dist.Normal(*data.speed_prior)}

    def log_likelihood(self, data: Links) -> Array:
        return data.seen * self._regression(data).log_evidence / jnp.maximum(jnp.sum(data.seen), 1)

    def futures(self, key: Array, data: Links, count: int) -> Float[Array, "path origin link"]:
        """Draws of the payment that comes with each link, before the `model_error`.

        Each draws the linear terms, and then the links' errors given the origin's level. An origin
        that has paid nothing pays the part of its level that those links leave.
        """
        posterior = self._regression(data)
        factor = semidefinite_factor(posterior.covariance)
        variances = data.is_future * self._variances(data)
        level_sd = jnp.sqrt(_OWN_LEVEL * self.tau**2 + data.slack)
        level_sd = jnp.where(data.has_latest > 0, level_sd, jnp.minimum(level_sd, _WIDEST_UNSEEN))
        credibility = data.has_latest[:, None] * variances / self._latest_variances(data)[:, None]

        def one(normals: Array) -> Array:
            of_terms, of_levels, of_links = jnp.split(normals, np.cumsum(sizes[:2]))
            terms = posterior.mean + factor @ of_terms
            means = data.is_future * self._link_means(data, terms)
            links = means + jnp.sqrt(variances) * of_links.reshape(variances.shape)
            level = self._levels(data, terms) + level_sd * of_levels
            links += credibility * (level - self._log_latest(data) - jnp.sum(links, 1))[:, None]
            unseen = jnp.exp(data.volumes + level - jnp.sum(links, 1))
            start = jnp.where(data.has_latest > 0, data.latest, unseen)[:, None]
            return start * jnp.exp(jnp.cumsum(links, 1) - links) * jnp.expm1(links)

        sizes = (len(posterior.mean), len(data.latest), variances.size)
        return jax.vmap(one)(jax.random.normal(key, (count, sum(sizes))))

    def standardised(self, data: Links) -> Array:
        """The residuals of the log links, in standard deviations."""
        errors = data.values - self._link_means(data, self._regression(data).mean)
        return jnp.where(data.seen > 0, errors / jnp.sqrt(self._variances(data)), jnp.nan)

    def _speeds(self, data: Links) -> Array:
        return jnp.exp(-self.gamma * data.position)

    def _variances(self, data: Links) -> Array:
        """a(j)/w(i)."""
        return jnp.outer(1 / data.weights, self.scale * self.steps * data.usual_variances) + _FLOOR

    def _latest_variances(self, data: Links) -> Array:
        """Of an origin's log payments so far: its level's, and that of the links to come."""
        to_come = jnp.sum(data.is_future * self._variances(data), 1)
        return _OWN_LEVEL * self.tau**2 + data.slack + to_come

    @staticmethod
    def _log_latest(data: Links) -> Array:
        """Less the log premium."""
        return jnp.log(jnp.where(data.has_latest > 0, data.latest, 1.0)) - data.volumes

    def _level_terms(self, data: Links) -> Array:
        """All but the constant are in units of τ."""
        return data.level_terms * jnp.where(np.arange(LEVEL_TERMS) > 0, self.tau, 1.0)[None]

    def _levels(self, data: Links, terms: Array) -> Array:
        return self._level_terms(data) @ terms[len(self.steps) : -CALENDAR_KNOTS]

    def _link_means(self, data: Links, terms: Array) -> Array:
        delta, kappa = terms[: len(self.steps)], terms[-CALENDAR_KNOTS:]
        return jnp.outer(self._speeds(data), delta) + data.calendar @ kappa

    def _regression(self, data: Links) -> _LinearTerms:
        """The normal equations P θ = b, from the links and from each origin's payments so far.

        Those are its log ultimate less the links to come. The log evidence is
        -(Q + Σ log variances + log det P)/2, where Q is the weighted sum of squares at θ, with the
        prior's term.
        """
        variances, speeds = self._variances(data), self._speeds(data)[:, None]
        weights = data.seen / variances
        count = len(self.steps)

        # The links
        weighted_calendar = weights[..., None] * data.calendar
        delta_delta = jnp.diag(jnp.sum(weights * speeds**2, 0))
        delta_kappa = jnp.sum(speeds[..., None] * weighted_calendar, 0)
        kappa_kappa = jnp.tensordot(weighted_calendar, data.calendar, ((0, 1), (0, 1)))
        delta_level = jnp.zeros((count, LEVEL_TERMS))
        level_kappa = jnp.zeros((LEVEL_TERMS, CALENDAR_KNOTS))
        precision = data.prior_precision + jnp.block(
            [
                [delta_delta, delta_level, delta_kappa],
                [delta_level.T, jnp.zeros((LEVEL_TERMS, LEVEL_TERMS)), level_kappa],
                [delta_kappa.T, level_kappa.T, kappa_kappa],
            ]
        )
        delta_score = jnp.sum(weights * speeds * data.values, 0)
        kappa_score = jnp.sum(weighted_calendar * data.values[..., None], (0, 1))
        score = jnp.concatenate([delta_score, jnp.zeros(LEVEL_TERMS), kappa_score])
        score += data.prior_precision @ data.prior_mean

        # The payments so far
        calendar_to_come = jnp.sum(data.is_future[..., None] * data.calendar, 1)
        design = jnp.hstack([-speeds * data.is_future, self._level_terms(data), -calendar_to_come])
        latest_variances, log_latest = self._latest_variances(data), self._log_latest(data)
        latest_weights = data.has_latest / latest_variances
        precision += design.T @ (latest_weights[:, None] * design)
        score += (latest_weights * log_latest) @ design

        # The evidence
        covariance, log_determinant = inverse_and_log_determinant(precision)
        terms = covariance @ score
        from_prior = terms - data.prior_mean
        squares = jnp.sum(weights * (data.values - self._link_means(data, terms)) ** 2)
        squares += latest_weights @ (log_latest - design @ terms) ** 2
        squares += from_prior @ data.prior_precision @ from_prior
        log_variances = jnp.sum(data.seen * jnp.log(variances))
        log_variances += data.has_latest @ jnp.log(latest_variances)
        return _LinearTerms(terms, covariance, -(squares + log_variances + log_determinant) / 2)
