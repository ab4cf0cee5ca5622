"""The matrix X of a linear predictor, kept so that a million rows cost little.

The columns of a few categories together take few distinct rows. Such a *block* is a table T of
those rows and a code for each row of X. Then X = Σ T[codes] + N P, where N holds the columns of
numbers and P puts them in their places. The part of XᵀWX from two blocks is Tᵀ C T', with C the
sum of the weights for each pair of codes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int


class DesignRows(NamedTuple):
    """What has an entry for each row: each block's codes, N, and any offset."""

    codes: tuple[Int[Array, " row"], ...]
    numbers: Float[Array, "row number"]
    offset: Float[Array, " row"] | None


def _sums_by(codes: Array, count: int, values: Array) -> Array:
    return jax.ops.segment_sum(values, codes, count, mode="promise_in_bounds")


class DesignMatrix(NamedTuple):
    rows: DesignRows
    tables: tuple[Float[Array, "code column"], ...]
    places: Float[Array, "number column"]

    @classmethod
    def of_ones(cls, rows: int) -> "DesignMatrix":
        return cls(DesignRows((), jnp.ones((rows, 1)), None), (), jnp.ones((1, 1)))

    @property
    def _blocks(self) -> list[tuple[Array, Array]]:
        return list(zip(self.rows.codes, self.tables, strict=True))

    def predictor(self, coefficients: Array) -> Float[Array, " row"]:
        """Xβ, plus the offset."""
        total = self.rows.numbers @ (self.places @ coefficients)
        for codes, table in self._blocks:
            total += (table @ coefficients).at[codes].get(mode="promise_in_bounds")
        return total if self.rows.offset is None else total + self.rows.offset

    def column_sums(self, weights: Array) -> Float[Array, " column"]:
        """Xᵀw."""
        total = (weights @ self.rows.numbers) @ self.places
        for codes, table in self._blocks:
            total += _sums_by(codes, len(table), weights) @ table
        return total

    def _with_numbers(self, weighted: Array) -> Array:
        """Bᵀ V, where B is the blocks' part of X."""
        total = jnp.zeros((self.places.shape[1], weighted.shape[1]))
        for codes, table in self._blocks if weighted.size else ():
            total += table.T @ _sums_by(codes, len(table), weighted)
        return total

    def gram(self, weights: Array) -> Float[Array, "column column"]:
        """XᵀWX, for the diagonal W of `weights`."""
        weighted = weights[:, None] * self.rows.numbers
        own = self.places.T @ (self.rows.numbers.T @ weighted) @ self.places
        mixed = self._with_numbers(weighted) @ self.places
        for place, (codes, table) in enumerate(self._blocks):
            own += table.T @ (_sums_by(codes, len(table), weights)[:, None] * table)
            for earlier in self._blocks[:place]:
                mixed += _pair((codes, table), earlier, weights)
        return own + mixed + mixed.T

    def cross(self, weights: Array, other: "DesignMatrix") -> Float[Array, "column other"]:
        """XᵀWY."""
        theirs = weights[:, None] * other.rows.numbers
        with_numbers = self._with_numbers(theirs) + self.places.T @ (self.rows.numbers.T @ theirs)
        total = with_numbers @ other.places
        total += (other._with_numbers(weights[:, None] * self.rows.numbers) @ self.places).T
        for block in self._blocks:
            for other_block in other._blocks:
                total += _pair(block, other_block, weights)
        return total


def _pair(first: tuple[Array, Array], second: tuple[Array, Array], weights: Array) -> Array:
    """Tᵀ C T'."""
    (codes, table), (other_codes, other_table) = first, second
    shape = (len(table), len(other_table))
    sums = _sums_by(codes * shape[1] + other_codes, shape[0] * shape[1], weights)
    return table.T @ sums.reshape(shape) @ other_table
