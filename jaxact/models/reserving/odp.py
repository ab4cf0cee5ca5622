"""The over-dispersed Poisson model, whose estimate is the chain ladder."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jaxtyping import Float
from numpyro.distributions import constraints

from jaxact.errors import InputError
from jaxact.models.base import Step, as_float, parameter, with_fields
from jaxact.models.parts import (
    CONVERGED,
    NOT_IDENTIFIED,
    Coordinates,
    Diagnosis,
    Estimation,
    Layout,
)
from jaxact.models.reserving.averages import volumes
from jaxact.models.reserving.base import Grid, ReservingModel, RunOff, origin_sums, running_total
from jaxact.models.reserving.pattern import to_ultimate
from jaxact.numerics import samplers
from jaxact.numerics.keys import takes_seed
from jaxact.numerics.special import poisson_kernel, ratio, root

# The least φ, as a share of the largest amount: in the likelihood, and for a sampler's start.
_LEAST_DISPERSION = 1e-12
_LEAST_START_DISPERSION = 1e-6


def pearson(amounts: Grid, means: Grid) -> Array:
    """Σ(X - m)²/m. A cell with a mean of zero adds nothing."""
    return jnp.sum(ratio((amounts - means) ** 2, jnp.maximum(means, 0.0)))


def pearson_residuals(amounts: Grid, means: Grid) -> Grid:
    """(X - m)/√m, and NaN where the mean is not positive."""
    return jnp.where(means > 0, ratio(amounts - means, root(jnp.abs(means))), jnp.nan)


def quasi_likelihood(amounts: Grid, means: Grid, dispersion: Array) -> Grid:
    """(X log m - m)/φ, up to a term that is free of m. An exact fit is given a tiny φ."""
    scale = jnp.maximum(dispersion, _LEAST_DISPERSION * jnp.max(amounts))
    return poisson_kernel(amounts / scale, means / scale)


def draw(key: Array, means: Array, dispersion: Array) -> Array:
    """φ Poisson(m/φ), which has mean m and variance φm; negated where m < 0."""
    noisy = jnp.sign(means) * dispersion * samplers.poisson(key, ratio(jnp.abs(means), dispersion))
    return jnp.where(dispersion == 0, means, noisy)


def with_amounts(triangle: RunOff, amounts: Grid) -> RunOff:
    """The triangle with other increments."""
    cumulative = jnp.where(triangle._past, running_total(amounts), jnp.nan)
    return with_fields(triangle, cumulative=cumulative)


def vague_prior(size: Array) -> dist.Distribution:
    """Jeffreys' prior for a Poisson mean, x^(-1/2), made proper far above `size`."""
    return dist.Gamma(0.5, 1e-3 / size)


class TriangleLayout(Layout):
    """One triangle, whose past cells are the observations."""

    def accept(self, model: type, data: Any) -> RunOff:
        if not isinstance(data, RunOff):
            raise InputError(
                f"{model.__name__} is fitted to a Triangle, not to {type(data).__name__}"
            )
        data._require_whole_diagonal()
        return data

    def observed(self, model: "OverdispersedPoisson", data: RunOff) -> Array:
        return data._past

    def axis(self, name: str | None, data: RunOff) -> tuple[str, Any]:
        if name == "ultimate":
            return "origin", np.array(data.origins)
        return "development", np.array(data.developments)


class PatternCoordinates(Coordinates):
    """The pattern moves freely but for one entry, and is reported with a sum of 1."""

    def reported(self, model: "OverdispersedPoisson") -> "OverdispersedPoisson":
        total = jnp.sum(model.pattern)
        return model.replace(ultimate=model.ultimate * total, pattern=model.pattern / total)

    def held(self, model: "OverdispersedPoisson", data: RunOff) -> dict[str, Array]:
        """Only the products count, so the development with the most is fixed."""
        largest = jnp.argmax(jnp.sum(data._amounts, 0))
        return {"pattern": jnp.arange(len(model.pattern)) == largest}

    def interior(self, model: "OverdispersedPoisson", data: RunOff) -> "OverdispersedPoisson":
        """Each origin and development is given at least φ/2, which is half a Poisson count."""
        half = jnp.maximum(model.dispersion, _LEAST_START_DISPERSION * jnp.max(model.ultimate)) / 2
        return model.replace(
            ultimate=jnp.maximum(model.ultimate, half),
            pattern=jnp.maximum(model.pattern, half / jnp.sum(model.ultimate)),
        )


class TriangleDiagnosis(Diagnosis):
    """A triangle with any of the model's `_faults` does not identify it."""

    def of_data(self, model: "OverdispersedPoisson", data: RunOff) -> Array:
        faults = jnp.array(list(model._faults(data).values()))
        return jnp.where(jnp.any(faults), NOT_IDENTIFIED, CONVERGED)

    def cause(self, model: "OverdispersedPoisson", data: RunOff) -> str | None:
        return next((cause for cause, found in model._faults(data).items() if found), None)


class ChainLadderEstimation(Estimation):
    """The chain ladder maximises the quasi-likelihood, so no optimiser is needed."""

    closed_form: ClassVar[tuple[str, ...]] = ("ultimate", "pattern")
    target_accept: ClassVar[float] = 0.95

    def complete(self, model: "OverdispersedPoisson", data: RunOff) -> "OverdispersedPoisson":
        return model.start(data)

    def dispersions(self, model: "OverdispersedPoisson", data: RunOff) -> dict[str, Any]:
        return {"dispersion": model._evidence(data)}

    def information_data(self, model: "OverdispersedPoisson", data: RunOff) -> RunOff:
        return with_amounts(data, model._fitted(data))


class OverdispersedPoisson(
    ReservingModel,
    layout=TriangleLayout(),
    coordinates=PatternCoordinates(),
    diagnosis=TriangleDiagnosis(),
    estimation=ChainLadderEstimation(),
):
    """Independent increments X whose variance is a fixed multiple φ, the `dispersion`, of the mean.

    E X(i, j) = m(i, j) = ultimate(i) x pattern(j), with Σ pattern = 1, and Var X(i, j) = φ m(i, j).
    The estimate is the chain ladder's. The dispersion is Pearson's χ² over the cells less the
    parameters; `loglik` is a quasi-likelihood, and does not compare models.

    Source: England and Verrall (2002).
    """

    dispersion: Array
    ultimate: Float[Array, " origin"] = parameter(constraints.nonnegative)
    pattern: Float[Array, " development"] = parameter(constraints.nonnegative)

    @property
    def means(self) -> Grid:
        """The expected increment of every cell, past and future."""
        return jnp.outer(self.ultimate, self.pattern)

    def outstanding(self, data: RunOff) -> Grid:
        """The expected increment of each future cell, and zero for the past."""
        data._require_whole_diagonal()
        return jnp.where(data._past, 0.0, self.means)

    @classmethod
    def start(cls, data: RunOff) -> Self:
        """The chain ladder: the share paid by development j is Π 1/f(k) over k ≥ j."""
        before, after = volumes(data.cumulative, data._past[:, 1:])
        share = to_ultimate(jnp.append(ratio(before, after, 1.0), 1.0))
        reached = share[jnp.minimum(data.elapsed, len(share) - 1)]
        model = cls(
            dispersion=as_float(1.0),
            ultimate=ratio(data.latest, reached),
            pattern=jnp.diff(share, prepend=0.0),
        )
        chi_square = pearson(data._amounts, model._fitted(data))
        _, freedom, _ = model._evidence(data)
        return model.replace(dispersion=ratio(chi_square, freedom, jnp.nan))

    @classmethod
    def priors(cls, data: RunOff) -> dict[str, dist.Distribution]:
        return {
            "ultimate": vague_prior(jnp.max(data.latest)),
            "pattern": vague_prior(jnp.array(1.0)),
        }

    @staticmethod
    def response(data: RunOff) -> Array:
        return data.incremental

    def log_likelihood(self, data: RunOff) -> Grid:
        return quasi_likelihood(data._amounts, self._fitted(data), self.dispersion)

    @takes_seed
    def simulate(self, key: Array, data: RunOff) -> RunOff:
        return with_amounts(data, draw(key, self._fitted(data), self.dispersion))

    def solver_step(self, data: RunOff, damping: Array) -> Step:
        """The start is the optimum."""
        return Step(self, jnp.array(0.0), jnp.array(0.0), jnp.array(CONVERGED))

    def _fitted(self, data: RunOff) -> Grid:
        return jnp.where(data._past, self.means, 0.0)

    def _evidence(self, data: RunOff) -> tuple[Array, Array, Array]:
        """The past cells, the degrees of freedom that they give φ, and the number of parameters.

        An origin or a development with nothing in it is fitted exactly whatever φ is, so its cells
        do not count, unless no others are left.
        """
        paying = data._amounts != 0
        cells = data._past & jnp.outer(jnp.any(paying, 1), jnp.any(paying, 0))
        used = jnp.sum(jnp.any(cells, 0)) + jnp.sum(jnp.any(cells, 1)) - 1
        freedom = jnp.sum(cells) - used
        parameters = sum(data.cumulative.shape) - 1
        return data._past, jnp.where(freedom > 0, freedom, _freedom(data)), jnp.asarray(parameters)

    def _paid(self, data: RunOff) -> RunOff:
        return data

    def _futures(self, data: RunOff) -> dict[str, Grid]:
        return {"total": self.outstanding(data)}

    def _process_variances(self, data: RunOff) -> dict[str, Array]:
        """φ times the mean."""
        return {"total": self.dispersion * jnp.abs(origin_sums(self.outstanding(data)))}

    def _outcome(self, data: RunOff, key: Array) -> dict[str, Array]:
        return {"total": draw(key, jnp.sum(self.outstanding(data), 1), self.dispersion)}

    def _details(self, data: RunOff) -> dict[str, Array]:
        residuals = pearson_residuals(data._amounts, self._fitted(data))
        return {"dispersion": self.dispersion, "residuals": residuals}

    def _faults(self, data: RunOff) -> dict[str, Array]:
        """Each cause that can keep the model from fitting, and whether the data has it."""
        reached = jnp.cumsum(self.pattern)[jnp.minimum(data.elapsed, len(self.pattern) - 1)]
        has_gap = jnp.any(jnp.isnan(data._amounts))
        too_few = _freedom(data) <= 0
        too_young = jnp.any(reached <= 0)
        negative = ~jnp.all(jnp.isfinite(self.log_likelihood(data))) | jnp.any(self.means < 0)
        return {
            "an increment is unknown. Use the chain ladder": has_gap,
            "too few points: the triangle has no more cells than the model has parameters": too_few,
            "every cell is zero": ~jnp.any(data._amounts != 0),
            (
                "an origin has not yet reached any development in which older ones had something"
            ): too_young,
            (
                "a development period or an origin is negative in total, or zero with cells that "
                "are not, which this model cannot fit. Use the chain ladder or its residual "
                "bootstrap"
            ): negative,
        }


def _freedom(data: RunOff) -> Array:
    """The cells less the parameters."""
    origins, developments = data.cumulative.shape
    return jnp.sum(data._past) - (origins + developments - 1)
