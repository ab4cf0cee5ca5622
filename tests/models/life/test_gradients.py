"""Gradients in ages and times at round values, where two ends of steps coincide."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxact as ja

AGES = np.arange(40, 70)
ON_A_LIFE = {"annuity": 1000, "death_benefit": 4000}
IN_STATES = {"annuity": {"b": 2000}, "lump_sums": {"b": 3000, "dead": 15_000}}


def table(factor):
    return ja.LifeTable.from_q(AGES, factor * 2e-4 * np.exp(0.09 * AGES))


def states(force):
    return lambda factor: ja.States(
        {("a", "b"): force, ("a", "dead"): table(factor), ("b", "dead"): 0.03 * factor}
    )


def doubling(age):
    return jnp.where(age < 48 + 2 / 12, 0.1, 0.2)


def retiring(age):
    return jnp.where(age < 48, 0.0, jnp.inf)


CASES = {
    "plain": (table, ON_A_LIFE),
    "in force": (table, ON_A_LIFE),
    "monthly": (table, ON_A_LIFE | {"frequency": 12}),
    "a jump": (states(doubling), IN_STATES),
    "all retire": (states(retiring), IN_STATES | {"frequency": 2, "timing": "arrears"}),
}


@pytest.mark.parametrize(
    "name", [n if n == "plain" else pytest.param(n, marks=pytest.mark.slow) for n in CASES]
)
def test_a_gradient_is_that_of_one_side(name):
    """The table runs from 40 to 70, so a life of 40 has no younger one, and one of 64 no older."""
    basis, terms = CASES[name]

    def values(point):
        contract = ja.Contract(point[0], 6, elapsed=None if name == "plain" else point[1], **terms)
        found = ja.value_contract(contract, basis(1), basis(1.4), interest=0.03).premium
        return jnp.stack([found["zero_point"], found["low"]])

    along = jax.jit(lambda point, way: jax.jvp(values, (point,), (way,)))
    ages = [45, 45.5, 45 + 1 / 12, 45 + 5 / 12, 64] + [40] * (name != "all retire")
    for point in itertools.product(ages, [0, 1, 1 + 7 / 12, 2.37]):
        is_down = point[0] == 64 or name == "all retire"
        sides = [[-1 if is_down else 1, 0], [0, 1]]
        for way in np.array(sides[: 2 - is_down], float):
            near, far = (along(point + step * way, way)[0] for step in (2e-6, 3e-6))
            slope = along(np.array(point, float), way)[1]
            np.testing.assert_allclose(slope, (far - near) / 1e-6, rtol=1e-4, atol=1e-2)


@pytest.mark.slow
def test_a_gradient_in_what_a_force_closes_over():
    def value(scale):
        model = ja.States({("a", "b"): lambda age: scale * age})
        return ja.present_value(ja.Contract(40, 10, endowment={"a": 1}), model, interest=0)

    assert float(jax.grad(value)(1e-3)) == pytest.approx(-450 * np.exp(-0.45), rel=1e-10)
