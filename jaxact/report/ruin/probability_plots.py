"""The plots of a report on ruin."""

import warnings
from functools import partial

import jax
import numpy as np

from jaxact.errors import FitWarning, InputError
from jaxact.report.document import Drawings, Plot
from jaxact.report.plots import BLUE, INK, ORANGE, RED, amounts, continuous, panels, positive
from jaxact.studies.ruin import RuinStudy
from jaxact.workflows.ruin.probability import ruin

_CURVE_POINTS = 30
_CURVE_NODES = 2**13
_LEAST_WITH_HORIZON = 1e-9  # the smallest probability that is drawn for a finite horizon
_PATHS = 20
_MOST_CLAIMS = 100_000
_CLAIMS_WITHOUT_HORIZON = (100, 5000)  # the fewest and the most that a path is expected to have


def _curve(study: RuinStudy) -> Plot:
    process, capitals = study.process, np.array(study.file.capital)
    reach = max(1.1 * capitals.max(), 5 * float(process.severity._scale))
    x = reach * np.linspace(0, 1, _CURVE_POINTS) ** 2
    least = 0.0 if study.file.horizon is None else _LEAST_WITH_HORIZON
    figure, (axis,) = panels(height=4.2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        try:
            curve = np.asarray(ruin(process, x, nodes=_CURVE_NODES, **study.meaning).probability)
            shown = np.where(curve > least, curve, np.nan)
            axis.plot(x, shown, color=BLUE, label="Probability of ruin")
        except InputError:
            pass  # only simulation can take this process
    caption = "This process has no adjustment coefficient, and so no Lundberg bound."
    if np.isfinite(process.adjustment_coefficient):
        axis.plot(x, process.lundberg_bound(x), "--", color=ORANGE, label="Lundberg's bound")
        caption = "Lundberg's bound, exp(-Ru), holds for every horizon and every meaning of ruin."
    axis.plot(capitals, positive(study.probability), "o", color=BLUE, label="The capitals given")
    if study.interval:
        lower = np.exp(study.interval.lower)
        upper = np.minimum(np.exp(study.interval.upper), 1)
        axis.vlines(capitals, lower, upper, color=BLUE)
    axis.set(yscale="log", xlabel="Capital", ylabel="Probability")
    continuous(axis)
    axis.legend(frameon=False)
    return Plot("Ruin curve", caption, figure)


def _path_horizon(study: RuinStudy) -> float:
    """The file's horizon, or else time for claims of some twenty times the capital."""
    rate = float(study.process.claim_rate)
    claims = 20 * study.file.capital[0] / float(study.process.severity._scale)
    natural = np.clip(claims, *_CLAIMS_WITHOUT_HORIZON) / rate
    return min(study.file.horizon or natural, _MOST_CLAIMS / rate)


def _path(
    study: RuinStudy, horizon: float, arrivals: np.ndarray, claims: np.ndarray
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The times and the surplus of one path, up to its ruin, and whether it is ruined."""
    capital, dates = study.file.capital[0], study.meaning["dates"]
    premium = float(study.process.premium_rate)
    totals = np.append(0.0, np.cumsum(claims))

    def surplus(times: np.ndarray) -> np.ndarray:
        return capital + premium * times - totals[np.searchsorted(arrivals, times, side="right")]

    jumps = arrivals[arrivals <= horizon]
    just_before = np.nextafter(jumps, 0)
    times = np.sort(np.concatenate([[0, horizon], jumps, just_before]))
    checked = times if dates is None else np.linspace(0, study.file.horizon or horizon, dates + 1)
    negative = surplus(checked[checked <= horizon]) < 0
    ruined = bool(np.any(negative))
    end = checked[np.argmax(negative)] if ruined else horizon
    shown = times[times <= end]
    return shown, surplus(shown), ruined


def _paths(study: RuinStudy) -> Plot:
    rate = float(study.process.claim_rate)
    horizon = _path_horizon(study)
    expected = rate * horizon
    count = int(expected + 6 * np.sqrt(expected) + 10)  # enough claims to pass the horizon
    sizes = np.asarray(study.process.severity.sample(jax.random.key(study.seed), (_PATHS, count)))
    generator = np.random.default_rng(study.seed)
    figure, (axis,) = panels(height=4.2)
    for claims in sizes:
        arrivals = np.cumsum(generator.exponential(1 / rate, count))
        times, surplus, ruined = _path(study, horizon, arrivals, claims)
        colour, alpha = (RED, 0.9) if ruined else (BLUE, 0.5)
        axis.plot(times, surplus, color=colour, linewidth=0.7, alpha=alpha)
    axis.axhline(0, color=INK, linewidth=1)
    axis.set(xlabel="Time", ylabel="Surplus")
    continuous(axis)
    amounts(axis.yaxis)
    capital = study.file.capital[0]
    caption = f"{_PATHS} paths from a capital of {capital:g}. The red ones end in ruin."
    return Plot("Sample paths", caption, figure)


def drawings(study: RuinStudy) -> Drawings:
    return {"curve": partial(_curve, study), "paths": partial(_paths, study)}
