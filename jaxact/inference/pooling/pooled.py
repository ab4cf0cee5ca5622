"""The result of `pool`."""

import itertools
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, Generic, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxact.display import Plottable, as_html
from jaxact.errors import InputError
from jaxact.inference import chunks
from jaxact.inference.diagnostics import doubt
from jaxact.inference.draws import Fitting, with_hidden_states
from jaxact.inference.estimate import empirical_estimate
from jaxact.inference.laplace import normal_draws
from jaxact.inference.pooling.hierarchy import PooledDraw
from jaxact.inference.pooling.scales import scales_of
from jaxact.inference.pooling.segments import Frame
from jaxact.inference.posterior import Posterior
from jaxact.inference.solve import Method
from jaxact.inference.status import Status
from jaxact.inference.summary import parameter_axes
from jaxact.models.base import M, completed, parts_of, with_fields
from jaxact.models.parts import NOT_IDENTIFIED
from jaxact.numerics.keys import fold_in, takes_seed
from jaxact.programs import Effort, program

if TYPE_CHECKING:
    import pandas as pd


class PooledPart(NamedTuple):
    """The posterior for one year that is fitted apart, or for all the data. It can be saved.

    Attributes:
        draws: without their credibility.
        mode: the approximate one, with the mean credibility of the draws.
        alone: each segment's own estimates; NaN where its fit failed.
        templates: each segment's model, for what is not pooled.
        names, varying, start, data, supports: those of the `Frame`.
    """

    draws: PooledDraw
    mode: PooledDraw
    statistics: dict[str, Any]
    alone: dict[str, Any]
    templates: list[Any]
    names: tuple[str, ...]
    varying: tuple[str, ...]
    start: Any
    data: Any
    supports: dict[str, Any]

    @classmethod
    def of(
        cls,
        draws: PooledDraw,
        mode: PooledDraw,
        statistics: dict[str, Any],
        fits: list[Any],
        templates: list[Any],
        order: list[int],
        frame: Frame,
    ) -> "PooledPart":
        """From segments in the `order` of their groups, to the user's order."""
        back = np.argsort(order)
        is_ok = np.concatenate([own["status_code"] for own in fits]) < NOT_IDENTIFIED
        alone = {}
        for name in draws.values:
            estimates = np.concatenate([getattr(own["model"], name) for own in fits])
            alone[name] = np.where(is_ok, estimates.T, np.nan).T[back]
        mode = mode._replace(
            values={name: values[back] for name, values in mode.values.items()},
            credibility={name: each.mean(0)[back] for name, each in draws.credibility.items()},
        )
        values = {name: each[:, back] for name, each in draws.values.items()}
        models = [
            jax.tree.map(lambda leaf, row=row: leaf[row], stacked)
            for stacked in templates
            for row in range(chunks.length_of(stacked))
        ]
        return cls(
            draws._replace(values=values, credibility={}),
            mode,
            statistics,
            alone,
            [models[row] for row in back],
            *(frame.names, frame.varying, frame.start, frame.data, dict(frame.supports)),
        )


def _copies(model: Any, count: int, values: dict[str, Any]) -> Any:
    """So many of a model, with other values in some fields."""
    copies = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *np.shape(leaf))), model)
    return with_fields(copies, **values)


@program
def _completed(model: Any, data: Any) -> Any:
    return completed(model, data)


@program(effort=Effort.LEAST)
def _new_values(frame: Frame, centres: Array, factors: Array, key: Array) -> dict[str, Array]:
    normals = jax.random.normal(key, (len(centres), factors.shape[2], 1))
    return jax.vmap(frame.values)(centres + (factors @ normals)[..., 0])


class Pooled(Mapping[Any, Posterior[M]], Plottable, Generic[M]):
    """Each segment's `Posterior` by its name. Draw i of every segment is one joint draw.

    Attributes:
        status: `converged` or `not_converged`, for all segments alike.
        method: "nuts", "laplace" or "svi".
        diagnostics: for NUTS, those of a posterior, of the population's centre and spread; and the
            worst `segment_r_hat` and `segment_ess_bulk`. For an approximation, its `misfit`.
        chains: their number.
    """

    def __init__(
        self,
        setup: Method,
        members: dict[Any, Any],
        parts: list[PooledPart],
        is_split: bool,
        method: str,
        chains: int,
        status: Status,
        diagnostics: dict[str, float],
        seed: Any,
        priors: str = "",
    ) -> None:
        self._method, self._members, self._parts, self._is_split = setup, members, parts, is_split
        self.method, self._priors = method, priors
        self.chains, self.status, self.diagnostics, self._seed = chains, status, diagnostics, seed
        self._rows = {name: row for row, name in enumerate(members)}

    def __len__(self) -> int:
        return len(self._members)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._members)

    def __contains__(self, name: object) -> bool:
        return name in self._members

    def __repr__(self) -> str:
        return f"Pooled({self._method.model.__name__}, {len(self)} segments, {self.status})"

    def __getitem__(self, name: Any) -> Posterior[M]:
        row, data = self._rows[name], self._members[name]
        modes, models = [], []
        for part in self._parts:
            template = parts_of(self._method.model).layout.trim(part.templates[row], data, False)
            mode = with_fields(template, **chunks.take(part.mode.values, row))
            values = {name: each[:, row] for name, each in part.draws.values.items()}
            modes.append(mode)
            models.append(_copies(mode, len(part.draws.centre), values))
        mode, draws = self._joined(modes, 0), self._joined(models, 1)

        estimation = self._method.estimation
        key = fold_in(jax.random.wrap_key_data(self._seed), row)
        if estimation.closed_form:  # their errors are the segment's own, and apart from the pool's
            count = chunks.length_of(draws)
            own = normal_draws(self._method, count, data, mode, np.True_, key)
            for name in estimation.closed_form:
                drawn = np.asarray(getattr(own, name))
                known = np.where(np.isnan(drawn), getattr(draws, name), drawn)
                draws = with_fields(draws, **{name: known})
        if estimation.hidden:
            mode = _completed(mode, data)
            draws = with_hidden_states(draws, mode, data, key)
        return self._posterior(draws, mode, data)

    @takes_seed
    def new(self, key: Array) -> Posterior[M]:
        """Draws for a segment of the same population that has no data.

        What is not pooled, and the `data` from which a table takes its ages, are those of the
        largest segment. Parameters in closed form, such as numbers of claims, are NaN.

        A law of several years is pooled in each year apart, so the segment's deviation from the
        centre is drawn anew in each year. Figures of one year hold; one across years does not
        allow for a segment that stays high or low.
        """
        estimation = self._method.estimation
        if estimation.hidden:
            name = self._method.model.__name__
            raise InputError(f"{name} filters its rates from the data, so a new segment has none")
        largest = int(np.argmax(list(map(chunks.size_of, self._members.values()))))
        modes, models = [], []
        for number, part in enumerate(self._parts):
            frame = self._frame(part)
            values = _new_values(frame, part.draws.centre, part.draws.factor, fold_in(key, number))
            template = part.templates[largest]
            unknown = {name: np.nan * getattr(template, name) for name in estimation.closed_form}
            modes.append(with_fields(template, **part.mode.centre_values, **unknown))
            models.append(_copies(modes[-1], len(part.draws.centre), values))
        data = list(self._members.values())[largest]
        return self._posterior(self._joined(models, 1), self._joined(modes, 0), data, is_new=True)

    def summary(self, level: float = 0.9) -> "pd.DataFrame":
        """By segment and parameter: the estimate `alone`, the `pooled` median with its standard
        error and interval, the `credibility`, and the `monte_carlo_error` of the interval's ends.

        The credibility is the share of the population's variance which the segment's own data
        removes: 0 with no data or for a common parameter, and near 1 with plenty.
        """
        import pandas as pd

        draws = self._gathered(lambda part: part.draws.values, 2)
        found = empirical_estimate(draws, None, level)
        fixed = {name: np.zeros(values.shape[1:]) for name, values in draws.items()}
        columns = {
            "alone": self._gathered(lambda part: part.alone, 1),
            "pooled": found.estimate,
            **{name: getattr(found, name) for name in ("standard_error", "lower", "upper")},
            "credibility": fixed | self._gathered(lambda part: part.mode.credibility, 1),
            "monte_carlo_error": found.monte_carlo_error,
        }
        names, labels = self._labels()
        segments = pd.Index(list(self), tupleize_cols=False)
        index = pd.MultiIndex.from_product([segments, labels], names=["segment", "parameter"])

        def flat(values: dict[str, Any]) -> np.ndarray:
            return np.hstack([np.reshape(values[name], (len(self), -1)) for name in names]).ravel()

        return pd.DataFrame({name: flat(values) for name, values in columns.items()}, index)

    def population(self, level: float = 0.9) -> "pd.DataFrame":
        """By parameter: the population's `centre`, and its `spread`, each with an interval; and
        then the Monte Carlo error of each interval's ends.

        The spread is a standard deviation on the unconstrained scale: for a positive parameter, of
        its logarithm. `spread_scales` names each one's.
        """
        import pandas as pd

        centres = self._gathered(lambda part: part.draws.centre_values, 1)
        spreads = {name: np.zeros(values.shape) for name, values in centres.items()}
        spreads |= self._gathered(lambda part: part.draws.spreads, 1)
        names, labels = self._labels()
        figures, errors = {}, {}
        for title, draws in (("centre", centres), ("spread", spreads)):
            found = empirical_estimate(draws, None, level)
            figures[title] = found.estimate
            figures |= {f"{title}_lower": found.lower, f"{title}_upper": found.upper}
            errors[f"{title}_monte_carlo_error"] = found.monte_carlo_error
        columns = {
            column: np.hstack([np.ravel(values[name]) for name in names])
            for column, values in (figures | errors).items()
        }
        return pd.DataFrame(columns, pd.Index(labels, name="parameter"))

    def spread_scales(self) -> dict[str, str]:
        """For each parameter that varies, the quantity whose standard deviation its spread is."""
        by_part = [scales_of(self._frame(part)) for part in self._parts]
        return {
            name: " or ".join(dict.fromkeys(scales[name] for scales in by_part))
            for name in by_part[0]
        }

    def to_frame(self) -> "pd.DataFrame":
        """`summary`, with its labels as columns."""
        return self.summary().reset_index()

    _repr_html_ = as_html

    @property
    def _statistics(self) -> dict[str, Any]:
        return self._joined([part.statistics for part in self._parts], 1)

    @property
    def _doubt(self) -> str:
        """The warning of poor diagnostics, if they are."""
        subject = f"pooled {self._method.model.__name__}"
        return doubt(subject, self.diagnostics, self._statistics, self.chains)

    def _frame(self, part: PooledPart) -> Frame:
        return Frame(
            self._method, part.names, part.varying, part.start, part.data, {}, part.supports
        )

    def _joined(self, by_part: list[Any], axis: int) -> Any:
        """With an axis of parts, if the data is split."""
        if not self._is_split:
            return by_part[0]
        return jax.tree.map(lambda *leaves: np.stack(leaves, axis), *by_part)

    def _gathered(self, field: Any, axis: int) -> dict[str, Any]:
        return self._joined(list(map(field, self._parts)), axis)

    def _labels(self) -> tuple[list[str], list[str]]:
        """The pooled and the fixed parameters in the model's order, and their entries' labels."""
        model = self._joined([part.templates[0] for part in self._parts], 0)
        data = next(iter(self._members.values()))
        names = [name for name in model.parameters if name in self._parts[0].alone]
        labels = []
        for name in names:
            for entry in itertools.product(*parameter_axes(model, data, name).values()):
                labels.append(f"{name}[{', '.join(map(str, entry))}]" if entry else name)
        return names, labels

    def _posterior(self, draws: Any, mode: Any, data: Any, is_new: bool = False) -> Posterior[M]:
        diagnostics = tuple(self.diagnostics.items())
        common = (jax.device_put(draws), jax.device_put(mode), data, self.method)
        own = (self._statistics, self.chains, self.status, diagnostics)
        priors = self._priors and f"for the population's centre, {self._priors}"
        fitting = Fitting(self._method, priors=priors, is_new_segment=is_new)
        return Posterior(*common, *own, _fitting=fitting)
