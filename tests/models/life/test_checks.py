"""What a plain call refuses is NaN under a transformation, and no term goes unused in silence."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxact as ja

LAW = ja.Makeham(0.00022, 2.7e-6, 0.1169)
HIGHER = ja.Makeham(0.003, 6e-6, 0.1169)
TURNING = ja.OrnsteinUhlenbeck(mu0=0.01, a=0.09, sigma=0.01)  # its force falls below zero
SICK = ja.Contract(40, 10, annuity={"sick": 1})


def at_45(age):
    return jnp.where(age == 45, jnp.inf, 0.0)


def sickness(falls_ill=0.1, recovers=1.0):
    return ja.States({("well", "sick"): falls_ill, ("sick", "well"): recovers})


@pytest.mark.parametrize("terms", [{}, pytest.param({"frequency": 12}, marks=pytest.mark.slow)])
def test_a_traced_negative_force_is_nan(terms):
    def value(model):
        return ja.present_value(ja.Contract(0, 80, annuity=1, **terms), model, interest=0.03)

    with pytest.raises(ja.InputError, match="must not be negative"):
        value(TURNING)
    assert np.isnan(jax.jit(value)(TURNING))


@pytest.mark.slow
@pytest.mark.parametrize("terms", [{}, {"frequency": 12}])
def test_traced_bases_that_cross_are_nan(terms):
    def value(low, high):
        contract = ja.Contract(60, 10, annuity=1, death_benefit=5, **terms)
        return ja.value_contract(contract, low, high, interest=0.03).premium["zero_point"]

    compiled = jax.jit(value)
    assert float(compiled(LAW, HIGHER)) == pytest.approx(float(value(LAW, HIGHER)), rel=1e-12)
    assert np.isnan(compiled(HIGHER, LAW))


@pytest.mark.slow
def test_a_negative_force_has_no_gradient_and_no_death_rate():
    contract = ja.Contract(0, 80, annuity=1)
    assert np.isnan(jax.grad(lambda m: ja.present_value(contract, m, interest=0.03))(TURNING).a)
    assert np.isnan(jax.jit(lambda m: ja.LifePortfolio([40.0], [1.0], m).death_rate)(TURNING))


@pytest.mark.parametrize(
    ("low", "high"),
    [
        (ja.Yearly([0.1, 0.3]), ja.Yearly([0.2, 0.2])),
        (lambda age: 0.004 * age, 0.18),
        (0.01, LAW),
        (ja.LifeTable.from_q(np.arange(40, 60), np.full(20, 0.1)), ja.Yearly([0.2, 0.05])),
    ],
)
def test_forces_of_any_kinds_that_cross_are_refused(low, high):
    with pytest.raises(ja.InputError, match="well -> sick: the bases cross"):
        ja.value_contract(SICK, sickness(low), sickness(high), interest=0.03)


@pytest.mark.parametrize(
    "recovers",
    [
        lambda age: 365.0 + 0 * age,
        lambda age: jnp.where(age < 48, 4.0, 365.0),
        ja.LifeTable(np.arange(40, 60), np.full(20, 365.0)),
    ],
)
def test_a_force_of_any_kind_that_is_too_large_for_the_steps_is_refused(recovers):
    with pytest.raises(ja.InputError, match=r"needs steps_per_year = 122|force stops at 36"):
        ja.present_value(SICK, sickness(recovers=recovers), interest=0.03)


@pytest.mark.slow
def test_traced_forces_of_states_are_checked():
    def value(recovers):
        states = sickness(recovers=lambda age: recovers + 0 * age)
        return ja.present_value(SICK, states, interest=0.0)

    settled, speed = 0.1 / 1.1, 1.1
    expected = settled * (10 + np.expm1(-10 * speed) / speed)
    np.testing.assert_allclose(jax.vmap(value)(jnp.array([1.0, 365.0])), [expected, np.nan])


@pytest.mark.slow
def test_laws_may_grow_past_the_steps_where_nobody_is_left():
    moves = {("well", "sick"): ja.Makeham(0.0004, 3.5e-6, 0.138), ("sick", "well"): 0.15}
    states = ja.States(moves | {("well", "dead"): LAW, ("sick", "dead"): LAW})
    found = ja.present_value(ja.Contract(60, annuity={"well": 1, "sick": 1}), states, interest=0.03)
    expected = ja.present_value(ja.Contract(60, annuity=1), LAW, interest=0.03)
    assert float(found) == pytest.approx(float(expected), rel=1e-8)


def test_a_level_premium_needs_rates_from_the_start():
    contract = ja.Contract(60, 20, death_benefit=1, frequency=1, elapsed=10)
    from_65 = ja.OrnsteinUhlenbeck(mu0=0.01, a=0.09, sigma=0.0, age=65)
    with pytest.raises(ja.InputError, match="age 60 is before the start"):
        ja.value_contract(contract, from_65, interest=0.03, level=True)


@pytest.mark.filterwarnings("error")
def test_terms_that_nothing_uses_get_a_warning():
    with pytest.warns(ja.DataWarning, match="deferral applies to the annuity alone"):
        ja.Contract(40, 20, death_benefit=1, deferral=5)
    for job in (ja.value_contract, ja.cash_flows):
        with pytest.raises(ja.DataWarning, match="premium_term is not used"):
            job(ja.Contract(40, 20, death_benefit=1, premium_term=5), LAW, interest=0.03)


@pytest.mark.slow
def test_the_error_of_the_steps_under_jit_and_at_the_finest_steps():
    def value(interest, **options):
        return ja.value_contract(ja.Contract(60, 5, annuity=1), LAW, interest=interest, **options)

    assert jax.jit(lambda interest: value(interest).error)(0.03) < 1e-9
    assert np.isnan(jax.jit(value)(0.03).error)
    assert value(0.03, steps_per_year=600).error < 1e-9


@pytest.mark.slow
def test_a_state_is_found_in_any_case():
    contract = ja.Contract([40, 40], 10, annuity={"sick": 1}, state=["Sick", "sick"])
    found = ja.present_value(contract, sickness(), interest=0.0)
    np.testing.assert_allclose(found, 10 / 11 - np.expm1(-11) / 1.21)


CLOSING = ja.LifeTable.from_q([103, 104, 105], [0.4, 0.45, 1])


@pytest.mark.parametrize("terms", [{}, pytest.param({"escalation": 0}, marks=pytest.mark.slow)])
def test_a_continuous_book_at_the_end_of_its_table(terms):
    before, after = -np.log(0.55 / 1.03), 36 + np.log(1.03)
    expected = -np.expm1(-0.7 * before) / before + np.exp(-0.7 * before) / after
    contract = ja.Contract([104.3, 103.0], 5, annuity=1, **terms)
    found = ja.present_value(contract, CLOSING, interest=0.03)
    assert float(found[0]) == pytest.approx(expected, rel=2e-5 if terms else 1e-12)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("terms", [{}, {"frequency": 12}])
def test_a_life_past_the_end_of_its_table_gets_a_warning(terms):
    with pytest.raises(ja.DataWarning, match=r"age 126\.9 is past the end"):
        ja.present_value(ja.Contract([104, 126.9], annuity=1, **terms), CLOSING, interest=0.03)


def test_slips_in_states():
    with pytest.warns(ja.DataWarning, match="'sick' and 'Sick' are taken as two"):
        ja.States({("well", "sick"): 0.1, ("Sick", "dead"): 0.1})
    with pytest.raises(ja.InputError, match=r"well -> sick: write .* with jax\.numpy"):
        ja.present_value(SICK, sickness(lambda age: np.exp(-age)), interest=0.03)


def test_expenses_that_take_all_the_premiums_leave_no_level_one():
    with pytest.warns(ja.DataWarning, match="initial_share 50 means 5,000%"):
        contract = ja.Contract(
            40, 20, endowment=1, frequency=1, expenses={"initial_share": [1, 50]}
        )
    with pytest.raises(ja.InputError, match=r"no level premium is enough.*policy 2"):
        ja.value_contract(contract, ja.Gompertz(3e-5, 0.1), interest=0.03, level=True)


def test_a_premium_term_past_the_term_is_pointed_out():
    contract = ja.Contract(40, [20, 20], endowment=1, premium_term=[20, 40])
    with pytest.raises(ja.DataWarning, match=r"longer than the term.*policy 2"):
        ja.value_contract(contract, ja.Gompertz(3e-5, 0.1), interest=0.03, level=True)


@pytest.mark.parametrize(
    ("force", "cause"),
    [(at_45, "infinite at age 45 alone"), (lambda age, t: age, "well -> sick must take one")],
)
def test_a_function_that_cannot_be_meant_is_refused(force, cause):
    with pytest.raises(ja.InputError, match=cause):
        ja.present_value(SICK, ja.States({("well", "sick"): force}), interest=0.03)


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        ({"state": ["well", np.nan, "sick"]}, r"missing, and is taken to be 'well' \(policy 2\)"),
        ({"death_benefit": 1}, "For 'dead of it', give one of the lump_sums"),
    ],
)
def test_what_is_assumed_in_states_is_said(terms, cause):
    states = ja.States({("well", "sick"): 0.1, ("well", "dead"): 0.1, ("sick", "dead of it"): 0.1})
    with pytest.raises(ja.DataWarning, match=cause):  # as the tests make warnings errors
        ja.present_value(ja.Contract(40, 10, annuity={"sick": 1}, **terms), states, interest=0)


@pytest.mark.slow
def test_sums_that_add_up_on_a_move_are_one_claim():
    sums = {"b": 600, ("a", "b"): 400}
    contract = ja.Contract(40, 10, lump_sums=sums, expenses={"claim": 100})
    found = ja.present_value(contract, ja.States({("a", "b"): 0.1}), interest=0)
    assert found == pytest.approx(1100 * (1 - np.exp(-1)), rel=1e-12)
