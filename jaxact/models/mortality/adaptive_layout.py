"""How the data and the state of `AdaptiveTrend` are padded.

The new ages and years come first, and repeat the first real one. So the window, the last state and
every forecast stay where they are, and a life table gains only intervals of no length.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.models.base import Model, with_fields
from jaxact.models.mortality.base import Experience, MortalityLayout
from jaxact.numerics.padding import pad_front

# What the filter leaves in a model. Like the ages and their widths, each has age as its last axis.
FILTERED_BY_AGE = ("state", "_spread", "_weights", "_scale", "_shock", "_caution", "_credibility")


def is_unpadded(labels: Array) -> Array:
    return jnp.diff(labels, append=jnp.inf) > 0


def _resized(model: Any, resize: Callable[..., Any], ages: int, years: int) -> Any:
    by_age = ("ages", "widths", *FILTERED_BY_AGE)
    present = [name for name in by_age if getattr(model, name) is not None]
    return with_fields(
        model,
        **{name: resize(getattr(model, name), [ages]) for name in present},
        years=resize(model.years, [years]),
        log_rates=resize(model.log_rates, [ages, years]),
    )


def _last(array: Any, sizes: list[int]) -> Any:
    return array[(..., *(slice(-size, None) for size in sizes))]


class AdaptiveLayout(MortalityLayout):
    """A model may also be a stack of draws, and may run past its data."""

    pads_every_axis: ClassVar[bool] = True

    def pad(self, data: Experience, shapes: Any) -> Experience:
        longer = jax.tree.map(pad_front, data, shapes)
        return with_fields(longer, deaths=pad_front(data.deaths, shapes.deaths, np.nan))

    def pad_model(self, model: Any, enlarged: Callable[[int], int]) -> Any:
        return _resized(model, pad_front, *map(enlarged, model.log_rates.shape[-2:]))

    def trim(self, results: Any, data: Experience, draws: bool) -> Any:
        def cut(node: Any) -> Any:
            if not isinstance(node, Model):
                return node
            return _resized(node, _last, len(data.ages), len(data.years))

        return jax.tree.map(cut, results, is_leaf=lambda node: isinstance(node, Model))
