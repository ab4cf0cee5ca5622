"""Markov models, against the matrix exponential and against an adaptive solver."""

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import jaxact as ja

FORCES = {
    ("active", "disabled"): 0.03,
    ("disabled", "active"): 0.4,
    ("active", "dead"): 0.01,
    ("disabled", "dead"): 0.08,
}
GENERATOR = np.array([[-0.04, 0.03, 0.01], [0.4, -0.48, 0.08], [0, 0, 0]])
DELTA = 0.04
CURVE = ja.YieldCurve.flat(DELTA, "continuous")
TERMS = {"annuity": {"disabled": 10}, "death_benefit": 50, "premium_rate": 1}


def by_exponential(term, delta):
    """∫ exp((Q - δ) t) b dt, as a corner of a larger exponential."""
    rates = np.array([-1, 10, 0]) + 50 * GENERATOR[:, 2]
    block = np.block([[GENERATOR - delta * np.eye(3), rates[:, None]], [np.zeros(4)]])
    return expm(term * block)[:3, 3]


def test_a_disability_model_agrees_with_the_matrix_exponential():
    found = ja.cash_flows(ja.Contract(40, 10, **TERMS), ja.States(FORCES), interest=CURVE)
    assert found.present_value == pytest.approx(by_exponential(10, DELTA)[0], rel=1e-10)
    to_date = [by_exponential(years, 0)[0] for years in range(11)]
    np.testing.assert_allclose(found.net, np.diff(to_date), rtol=1e-9)

    def moments(_, both):  # Norberg's equations for the first two, in the time left
        first, second = both.reshape(2, 3)
        rates, lump = np.array([-1, 10, 0]), 50 * GENERATOR[:, 2]
        change = GENERATOR @ first - DELTA * first + rates + lump
        return [*change, *(GENERATOR @ second - 2 * DELTA * second + 2 * rates * first + 50 * lump)]

    end = solve_ivp(moments, (0, 10), np.zeros(6), "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
    assert found.standard_deviation**2 == pytest.approx(end[3] - end[0] ** 2, rel=1e-9)


@pytest.mark.slow
def test_monthly_payments_from_any_state():
    contract = ja.Contract(
        40, 10, annuity={"disabled": 12}, frequency=12, state=["active", "disabled"]
    )
    found = ja.present_value(contract, ja.States(FORCES), interest=CURVE)
    months = sum(expm((GENERATOR - DELTA * np.eye(3)) * k / 12) for k in range(120))
    np.testing.assert_allclose(found, months[:2, 1], rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("recovery", [0.4, 20.0])
def test_the_spread_from_each_state_where_forces_and_amounts_vary(recovery):
    """Against Norberg's equations. The larger force needs its exponentials to be halved."""
    law = ja.Gompertz(3e-5, 0.1)
    states = ja.States(FORCES | {("active", "dead"): law, ("disabled", "active"): recovery})
    amounts = {"annuity": {"disabled": lambda t: 10 + t, "dead": 2}, "premium_rate": 1}
    contract = ja.Contract(
        70, 10, death_benefit=lambda t: 50 - t**2 / 4, state=["disabled", "active"], **amounts
    )
    found = ja.cash_flows(contract, states, interest=CURVE)

    def moments(t, both):
        (first, second), dying = both.reshape(2, 3), np.array([3e-5 * np.exp(7 + t / 10), 0.08, 0])
        q = np.column_stack([[0, recovery, 0], [0.03, 0, 0], dying])
        q -= np.diag(q.sum(1))
        rates, lump = np.array([-1, 10 + t, 2]), 50 - t**2 / 4
        mean = q @ first - DELTA * first + rates + dying * lump
        square = q @ second - 2 * DELTA * second + 2 * rates * first
        return -np.append(mean, square + dying * lump * (lump + 2 * first[2]))

    end = solve_ivp(moments, (10, 0), np.zeros(6), "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
    np.testing.assert_allclose(found.present_value, end[[1, 0]], rtol=1e-9)
    np.testing.assert_allclose(found.standard_deviation**2, end[[4, 3]] - end[[1, 0]] ** 2, 1e-9)


@pytest.mark.slow
def test_the_spread_in_states_has_gradients():
    def spread(recovery, rate):
        states = ja.States(FORCES | {("disabled", "active"): recovery})
        return ja.cash_flows(ja.Contract(40, 10, **TERMS), states, interest=rate).standard_deviation

    for at in np.array([[0.4, 0.03], [9, 0.03]]):
        changes = [(spread(*at + step) - spread(*at - step)) / 2e-5 for step in 1e-5 * np.eye(2)]
        np.testing.assert_allclose(jax.grad(spread, (0, 1))(*at), changes, rtol=1e-6)


@pytest.mark.slow
def test_the_zero_point_method_chooses_for_each_move():
    law = ja.Gompertz(3e-5, 0.1)
    low = ja.States(FORCES | {("active", "dead"): law})
    doubled = {move: 2 * force for move, force in FORCES.items()}
    high = ja.States(doubled | {("active", "dead"): ja.Gompertz(6e-5, 0.1)})
    terms = {"annuity": {"disabled": 10}, "death_benefit": 12, "endowment": {"active": 20}}
    found = ja.value_contract(ja.Contract(50, 20, **terms), low, high, interest=CURVE)

    def thiele(t, v):
        def cost(force, at_risk):
            return force * max(at_risk, 2 * at_risk)

        active = cost(0.03, v[1] - v[0]) + cost(3e-5 * np.exp(0.1 * (50 + t)), 12 - v[0])
        disabled = 10 + cost(0.4, v[0] - v[1]) + cost(0.08, 12 - v[1])
        return DELTA * v - [active, disabled]

    exact = solve_ivp(thiele, (20, 0), [20.0, 0.0], "DOP853", rtol=1e-12, atol=1e-12, max_step=0.05)
    reserves = [found.by_state[name][0] for name in ("active", "disabled")]
    np.testing.assert_allclose(reserves, exact.y[:, -1], rtol=1e-8)
    assert found.premium["zero_point"] > found.premium["highest"]


@pytest.mark.slow
def test_two_states_give_cramers_example():
    gamma = 0.09670857390574994
    laws = ja.Makeham(0.0015, 0.000041, gamma), ja.Makeham(0.003, 0.00006, gamma)
    contract = ja.Contract(65, 25, annuity={"alive": 1}, death_benefit=10)
    bases = [ja.States({("alive", "dead"): law}) for law in laws]
    found = ja.value_contract(contract, *bases, interest=np.expm1(0.05))
    figures = [found.premium["zero_point"], *found.zero_points]
    np.testing.assert_allclose(figures, [14.51587174, 19.0213028], rtol=1e-8)


@pytest.mark.parametrize(
    ("forces", "terms", "cause"),
    [
        ({("a", "b"): -0.1}, {}, "a -> b must be zero or more"),
        ({("a", "b"): lambda age: 0.45 - 0.01 * age}, {"annuity": {"b": 1}}, "a -> b is negative"),
        (FORCES, {"annuity": 1}, "a dict by state"),
        (FORCES, {"annuity": {"sick": 1}}, "unknown state of the annuity 'sick'"),
        (FORCES, {"lump_sums": {("dead", "active"): 1}}, "unknown move"),
        (FORCES | {("disabled", "active"): 100}, TERMS, "needs steps_per_year = 34"),
    ],
)
def test_refusals(forces, terms, cause):
    with pytest.raises(ja.InputError, match=cause):
        ja.present_value(ja.Contract(40, 10, **terms), ja.States(forces), interest=0.03)
