"""Models of mortality over age alone. Data of several years gives one fit per year."""

from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxact.models.base import as_float, with_fields
from jaxact.models.mortality.base import (
    DeathsDiagnosis,
    Experience,
    MortalityModel,
    PaddedMortalityLayout,
    Traits,
)
from jaxact.models.mortality.basis import Basis
from jaxact.models.parts import CONVERGED, NOT_IDENTIFIED
from jaxact.programs import program


def spread(parameters: Sequence[Array], arguments: Sequence[ArrayLike]) -> list[Array]:
    """The parameters and the arguments, broadcast to the arguments' shape then the parameters'."""
    parameters = jnp.broadcast_arrays(*parameters)
    values = jnp.broadcast_arrays(*map(as_float, arguments))
    new_axes = (1,) * parameters[0].ndim
    values = [value.reshape(value.shape + new_axes) for value in values]
    return jnp.broadcast_arrays(*parameters, *values)


class YearlyLayout(PaddedMortalityLayout):
    """One fit for each year."""

    independent_rows: ClassVar[bool] = True

    def split(self, data: Experience) -> Experience | None:
        if data.years.shape == (1,):
            return None

        def one_year(grids: dict[str, Any], year: Array) -> Experience:
            columns = jax.tree.map(lambda column: column[:, None], grids)
            return with_fields(data, years=year[None], **columns)

        grids = {"deaths": data.deaths, "exposure": data.exposure, "weights": data.weights}
        return jax.vmap(one_year, (1, 0))(grids, data.years)

    def trim(self, results: Any, data: Experience, draws: bool) -> Any:
        years = 0 if len(data.years) == 1 else slice(len(data.years))
        leading_axes = 1 if draws else 0

        def cut(leaf: Array) -> Array:
            return leaf[..., years] if leaf.ndim > leading_axes else leaf

        return jax.tree.map(cut, results)

    def axis(self, name: str | None, data: Experience) -> tuple[str, Array]:
        return data.column_name, data.years


def _ages_with_deaths(data: Experience) -> Array:
    deaths, _ = data._counts()
    return jnp.sum(deaths > 0)


class CurveDiagnosis(DeathsDiagnosis):
    """A curve needs deaths at as many ages as it has parameters."""

    def of_data(self, model: Any, data: Experience) -> Array:
        enough = _ages_with_deaths(data) >= len(model.parameters)
        return jnp.where(enough, CONVERGED, NOT_IDENTIFIED)

    def cause(self, model: Any, data: Experience) -> str | None:
        if self.of_data(model, data) == CONVERGED:
            return None
        return (
            f"too few points: {type(model).__name__} has {len(model.parameters)} parameters "
            "and needs deaths at as many ages, but the data has deaths at "
            f"{int(_ages_with_deaths(data))}. Choose more ages"
        )


class AgeCurve(MortalityModel, Basis, layout=YearlyLayout(), diagnosis=CurveDiagnosis()):
    """A death rate by age. With arrays for parameters, results have the ages' axes, then theirs."""

    _traits: ClassVar[Traits] = Traits(by_year=True)

    @program
    def rates(self, data: Experience) -> Float[Array, "age year"]:
        rates = self._age_rates(data)
        return jnp.broadcast_to(rates.reshape(len(rates), -1), data.deaths.shape)

    @property
    def _is_single(self) -> bool:
        return not any(value.ndim for value in self._rate_parameters.values())

    def _age_rates(self, data: Experience) -> Array:
        """The rate in each of the data's age groups."""
        raise NotImplementedError

    def _table_rates(self, data: Experience) -> Array:
        return self._age_rates(data)
