"""The Lee-Carter model."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jaxtyping import Float
from numpyro.distributions import constraints

from jaxact.errors import InputError, listed
from jaxact.models.base import Model, Step, as_float, parameter, with_fields
from jaxact.models.mortality import bilinear
from jaxact.models.mortality.base import (
    DeathsDiagnosis,
    DeathsEstimation,
    Experience,
    PaddedMortalityLayout,
    Traits,
    is_real,
)
from jaxact.models.mortality.deaths import POISSON
from jaxact.models.mortality.random_walk import RandomWalk
from jaxact.models.mortality.surface import Surface
from jaxact.models.parts import (
    CONVERGED,
    NOT_IDENTIFIED,
    ON_BOUNDARY,
    Coordinates,
    Criterion,
)
from jaxact.numerics.constraints import WeightedSum
from jaxact.numerics.keys import takes_seed


def _working_scale(model: Any, data: Experience) -> WeightedSum:
    """The engines fix the death-weighted mean of b, and Σb = 1 is restored afterwards.

    A thin age has a very uncertain b. Under Σb = 1 that uncertainty would rescale every other
    parameter, and bend the posterior into a shape that neither Laplace nor NUTS can follow.
    """
    deaths, _ = data._counts()
    _, sloped = bilinear.informative_ages(deaths)
    weights = jnp.where(sloped, jnp.sum(deaths, 1), 0.0)
    return WeightedSum(model._signs * weights / jnp.sum(weights), 1 / len(weights))


def _log_residuals(model: "LeeCarter", data: Experience) -> Array:
    """Errors of the log rates, times the root of the mean deaths for a likelihood's scale."""
    deaths, exposure = data._counts()
    error = bilinear.log_rates(deaths, exposure) - model.ax[:, None] - jnp.outer(model.bx, model.kt)
    return jnp.where(data.observed, error, 0.0) * jnp.sqrt(jnp.mean(deaths))


def _log_loss(model: "LeeCarter", data: Experience) -> Array:
    return _log_residuals(model, data) ** 2 / 2


def _svd_start(model: "LeeCarter", data: Experience) -> "LeeCarter":
    ax, bx, kt = bilinear.leading_terms(*data._counts())
    return model.replace(ax=ax, bx=bx, kt=kt)


class LeeCarterLayout(PaddedMortalityLayout):
    """k runs over the years, and a and b over the ages."""

    pads_for_own_step_only: ClassVar[bool] = True

    def axis(self, name: str | None, data: Experience) -> tuple[str, Array]:
        return ("year", data.years) if name == "kt" else ("age", data.ages)

    def trim(self, results: Any, data: Experience, draws: bool) -> Any:
        def cut(node: Any) -> Any:
            if not isinstance(node, Model):
                return node
            fields = {}
            for name in ("ax", "bx", "kt", "ages", "years", "widths"):
                labels = data.years if name in ("kt", "years") else data.ages
                fields[name] = getattr(node, name)[..., : len(labels)]
            return with_fields(node, **fields)

        return jax.tree.map(cut, results, is_leaf=lambda node: isinstance(node, Model))


class LeeCarterCoordinates(Coordinates):
    """The rates stay as they are if k is shifted, or if b and k are scaled against each other."""

    def changed(self, model: Any) -> tuple[str, ...]:
        return ("bx", "kt")

    def working(self, model: "LeeCarter", data: Experience, boxed: bool) -> "LeeCarter":
        constraint = _working_scale(model, data)
        return model._rescaled(model.bx @ constraint.weights / constraint.total)

    def reported(self, model: "LeeCarter") -> "LeeCarter":
        return model._rescaled(jnp.sum(model.bx))

    def held(self, model: "LeeCarter", data: Experience) -> dict[str, Array]:
        deaths, _ = data._counts()
        levelled, sloped = bilinear.informative_ages(deaths)
        return {"ax": ~levelled, "bx": ~sloped | _working_scale(model, data).solved}


class LeeCarterDiagnosis(DeathsDiagnosis):
    """Every age and year needs data, and an age needs deaths in two years to have a b."""

    def of_data(self, model: "LeeCarter", data: Experience) -> Array:
        deaths, _ = data._counts()
        _, sloped = bilinear.informative_ages(deaths)
        used = data.observed & sloped[:, None]
        ages, years = is_real(data.ages), is_real(data.years)
        free_parameters = 2 * jnp.sum(sloped) + jnp.sum(years) - 2
        every_year = jnp.all(jnp.any(used, 0) == years)
        every_age = jnp.all(jnp.any(data.observed, 1) == ages)
        identified = (jnp.sum(used) >= free_parameters) & every_year & every_age
        if_identified = jnp.where(jnp.all(sloped == ages), CONVERGED, ON_BOUNDARY)
        return jnp.where(identified, if_identified, NOT_IDENTIFIED)

    def cause(self, model: "LeeCarter", data: Experience) -> str | None:
        observed, ages, years = map(np.asarray, (data.observed, data.ages, data.years))
        axes = (("age", ages, observed.any(1)), ("year", years, observed.any(0)))
        for name, labels, seen in axes:
            if not seen.all():
                gaps = listed(name, labels[~seen])
                return f"there is no observed cell for {gaps}; data.select() drops such gaps"
        code = self.of_data(model, data)
        if code == NOT_IDENTIFIED:
            cells = int(np.sum(observed & (np.asarray(data.deaths) > 0)))
            return (
                "too few points: Lee-Carter needs deaths in two years or more, and as many cells "
                f"as parameters, but the data has {len(ages)} age(s) and {len(years)} year(s) with "
                f"{cells} cells of deaths. Choose more years"
            )
        if code == ON_BOUNDARY:
            deaths, _ = data._counts()
            _, sloped = bilinear.informative_ages(deaths)
            thin = listed("age", ages[~np.asarray(sloped)])
            return (
                f"there are deaths in fewer than two years at {thin}, so b is held at 0 there (and "
                "an age with no deaths is given half a death). Leave those ages out to avoid this"
            )
        return None


class LeeCarterEstimation(DeathsEstimation):
    """The criterion "svd" is least squares on the log rates, from their first singular vectors."""

    criteria: ClassVar[Mapping[str, Criterion]] = {
        "svd": Criterion(_log_loss, _log_residuals, _svd_start)
    }

    def hidden_parameters(self, model: "LeeCarter", data: Experience) -> Array:
        """The k of a padded year is no parameter, but Σk = 0 leaves no way to hold it."""
        return -jnp.sum(~is_real(data.years))


class LeeCarter(
    Surface,
    layout=LeeCarterLayout(),
    coordinates=LeeCarterCoordinates(),
    diagnosis=LeeCarterDiagnosis(),
    estimation=LeeCarterEstimation(),
):
    """log μ(x, t) = a(x) + b(x) k(t), reported with Σb = 1 and Σk = 0.

    `ages`, `widths` and `years` label the parameters, as in `MortalityData`. An age with deaths in
    fewer than two years cannot determine a trend: its b is held at 0, and the status is
    `on_boundary`.

    Source: Lee and Carter (1992); Brouhns, Denuit and Vermunt (2002) for the Poisson likelihood.

    >>> ages, years = [60, 61], [2000, 2001, 2002]
    >>> model = LeeCarter(ax=[-4, -3], bx=[0.5, 0.5], kt=[1, 0, -1], ages=ages, years=years)
    >>> model.project(2).kt.tolist()
    [1.0, 0.0, -1.0, -2.0, -3.0]
    """

    ax: Float[Array, " age"] = parameter()
    bx: Float[Array, " age"] = parameter(_working_scale)
    kt: Float[Array, " year"] = parameter(constraints.zero_sum(1))

    _traits: ClassVar[Traits] = Traits(trend="projection", bilinear=True)

    def __init__(
        self, ax: Any, bx: Any, kt: Any, ages: Any, years: Any, widths: Any = None
    ) -> None:
        self.ax, self.bx, self.kt, self.ages, self.years = map(as_float, (ax, bx, kt, ages, years))
        self.dispersion = self.contagion = None
        self.widths = jnp.ones_like(self.ages) if widths is None else as_float(widths)
        one_per_age = self.ax.shape == self.bx.shape == self.ages.shape
        if not one_per_age or self.kt.shape != self.years.shape:
            raise InputError(
                "ax and bx need one value for each of ages, and kt one for each of years"
            )

    @property
    def drift(self) -> Array:
        """The mean yearly change of k."""
        return RandomWalk.estimate(self._index, self.years).drift

    @property
    def sigma(self) -> Array:
        """The standard deviation of the yearly change of k."""
        return RandomWalk.estimate(self._index, self.years).sigma

    def _rate(self, row: Array, column: Array) -> Array:
        return jnp.exp(self.ax[row] + self.bx[row] * self.kt[column])

    def _between_years(self, row: Array, year: Array) -> Array:
        return jnp.exp(self.ax[row] + self.bx[row] * jnp.interp(year, self.years, self.kt))

    @takes_seed
    def project(self, horizon: int, key: Array | None = None) -> Self:
        """With `horizon` more years of k: on the line of its drift, or with a key, simulated."""
        walk = RandomWalk.estimate(self.kt, self.years)
        change = walk.mean(horizon) if key is None else walk.simulate(key, horizon)
        return self.replace(
            kt=jnp.append(self.kt, self.kt[-1] + change), years=self._longer(horizon)
        )

    @classmethod
    def start(cls, data: Experience, *, deaths: str = POISSON) -> Self:
        model = cls(*bilinear.start(*data._counts()), data.ages, data.years, data.widths)
        return model._with_deaths(data, deaths)

    @classmethod
    def priors(cls, data: Experience) -> dict[str, dist.Distribution]:
        """Wide normals, for b scaled to a death-weighted mean of 1/(number of ages)."""
        ages = len(data.ages)
        return {
            "ax": dist.Normal(-5.0, 10.0),
            "bx": dist.Normal(1 / ages, 5 / ages),
            "kt": dist.Normal(0.0, 5.0 * ages),
        }

    def solver_step(self, data: Experience, damping: Array) -> Step:
        if self.contagion is not None:
            raise NotImplementedError  # the step is Poisson's
        (ax, bx, kt), gain, decrement, regular = bilinear.newton_step(
            *data._counts(), (self.ax, self.bx, self.kt), damping, is_real(data.years)
        )
        candidate = self.replace(ax=ax, bx=bx, kt=kt)
        return Step(candidate, gain, decrement, jnp.where(regular, CONVERGED, NOT_IDENTIFIED))

    def _parameter_count(self, data: Experience) -> Array:
        return super()._parameter_count(data) - jnp.sum(~is_real(data.years))

    @property
    def _signs(self) -> Array | float:
        """Those that b is expected to have. Its mean is taken with them."""
        return 1.0

    def _rescaled(self, scale: Array) -> Self:
        """The same rates, with k centred on zero and b divided by `scale`."""
        shift = jnp.mean(self.kt, where=is_real(self.years))
        return self.replace(
            ax=self.ax + self.bx * shift, bx=self.bx / scale, kt=(self.kt - shift) * scale
        )
