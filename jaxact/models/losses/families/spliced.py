"""A body of any family up to a threshold, and a generalised Pareto tail above it."""

import functools
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

from jaxact.errors import InputError
from jaxact.models.base import as_float, build, constraints_of, parameter, setting, with_fields
from jaxact.models.losses.continuous import AT_LIMIT, Family, Limit, LossDiagnosis
from jaxact.models.losses.families.burr import Burr, Loglogistic
from jaxact.models.losses.families.exponential import Exponential
from jaxact.models.losses.families.gamma import Gamma
from jaxact.models.losses.families.inverse_gaussian import InverseGaussian
from jaxact.models.losses.families.lognormal import Lognormal
from jaxact.models.losses.families.lomax import Lomax
from jaxact.models.losses.families.pareto import GeneralisedPareto
from jaxact.models.losses.families.weibull import Weibull
from jaxact.models.losses.layers import Between
from jaxact.models.losses.mixture import Mixture
from jaxact.models.losses.samples import FEWEST_IN_TAIL, Losses
from jaxact.models.losses.severity import Function
from jaxact.models.parts import CONVERGED, NOT_IDENTIFIED
from jaxact.models.validation import mark, mark_outside, require
from jaxact.numerics.tracing import has_no_nan

BODIES = (Exponential, Gamma, Weibull, Lognormal, Lomax, InverseGaussian, Burr, Loglogistic)
DEFAULT_TAIL_SHARE = 0.1
_TAIL_RULES = {
    "tail_shape": constraints_of(GeneralisedPareto)["shape"],
    "tail_scale": constraints.positive,
    "tail_share": constraints.unit_interval,
}
_LEAST_SHARE = 1e-6  # of a start value


def _only(data: Losses, kept: Array) -> Losses:
    return with_fields(data, amounts=jnp.where(kept, data.amounts, jnp.nan))


def _default_threshold(data: Losses) -> Array:
    """The least claim with at most a tenth of the claims above it."""
    sizes = data._sizes() if data.lower is None else jnp.nan_to_num(data.amounts)
    order = jnp.argsort(sizes)
    counted = jnp.cumsum(data._counts()[order])
    return sizes[order][jnp.argmax(counted >= (1 - DEFAULT_TAIL_SHARE) * counted[-1])]


class SplicedDiagnosis(LossDiagnosis):
    def _sides(self, model: "Spliced", data: Losses) -> tuple[Array, Array]:
        above = data._sizes() > model.threshold
        return jnp.sum(data._counts() * ~above), jnp.sum(data._counts() * above)

    def of_data(self, model: Any, data: Losses) -> Array:
        enough = jnp.minimum(*self._sides(model, data)) >= FEWEST_IN_TAIL
        return jnp.where(enough, super().of_data(model, data), NOT_IDENTIFIED)

    def cause(self, model: Any, data: Losses) -> str | None:
        if self.of_data(model, data) == CONVERGED:
            return self.limit(model, data)
        below, above = map(float, self._sides(model, data))
        return (
            f"too few points: {above:g} claims lie above the threshold {model.threshold:g} and "
            f"{below:g} up to it. Each side needs {FEWEST_IN_TAIL}, and not all of one size"
        )

    def ridge(self, model: Any, data: Losses) -> str:
        unknown = "the body or the tail has no likeliest parameters. Try another body or threshold"
        return self.limit(model, data) or unknown


class Spliced(Family, diagnosis=SplicedDiagnosis()):
    """With the probability `tail_share` a claim is generalised Pareto above the `threshold`.

    Otherwise it is the body's, given that it lies between the `minimum` and the threshold. A fit
    takes the truncation as its minimum, so it describes the recorded claims, and its `tail_share`
    is the one observed. Its option `threshold` is by default the claim with a tenth above it.

    Source: Klugman, Panjer and Willmot (2012).
    """

    tail_shape: eqx.AbstractVar[Array]
    tail_scale: eqx.AbstractVar[Array]
    tail_share: eqx.AbstractVar[Array]
    threshold: eqx.AbstractVar[Array]
    minimum: eqx.AbstractVar[Array]

    _body_family: ClassVar[Any]
    _settings: ClassVar[tuple[str, ...]] = ("threshold", "minimum")

    def __check_init__(self) -> None:
        body = self._body_family(**self._body.parameters)
        tail = GeneralisedPareto(self.tail_shape, self.tail_scale, self.threshold)
        require(self, "tail_share", self.tail_share, lambda x: (x > 0) & (x < 1), "between 0 and 1")
        require(self, "minimum", self.minimum, lambda x: x >= 0, "zero or more")
        width = self.threshold - self.minimum
        require(self, "threshold less the minimum", width, lambda x: x > 0, "positive")
        mark_outside(self, "tail_share", most=1.0)
        mark(self, "tail_share", lambda _: (self.minimum >= 0) & (width >= 0))
        mark(self, "tail_share", lambda _: has_no_nan((body, tail)))

    @classmethod
    def start(cls, data: Losses, threshold: float | None = None) -> Self:
        """Each part's own start, from its own claims."""
        if threshold is not None and not 0 < threshold < np.inf:
            raise InputError(f"the threshold must be positive, not {threshold}")
        point = _default_threshold(data) if threshold is None else as_float(threshold)
        above = data._sizes() > point
        entry = point if data.truncation is None else jnp.fmax(data.truncation, point)
        tail = GeneralisedPareto.start(with_fields(_only(data, above), truncation=entry))
        own = {
            "tail_shape": tail.shape,
            "tail_scale": tail.scale,
            "tail_share": jnp.clip(data._mean(above), _LEAST_SHARE, 1 - _LEAST_SHARE),
            "threshold": point,
            "minimum": data._least_truncation(),
        }
        return build(cls, cls._body_family.start(_only(data, ~above)).parameters | own)

    @classmethod
    def priors(cls, data: Losses) -> dict[str, dist.Distribution]:
        tail = {f"tail_{name}": prior for name, prior in GeneralisedPareto.priors(data).items()}
        return cls._body_family.priors(data) | tail | {"tail_share": dist.Beta(1.0, 1.0)}

    @property
    def _body(self) -> Any:
        names = constraints_of(self._body_family)
        return build(self._body_family, {name: getattr(self, name) for name in names})

    @property
    def _tail(self) -> GeneralisedPareto:
        fields = {"shape": self.tail_shape, "scale": self.tail_scale, "threshold": self.threshold}
        return build(GeneralisedPareto, fields)

    @property
    def _mixture(self) -> Mixture:
        body = Between(self._body, self.minimum, self.threshold)
        weights = jnp.stack([1 - self.tail_share, self.tail_share])
        return build(Mixture, {"components": (body, self._tail), "weights": weights})

    def _log_body_mass(self, low: Array) -> Array:
        """log P(low < X ≤ threshold) under the body, for a `low` below the threshold."""
        at_low = self._body._log_survival(low)
        return at_low + jnp.log(-jnp.expm1(self._body._log_survival(self.threshold) - at_low))

    def _limit(self, truncation: float) -> Limit | None:
        found = self._body._limit(truncation)
        remedy = "Choose another body, as in exponential-gpd or weibull-gpd, or another threshold"
        if found is None and self._body._scale > AT_LIMIT * self.threshold:
            reason = "the claims do not thin out below the threshold"
            found = Limit("limit of an infinite scale", reason, "the body", remedy)
        return found and found._replace(subject="its body", remedy=remedy)

    def _log_density(self, x: Array) -> Array:
        log_weight = jnp.log1p(-self.tail_share) - self._log_body_mass(self.minimum)
        in_body = log_weight + self._body._log_density(jnp.minimum(x, self.threshold))
        in_body = jnp.where(x < self.minimum, -jnp.inf, in_body)
        in_tail = jnp.log(self.tail_share) + self._tail._log_density(x)
        return jnp.where(x > self.threshold, in_tail, in_body)

    def _log_tail(self, x: Array) -> Array:
        is_in_body = x < self.threshold
        low = jnp.where(is_in_body & (x > self.minimum), x, self.minimum)
        left_of_body = jnp.exp(self._log_body_mass(low) - self._log_body_mass(self.minimum))
        in_body = jnp.log(self.tail_share + (1 - self.tail_share) * left_of_body)
        return jnp.where(is_in_body, in_body, jnp.log(self.tail_share) + self._tail._log_tail(x))

    def _inverse_survival(self, level: Array) -> Array:
        body = Between(self._body, self.minimum, self.threshold)
        is_in_tail = level <= self.tail_share
        of_body = jnp.where(is_in_tail, 0.5, (level - self.tail_share) / (1 - self.tail_share))
        of_tail = jnp.where(is_in_tail, level / self.tail_share, 0.5)
        in_tail = self._tail._inverse_survival(of_tail)
        return jnp.where(is_in_tail, in_tail, body._inverse_survival(of_body))

    def _moment(self, order: int) -> Array:
        return self._mixture._moment(order)

    def _excess_moment(self, attachment: Array, order: int) -> Array:
        return self._mixture._excess_moment(attachment, order)

    def _areas(self, points: Array) -> Array:
        return self._mixture._areas(points)

    def _expect(self, function: Function, attachment: Array | None, limit: Array | None) -> Array:
        return self._mixture._expect(function, attachment, limit)

    def _mgf_excess(self, r: Array) -> Array:
        return self._mixture._mgf_excess(r)

    @property
    def _scale(self) -> Array:
        in_body = jnp.clip(self._body._scale, self.minimum, self.threshold)
        return (1 - self.tail_share) * in_body + self.tail_share * self._tail._scale


@functools.cache
def spliced(body: type[Family]) -> type[Spliced]:
    """The family that has this `body` up to a threshold, and a generalised Pareto tail above it.

    Its parameters are the body's, then `tail_shape`, `tail_scale` and `tail_share`, the probability
    of the tail. The body is cut to the claims between `minimum` and `threshold`. A fit takes the
    truncation as its minimum, and the option `threshold`: by default the claim with a tenth above
    it.

    Source: Klugman, Panjer and Willmot (2012).

    >>> tail = {"tail_shape": 0.5, "tail_scale": 7.0, "tail_share": 0.05}
    >>> size = spliced(Exponential)(rate=1.0, threshold=10.0, **tail)
    >>> round(float(size.survival(24.0)), 6)
    0.0125
    """
    if body not in BODIES:
        names = ", ".join(family.__name__ for family in BODIES)
        raise InputError(f"the body of a spliced family is one of the classes {names}")
    rules = constraints_of(body) | _TAIL_RULES
    fields = {name: parameter(rule) for name, rule in rules.items()}
    fields["threshold"] = setting()
    fields["minimum"] = setting(default=0.0)
    namespace = {
        "__module__": __name__,
        "__doc__": Spliced.__doc__,
        "__annotations__": dict.fromkeys(fields, Array),
        "_body_family": body,
    }
    return type(Spliced)(f"{body.__name__}Gpd", (Spliced,), namespace | fields)  # type: ignore[misc]


# The registry, saved files and programs on disk find these classes by their names.
globals().update({family.__name__: family for family in map(spliced, BODIES)})
