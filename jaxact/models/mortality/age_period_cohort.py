"""The age-period-cohort family: log μ(x, t) = a(x) + Σ f_i(x) k_i(t) + g(t - x)."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jaxtyping import Float

from jaxact.errors import InputError, listed
from jaxact.models.base import Step, build, completed, held, parameter
from jaxact.models.mortality.base import (
    DeathsDiagnosis,
    DeathsEstimation,
    Experience,
    MortalityLayout,
    Traits,
    central_ages,
)
from jaxact.models.mortality.cellwise import Quadratic, Values, cohort_totals, positions
from jaxact.models.mortality.deaths import POISSON
from jaxact.models.mortality.random_walk import continue_cohorts, joint_walk
from jaxact.models.mortality.surface import Surface
from jaxact.models.parts import CONVERGED, NOT_IDENTIFIED, ON_BOUNDARY, Coordinates
from jaxact.numerics.keys import takes_seed
from jaxact.numerics.linalg import regress
from jaxact.numerics.special import ratio
from jaxact.numerics.tracing import is_traced

INDEXES = ("kt", "kt2", "kt3")
AXES = {"ax": "age", "bx": "age", "gc": "cohort", "angle": "all", "bend": "all"}
AXES |= dict.fromkeys(INDEXES, "year")
_START_DAMPING = 1e-9


class CohortLayout(MortalityLayout):
    """Cohorts are the diagonals of the grid, so a model with a g needs single ages and years."""

    def accept(self, model: Any, data: Any) -> Experience:
        data = super().accept(model, data)
        if model._cohort_degree is not None and not is_traced(data.ages, data.years):
            for name in ("ages", "years"):
                if np.any(np.diff(np.asarray(getattr(data, name))) != 1):
                    raise InputError(
                        f"{model.__name__} follows cohorts, so it needs single {name} with none "
                        f"missing. Select such a range of {name}, or use Lee-Carter or CBD"
                    )
        return data

    def axis(self, name: str | None, data: Experience) -> tuple[str, Array]:
        cohorts = data.years[0] - data.ages[-1] + np.arange(len(data.ages) + len(data.years) - 1.0)
        axis = AXES.get(name or "kt", "year")
        return axis, {"age": data.ages, "year": data.years, "cohort": cohorts}[axis]


def _detrended_cohorts(model: "AgePeriodCohort", known: Array, degree: int) -> tuple[Array, Array]:
    """g less its polynomial trend and extrapolated both ways, and that trend as ages x years."""
    birth = jnp.linspace(-1.0, 1.0, len(model.gc))
    powers = [birth**power for power in range(degree + 1)]
    coefficients = regress(powers, model.gc, known)
    trend: Any = sum(c * power for c, power in zip(coefficients, powers, strict=True))

    forwards = continue_cohorts(model.gc - trend, known > 0, 0, None)
    filled = jnp.cumsum(known) > 0
    both_ways = continue_cohorts(forwards[::-1], filled[::-1], 0, None)[::-1]
    rows, columns = np.indices((len(model.ages), len(model.years)))
    return both_ways, trend[positions(len(model.ages), rows, columns)["cohort"]]


class CohortCoordinates(Coordinates):
    """The rates stay as they are if a trend moves from g to a and the k_i, or a level to a."""

    def changed(self, model: Any) -> tuple[str, ...]:
        return tuple(AXES) if model._age_term or model._cohort_degree is not None else ()

    def working(self, model: Any, data: Experience, boxed: bool) -> Any:
        return model._with_known_cohorts(data)

    def reported(self, model: "AgePeriodCohort") -> "AgePeriodCohort":
        """g's trend goes to a and the k_i, and then the mean of each k_i goes to a."""
        indexes, loadings, ax = model._indexes, model._loadings, model.ax
        fields = {}
        if model.known is not None and model._cohort_degree is not None:
            fields["gc"], trend = _detrended_cohorts(model, model.known, model._cohort_degree)
            if model._age_term:
                ax = ax + jnp.mean(trend, 1)
                trend = trend - jnp.mean(trend, 1, keepdims=True)
            shares = regress([f[None] for f in loadings], trend.T)
            indexes = {
                name: index + share
                for (name, index), share in zip(indexes.items(), shares, strict=True)
            }
        if model._age_term:
            level = sum(
                f * jnp.mean(index) for f, index in zip(loadings, indexes.values(), strict=True)
            )
            fields["ax"] = ax + level * (1.0 if model.bx is None else model.bx)
            indexes = {name: index - jnp.mean(index) for name, index in indexes.items()}
        return model.replace(**fields, **indexes)

    def held(self, model: "AgePeriodCohort", data: Experience) -> dict[str, Array]:
        """What has no data, and one more entry for each way to leave every rate unchanged."""
        masks = {"ax": ~model._live_ages(data)}
        if model._age_term:
            middle_year = jnp.arange(len(model.years)) == len(model.years) // 2
            masks |= dict.fromkeys(model._indexes, middle_year)
        if model._cohort_degree is not None:
            known = cohort_totals(model._used(data)) > 0
            # One known cohort for each of the polynomial's coefficients, evenly spaced.
            count = model._cohort_degree + 1
            anchors = jnp.sum(known) * jnp.arange(1, count + 1) // (count + 1) + 1
            masks["gc"] = ~known | jnp.any(jnp.cumsum(known)[:, None] == anchors[None, :], 1)
        return masks


class CohortDiagnosis(DeathsDiagnosis):
    """Too few cells identify nothing. Cells that must be left out put the fit on a boundary."""

    def of_data(self, model: "AgePeriodCohort", data: Experience) -> Array:
        deaths, _ = data._counts()
        used = model._used(data)
        fixed = held(model, data)
        free = sum(
            value.size - jnp.sum(fixed.get(name, False)) for name, value in model.parameters.items()
        )
        ages_with_deaths = jnp.sum(used & (deaths > 0), 0)
        identified = (jnp.sum(used) >= free) & jnp.all(ages_with_deaths >= len(model._indexes))
        if_identified = jnp.where(jnp.all(used == data.observed), CONVERGED, ON_BOUNDARY)
        return jnp.where(identified, if_identified, NOT_IDENTIFIED)

    def cause(self, model: "AgePeriodCohort", data: Experience) -> str | None:
        code = self.of_data(model, data)
        if code == NOT_IDENTIFIED:
            return (
                f"too few points: {type(model).__name__} needs as many cells as parameters, and "
                f"deaths at {len(model._indexes)} age(s) or more in every year. "
                "Choose more ages and years, or clip fewer cohorts"
            )
        if code == CONVERGED:
            return None
        thin = [("age", np.asarray(model.ages)[~np.asarray(model._live_ages(data))])]
        if model.known is not None:
            seen = np.asarray(cohort_totals(data.observed)) > 0
            left_out = seen & (np.asarray(model.known) == 0)
            thin.append(("cohort", np.asarray(model.cohorts)[left_out]))
        where = " and ".join(listed(noun, labels) for noun, labels in thin if len(labels))
        return (
            f"there are too few deaths in {where}, so those cells are left out. "
            "Clip cohorts or choose fewer ages"
        )


class CohortEstimation(DeathsEstimation):
    def complete(self, model: "AgePeriodCohort", data: Experience) -> "AgePeriodCohort":
        """An age that is left out gets the level of its deaths, or of half a death."""
        model = super().complete(model, data)
        if not model._age_term:
            return model
        deaths, exposure = data._counts()
        expected = jnp.sum(exposure * jnp.exp(model._log_rates() - model.ax[:, None]), 1)
        level = jnp.log(ratio(jnp.maximum(jnp.sum(deaths, 1), 0.5), expected, 1.0))
        return model.replace(ax=jnp.where(model._live_ages(data), model.ax, level))


class AgePeriodCohort(
    Surface,
    layout=CohortLayout(),
    coordinates=CohortCoordinates(),
    diagnosis=CohortDiagnosis(),
    estimation=CohortEstimation(),
):
    """One member names its age functions f_i, whether it has a(x), and how g is normalised.

    Each k_i sums to zero if there is an a(x). g is orthogonal to the polynomials in the year of
    birth that the other terms could absorb. It runs over `cohorts`; those that are not `known` are
    extrapolated.
    """

    known: Float[Array, " cohort"] | None
    ax: Any = parameter()
    bx: Any = parameter()
    kt: Float[Array, " year"] = parameter()
    kt2: Any = parameter()
    kt3: Any = parameter()
    gc: Any = parameter()

    _traits: ClassVar[Traits] = Traits(trend="projection", needs_every_year=True)
    _age_term: ClassVar[bool] = True
    _cohort_degree: ClassVar[int | None] = None  # of the polynomials removed from g; None for no g

    @staticmethod
    def _age_functions(x: Array) -> list[Array]:
        """The f_i, of the age less the mean age."""
        return [jnp.ones_like(x)]

    @property
    def cohorts(self) -> Array:
        """The years of birth, as year less age."""
        return self.years[0] - self.ages[-1] + jnp.arange(len(self.ages) + len(self.years) - 1.0)

    @classmethod
    def start(cls, data: Experience, *, deaths: str = POISSON) -> Self:
        return cls._first_guess(data, len(INDEXES))._with_deaths(data, deaths)

    @classmethod
    def priors(cls, data: Experience) -> dict[str, dist.Distribution]:
        """Wide normals."""
        return dict.fromkeys(AXES, dist.Normal(0.0, 30.0))

    @takes_seed
    def project(self, horizon: int, key: Array | None = None) -> Self:
        """The k_i go on as a joint random walk with drift, and g as an ARIMA(1,1,0) with drift."""
        period_key, cohort_key = (None, None) if key is None else tuple(jax.random.split(key))
        indexes = self._indexes
        past = jnp.stack(list(indexes.values()))
        ahead = past[:, -1:] + joint_walk(past, self.years, horizon, period_key)
        longer = dict(zip(indexes, jnp.hstack([past, ahead]), strict=True))
        model = self.replace(years=self._longer(horizon), **longer)
        if self.known is None:
            return model
        effects = continue_cohorts(self.gc, self.known > 0, horizon, cohort_key)
        return model.replace(gc=effects, known=jnp.pad(self.known, (0, horizon)))

    def solver_step(self, data: Experience, damping: Array) -> Step:
        if self.contagion is not None:
            raise NotImplementedError  # the step is Poisson's
        moves, decrement, regular = self._quadratic(data).step(held(self, data), damping)
        candidate = self._moved(moves)
        deaths, _ = data._counts()
        mean = self._expected(data)
        change = jnp.where(mean > 0, candidate._log_rates() - self._log_rates(), 0.0)
        gain = jnp.sum(deaths * change - mean * jnp.expm1(change))
        return Step(candidate, gain, decrement, jnp.where(regular, CONVERGED, NOT_IDENTIFIED))

    @property
    def _indexes(self) -> Values:
        return {name: getattr(self, name) for name in INDEXES if getattr(self, name) is not None}

    @property
    def _loadings(self) -> list[Array]:
        x = central_ages(self.ages, self.widths)
        return self._age_functions(x - jnp.mean(x))[: len(self._indexes)]

    def _predictor(self, cells: Values, row: Any, column: Any) -> Array:
        """log μ from each parameter's entry for the cells."""
        period: Any = sum(
            f[row] * cells[name] for f, name in zip(self._loadings, self._indexes, strict=True)
        )
        return cells.get("ax", 0.0) + cells.get("bx", 1.0) * period + cells.get("gc", 0.0)

    def _log_rate(self, row: Any, column: Any) -> Array:
        at = positions(len(self.ages), row, column)
        cells = {
            name: value.reshape(-1)[at[AXES[name]]] for name, value in self._rate_parameters.items()
        }
        return self._predictor(cells, row, column)

    def _log_rates(self) -> Array:
        return self._log_rate(*np.indices((len(self.ages), len(self.years)), sparse=True))

    def _rate(self, row: Array, column: Array) -> Array:
        return jnp.exp(self._log_rate(row, column))

    def _moved(self, moves: Values) -> Self:
        return self.replace(**{name: getattr(self, name) + move for name, move in moves.items()})

    def _live_ages(self, data: Experience) -> Array:
        """The ages with deaths in as many years as they have parameters."""
        deaths, _ = data._counts()
        needed = sum(term is not None for term in (self.ax, self.bx))
        return jnp.sum(deaths > 0, 1) >= needed

    def _with_known_cohorts(self, data: Experience) -> Self:
        if self.gc is None:
            return self
        return self.replace(known=cohort_totals(self._used(data)) > 0)

    def _labels(self) -> dict[str, Array]:
        return {} if self.known is None else {"cohorts": self.cohorts}

    def _estimated(self, name: str) -> Array | bool:
        return True if self.known is None or AXES.get(name) != "cohort" else self.known > 0

    def _used(self, data: Experience) -> Array:
        """The cells of the likelihood. An age or cohort with no deaths would seek a rate of 0."""
        used = data.observed & self._live_ages(data)[:, None]
        if self.gc is None:
            return used
        cohort = positions(len(self.ages), *np.indices(used.shape))["cohort"]
        deaths, _ = data._counts()
        has_deaths = cohort_totals(jnp.where(used, deaths, 0.0)) > 0
        return used & has_deaths[cohort]

    def _expected(self, data: Experience) -> Array:
        deaths, exposure = data._counts()
        used = self._used(data)
        return jnp.where(used, exposure * jnp.exp(jnp.where(used, self._log_rates(), 0.0)), deaths)

    def _quadratic(self, data: Experience, around_data: bool = False) -> Quadratic:
        """Of the negative log-likelihood; `around_data`, of weighted squared errors in log μ."""
        used = self._used(data)
        deaths, exposure = (jnp.where(used, values, 0.0) for values in data._counts())

        def loss(cells: Values) -> Array:
            log_rate = jnp.where(used, self._predictor(cells, *np.indices(used.shape)), 0.0)
            if around_data:
                seen = jnp.log(ratio(deaths + 0.5, exposure, 1.0))
                return (deaths + 0.5) * (log_rate - seen) ** 2
            return exposure * jnp.exp(log_rate) - deaths * log_rate

        return Quadratic.of(loss, self._rate_parameters, AXES, used.shape)

    @classmethod
    def _blank(cls, data: Experience, indexes: int) -> dict[str, Any]:
        ages, years = data.deaths.shape
        cohorts = None if cls._cohort_degree is None else jnp.zeros(ages + years - 1)
        count = min(indexes, len(cls._age_functions(data.ages)))
        fields = {name: jnp.zeros(years) if i < count else None for i, name in enumerate(INDEXES)}
        ax = jnp.zeros(ages) if cls._age_term else None
        fields |= {"ax": ax, "bx": None, "gc": cohorts, "known": cohorts}
        return fields | {"ages": data.ages, "years": data.years, "widths": data.widths}

    @classmethod
    def _first_guess(cls, data: Experience, indexes: int) -> Self:
        """Weighted least squares on the log rates, which one Newton step from zero solves."""
        blank = build(cls, cls._blank(data, indexes))
        quadratic = blank._quadratic(data, around_data=True)
        moves, _, _ = quadratic.step(held(blank, data), jnp.array(_START_DAMPING))
        return completed(blank._moved(moves)._with_known_cohorts(data), data)


class APC(AgePeriodCohort):
    """The age-period-cohort model: log μ = a(x) + k(t) + g(t - x).

    Source: Cairns et al. (2009).
    """

    _cohort_degree: ClassVar[int] = 1


class CBD(AgePeriodCohort):
    """Cairns, Blake and Dowd's model, with a log link: log μ = k(t) + (x - x̄) k2(t).

    Source: Cairns, Blake and Dowd (2006).
    """

    _traits: ClassVar[Traits] = Traits(trend="projection")
    _age_term: ClassVar[bool] = False

    @staticmethod
    def _age_functions(x: Array) -> list[Array]:
        return [jnp.ones_like(x), x]


class M7(AgePeriodCohort):
    """log μ = k(t) + (x - x̄) k2(t) + ((x - x̄)² - s²) k3(t) + g(t - x).

    s² is the variance of the ages.

    Source: Cairns et al. (2009).
    """

    _age_term: ClassVar[bool] = False
    _cohort_degree: ClassVar[int] = 2

    @staticmethod
    def _age_functions(x: Array) -> list[Array]:
        return [jnp.ones_like(x), x, x**2 - jnp.mean(x**2)]


class Plat(AgePeriodCohort):
    """log μ = a(x) + k(t) + (x̄ - x) k2(t) + max(x̄ - x, 0) k3(t) + g(t - x).

    The option `reduced=True` drops k3, as Plat advises for old ages alone.

    Source: Plat (2009).
    """

    _cohort_degree: ClassVar[int] = 2

    @staticmethod
    def _age_functions(x: Array) -> list[Array]:
        return [jnp.ones_like(x), -x, jnp.maximum(-x, 0.0)]

    @classmethod
    def start(cls, data: Experience, reduced: bool = False, *, deaths: str = POISSON) -> Self:
        return cls._first_guess(data, 2 if reduced else 3)._with_deaths(data, deaths)

    @property
    def _options(self) -> dict[str, Any]:
        return super()._options | ({"reduced": True} if self.kt3 is None else {})
