"""A model's data as rows, each with its covariates and so with parameters of its own."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxact.inference.covariates.formula import Formula
from jaxact.models.base import no_sampling_error, with_fields
from jaxact.numerics.design_matrix import DesignMatrix

_CHUNK = 65_536  # rows at a time, which bounds the memory of a likelihood and its derivatives


class RegressionData(eqx.Module):
    """The data, and the matrix of each parameter that has a formula.

    Attributes:
        data: the model's own. Either a row is an observation, or the data is `stacked`, and a row
            is a whole data set.
        mask: in the shape of the likelihood's terms: 1, and 0 for padding.
        by_row: for each leaf of `data`, whether its first axis is the rows.
        expected: whether the curvature wanted is that of a GLM's standard errors.
    """

    data: Any
    matrices: dict[str, DesignMatrix]
    mask: Array
    formulas: tuple[tuple[str, Formula], ...] = eqx.field(static=True)
    stacked: bool = eqx.field(static=True)
    by_row: tuple[bool, ...] = eqx.field(static=True)
    expected: bool = eqx.field(static=True, default=False)

    def __len__(self) -> int:
        return len(self.mask)

    def __repr__(self) -> str:
        return f"RegressionData(shape {jnp.shape(self.mask)})"

    @property
    def _no_sampling_error(self) -> str:
        return no_sampling_error(self.data)

    @property
    def leaves(self) -> list[Array]:
        """Those of `data` that go by row."""
        pairs = zip(jax.tree.leaves(self.data), self.by_row, strict=True)
        return [leaf for leaf, is_by_row in pairs if is_by_row]

    def with_leaves(self, by_row: list[Array]) -> Any:
        """`data` with others in place of `leaves`."""
        leaves, structure = jax.tree.flatten(self.data)
        new = iter(by_row)
        pairs = zip(leaves, self.by_row, strict=True)
        return jax.tree.unflatten(structure, [next(new) if own else leaf for leaf, own in pairs])

    def one_row(self, leaves: list[Array]) -> Any:
        """The data of one row, from its entry in each of `leaves`."""
        return self.with_leaves(leaves if self.stacked else [leaf[None] for leaf in leaves])

    def map_rows(self, function: Callable[[Any], Any]) -> "RegressionData":
        """With a function applied to every array whose first axis is the rows."""
        matrices = {
            name: matrix._replace(rows=jax.tree.map(function, matrix.rows))
            for name, matrix in self.matrices.items()
        }
        data = self.with_leaves(list(map(function, self.leaves)))
        return with_fields(self, data=data, matrices=matrices, mask=function(self.mask))

    def each_row(self, function: Callable[..., Any], *by_row: Any) -> Any:
        """`function(data of the row, *its entries of by_row)` for every row."""

        def one(row: Any) -> Any:
            leaves, entries = row
            return function(self.one_row(leaves), *entries)

        if len(self) <= _CHUNK:
            return jax.vmap(one)((self.leaves, by_row))
        # The last chunk overlaps the one before, so that all have one size.
        count, size = _chunks(len(self))

        def fill(number: Array, results: Any) -> Any:
            first = jnp.minimum(number * size, len(self) - size)
            found = jax.vmap(one)(jax.tree.map(_cut(first, size), (self.leaves, by_row)))
            return jax.tree.map(
                lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, first, 0),
                results,
                found,
            )

        shapes = jax.eval_shape(jax.vmap(one), (self.leaves, by_row))
        return lax.fori_loop(0, count, fill, jax.tree.map(jnp.zeros_like, shapes))

    def as_terms(self, by_row: Any) -> Any:
        """Arrays that `each_row` gave in the shape of a row's terms, in that of the whole's."""
        return jax.tree.map(lambda values: values.reshape(self.mask.shape), by_row)

    def total(self, function: Callable[["RegressionData"], Any]) -> Any:
        """The sum over chunks of a function that heeds the mask."""
        if len(self) <= _CHUNK:
            return function(self)
        count, size = _chunks(len(self))

        def of_chunk(number: Array) -> Any:
            first = jnp.minimum(number * size, len(self) - size)
            chunk = self.map_rows(_cut(first, size))
            is_new = first + jnp.arange(size) >= number * size
            mask = chunk.mask * jnp.expand_dims(is_new, range(1, self.mask.ndim))
            return function(with_fields(chunk, mask=mask))

        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(of_chunk, 0))
        return lax.fori_loop(
            0, count, lambda number, sums: jax.tree.map(jnp.add, sums, of_chunk(number)), zeros
        )


def _chunks(rows: int) -> tuple[int, int]:
    """Their number and size."""
    count = -(-rows // _CHUNK)
    return count, -(-rows // count)


def _cut(first: Array, size: int) -> Callable[[Array], Array]:
    return lambda values: lax.dynamic_slice_in_dim(values, first, size)
