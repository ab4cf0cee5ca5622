"""What all mortality models share: deaths are Poisson with mean exposure times rate."""

from typing import Any, ClassVar, Literal, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float
from numpyro.distributions import constraints

from jaxact.errors import InputError, require_choice
from jaxact.models.base import Model, free_parameters, with_fields
from jaxact.models.mortality.deaths import (
    DISTRIBUTIONS,
    NEGATIVE_BINOMIAL,
    QUASI_POISSON,
    beyond_poisson,
    draw_deaths,
)
from jaxact.models.mortality.life_table import LifeTable
from jaxact.models.parts import LEAST_DISPERSION, Diagnosis, Estimation, Layout
from jaxact.numerics.keys import takes_seed
from jaxact.numerics.padding import pad
from jaxact.numerics.special import poisson_constant, poisson_kernel, poisson_residual, ratio
from jaxact.numerics.tracing import array_library, nan_unless, on_device, on_host
from jaxact.programs import program

_LEAST_CONTAGION = 0.1  # of a start value, over the mean deaths in a cell


class Experience(eqx.Module):
    """Deaths and central exposure by age and year. NaN marks a missing cell.

    `ages` are the lower ends of the age groups and `widths` their lengths, infinite for an open
    group. If there are `weights`, the deaths and the exposure have been multiplied by them. With
    `rates_only`, the exposure is nominal: it weighs the rates, and says nothing of their error.
    """

    deaths: Float[Array, "age year"]
    exposure: Float[Array, "age year"]
    ages: Float[Array, " age"]
    years: Float[Array, " year"]
    widths: Float[Array, " age"]
    weights: Float[Array, "age year"] | None = eqx.field(default=None, kw_only=True)
    rates_only: bool | None = eqx.field(default=None, kw_only=True, static=True)

    column_name: ClassVar[str] = "year"

    @property
    def _no_sampling_error(self) -> str:
        """Why the data has none, if so."""
        cause = "death rates alone have no sampling error; read them with their exposure"
        return cause if self.rates_only else ""

    @property
    def observed(self) -> Bool[Array, "age year"]:
        """The cells that enter the likelihood: known deaths and positive exposure."""
        return jnp.isfinite(self.deaths) & (self.exposure > 0)

    def _counts(self) -> tuple[Float[Array, "age year"], Float[Array, "age year"]]:
        """Deaths and exposure, both zero in the cells that are not observed."""
        observed = self.observed
        return jnp.where(observed, self.deaths, 0.0), jnp.where(observed, self.exposure, 0.0)

    @property
    def _weights(self) -> Float[Array, "age year"]:
        """The weights, with 1 where there is none."""
        if self.weights is None:
            return jnp.ones_like(self.deaths)
        return jnp.where(self.observed, self.weights, 1.0)


def is_real(labels: Array) -> Array:
    """The ages or years that are not padding."""
    return jnp.diff(labels, prepend=-jnp.inf) > 0


def central_ages(ages: Float[Array, " age"], widths: Float[Array, " age"]) -> Float[Array, " age"]:
    """The mean of each group's integer ages. A single age or an open group keeps its given age."""
    ages, widths = on_host((ages, widths))
    library = array_library(ages, widths)
    return on_device(ages + library.where(library.isinf(widths), 0.0, (widths - 1) / 2))


class MortalityLayout(Layout):
    """A grid of ages x years, with gaps."""

    def accept(self, model: type, data: Any) -> Experience:
        if not isinstance(data, Experience):
            raise InputError(
                f"{model.__name__} is fitted to MortalityData, not to {type(data).__name__}; "
                "build it with read_mortality(...) or MortalityData(...)"
            )
        return data

    def observed(self, model: Any, data: Experience) -> Array:
        return data.observed


class PaddedMortalityLayout(MortalityLayout):
    """For a model whose estimate does not change when ages and years with no data are added."""

    pads_every_axis: ClassVar[bool] = True

    def pad(self, data: Experience, shapes: Any) -> Experience:
        """The new ages and years repeat the last, which marks them as padding."""
        longer = jax.tree.map(pad, data, shapes)
        return with_fields(longer, deaths=pad(data.deaths, shapes.deaths, np.nan))


def _pearson(data: Experience, means: Array) -> Array:
    deaths, _ = data._counts()
    return ratio((deaths - means) ** 2, jnp.maximum(means, 0.0))


class DeathsEstimation(Estimation):
    """The likelihood of the deaths, without its factorials. See `deaths.py`."""

    likelihood_only: ClassVar[tuple[tuple[str, Any], ...]] = (("deaths", NEGATIVE_BINOMIAL),)

    def objective(self, model: Any, data: Experience) -> Array:
        kernel = model._log_kernel(data)
        return kernel if model.dispersion is None else kernel / model.dispersion

    def complete(self, model: Any, data: Experience) -> Any:
        """A quasi-Poisson φ is Pearson's χ² over its degrees of freedom."""
        if model.dispersion is None:
            return model
        freedom = jnp.sum(data.observed) - model._parameter_count(data)
        chi_square = jnp.sum(_pearson(data, model._expected(data)))
        dispersion = jnp.maximum(chi_square / freedom, LEAST_DISPERSION)
        return model.replace(dispersion=jnp.where(freedom > 0, dispersion, 1.0))

    def dispersions(self, model: Any, data: Experience) -> dict[str, Any]:
        if model.dispersion is None:
            return {}
        parameters = model._parameter_count(data)
        return {"dispersion": (True, jnp.sum(data.observed) - parameters, parameters)}

    def moments(self, model: Any, data: Experience) -> tuple[Array, Array] | None:
        if model.dispersion is None:
            return None
        return model._expected(data), self.variance(model, data)

    def variance(self, model: Any, data: Experience) -> Array:
        means = jnp.maximum(model._expected(data), 0.0)
        return means if model.dispersion is None else model.dispersion * means


class DeathsDiagnosis(Diagnosis):
    """Plain Poisson deaths are tested for overdispersion."""

    overdispersion_remedy: ClassVar[str] = (
        "Allow for that with deaths='quasi-poisson' or 'negative-binomial' (--deaths on the "
        "command line), or use a richer model"
    )

    def poisson_means(self, model: Any, data: Experience) -> Array | None:
        is_plain = model.dispersion is None and model.contagion is None
        return model._expected(data) if is_plain and model._traits.likelihood == "Poisson" else None


class Traits(NamedTuple):
    """How the workflows and reports treat a mortality model.

    Attributes:
        by_year: it is a curve over age, fitted to each year apart.
        trend: how it reaches the future: by its own "projection", by "smoothing" its yearly fits,
            or not at all.
        engine: what measures the uncertainty of a fit that is forecast, unless the user chooses.
        likelihood: the likelihood's name in reports.
        open_group_at_first_age: it takes an open age group as its first age.
        can_be_negative: its intensity is Gaussian.
        bilinear: it has Lee-Carter's a, b and k, which the DUS method smooths.
        pads_paths: its padding comes before its ages and years, so a padded model can be projected
            and has the same life tables.
        references: how it learns from other populations: as one of a "group" of fits, by a
            "common trend" in its data, or not at all.
        fades_shocks: it tells a shock from its trend by itself.
        needs_every_year: its data may have no gap between the first year and the last.
        narrow: why its intervals are too narrow and what to use, if so.
    """

    by_year: bool = False
    trend: Literal["projection", "smoothing", None] = None
    engine: str = "bootstrap"
    likelihood: str = "Poisson"
    open_group_at_first_age: bool = False
    can_be_negative: bool = False
    bilinear: bool = False
    pads_paths: bool = False
    references: Literal["group", "common trend", None] = None
    fades_shocks: bool = False
    needs_every_year: bool = False
    narrow: str = ""


class MortalityModel(
    Model, layout=MortalityLayout(), diagnosis=DeathsDiagnosis(), estimation=DeathsEstimation()
):
    """A model of the death rate in each cell of an `Experience`.

    Attributes:
        dispersion: φ, for quasi-Poisson deaths; otherwise None.
        contagion: κ, a parameter of negative binomial deaths; otherwise None.
    """

    dispersion: Any = eqx.field(default=None, kw_only=True)
    contagion: Any = eqx.field(
        default=None, kw_only=True, metadata={"constraint": constraints.nonnegative}
    )

    _traits: ClassVar[Traits] = Traits()
    _python_only: ClassVar[tuple[str, ...]] = ("dispersion", "contagion")

    def rates(self, data: Experience) -> Float[Array, "age year"]:
        """The model's death rate in each cell of the data."""
        raise NotImplementedError

    @staticmethod
    def response(data: Experience) -> Array:
        return data.deaths

    @program
    def log_likelihood(self, data: Experience) -> Float[Array, "age year"]:
        """D log(Eμ) - Eμ - lgamma(D + 1), and zero in the cells that are not observed.

        Negative binomial deaths have their own. Quasi-Poisson ones have none, and give Poisson's.
        """
        deaths, _ = data._counts()
        return nan_unless(self._describes(data), self._log_kernel(data) + poisson_constant(deaths))

    @program
    def residuals(self, data: Experience) -> Float[Array, "age year"]:
        """Poisson deviance residuals. Cells with no deaths count too."""
        deaths, _ = data._counts()
        return nan_unless(self._describes(data), poisson_residual(deaths, self._expected(data)))

    @takes_seed
    @program
    def simulate(self, key: Array, data: Experience) -> Experience:
        def by_cell(value: Array | None) -> Array | None:
            return None if value is None else jnp.broadcast_to(value, data.deaths.shape)

        is_described = self._describes(data)
        means = jnp.maximum(self._expected(data), 0.0)
        drawn = draw_deaths(key, means, by_cell(self.dispersion), self._contagion_by_cell(data))
        deaths = jnp.where(data.observed, nan_unless(is_described, drawn), data.deaths)
        return eqx.tree_at(self.response, data, deaths)

    def _describes(self, data: Experience) -> Array | bool:
        """Whether `_expected` holds for data of these ages and years."""
        return True

    def _contagion_by_cell(self, data: Experience) -> Array | None:
        """A cell of weight w counts as w cells, whose sum has a contagion of κ/w."""
        if self.contagion is None:
            return None
        return jnp.broadcast_to(self.contagion, data.deaths.shape) / data._weights

    def _log_kernel(self, data: Experience) -> Array:
        deaths, _ = data._counts()
        means, contagion = self._expected(data), self._contagion_by_cell(data)
        kernel = poisson_kernel(deaths, means)
        return kernel if contagion is None else kernel + beyond_poisson(deaths, means, contagion)

    def _with_deaths(self, data: Experience, deaths: str) -> Self:
        """A start value with the distribution of deaths that the option `deaths` names."""
        require_choice("distribution of deaths", deaths, DISTRIBUTIONS)
        if deaths == QUASI_POISSON:
            return self.replace(dispersion=1.0)
        if deaths != NEGATIVE_BINOMIAL:
            return self
        # Pearson's terms have the mean 1 + κM/w.
        means = jnp.maximum(self._expected(data), 0.0)
        excess = jnp.sum(jnp.where(means > 1, _pearson(data, means) - 1, 0.0))
        least = _LEAST_CONTAGION * jnp.sum(data.observed)
        return self.replace(
            contagion=jnp.maximum(excess, least) / (jnp.sum(means / data._weights) + 1)
        )

    @property
    def _rate_parameters(self) -> dict[str, Array]:
        """The parameters that the death rates depend on."""
        return {name: value for name, value in self.parameters.items() if name != "contagion"}

    def _variance_inflation(self, data: Experience) -> Array | float:
        """About how many times Poisson's the variance of an estimate is."""
        if self.dispersion is None and self.contagion is None:
            return 1.0
        freedom = jnp.maximum(jnp.sum(data.observed) - self._parameter_count(data), 1)
        return jnp.sum(_pearson(data, self._expected(data))) / freedom

    def _parameter_count(self, data: Experience) -> Array:
        return free_parameters(self, data)

    def _expected(self, data: Experience) -> Float[Array, "age year"]:
        _, exposure = data._counts()
        return exposure * jnp.where(data.observed, self.rates(data), 0.0)

    def _table_rates(self, data: Experience) -> Array:
        """The rates of its period life tables, with age as the first axis."""
        return self.rates(data)

    def _exact_age_table(self, first_age: float, year: Any, cohort: Any) -> LifeTable:
        """The table by exact age that values contracts."""
        raise NotImplementedError

    @property
    def _options(self) -> dict[str, Any]:
        """The options of `start` that give a model like this one."""
        if self.contagion is not None:
            return {"deaths": NEGATIVE_BINOMIAL}
        return {} if self.dispersion is None else {"deaths": QUASI_POISSON}

    @property
    def _constants(self) -> dict[str, Array]:
        """Parameters of the wider model that this one fixes, for reports."""
        return {}

    def _labels(self) -> dict[str, Array]:
        """The labels of its parameters' axes, other than the data's ages and years."""
        return {}

    def _estimated(self, name: str) -> Array | bool:
        """The entries of a parameter that come from the data, and are not extrapolated."""
        return True

    def _validity(self, data: Experience) -> dict[str, Array]:
        """Figures that say where the model stops making sense, for reports."""
        return {}


def traits_of(model: Any) -> Traits:
    """Those of a model or its class. Anything that is no mortality model has the defaults."""
    return getattr(model, "_traits", Traits())
