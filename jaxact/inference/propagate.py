"""The uncertainty of anything computed from a model."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxact.errors import FitWarning, InputError, warn
from jaxact.inference.batch import Fits
from jaxact.inference.bounds import warn_if_held
from jaxact.inference.covariance import varies_nearby
from jaxact.inference.draws import NAN_ADVICE, Draws
from jaxact.inference.estimate import Estimate, tails
from jaxact.inference.fit import Fit
from jaxact.models.base import no_sampling_error
from jaxact.numerics.tracing import is_traced

_NO_WIDTH = 1e-12  # a standard error below this share of its figure is rounding


def _warn_of_no_figure(found: Estimate, source: Fit | Fits) -> None:
    """Where an entry has no interval in any member, as the members that failed do not explain."""
    cause = no_sampling_error(getattr(source, "data", None))
    if cause:
        warn(f"the result has no interval: {cause}", FitWarning)
        return
    members = np.ndim(source.ok)
    missing = [np.isnan(lower) for lower in jax.tree.leaves(found.lower)]
    if any(np.all(entries, tuple(range(members))).any() for entries in missing):
        warn(
            "some or all of the result has no interval, because the function or its derivative "
            f"is NaN. {NAN_ADVICE}",
            FitWarning,
        )


def _has_false_certainty(function: Callable[[Any], Any], fit: Fit, found: Estimate) -> bool:
    """Whether an entry has no slope at the estimate, and yet is no constant."""
    pairs = zip(jax.tree.leaves(found.estimate), jax.tree.leaves(found.standard_error), strict=True)
    flat = [error <= _NO_WIDTH * np.abs(value) for value, error in pairs]
    if not any(map(np.any, flat)):
        return False
    varies = jax.tree.leaves(fit._at_estimates(varies_nearby, function))
    return any(np.any(is_flat & moves) for is_flat, moves in zip(flat, varies, strict=True))


def _warn_of_steps(function: Callable[[Any], Any], source: Fit | Fits, found: Estimate) -> None:
    if isinstance(source, Fit):
        is_false = _has_false_certainty(function, source, found)
    else:
        errors = jax.tree.leaves(found.standard_error)
        suspects = [row for row in range(len(source)) if any(np.any(e[row] == 0) for e in errors)]
        is_false = any(
            _has_false_certainty(function, source[row], source[row]._propagate(function, 0.9))
            for row in suspects
        )
    if is_false:
        warn(
            "an interval has no width, and is wrong: the function is flat at the estimate and "
            "moves further out, as an event or a VaR on an atom does. The delta method cannot "
            "see that, so use `propagate` on draws, from `laplace`, `bootstrap` or `sample`",
            FitWarning,
        )


def propagate(
    function: Callable[[Any], Any], source: Fit | Fits | Draws, *, level: float = 0.9
) -> Estimate:
    """The estimate, standard error and central interval of `function(model)`.

    `function` is written in JAX for one model, and returns an array or a pytree of them. A `Fit`
    gives the delta method; draws, a posterior or a forecast give percentiles. Results for a batch,
    or for a law fitted to several years, have those axes first, with NaN for the members that
    failed. A `FitWarning` says if the function gives NaN, if the delta method gives no width to one
    that is no constant, or if a posterior has failed. The delta method sees only the slope at the
    estimate, so use draws for a function with steps or a sharp bend.
    """
    tails(level)
    if not isinstance(source, Fit | Fits | Draws):
        given = type(source).__name__
        raise InputError(f"propagate takes a fit, draws, a posterior or a forecast, not {given}")
    # Each call compiles anew: a cached program would miss a change in what `function` reads.
    if isinstance(source, Draws):
        return source._propagate(function, level, gaps_expected=False)
    found = source._propagate(function, level)
    if not is_traced(found):
        _warn_of_no_figure(found, source)
        _warn_of_steps(function, source, found)
        if source._method.bounds:
            warn_if_held(source.model, source._method.bounds)
    return found
