"""The Poisson distribution."""

from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from jaxact.models.base import as_float, parameter
from jaxact.models.losses.continuous import log_prior
from jaxact.models.losses.frequency import Frequency, claim_rate
from jaxact.models.losses.samples import Counts
from jaxact.models.parts import Diagnosis
from jaxact.models.validation import mark_outside, require_positive

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_PANELS = 360


class PoissonDiagnosis(Diagnosis):
    overdispersion_remedy: ClassVar[str] = "Use the negative binomial family"

    def poisson_means(self, model: "Poisson", data: Counts) -> Array:
        _, exposure = data._values()
        return model.mean * exposure


class Poisson(Frequency, diagnosis=PoissonDiagnosis()):
    """The Poisson distribution: P(N = n) = exp(-mean) mean^n/n!.

    For an exposure w, the mean is `mean` x w.

    Source: Sverdrup (1969), section I.1.
    """

    mean: Array = parameter(constraints.positive)

    _is_poisson: ClassVar[bool] = True

    def __check_init__(self) -> None:
        require_positive(self, mean=self.mean)
        mark_outside(self, "mean")

    @classmethod
    def from_intensity(cls, intensity: Callable[[Array], Array], period: ArrayLike) -> Self:
        """The claims from time 0 to `period` at a varying `intensity(t)`.

        The mean is the operational time ∫ intensity(t) dt, by Gauss-Legendre on equal panels.
        """
        half_width = as_float(period) / (2 * _PANELS)
        times = half_width * (2 * np.arange(_PANELS)[:, None] + 1 + _NODES[None, :])
        intensities = jax.vmap(jax.vmap(intensity))(times)
        return cls(half_width * jnp.sum(intensities @ _WEIGHTS))

    @classmethod
    def start(cls, data: Counts) -> Self:
        return cls(claim_rate(data))

    @classmethod
    def priors(cls, data: Counts) -> dict[str, dist.Distribution]:
        return {"mean": log_prior(claim_rate(data))}
