"""States whose forces jump: a table's q of 1, and functions that step between birthdays."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

import jaxact as ja

DELTA = 0.03
CURVE = ja.YieldCurve.flat(DELTA, "continuous")
CLOSED = ja.LifeTable.from_q(np.arange(90, 106), np.append(np.linspace(0.15, 0.45, 15), 1))


def closed_at(age, before=0.0):
    return ja.LifeTable.from_q(np.arange(50, 80), np.where(np.arange(50, 80) < age, before, 1.0))


def test_nobody_in_states_is_paid_past_a_q_of_one():
    contract = ja.Contract(104.3, annuity={"alive": 1}, frequency=12)
    found = ja.present_value(contract, ja.States({("alive", "dead"): CLOSED}), interest=CURVE)
    dates = np.arange(9) / 12
    assert found == pytest.approx(np.sum(0.55**dates * np.exp(-DELTA * dates)) / 12, rel=1e-12)


@pytest.mark.slow
def test_states_and_the_table_alone_agree_at_its_end():
    terms = {"age": [95.3, 104, 104.3, 104.99, 105], "frequency": 12}
    terms["timing"] = ["advance", "arrears", "arrears", "advance", "advance"]
    states = ja.States({("alive", "dead"): CLOSED})
    found = ja.cash_flows(ja.Contract(annuity={"alive": 1}, **terms), states, interest=CURVE)
    alone = ja.cash_flows(ja.Contract(annuity=1, **terms), CLOSED, interest=CURVE)
    for name in ("present_value", "standard_deviation", "annuity"):
        np.testing.assert_allclose(getattr(found, name), getattr(alone, name), 1e-9, 1e-12)


@pytest.mark.slow
def test_a_run_of_certain_moves_pays_each_lump_sum():
    """All leave `a` by 62, and half of those who enter `b` go on to `c` at once, half to `d`."""
    forces = {("a", "b"): closed_at(62, 0.1), ("b", "c"): closed_at(0), ("b", "d"): closed_at(0)}
    terms = {"lump_sums": {"b": 1, "c": 10}, "annuity": {"b": 1000}, "frequency": 4}
    found = ja.cash_flows(ja.Contract(60.3, 5, **terms), ja.States(forces), interest=CURVE)

    def mean_discount(delta):
        force = -np.log(0.9)
        left = np.exp(-(force + delta) * 1.7)
        return force / (force + delta) * (1 - left) + left

    mean = 6 * mean_discount(DELTA)
    assert found.present_value == pytest.approx(mean, rel=1e-10)
    second_moment = (1 + 11**2) / 2 * mean_discount(2 * DELTA)
    assert found.standard_deviation**2 == pytest.approx(second_moment - mean**2, rel=1e-10)
    np.testing.assert_allclose(found.net, [0.6, 5.4, 0, 0, 0], atol=1e-10)


@pytest.mark.slow
def test_the_zero_point_method_takes_the_earlier_end_for_a_lump_sum_alone():
    low, high = (ja.States({("a", "b"): closed_at(age)}) for age in (64, 62))
    sums = {"lump_sums": {"b": np.array([1.0, 0])}, "annuity": {"a": np.array([0, 1.0])}}
    found = ja.value_contract(ja.Contract(60.3, 5, frequency=1, **sums), low, high, interest=CURVE)
    expected = [np.exp(-DELTA * 1.7), np.exp(-DELTA * np.arange(4)).sum()]
    np.testing.assert_allclose(found.premium["zero_point"], expected, rtol=1e-10)


@pytest.mark.slow
def test_a_move_that_only_the_high_basis_makes_at_once_is_made_at_the_dearest_moment():
    """At negative interest the lump sum costs most if it is paid just before the first annuity."""
    low, high = (ja.States({("a", "b"): closed_at(age)}) for age in (79, 62))
    terms = {"annuity": {"b": 100}, "lump_sums": {"b": 10}, "frequency": 1, "timing": "arrears"}
    curve = ja.YieldCurve.flat(-DELTA, "continuous")
    found = ja.value_contract(ja.Contract(62.3, 3, **terms), low, high, interest=curve)
    growth = np.exp(DELTA * np.arange(1, 4))
    assert found.premium["zero_point"] == pytest.approx(10 * growth[0] + 100 * sum(growth), 1e-11)
    assert found.premium["high"] == pytest.approx(10 + 100 * sum(growth), 1e-11)
    assert found.error < 1e-8
    assert found.zero_points[0] == pytest.approx(1)


@pytest.mark.slow
def test_those_who_enter_a_state_while_uniform_deaths_empty_it():
    """Who enters at the time s of the last year of age dies evenly over the rest of it."""
    states = ja.States({("a", "b"): 0.8, ("b", "d"): closed_at(62)})
    contract = ja.Contract(62, 1, annuity={"b": 1}, lump_sums={"d": 1}, fractional="uniform")
    found = ja.cash_flows(contract, states, interest=0.0)

    def moment(of_time_left):
        return quad(lambda s: 0.8 * np.exp(-0.8 * s) * of_time_left(1 - s), 0, 1)[0]

    mean, square = moment(lambda u: 1 + u / 2), moment(lambda u: 1 + u + u**2 / 3)
    assert found.present_value == pytest.approx(mean, rel=1e-6)
    assert found.standard_deviation**2 == pytest.approx(square - mean**2, rel=1e-6)


def until_retirement(age, force, retirement=62.5):
    states = ja.States({("active", "retired"): lambda x: jnp.where(x < retirement, 0, force)})
    return ja.present_value(ja.Contract(age, 9.5, annuity={"active": 1}), states, interest=CURVE)


def in_closed_form(age, force, retirement=62.5):
    wait, decay = retirement - age, force + DELTA
    after = -jnp.expm1(-decay * (9.5 - wait)) / decay
    return (1 - jnp.exp(-DELTA * wait)) / DELTA + jnp.exp(-DELTA * wait) * after


def test_a_force_may_jump_between_birthdays():
    ages = np.array([60.3, 59.71, 62.5])
    np.testing.assert_allclose(until_retirement(ages, 0.5), in_closed_form(ages, 0.5), rtol=1e-10)


@pytest.mark.slow
def test_a_jump_is_found_under_jit_with_its_gradients():
    found = jax.jit(jax.value_and_grad(until_retirement, (0, 1)))(60.3, 0.5, 66 + 1 / 6)
    exact = jax.value_and_grad(in_closed_form, (0, 1))(60.3, 0.5, 66 + 1 / 6)
    np.testing.assert_allclose(jax.tree.leaves(found), jax.tree.leaves(exact), rtol=1e-9)


@pytest.mark.slow
def test_a_force_that_steps_each_month_and_one_that_steps_too_often():
    def stay(steps):
        states = ja.States({("a", "b"): lambda x: 0.2 * (jnp.floor(steps * x) % 2) + 1e-3 * x})
        return ja.present_value(ja.Contract(60.01, 1, endowment={"a": 1}), states, interest=0.0)

    assert stay(12) == pytest.approx(np.exp(-0.1 - 1e-3 * 60.51), rel=1e-10)
    assert np.isnan(jax.jit(stay)(12.0))
    with pytest.warns(ja.DataWarning, match="jump at over 52 times"):
        stay(100)


@pytest.mark.slow
@pytest.mark.parametrize("first", [62, 62.4, 62.5])
def test_a_window_of_one_day(first):
    states = ja.States({("a", "b"): lambda x: 30.0 * ((x >= first) & (x < first + 1 / 365))})
    found = ja.present_value(ja.Contract(60.3, 3, endowment={"a": 1}), states, interest=0.0)
    assert found == pytest.approx(np.exp(-30 / 365), rel=1e-9)


def jump_on_a_slope(age, x):
    return 0.01 * jnp.exp(0.1 * (x - 60)) + 0.2 * (x >= age)


def kink_on_a_slope(age, x):
    return 0.01 * jnp.exp(0.1 * (x - 60)) + jnp.maximum(x - age, 0)


def staying(force, age):
    states = ja.States({("a", "b"): jax.tree_util.Partial(force, age)})
    return ja.present_value(ja.Contract(60.3, 3, endowment={"a": 1}), states, interest=0.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("force", "hazard"),
    [(jump_on_a_slope, lambda left: 0.2 * left), (kink_on_a_slope, lambda left: left**2 / 2)],
)
def test_a_jump_or_a_kink_is_found_at_any_age(force, hazard):
    ages = np.append(61 + np.arange(24) / 12, np.random.default_rng(0).uniform(60.3, 63.3, 100))
    exact = np.exp(-0.1 * (np.exp(0.33) - np.exp(0.03)) - hazard(63.3 - ages))
    np.testing.assert_allclose([staying(force, age) for age in ages], exact, rtol=1e-9)
    np.testing.assert_allclose(jax.vmap(lambda age: staying(force, age))(ages), exact, rtol=1e-9)


@pytest.mark.slow
def test_kinks_for_which_there_is_no_room_leave_the_jumps_and_show_in_the_error():
    ages, rates = 60.3 + np.arange(8) * 3 / 7, np.tile([0.1, 0.3], 4)

    def valued(scale):
        states = ja.States({("a", "b"): lambda x: scale * jnp.interp(x, ages, rates) + (x > 62.9)})
        found = ja.value_contract(ja.Contract(60.3, 3, endowment={"a": 1}), states, interest=0.0)
        return found.premium["zero_point"], found.error

    assert valued(1.0)[0] == pytest.approx(np.exp(-1), rel=1e-10)
    value, error = jax.jit(valued)(1.0)
    assert 1e-10 < abs(value - np.exp(-1)) < error < 1e-4


@pytest.mark.slow
def test_a_force_with_no_derivative():
    def force(x):
        shape = jax.ShapeDtypeStruct(x.shape, float)
        return jax.pure_callback(lambda x: 0.5 * (x > 62.9), shape, x, vmap_method="expand_dims")

    assert staying(lambda _, x: force(x), 0.0) == pytest.approx(np.exp(-0.2), rel=1e-10)


def from_age(age):
    return lambda x: jnp.where(x < age, 0.0, jnp.inf)


def test_all_retire_at_an_exact_age_before_the_payments_in_advance():
    ages, timing = [64, 64, 64.0001, 63.9999, 70], ["advance", "arrears", *["advance"] * 3]
    terms = {"annuity": {"retired": 12}, "premium_rate": 2, "lump_sums": {"retired": 100}}
    contract = ja.Contract(ages, 11, frequency=1, timing=timing, **terms)
    found = ja.present_value(contract, ja.States({("active", "retired"): from_age(65)}), interest=0)
    np.testing.assert_allclose(found, 100 + np.array([118, 118, 118, 104, 132]), rtol=1e-12)


@pytest.mark.slow
def test_an_infinite_force_among_others_gives_a_deferred_annuity():
    law, age = ja.Makeham(5e-4, 3e-5, 0.093), 66 + 2 / 12
    forces = {("active", "retired"): from_age(age), ("active", "left"): from_age(age)}
    states = ja.States(forces | {("active", "dead"): law, ("retired", "dead"): law})
    contract = ja.Contract(60, 20, annuity={"retired": 12}, frequency=12)
    found = ja.cash_flows(contract, states, interest=CURVE)

    dates = np.arange(74, 240) / 12
    alive = np.exp(-5e-4 * dates - 3e-5 / 0.093 * np.exp(0.093 * 60) * np.expm1(0.093 * dates))
    paid, last = np.cumsum(np.exp(-DELTA * dates)), alive - np.append(alive[1:], 0)
    assert found.present_value == pytest.approx(last @ paid, rel=1e-10)
    variance = last @ paid**2 - (last @ paid) ** 2
    assert found.standard_deviation**2 == pytest.approx(variance, rel=1e-9)
    np.testing.assert_allclose(found.annuity, np.bincount(dates.astype(int), alive), atol=1e-10)

    def continuous(start):
        states = ja.States({("active", "retired"): from_age(age)})
        return ja.present_value(ja.Contract(start, 9, annuity={"active": 1}), states, interest=0)

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(continuous))(60.3), [age - 60.3, -1])


@pytest.mark.parametrize(
    ("low", "high", "cause"),
    [
        ({("a", "b"): from_age(65), ("b", "a"): 0.1}, None, "can be undone"),
        ({("a", "b"): from_age(65)}, {("a", "b"): from_age(62)}, "infinite at age 62"),
    ],
)
def test_infinite_forces_that_are_refused(low, high, cause):
    contract = ja.Contract(60, 10, annuity={"b": 1})
    with pytest.raises(ja.InputError, match=cause):
        ja.value_contract(contract, ja.States(low), high and ja.States(high), interest=0.03)


def test_a_term_that_ends_as_all_retire_says_that_their_lump_sum_is_missed():
    contract = ja.Contract(60, [6, 5], lump_sums={"retired": 3000})
    with pytest.raises(ja.DataWarning, match="ends at age 65, just before all move"):
        ja.present_value(contract, ja.States({("active", "retired"): from_age(65)}), interest=0)


def test_a_table_that_retires_all_on_a_date_of_payment_says_in_which_order():
    contract = ja.Contract(64, 11, annuity={"retired": 12}, frequency=1)
    with pytest.raises(ja.DataWarning, match="at age 65 do so just after the payments"):
        ja.present_value(contract, ja.States({("active", "retired"): closed_at(65)}), interest=0)


@pytest.mark.slow
def test_a_book_on_tables_takes_long_steps_and_loses_nothing():
    forces = {("a", "r"): closed_at(65, 0.3), ("a", "d"): 0.02, ("r", "d"): closed_at(75, 0.6)}
    terms = {"annuity": {"r": 12}, "lump_sums": {"r": 30, "d": 5}, "frequency": 1}
    contract = ja.Contract([55.3, 60.77], 18, elapsed=[0.4, 3], **terms)
    usual, fine = (
        ja.cash_flows(contract, ja.States(forces), interest=CURVE, steps_per_year=steps)
        for steps in (None, 24)
    )
    for name in ("present_value", "standard_deviation", "net"):
        np.testing.assert_allclose(getattr(usual, name), getattr(fine, name), 1e-11, 1e-12)
