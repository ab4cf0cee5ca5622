"""The fit behind saved draws, whose file does not say how it was made."""

import itertools
import warnings
from typing import Any

import numpy as np

from jaxact.errors import FitError, FitWarning, InputError, warn
from jaxact.inference.bounds import derived
from jaxact.inference.draws import Draws
from jaxact.inference.fit import Fit, fit, fit_at
from jaxact.inference.solve import LIKELIHOOD
from jaxact.models.base import parts_of

_SAME_ESTIMATE = 1e-6  # the relative difference between two runs of one fit


def _constant_parameters(draws: Draws) -> dict[str, Any]:
    """Those that no draw moves, as `fixed` takes them."""
    constant = {}
    for name, drawn in draws.draws.parameters.items():
        value, drawn = np.asarray(draws.model.parameters[name]), np.asarray(drawn)
        is_constant = np.all((drawn == value) | np.isnan(drawn))
        if is_constant and name not in derived(type(draws.model)):
            is_one_number = np.all(value == value.flat[0])
            constant[name] = value.flat[0] if is_one_number else value
    return constant


def _agrees(found: Fit, draws: Draws) -> bool:
    """Whether it gives their estimate.

    A posterior has priors too, so there it need only be as near the mode as the draws' range.
    """
    for name, value in found.model.parameters.items():
        centre = np.asarray(draws.model.parameters[name])
        room = _SAME_ESTIMATE * np.nanmax(np.abs(centre))
        if draws._bayesian:
            room = room + np.ptp(np.asarray(draws.draws.parameters[name]), 0)
        is_near = np.abs(np.asarray(value) - centre) <= room
        if not np.all(is_near | np.isnan(centre)):
            return False
    return True


def _fit_again(draws: Draws) -> Fit | None:
    """By the first criterion that agrees with the draws, with or without their constants fixed."""
    model, constant = type(draws.model), _constant_parameters(draws)
    others = () if draws._bayesian else parts_of(model).estimation.criteria
    choices = [{}, constant] if constant else [{}]
    for criterion, fixed in itertools.product([LIKELIHOOD, *others], choices):
        with warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always", FitWarning)
            try:
                found = fit(
                    model, draws.data, criterion=criterion, fixed=fixed, **draws.model._options
                )
            except (InputError, FitError):  # not every criterion takes every option
                continue
        if _agrees(found, draws):
            for warning in raised:
                warn(str(warning.message), warning.category)
            return found
    return None


def fit_of_saved(draws: Draws, refits: bool) -> Fit:
    """The fit that they come from, or else their own centre, from which nobody `refits`."""
    found = _fit_again(draws)
    if found is not None:
        return found
    cause = "the saved draws have bounds, priors or other settings that their file does not hold"
    if refits:
        raise InputError(f"{cause}, so --uncertainty cannot draw anew; give it the saved fit")
    warn(
        f"{cause}. Their own centre is shown as the fit, whose criterion and status are unknown",
        FitWarning,
    )
    return fit_at(draws.model, draws.data)
