"""How a company's risks go wrong together.

A copula is drawn as normal scores, one for each member, of which a high one is a bad year. Each
member's own distribution then turns its score into an amount, so the marginals are kept.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlogy
from jax.typing import ArrayLike

from jaxact.errors import InputError, about, require_choice
from jaxact.models.base import as_float, with_fields
from jaxact.models.validation import (
    is_correlation,
    mark_outside,
    require,
    require_correlation,
    require_positive,
)
from jaxact.numerics import samplers
from jaxact.numerics.interpolation import on_even_grid
from jaxact.numerics.linalg import semidefinite_factor
from jaxact.numerics.special import positive_log
from jaxact.numerics.tracing import is_traced, nan_unless

_ASINH_GRID = np.linspace(-20, 20, 8001)  # of Student's t, for its normal score
_CHI_NODES = 24
_MOST_THETA = 1000.0
_MOST_FACTOR_SD = 1.0


def _normal_scores(dependence: "Dependence", count: int, seed: Array, paths: Array) -> Array:
    return semidefinite_factor(dependence.parameter) @ samplers.normal_rows(seed, paths, count)


def _student_scores(dependence: "Dependence", count: int, seed: Array, paths: Array) -> Array:
    """Normal scores over one common √(χ²/ν) are Student's t."""
    from scipy.special import ndtri, stdtr

    freedom: Any = dependence.degrees_of_freedom
    chi = jnp.sqrt(2 * samplers.gamma_at(samplers.substream(seed, 0), paths, freedom / 2) / freedom)
    t = _normal_scores(dependence, count, seed, paths) / chi[None, :]
    tail = np.maximum(stdtr(freedom, -np.sinh(np.abs(_ASINH_GRID))), 1e-300)
    scores = jnp.asarray(-np.sign(_ASINH_GRID) * ndtri(tail))
    node, share = on_even_grid(jnp.arcsinh(t), _ASINH_GRID)
    return scores[node] + share * (scores[node + 1] - scores[node])


def _gumbel_scores(dependence: "Dependence", count: int, seed: Array, paths: Array) -> Array:
    """U = exp(-(E/V)^a) for exponential E and one common V that is stable with the index a = 1/θ.

    Source: Marshall and Olkin (1988); Kanter (1975) for V.
    """
    a = 1 / dependence.parameter
    positions = (count + 2) * paths[None, :] + np.arange(count + 2)[:, None]
    uniforms = samplers.uniform_at(seed, positions)
    angle, exponential = np.pi * uniforms[0], -positive_log(uniforms[1])
    log_common = a * jnp.log(jnp.sin(a * angle)) - jnp.log(jnp.sin(angle))
    log_common += xlogy(1 - a, jnp.sin((1 - a) * angle) / exponential)
    hazard = jnp.exp(a * positive_log(-positive_log(uniforms[2:])) - log_common[None, :])
    return -samplers.normal_quantile(jnp.clip(-jnp.expm1(-hazard), 1e-300, 1 - 1e-16))


@cache
def _shrinkages(freedom: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Quadrature for W/√((W + W')(W + W'')), where each W is an independent 1/χ², or else 1."""
    if freedom is None:
        return np.full(1, 0.5), np.ones(1)
    from scipy.stats import chi2, norm

    scores, weights = np.polynomial.hermite_e.hermegauss(_CHI_NODES)
    squares = np.where(
        scores < 0, chi2.ppf(norm.cdf(scores), freedom), chi2.isf(norm.sf(scores), freedom)
    )
    own, second, third = np.meshgrid(*[1 / squares] * 3, indexing="ij")
    products = np.einsum("i,j,k", *[weights / weights.sum()] * 3)
    return (own / np.sqrt((own + second) * (own + third))).ravel(), products.ravel()


def _elliptical_measures(correlation: float, freedom: float | None) -> dict[str, Any]:
    """Spearman's is 6/π E arcsin(correlation x shrinkage)."""
    from scipy.special import stdtr

    shrinkages, weights = _shrinkages(freedom)
    tail = float(correlation >= 1)
    if freedom is not None and correlation > -1:
        gap = np.sqrt((freedom + 1) * max(1 - correlation, 0) / (1 + correlation))
        tail = 2 * stdtr(freedom + 1, -gap)
    return {
        "rank_correlation": 6 / np.pi * float(weights @ np.arcsin(correlation * shrinkages)),
        "kendall_tau": 2 / np.pi * np.arcsin(correlation),
        "tail_dependence": tail,
    }


def _gumbel_measures(theta: float, freedom: None) -> dict[str, float]:
    """Spearman's is 12 ∫ (1 + A(t))^-2 dt - 3 over 0 to 1, with A^θ = t^θ + (1 - t)^θ."""
    nodes, weights = np.polynomial.legendre.leggauss(200)
    t = (nodes + 1) / 4  # half of the range, by symmetry
    pickands = (1 - t) * (1 + (t / (1 - t)) ** theta) ** (1 / theta)
    return {
        "rank_correlation": 6 * float(weights @ (1 + pickands) ** -2) - 3,
        "kendall_tau": 1 - 1 / theta,
        "tail_dependence": 2 - 2 ** (1 / theta),
    }


class Copula(NamedTuple):
    """One way to join risks.

    Attributes:
        parameter, span: the name of its own measure of strength, and its least and greatest value.
        stated_by: the other measures that can stand in for that.
        measures: those of a pair, from its parameter and any degrees of freedom.
        scores: from the number of members, a seed and the paths. A factor on the counts has none.
    """

    parameter: str
    span: tuple[float, float]
    stated_by: tuple[str, ...] = ()
    measures: Callable[[float, Any], dict[str, float]] | None = None
    scores: Callable[..., Array] | None = None
    has_matrix: bool = False
    has_freedom: bool = False


_RANKS = ("rank_correlation", "kendall_tau")
_ELLIPTICAL = partial(
    Copula, "correlation", (-1.0, 1.0), _RANKS, _elliptical_measures, has_matrix=True
)
COPULAS = {
    "gaussian": _ELLIPTICAL(_normal_scores),
    "t": _ELLIPTICAL(_student_scores, has_freedom=True),
    "gumbel": Copula(
        "theta", (1.0, _MOST_THETA), (*_RANKS, "tail_dependence"), _gumbel_measures, _gumbel_scores
    ),
    "common-factor": Copula("factor_sd", (0.0, _MOST_FACTOR_SD)),
}


def _solved(copula: Any, name: str, values: Any, freedom: float | None) -> np.ndarray:
    """The copula's own parameter at which the measure `name` has these values."""
    from scipy.optimize import brentq

    if is_traced(values):
        raise InputError(f"under jit or grad, state the dependence by its {copula.parameter}")

    def measure(parameter: float) -> float:
        return copula.measures(parameter, freedom)[name]

    least, most = map(measure, copula.span)

    @cache
    def parameter_of(value: float) -> float:
        if not least - 1e-6 <= value <= most + 1e-6:
            span = f"{round(least, 3) + 0:g} to {round(most, 7):g}"
            raise InputError(f"the {name} of this copula must be from {span}, not {value:g}")
        target = np.clip(value, least, most)
        return brentq(lambda parameter: measure(parameter) - target, *copula.span, xtol=1e-14)

    return np.vectorize(parameter_of, otypes=[float])(values)


class Dependence(eqx.Module):
    """What joins a company's risks. Give one measure of its strength.

    A copula keeps each member's own distribution. A positive dependence makes bad years coincide:
    high claims, low returns and a rise in interest. A common factor instead multiplies the members'
    expected counts by one gamma variable of mean 1, on top of their own variation.

    Source: McNeil, Frey and Embrechts (2015).

    Args:
        copula: "gaussian", "t", "gumbel" or "common-factor".
        members: the names of lines, "run-off", "interest", and either one asset or "assets" for the
            company's portfolio. By default they are all the lines, with any run-off for a copula.
        correlation: a Gaussian or t copula's own: one for all pairs, or a matrix over the members.
        rank_correlation, kendall_tau: Spearman's and Kendall's, likewise. Gumbel's takes one
            number.
        theta, tail_dependence: Gumbel's own parameter, and its chance that one member is extreme
            given that another is.
        degrees_of_freedom: of the t copula. The fewer, the more the extremes coincide.
        factor_sd: the standard deviation of the common factor.
    """

    copula: str = eqx.field(static=True)
    members: tuple[str, ...] | None = eqx.field(static=True)
    degrees_of_freedom: float | None = eqx.field(static=True)
    parameter: Array

    def __init__(
        self,
        copula: str,
        members: Sequence[str] | None = None,
        *,
        correlation: Any = None,
        rank_correlation: Any = None,
        kendall_tau: Any = None,
        theta: ArrayLike | None = None,
        tail_dependence: float | None = None,
        degrees_of_freedom: float | None = None,
        factor_sd: ArrayLike | None = None,
    ) -> None:
        require_choice("copula", copula, COPULAS)
        kind = COPULAS[copula]
        strengths = {"correlation": correlation, "rank_correlation": rank_correlation}
        strengths |= {"kendall_tau": kendall_tau, "theta": theta, "factor_sd": factor_sd}
        strengths["tail_dependence"] = tail_dependence
        given = {name: value for name, value in strengths.items() if value is not None}
        allowed = (kind.parameter, *kind.stated_by)
        if len(given) != 1 or not given.keys() <= set(allowed):
            raise InputError(f"the dependence {copula} takes exactly one of {', '.join(allowed)}")
        if kind.has_freedom != (degrees_of_freedom is not None):
            raise InputError("the t copula, and it alone, needs degrees_of_freedom")
        if degrees_of_freedom is not None:
            require(
                self, "degrees_of_freedom", degrees_of_freedom, lambda x: 1 <= x < 1e6, "1 or more"
            )
        ((name, value),) = given.items()
        if isinstance(value, list | tuple) or np.ndim(value):
            if not kind.has_matrix:
                raise InputError(f"the dependence {copula} takes one number as its {name}")
            if not is_traced(value):
                require_correlation(value, len(members or value), "members")
        if name != kind.parameter:
            value = _solved(kind, name, value, degrees_of_freedom)
        least, most = kind.span
        require(
            self,
            name,
            value,
            lambda x: (x >= least - 1e-9) & (x <= most + 1e-9),
            f"from {least:g} to {most:g}",
        )
        if kind.scores is None:
            require_positive(self, factor_sd=value)
        self.copula, self.parameter = copula, as_float(value)
        self.members = None if members is None else tuple(members)
        self.degrees_of_freedom = degrees_of_freedom and float(degrees_of_freedom)
        mark_outside(self, "parameter", least=least - 1e-9, most=most)

    @property
    def _kind(self) -> Copula:
        return COPULAS[self.copula]

    @property
    def _is_on_counts(self) -> bool:
        return self._kind.scores is None

    def measures(self) -> dict[str, np.ndarray]:
        """A copula's own parameter, `rank_correlation`, `kendall_tau` and `tail_dependence`."""
        kind, values = self._kind, np.asarray(self.parameter)
        found = {kind.parameter: values}
        if kind.measures is not None:
            of_pair = cache(kind.measures)
            pairs = [
                of_pair(float(np.clip(v, *kind.span)), self.degrees_of_freedom) for v in values.flat
            ]
            found |= {name: np.reshape([p[name] for p in pairs], values.shape) for name in pairs[0]}
        return found

    def _among(self, members: Sequence[str]) -> "Dependence":
        """With its members named, and a correlation for each pair of them."""
        count, parameter = len(members), self.parameter
        if len(set(members)) < count:
            raise InputError("a member of the dependence is named twice")
        if count < (1 if self._is_on_counts else 2):
            raise InputError("a dependence needs two members or more; name them")
        if self._kind.has_matrix:
            if not parameter.ndim:
                parameter = jnp.where(np.eye(count, dtype=bool), 1.0, parameter)
            if is_traced(parameter):
                parameter = nan_unless(is_correlation(parameter), parameter)
            else:
                with about(f"the {self.copula} copula of {', '.join(members)}"):
                    require_correlation(parameter, count, "members")
        return with_fields(self, members=tuple(members), parameter=parameter)

    def _scores(self, seed: Array, paths: Array) -> Array:
        """As members x paths. A path's depend on the seed and on its number alone."""
        draw: Any = self._kind.scores
        return draw(self, len(self.members or ()), seed, paths)
