"""A claim from one of several distributions."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxact.models.losses.discrete import Fixed, as_probabilities, tilted
from jaxact.models.losses.severity import Function, Severity
from jaxact.numerics import samplers
from jaxact.programs import program

_ROUNDING = 1e-9  # moves a level off a jump of the negative part, to the side of the least quantile


class Mixture(Severity):
    """A claim from one of the `components`, with probabilities in proportion to the `weights`.

    With those probabilities p, S(x) = Σ p(i) Si(x), and likewise for every expectation.

    Source: Sverdrup (1969), section I.1.
    """

    components: tuple[Severity, ...]
    weights: Array

    def __init__(self, components: Sequence[Severity], weights: Any = None) -> None:
        self.components = tuple(components)
        self.weights = as_probabilities(self, weights, len(components))

    def _average(self, values: list[Array]) -> Array:
        """Infinite values stay out of the product, whose gradient they would spoil."""
        stacked = jnp.stack(values, -1)
        endless = jnp.isinf(stacked)
        of_finite = jnp.where(endless, 0.0, stacked) @ self.weights
        return jnp.where(endless @ self.weights > 0, jnp.inf, of_finite)

    @program
    def survival(self, x: ArrayLike) -> Array:
        return self._average([part.survival(x) for part in self.components])

    def _moment(self, order: int) -> Array:
        return self._average([part._moment(order) for part in self.components])

    def _excess_moment(self, attachment: Array, order: int) -> Array:
        return self._average([part.layer(attachment)._moment(order) for part in self.components])

    def _mgf_excess(self, r: Array) -> Array:
        return self._average([part._mgf_excess(r) for part in self.components])

    def _expect(self, function: Function, attachment: Array | None, limit: Array | None) -> Array:
        return self._average(
            [part._expect(function, attachment, limit) for part in self.components]
        )

    def _areas(self, points: Array) -> Array:
        return self._average([part._areas(points) for part in self.components])

    @property
    def _scale(self) -> Array:
        return self._average([part._scale for part in self.components])

    def _inverse_survival(self, level: Array) -> Array:
        negative = self._negative_part()
        if negative is None:
            return super()._inverse_survival(level)
        above_zero = super()._inverse_survival(level)
        below_zero = -negative._inverse_survival((1 - level) * (1 - _ROUNDING))
        return jnp.where(level < self.survival(0.0), above_zero, below_zero)

    def _draw(self, seed: Array, positions: Array) -> Array:
        boundaries = jnp.cumsum(self.weights)[:-1]
        uniforms = samplers.uniform_at(seed, positions)
        pick = jnp.searchsorted(boundaries, uniforms, method="compare_all")
        draws = [
            part._draw(samplers.substream(seed, number), positions)
            for number, part in enumerate(self.components)
        ]
        return jnp.choose(pick, draws, mode="clip")

    def _negative_part(self) -> Severity | None:
        parts = [part._negative_part() for part in self.components]
        if all(part is None for part in parts):
            return None
        components = [Fixed(0.0, signed=False) if part is None else part for part in parts]
        return Mixture(components, self.weights)

    def _ceiling(self) -> Array | None:
        ceilings = (part._ceiling() for part in self.components)
        return next((ceiling for ceiling in ceilings if ceiling is not None), None)

    def _atoms(self) -> Array | None:
        by_part = [part._atoms() for part in self.components]
        atoms = [values for values in by_part if values is not None]
        return jnp.concatenate(atoms) if len(atoms) == len(self.components) else None

    def _point_masses(self) -> tuple[Array, Array] | None:
        amounts, weights = [], []
        for number, part in enumerate(self.components):
            masses = part._point_masses()
            if masses is not None:
                amounts.append(masses[0])
                weights.append(self.weights[number] * masses[1])
        return (jnp.concatenate(amounts), jnp.concatenate(weights)) if amounts else None

    @property
    def _has_mgf(self) -> bool:
        return all(part._has_mgf for part in self.components)

    def _tilted(self, r: Array) -> Severity:
        """Each component is tilted, and its weight is multiplied by its E exp(rX)."""

        weights = self.weights * jnp.stack([1 + part._mgf_excess(r) for part in self.components])
        return Mixture([tilted(part, r) for part in self.components], weights)
