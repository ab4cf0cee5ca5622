"""What all mortality models share: deaths are Poisson with mean exposure times rate."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxact.errors import InputError
from jaxact.models.base import Model, with_fields
from jaxact.numerics import samplers
from jaxact.numerics.special import poisson_constant, poisson_kernel, poisson_residual


class Experience(eqx.Module):
    """Deaths and central exposure by age and year. NaN marks a missing cell.

    `ages` are the lower ends of the age groups and `widths` their lengths, infinite for an open group.
    """

    deaths: Float[Array, "age year"]
    exposure: Float[Array, "age year"]
    ages: Float[Array, " age"]
    years: Float[Array, " year"]
    widths: Float[Array, " age"]

    column_name: ClassVar[str] = "year"

    @property
    def observed(self) -> Bool[Array, "age year"]:
        """The cells that enter the likelihood: known deaths and positive exposure."""
        return jnp.isfinite(self.deaths) & (self.exposure > 0)

    def _counts(self) -> tuple[Float[Array, "age year"], Float[Array, "age year"]]:
        """Deaths and exposure, both zero in the cells that are not observed."""
        observed = self.observed
        return jnp.where(observed, self.deaths, 0.0), jnp.where(observed, self.exposure, 0.0)

    def _padded(self, shapes: Any, pad: Any) -> "Experience":
        """With cells that are not observed. Their ages and years repeat the last, which marks them as padding."""
        longer = jax.tree.map(pad, self, shapes)
        return with_fields(longer, deaths=pad(self.deaths, shapes.deaths, np.nan))


def is_real(labels: Array) -> Array:
    """The ages or years that are not padding."""
    return jnp.diff(labels, prepend=-jnp.inf) > 0


def central_ages(ages: Float[Array, " age"], widths: Float[Array, " age"]) -> Float[Array, " age"]:
    """The mean of each group's integer ages. A single age and an open group keep the age as given."""
    return ages + jnp.where(jnp.isinf(widths), 0.0, (widths - 1) / 2)


class MortalityModel(Model):
    """A model of the death rate in each cell of an `Experience`."""

    def rates(self, data: Experience) -> Float[Array, "age year"]:
        """The model's death rate in each cell of the data."""
        raise NotImplementedError

    @staticmethod
    def response(data: Experience) -> Array:
        return data.deaths

    @jax.jit
    def log_likelihood(self, data: Experience) -> Float[Array, "age year"]:
        """D log(Eμ) - Eμ - lgamma(D + 1), and zero in the cells that are not observed."""
        return self._log_kernel(data) + poisson_constant(data._counts()[0])

    @jax.jit
    def residuals(self, data: Experience) -> Float[Array, "age year"]:
        """Poisson deviance residuals. Cells with no deaths count too."""
        return poisson_residual(data._counts()[0], self._expected(data))

    @jax.jit
    def simulate(self, key: Array, data: Experience) -> Experience:
        deaths = jnp.where(data.observed, samplers.poisson(key, self._variance(data)), data.deaths)
        return eqx.tree_at(self.response, data, deaths)

    def _expected(self, data: Experience) -> Float[Array, "age year"]:
        return data._counts()[1] * jnp.where(data.observed, self.rates(data), 0.0)

    def _log_kernel(self, data: Experience) -> Array:
        return poisson_kernel(data._counts()[0], self._expected(data))

    def _variance(self, data: Experience) -> Array:
        return jnp.maximum(self._expected(data), 0.0)

    def _observed(self, data: Experience) -> Array:
        return data.observed

    @classmethod
    def _validate(cls, data: Any) -> None:
        if not isinstance(data, Experience):
            raise InputError(
                f"{cls.__name__} is fitted to MortalityData, not to {type(data).__name__}; "
                "build it with read_mortality(...) or MortalityData(...)"
            )
