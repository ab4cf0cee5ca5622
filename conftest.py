"""Settings for the tests and the doctests alike."""

import jax

import jaxact  # noqa: F401  switches on float64

jax.config.update("jax_numpy_rank_promotion", "raise")
