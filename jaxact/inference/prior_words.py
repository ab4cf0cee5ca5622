"""Priors in words, for a report."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpyro.distributions import Distribution

_MOST_NUMBERS = 4


def _numbers(value: Any) -> str:
    values = np.ravel(value)
    if np.all(values == values[0]):
        return f"{values[0]:g}"
    shown = [f"{each:g}" for each in values[:_MOST_NUMBERS]]
    return f"[{', '.join(shown + ['...'] * (len(values) > _MOST_NUMBERS))}]"


def _in_words(prior: Distribution) -> str:
    """With the distribution that it truncates or transforms, where its own numbers do not tell."""
    values = {name: getattr(prior, name, None) for name in prior.arg_constraints or ()}
    known = {name: value for name, value in values.items() if value is not None and np.size(value)}
    parts = [f"{name}={_numbers(value)}" for name, value in known.items()]
    base = getattr(prior, "base_dist", None)
    if isinstance(base, Distribution) and known.keys() <= {"low", "high"}:
        parts.insert(0, _in_words(base))
    return f"{type(prior).__name__}({', '.join(parts)})"


def priors_in_words(priors: Mapping[str, Distribution] | None) -> str:
    """Empty if there are none.

    >>> from numpyro.distributions import Normal
    >>> priors_in_words({"meanlog": Normal(7.0, 0.3)})
    'meanlog ~ Normal(loc=7, scale=0.3)'
    """
    return "; ".join(f"{name} ~ {_in_words(prior)}" for name, prior in (priors or {}).items())
