"""Back-tests of reserving methods on squares whose outcome is known."""

import dataclasses
import warnings
from collections.abc import Mapping
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from jaxact.data.reserving.triangle import Triangle
from jaxact.display import Plottable, as_html
from jaxact.errors import (
    DataWarning,
    FitError,
    FitWarning,
    InputError,
    require_choice,
    require_count,
    warn,
    warn_of_no_effect,
)
from jaxact.inference.status import Status
from jaxact.numerics.keys import takes_seed
from jaxact.registry import RESERVING_METHODS
from jaxact.workflows.reserving.method import BY_FORMULA, Job
from jaxact.workflows.reserving.result import Reserve
from jaxact.workflows.reserving.segment_options import NO_RESERVE

if TYPE_CHECKING:
    import pandas as pd

_INTERVAL = 0.9
_LEAST_OUTCOME = 0.01  # of the payments so far, where a score is divided by the outcome


def _unknown() -> np.ndarray:
    return np.array(np.nan)


@dataclasses.dataclass(frozen=True)
class ReserveBacktest(Plottable):
    """Arrays have an entry for each square, with NaN where the method failed.

    Attributes:
        outcomes: what was paid after the diagonal, up to the last development.
        percentiles: where each outcome fell in its predicted distribution, from 0 to 1.
        scores: the continuous ranked probability score of that distribution, in money.
        relative_scores: the same over the outcome, or over 1% of what is paid if that is more.
        peers: how many other squares each one learnt from.
        reserve_coverage: the share of the outcomes inside the 90% intervals of `Reserve.quantile`,
            where the `percentiles` are of another distribution, as for the chain ladder; else None.
    """

    model: str
    names: list[str]
    statuses: list[Status]
    reserves: np.ndarray
    standard_errors: np.ndarray
    outcomes: np.ndarray
    percentiles: np.ndarray
    scores: np.ndarray = dataclasses.field(default_factory=_unknown)
    relative_scores: np.ndarray = dataclasses.field(default_factory=_unknown)
    peers: np.ndarray = dataclasses.field(default_factory=_unknown)
    reserve_coverage: float | None = None

    @property
    def crps(self) -> float:
        """The mean of the `relative_scores`. Less is better. A few small outcomes can decide it."""
        return float(np.nanmean(self.relative_scores))

    @property
    def typical_crps(self) -> float:
        """Their geometric mean, in which every square counts alike."""
        return float(np.exp(np.mean(np.log(self.relative_scores[self.relative_scores > 0]))))

    @property
    def coverage(self) -> float:
        """The share of the outcomes inside their central 90% intervals."""
        return float(np.mean(np.abs(self._known - 0.5) <= _INTERVAL / 2))

    @property
    def ks(self) -> float:
        """The Kolmogorov-Smirnov distance of the percentiles from the uniform distribution."""
        count = len(self._known)
        # The empirical distribution less the uniform, just after each of its jumps of 1/count.
        above = np.arange(1, count + 1) / count - self._known
        return float(max(above.max(), 1 / count - above.min()))

    _repr_html_ = as_html

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        columns = {
            "segment": self.names,
            "status": self.statuses,
            "reserve": self.reserves,
            "standard_error": self.standard_errors,
            "outcome": self.outcomes,
            "percentile": self.percentiles,
            "crps": self.scores,
            "relative_crps": self.relative_scores,
        }
        return pd.DataFrame(columns)

    def __repr__(self) -> str:
        own = self.reserve_coverage
        beside = "" if own is None else f" as Meyers scores it and {own:.1%} by Reserve.quantile"
        return (
            f"ReserveBacktest({self.model}, {len(self.names)} squares, "
            f"coverage {self.coverage:.1%}{beside}, KS {self.ks:.3f})"
        )

    @property
    def _known(self) -> np.ndarray:
        return np.sort(self.percentiles[~np.isnan(self.percentiles)])


def _upper(square: Triangle) -> tuple[Triangle, float]:
    """What was known when the last origin had one development, and what was paid after that."""
    values = np.asarray(square.cumulative)
    origins, columns = values.shape
    if np.isnan(values[:, -1]).any() or origins < columns:
        raise InputError(
            "a back-test needs the last development of every origin, and no fewer origins than "
            "developments"
        )
    known = np.add.outer(np.arange(origins), np.arange(columns)) < origins
    upper = Triangle(
        cumulative=np.where(known, values, np.nan),
        origins=square.origins,
        developments=square.developments,
        periods_per_year=square.periods_per_year,
    )
    return upper, float(values[:, -1].sum() - np.sum(np.asarray(upper.latest)))


def _place(result: Reserve, outcome: float) -> tuple[float, float]:
    """The outcome's percentile, with ties counted as a half, and the ranked probability score.

    That score is E|X - outcome| - E|X - X'|/2 for two draws X and X' (Gneiting and Raftery 2007).
    """
    if result.draws is None:
        return _place_in_lognormal(result, outcome)
    totals = np.sort(np.sum(np.asarray(result.draws), 1))
    if not np.isfinite(totals).all():
        return np.nan, np.nan
    count = len(totals)
    half_distance = totals @ (2 * np.arange(count) - count + 1) / (count * max(count - 1, 1))
    percentile = np.mean(totals < outcome) + np.mean(totals == outcome) / 2
    return float(percentile), float(np.mean(np.abs(totals - outcome)) - half_distance)


@np.errstate(all="ignore")
def _place_in_lognormal(result: Reserve, outcome: float) -> tuple[float, float]:
    """The ultimate is lognormal with Mack's mean m and error e, so that s² = log(1 + e²/m²).

    For the true ultimate u and z = log(u/m)/s + s/2, the percentile is Φ(z) and the score is
    u (2Φ(z) - 1) - 2m (Φ(z - s) + Φ(s/√2) - 1).
    """
    from scipy.special import ndtr

    paid = np.sum(np.asarray(result.triangle.latest))
    mean, ultimate = paid + float(result.reserve), paid + outcome
    log_sd = np.sqrt(np.log1p((float(result.standard_error) / mean) ** 2))
    z = np.log(max(ultimate, 0) / mean) / log_sd + log_sd / 2
    below = ndtr(z - log_sd) + ndtr(log_sd / np.sqrt(2)) - 1
    return float(ndtr(z)), float(ultimate * (2 * ndtr(z) - 1) - 2 * mean * below)


def _reserve_coverage(
    results: list[Reserve | None], outcomes: np.ndarray, failed: np.ndarray
) -> float | None:
    inside = []
    for result, outcome in zip(compress(results, ~failed), outcomes[~failed], strict=True):
        if result is not None and result.draws is None:
            low, high = result.quantile([(1 - _INTERVAL) / 2, (1 + _INTERVAL) / 2])
            inside.append(low <= outcome <= high)
    return float(np.mean(inside)) if inside else None


def _cause(name: str, messages: list[str]) -> str:
    """Why a square got no reserve, if a warning said so."""
    for message in messages:
        if message.startswith(f"segment {name}: ") and message.endswith(NO_RESERVE):
            return message.removeprefix(f"segment {name}").removesuffix(NO_RESERVE)
    return ""


def _scored(
    model: str,
    names: list[str],
    results: list[Reserve | None],
    outcomes: np.ndarray,
    messages: list[str],
) -> ReserveBacktest:
    """Place each outcome in its prediction, and warn of the squares that gave trouble."""
    reserves, errors, percentiles, scores, sizes = np.full((5, len(names)), np.nan)
    peers = np.zeros(len(names), int)
    statuses = [Status.NOT_IDENTIFIED] * len(names)
    for row, (result, outcome) in enumerate(zip(results, outcomes, strict=True)):
        if result is None:
            continue
        reserves[row] = result.reserve
        errors[row] = result.standard_error
        percentiles[row], scores[row] = _place(result, outcome)
        paid = abs(np.sum(np.asarray(result.triangle.latest)))
        sizes[row] = max(abs(outcome), _LEAST_OUTCOME * paid) or np.nan
        peers[row] = result.details.get("peers", 0)
        if not np.isnan(percentiles[row]):
            statuses[row] = result.status
    failed = np.isnan(percentiles)
    first = names[np.argmax(failed)]
    if failed.all():
        raise FitError(f"the {model} method failed on every square{_cause(first, messages)}")
    if failed.any():
        warn(
            f"{failed.sum()} square(s) could not be reserved and are left out, "
            f"{first} first{_cause(first, messages)}",
            FitWarning,
        )
    poorly_mixed = statuses.count(Status.NOT_CONVERGED)
    if poorly_mixed:
        warn(
            f"the chains of {poorly_mixed} square(s) mixed poorly. They are counted; more draws "
            "would settle them",
            FitWarning,
        )
    figures = (reserves, errors, outcomes, percentiles, scores, scores / sizes, peers)
    own = _reserve_coverage(results, outcomes, failed)
    return ReserveBacktest(model, names, statuses, *figures, reserve_coverage=own)


@takes_seed
def reserve_backtest(
    squares: Mapping[str, Triangle],
    *,
    key: Array,
    model: str = "bayes",
    premium: Any = None,
    draws: int | None = None,
    progress: bool | None = None,
    pool: bool = True,
) -> ReserveBacktest:
    """Reserve the upper triangle of each square, and place its outcome in the prediction.

    If a method's distributions are right, the outcomes' percentiles are uniform. `model` is
    "bayes", "csr" (Meyers' own), "chain-ladder" (Mack) or "odp" (the bootstrap). A square that
    fails spoils no other. Unless `pool` is false, "bayes" learns from the other upper triangles.

    The chain ladder is scored as Meyers scores it, by a lognormal of the ultimate. That is not the
    lognormal of the reserve that `Reserve.quantile` gives, whose coverage is `reserve_coverage`.

    Source: Meyers (2019).
    """
    testable = sorted(name for name, method in RESERVING_METHODS.items() if method.can_backtest)
    require_choice("model", model, testable)
    method = RESERVING_METHODS[model]
    if premium is not None and not method.takes("premium"):
        warn_of_no_effect("the premium", f"because the {model} method takes none")
    if draws is not None:
        require_count("draws", draws)
        if method.default_engine in BY_FORMULA:
            warn_of_no_effect("draws", f"because the {model} method is by formula")
    given = {"premium": premium, "alone": not pool}
    options = {name: value for name, value in given.items() if method.takes(name)}
    # A bar for each square would only flicker.
    progress = progress and method.backtest_draws is None
    job = Job(method.default_engine, draws or method.backtest_draws, key, options, progress)
    if not isinstance(squares, Mapping) or not squares:
        raise InputError("a back-test takes a dict of full squares by name, as read_squares gives")
    triangles, outcomes = {}, {}
    faults = []
    for name, square in squares.items():
        try:
            triangles[name], outcomes[name] = _upper(square)
        except InputError as error:
            faults.append(f"square {name}: {error}")
    if not triangles:
        raise InputError(faults[0])
    if faults:
        warn(f"{len(faults)} square(s) are left out; the first is {faults[0]}", DataWarning)
    # The statuses stand in for hundreds of warnings.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        warnings.simplefilter("ignore", DataWarning)
        results = [segment.reserve for segment in method.run(triangles, job).values()]
    for other in caught:
        if other.category is not FitWarning:
            warn(str(other.message), other.category)
    messages = [str(warning.message) for warning in caught]
    return _scored(model, list(triangles), results, np.array(list(outcomes.values())), messages)
