"""The plots of a report on claim sizes or counts."""

from functools import partial
from typing import Any

import jax
import numpy as np

from jaxact.models.losses.samples import Losses
from jaxact.programs import program
from jaxact.report.document import Drawings, Plot
from jaxact.report.plots import (
    BLUE,
    COLOURS,
    GREY,
    INK,
    ORANGE,
    amounts,
    band,
    continuous,
    logarithmic,
    panels,
)
from jaxact.studies.losses import LossStudy

_MOST_POINTS = 3000
_CURVE_POINTS = 200
_SIMULATIONS = 20
_Z = 1.645  # for a 90% interval
_FAMILY_COLOURS = (*COLOURS, "#c9a400")


def product_limit(data: Losses) -> tuple[float, np.ndarray, np.ndarray]:
    """The lowest truncation, the distinct claims, and their survival given that truncation.

    It is the product of 1 - ties/(claims at risk), taken in the middle of each step. A claim is at
    risk from its own truncation. For bands it is taken at their upper ends.

    Source: Kaplan and Meier (1958).
    """
    seen = np.asarray(data.observed)
    claims = np.asarray(data._sizes() if data.lower is None else data.amounts)[seen]
    entry, limit, weights = (
        np.broadcast_to(default if given is None else np.asarray(given), seen.shape)[seen]
        for given, default in ((data.truncation, 0.0), (data.limit, np.inf), (data.weights, 1.0))
    )

    def weight_up_to(values: np.ndarray, side: Any) -> np.ndarray:
        order = np.argsort(values)
        return np.append(0.0, np.cumsum(weights[order]))[
            np.searchsorted(values[order], sizes, side)
        ]

    sizes, which = np.unique(claims[claims < limit], return_inverse=True)
    ties = np.bincount(which, weights[claims < limit])
    at_risk = weight_up_to(entry, "right") - weight_up_to(claims, "left")
    after = np.cumprod(1 - ties / at_risk)
    survival = (after + np.append(1.0, after[:-1])) / 2 if data.lower is None else after
    # Every one of the largest claims, and fewer and fewer towards the smallest.
    shown = np.unique(len(sizes) - np.geomspace(1, len(sizes), _MOST_POINTS).round().astype(int))
    shown = shown[survival[shown] > 1e-12]
    return float(entry.min()), sizes[shown], survival[shown]


def _tail(study: LossStudy, entry: float, sizes: np.ndarray, survival: np.ndarray) -> Plot:
    models = {name: fit.model for name, fit in study.fits.items() if fit.ok}
    figure, (axis,) = panels(height=4.6)
    x = np.geomspace(sizes[0], 2 * sizes[-1], _CURVE_POINTS)
    axis.plot(sizes, survival, ".", color=INK, markersize=4, label="observed")
    for colour, (name, model) in zip(_FAMILY_COLOURS, models.items(), strict=False):
        fitted = model.survival(x) / model.survival(entry)
        axis.plot(x, fitted, color=colour, linewidth=2 if name == study.family else 1, label=name)
    axis.set(yscale="log", ylim=(survival[-1] / 5, 1.3))
    logarithmic(axis.xaxis)
    axis.set(xlabel="Claim", ylabel="Probability of a larger claim")
    axis.legend(frameon=False, loc="lower left")
    caption = (
        "A curve below the points on the right understates the large claims. "
        "Both axes are logarithmic."
    )
    return Plot("Tail", caption, figure)


def _quantiles(study: LossStudy, entry: float, sizes: np.ndarray, survival: np.ndarray) -> Plot:
    best = study.fit.model
    fitted = np.asarray(best.quantile(1 - survival * float(best.survival(entry))))
    diagonal = [min(fitted[0], sizes[0]), fitted[-1]]
    figure, axes = panels(2)
    for axis, scale in zip(axes, (logarithmic, amounts), strict=True):
        axis.plot(fitted, sizes, ".", color=BLUE, markersize=4)
        axis.plot(diagonal, diagonal, color=ORANGE, linewidth=1)
        scale(axis.xaxis)
        scale(axis.yaxis)
        axis.set(xlabel=f"Quantile of the fitted {study.family}", ylabel="Claim")
    caption = (
        "On logarithmic axes for the body, and on plain ones for the tail. "
        "A good fit follows the line."
    )
    return Plot("Q-Q plot", caption, figure)


def by_threshold(tail: Any, chosen: float) -> Plot:
    """From a `tail_table`, and the threshold of the fit or NaN."""
    figure, axes = panels(3)
    labels = {
        "mean_excess": "Mean excess",
        "hill": "Hill's shape",
        "shape": "Generalised Pareto shape",
    }
    for axis, (name, label) in zip(axes, labels.items(), strict=True):
        margin = _Z * tail[f"{name}_error"]
        band(axis, tail.threshold.to_numpy(), tail[name], tail[name] - margin, tail[name] + margin)
        axis.set(xlabel="Threshold", ylabel=label)
        continuous(axis)
        if chosen >= tail.threshold.min():
            axis.axvline(chosen, color=ORANGE, linewidth=1)
    amounts(axes[0].yaxis)
    caption = (
        "With 90% intervals, and any threshold of the fit in orange. From a good threshold on, the "
        "mean excess follows a straight line and the last shape is level. Hill's holds only for a "
        "Pareto tail."
    )
    return Plot("Choosing a threshold", caption, figure)


def _sizes(study: LossStudy) -> Drawings:
    observed = product_limit(study.fit.data)
    kinds = {"tail": _tail, "qq": _quantiles} if len(observed[1]) else {}
    found = {kind: partial(draw, study, *observed) for kind, draw in kinds.items()}
    if study.tail is not None:
        chosen = float(getattr(study.fit.model, "threshold", np.nan))
        found["thresholds"] = partial(by_threshold, study.tail, chosen)
    return found


@program
def _simulated_counts(model: Any, data: Any) -> Any:
    keys = jax.random.split(jax.random.key(0), _SIMULATIONS)
    return jax.vmap(lambda key: model.simulate(key, data).counts)(keys)


def _ordered_counts(model: Any, data: Any) -> np.ndarray:
    """The mean of the smallest count, of the next and so on, over simulated data sets."""
    drawn = np.asarray(_simulated_counts(model, data))[:, np.asarray(data.observed)]
    return np.sort(drawn, 1).mean(0)


def _counts(study: LossStudy) -> Plot:
    data = study.fit.data
    observed = np.asarray(data.observed)
    counts, exposure = (np.asarray(values)[observed] for values in data._values())
    figure, (shares, spread) = panels(2)
    for colour, (name, fit) in zip(COLOURS, study.fits.items(), strict=False):
        if fit.ok:
            simulated = _ordered_counts(fit.model, data)
            shares.plot(simulated, np.sort(counts), ".", color=colour, label=name)
    shares.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    shares.set(xlabel="Simulated counts, in order", ylabel="Observed counts, in order")
    shares.legend(frameon=False)
    expected = float(study.fit.model.mean) * exposure
    residuals = (counts - expected) / np.sqrt(float(study.fit.model.variance) * exposure)
    spread.axhspan(-2, 2, color=BLUE, alpha=0.1, linewidth=0)
    spread.plot(expected, residuals, ".", color=BLUE)
    spread.set(xlabel="Expected claims", ylabel=f"Pearson residual, {study.family}")
    caption = (
        "A good fit follows the line on the left, and has about 95% of its residuals in the band."
    )
    return Plot("Fit", caption, figure)


def drawings(study: LossStudy) -> Drawings:
    return _sizes(study) if isinstance(study.fit.data, Losses) else {"fit": partial(_counts, study)}
