"""Li and Lee's model of one population in a group."""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxact.errors import InputError
from jaxact.models.base import Step, as_float, build, with_fields
from jaxact.models.mortality import bilinear
from jaxact.models.mortality.base import Experience, MortalityLayout, Traits
from jaxact.models.mortality.deaths import POISSON
from jaxact.models.mortality.lee_carter import LeeCarter, LeeCarterEstimation, LeeCarterLayout
from jaxact.models.mortality.random_walk import RandomWalk, own_key, reverting_path
from jaxact.numerics.keys import takes_seed


def _beyond_the_group(data: Any) -> Experience:
    """The data with exp(B K) in its exposure, to which Lee-Carter's terms are fitted."""
    common = jnp.exp(jnp.outer(data.common_bx, data.common_kt))
    return with_fields(data, exposure=data.exposure * common)


class LiLeeLayout(MortalityLayout):
    """The data brings the group's B and K."""

    axis = LeeCarterLayout.axis

    def accept(self, model: type, data: Any) -> Experience:
        data = super().accept(model, data)
        if not hasattr(data, "common_kt"):
            raise InputError(
                "Li-Lee needs other populations: name them with --reference, or fit it to "
                "with_common_trend(data, reference)"
            )
        return data


class LiLeeEstimation(LeeCarterEstimation):
    criteria: ClassVar[Any] = {}


class LiLee(LeeCarter, layout=LiLeeLayout(), estimation=LiLeeEstimation()):
    """log μ(x, t) = a(x) + B(x) K(t) + b(x) k(t): a group's trend, and a departure that fades.

    B and K (`common_bx`, `common_kt`) are Lee-Carter's for the group's deaths together. They come
    with the data, from `with_common_trend`, and count as known. In a forecast K is a random walk
    with drift, and k an AR(1) that returns to zero, so the group's forecasts do not drift apart.
    Forecasts of its members with the same key share their paths of K. `drift` and `sigma` are K's.

    Source: Li and Lee (2005), with Poisson likelihoods as in Antonio et al. (2017).
    """

    common_bx: Float[Array, " age"] = eqx.field(kw_only=True)
    common_kt: Float[Array, " year"] = eqx.field(kw_only=True)
    _start_signs: Any = eqx.field(default=None, kw_only=True, repr=False)

    _traits: ClassVar[Traits] = Traits(trend="projection", references="common trend")

    def __init__(
        self,
        ax: Any,
        bx: Any,
        kt: Any,
        common_bx: Any,
        common_kt: Any,
        ages: Any,
        years: Any,
        widths: Any = None,
    ) -> None:
        super().__init__(ax, bx, kt, ages, years, widths)
        self.common_bx, self.common_kt = as_float(common_bx), as_float(common_kt)
        self._start_signs = None
        if (self.common_bx.shape, self.common_kt.shape) != (self.bx.shape, self.kt.shape):
            raise InputError("common_bx and common_kt need the shapes of bx and kt")

    @classmethod
    def start(cls, data: Any, *, deaths: str = POISSON) -> Self:
        ax, bx, kt = bilinear.singular_start(*_beyond_the_group(data)._counts())
        by_age = jnp.nansum(data.deaths, 1)
        signs = jnp.where(bx * bx[jnp.argmax(by_age)] < 0, -1.0, 1.0)
        fields = vars(data) | {"ax": ax, "bx": bx, "kt": kt, "_start_signs": signs}
        return build(cls, fields)._with_deaths(data, deaths)

    def solver_step(self, data: Experience, damping: Array) -> Step:
        return super().solver_step(_beyond_the_group(data), damping)

    @takes_seed
    def project(self, horizon: int, key: Array | None = None) -> Self:
        """With `horizon` more years of K and k: their means, or with a key, simulated."""
        walk = RandomWalk.estimate(self.common_kt, self.years)
        change = walk.mean(horizon) if key is None else walk.simulate(key, horizon)
        apart = None if key is None else own_key(key, jax.lax.stop_gradient(self.ax))
        return self.replace(
            common_kt=jnp.append(self.common_kt, self.common_kt[-1] + change),
            kt=jnp.append(self.kt, reverting_path(self.kt, self.years, horizon, apart)),
            years=self._longer(horizon),
        )

    def _rate(self, row: Array, column: Array) -> Array:
        return super()._rate(row, column) * jnp.exp(self.common_bx[row] * self.common_kt[column])

    def _between_years(self, row: Array, year: Array) -> Array:
        common = self.common_bx[row] * jnp.interp(year, self.years, self.common_kt)
        return super()._between_years(row, year) * jnp.exp(common)

    @property
    def _signs(self) -> Array | float:
        """A departure from the group may be of either sign, and have a plain mean near zero."""
        return 1.0 if self._start_signs is None else self._start_signs

    @property
    def _index(self) -> Array:
        return self.common_kt

    @property
    def _constants(self) -> dict[str, Array]:
        return {"common_bx": self.common_bx, "common_kt": self.common_kt}
