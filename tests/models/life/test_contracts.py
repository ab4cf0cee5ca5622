import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxact as ja

GAMMA = 0.09670857390574994
LOW, HIGH = ja.Makeham(0.0015, 0.000041, GAMMA), ja.Makeham(0.003, 0.00006, GAMMA)
SULT = ja.Makeham(0.00022, 2.7e-6, np.log(1.124))
FORCE = ja.YieldCurve.flat(0.05, "continuous")
CRAMER = ja.Contract(65, 25, annuity=1, death_benefit=10)


def by_scipy(age, term, annuity, benefit, endowment=0.0):
    """The zero-point premium and the zero points, by an adaptive solver."""

    def at_risk(t, v):
        return benefit(t) - v[0]

    def slope(t, v):
        alpha, beta = (0.003, 0.00006) if at_risk(t, v) > 0 else (0.0015, 0.000041)
        return 0.05 * v - annuity - (alpha + beta * np.exp(GAMMA * (age + t))) * at_risk(t, v)

    found = solve_ivp(
        slope,
        (term, 0),
        [endowment],
        "DOP853",
        rtol=1e-12,
        atol=1e-13,
        events=at_risk,
        max_step=0.1,
    )
    return found.y[0, -1], found.t_events[0][::-1]


def test_cramers_example():
    found = ja.value_contract(CRAMER, LOW, HIGH, interest=FORCE)
    figures = [found.premium[name] for name in ("highest", "zero_point", "split")]
    np.testing.assert_allclose(
        [*figures, *found.zero_points],
        [14.43493941, 14.51587174, 15.22954355, 19.0213028],
        rtol=3e-9,
    )
    assert found.error < 1e-10
    assert found.to_frame()["reserve_zero_point"].iloc[[0, -1]].tolist() == [figures[1], 0]


def test_standard_values(reference):
    life = reference("risk")["life"]
    for age in (40, 65):
        contracts = {
            "annuity_due": ja.Contract(age, annuity=1, yearly=True),
            "A": ja.Contract(age, death_benefit=1, yearly=True),
            "abar": ja.Contract(age, annuity=1),
            "Abar": ja.Contract(age, death_benefit=1),
            "Abar_second_moment": ja.Contract(age, death_benefit=1),
            "pure_endowment_20": ja.Contract(age, 20, endowment=1, yearly=True),
            "annuity_due_20": ja.Contract(age, 20, annuity=1, yearly=True),
            "term_A_20": ja.Contract(age, 20, death_benefit=1, yearly=True),
        }
        for name, contract in contracts.items():
            value = ja.present_value(contract, SULT, interest=0.1025 if "second" in name else 0.05)
            assert value == pytest.approx(life[str(age)][name], rel=1e-9)
    for name, endowment in (("thiele_endowment", 1), ("thiele_term", 0)):
        found = ja.value_contract(
            ja.Contract(40, 25, death_benefit=1, endowment=endowment),
            SULT,
            interest=0.05,
            level=True,
        )
        assert found.premium["zero_point"] == pytest.approx(life[name]["premium_rate"], rel=1e-9)
        assert found.reserve["zero_point"][120] == pytest.approx(life[name]["reserve"], rel=1e-9)


def test_several_zero_points_of_a_smooth_benefit():
    contract = ja.Contract(60.3, 24.5, annuity=1, death_benefit=lambda t: 9 + 6 * jnp.sin(t / 1.5))
    found = ja.value_contract(contract, LOW, HIGH, interest=FORCE)
    premium, points = by_scipy(60.3, 24.5, 1, lambda t: 9 + 6 * np.sin(t / 1.5))
    assert len(points) > 3
    np.testing.assert_allclose(
        [found.premium["zero_point"], *found.zero_points], [premium, *points], rtol=1e-9
    )


@pytest.mark.parametrize("yearly", [False, True])
def test_the_zero_point_premium_lies_between_the_others(yearly):
    random, counts = np.random.default_rng(0), set()
    for _ in range(10):
        benefit = ja.Yearly(
            np.repeat(np.sort(random.uniform(0, 20, 10))[::-1], 3) * random.integers(0, 2)
        )
        ages, terms, annuities, endowments, deferrals = random.uniform(
            [20, 21, 0, 0, 0], [75, 30, 2, 10, 9], (100, 5)
        ).T
        contract = ja.Contract(
            ages,
            terms // 1,
            annuity=annuities,
            death_benefit=benefit,
            endowment=endowments,
            deferral=deferrals // 1,
            yearly=yearly,
        )
        found = ja.value_contract(contract, LOW, HIGH, interest=0.03)
        highest, middle, split = (
            found.premium[name] for name in ("highest", "zero_point", "split")
        )
        assert np.all((highest <= middle * (1 + 1e-9)) & (middle <= split * (1 + 1e-9)))
        points = np.sum(~np.isnan(found.zero_points), 1)
        np.testing.assert_allclose(middle[points == 0], highest[points == 0], rtol=1e-9)
        counts |= set(points.tolist())
    assert counts >= {0, 1, 2, 3}


def test_split_is_no_bound_where_the_death_benefit_rises():
    """The worst case is then to live until the cover starts, and only then to die fast."""
    late = ja.Contract(60, 25, death_benefit=ja.Yearly([0] * 20 + [1]))
    found = ja.value_contract(late, LOW, HIGH, interest=FORCE).premium
    worst = (
        LOW.survival(20, 60)
        * np.exp(-1)
        * ja.present_value(ja.Contract(80, 5, death_benefit=1), HIGH, interest=FORCE)
    )
    assert found["zero_point"] == pytest.approx(float(worst), rel=1e-9)
    assert found["zero_point"] > found["split"]


def test_a_large_portfolio_keeps_its_order():
    ages, terms, benefits = np.random.default_rng(1).uniform([30, 1, 0], [70, 30, 20], (5000, 3)).T
    found = ja.value_contract(
        ja.Contract(ages, terms, annuity=1, death_benefit=benefits), LOW, HIGH, interest=FORCE
    )
    for row in range(0, 5000, 500):
        premium, points = by_scipy(ages[row], terms[row], 1, lambda _, row=row: benefits[row])
        np.testing.assert_allclose(
            [found.premium["zero_point"][row], *found.zero_points[row, : len(points)]],
            [premium, *points],
            rtol=1e-7,
        )


@pytest.mark.slow
def test_gradients_across_a_zero_point():
    @jax.jit
    def figures(x):
        found = ja.value_contract(
            CRAMER, LOW.replace(beta=x[1]), HIGH.replace(gamma=x[2]), interest=x[0]
        )
        return jnp.stack([found.premium["zero_point"], found.zero_points[0]])

    x = np.array([0.05, 0.000041, GAMMA])
    differences = [
        (figures(x + step) - figures(x - step)) / (2 * step.sum()) for step in np.diag(1e-5 * x)
    ]
    np.testing.assert_allclose(jax.jit(jax.jacrev(figures))(x).T, differences, rtol=1e-6)


def test_the_interest_alone_may_be_traced():
    value = jax.jit(
        lambda force: ja.present_value(
            CRAMER, LOW, interest=ja.YieldCurve.flat(force, "continuous")
        )
    )(0.05)
    assert value == pytest.approx(14.43493941, rel=1e-8)


def test_a_level_zero_point_premium_leaves_no_reserve_at_the_start():
    terms = {"annuity": 1, "deferral": 10, "death_benefit": 4, "premium_term": 10}
    premium = ja.value_contract(
        ja.Contract(55, 30, **terms), LOW, HIGH, interest=FORCE, level=True
    ).premium
    paid = ja.value_contract(
        ja.Contract(55, 30, premium_rate=premium["zero_point"], **terms), LOW, HIGH, interest=FORCE
    )
    assert abs(paid.premium["zero_point"]) < 1e-11
    assert premium["highest"] < premium["zero_point"] < premium["split"]


def test_tables_affine_models_and_curves():
    curve = ja.YieldCurve([1, 5, 10], [0.01, 0.02, 0.03])
    assert curve.forward(1, 5) == pytest.approx((1.02**5 / 1.01) ** 0.25 - 1)
    assert curve.spot(5, "simple") == pytest.approx((1.02**5 - 1) / 5)
    assert ja.YieldCurve.flat(0.04).bond_price(0.04, 7) == pytest.approx(1)
    model = ja.Feller(0.01, 0.09, 0.01, age=60)
    assert ja.present_value(
        ja.Contract(60, 10, endowment=1), model, interest=curve
    ) == pytest.approx(0.8506516967132 / 1.03**10)
    table, forces = ja.LifeTable.from_q([60, 61, 62], [0.1, 0.3, 1]), -np.log([0.9, 0.7])
    lived = (
        -np.expm1(-0.6 * forces[0]) / forces[0] + 0.9**0.6 * -np.expm1(-0.5 * forces[1]) / forces[1]
    )
    assert ja.present_value(
        ja.Contract(60.4, 1.1, annuity=1), table, interest=0.0
    ) == pytest.approx(lived, rel=1e-9)
    assert ja.present_value(
        ja.Contract(60.4, death_benefit=1), table, interest=0.0
    ) == pytest.approx(1, rel=1e-12)
    short = SULT.life_table(np.arange(60.0, 91))
    assert ja.present_value(
        ja.Contract(60, annuity=1), short.extended(), interest=0.0
    ) == pytest.approx(float(short.life_expectancy(60)), rel=1e-3)
    with pytest.raises(ja.InputError, match="to age 95, past the end of the mortality table at 91"):
        ja.present_value(ja.Contract(60, 35, annuity=1), short, interest=0.0)
    with pytest.raises(ja.InputError, match=r"bases cross: at age 73\.9"):
        ja.value_contract(
            CRAMER,
            LOW.replace(alpha=0, beta=0.00006 + 0.003 * np.exp(-GAMMA * 73.9)),
            HIGH,
            interest=0.0,
        )


def price(model):
    return ja.present_value(
        ja.Contract(70, 10, annuity=1, yearly=True), model.life_table(cohort=1943), interest=0.02
    )


@pytest.mark.slow
def test_from_deaths_to_an_annuity_price_with_its_interval_and_gradient(small, key):
    @jax.jit
    def fitted_price(deaths):
        return price(ja.fit(ja.LeeCarter, small.replace(deaths=deaths)).model.project(10))

    future = ja.forecast(
        ja.sample(ja.LeeCarter, small, key=key, draws=1000, chains=2), 10, key=key, paths=2000
    )
    found = ja.propagate(price, future)
    assert found.lower < fitted_price(small.deaths) < found.upper < found.lower + 0.4
    low, high = ja.mortality_bases(future, cohort=1943)
    prudent = ja.value_contract(
        ja.Contract(70, 10, annuity=1, yearly=True), low, high, interest=0.02
    )
    assert prudent.premium["zero_point"] == pytest.approx(found.upper, abs=0.05)
    move = np.random.default_rng(0).normal(size=small.deaths.shape) * 0.01
    difference = (fitted_price(small.deaths + move) - fitted_price(small.deaths - move)) / 2
    assert np.sum(jax.grad(fitted_price)(small.deaths) * move) == pytest.approx(
        float(difference), rel=1e-5
    )


@pytest.mark.slow
def test_a_portfolio_with_annuities(key):
    ages, sums, counts = (
        np.array([45.0, 60, 75]),
        np.array([5.0, 3, -2]),
        np.array([2000, 1000, 500]),
    )
    portfolio, rates = (
        ja.LifePortfolio(ages, sums, SULT, counts),
        counts * np.asarray(SULT.hazard(ages)),
    )
    random = np.random.default_rng(0)
    totals = random.poisson(rates, (400_000, 3)) @ sums
    np.testing.assert_allclose(
        ja.aggregate(portfolio.claims(), at=[-10, 0, 20]).cdf,
        [np.mean(totals <= x) for x in (-10, 0, 20)],
        atol=2e-3,
    )
    cover = ja.stop_loss(portfolio, 20.0, loading=0.3)
    paid = 1.3 * np.maximum(totals + float(cover.premium) - 20, 0)
    assert abs(cover.premium - paid.mean()) < 3.5 * paid.std() / np.sqrt(len(paid))
    income = rates @ (sums + 0.2 * np.abs(sums))
    quarters = np.cumsum(random.poisson(rates / 4, (400_000, 8, 3)) @ sums - income / 4, 1)
    found = ja.ruin(portfolio.process(0.2), 10.0, horizon=2, dates=8)
    assert found.probability == pytest.approx(np.mean(quarters.max(1) > 10), abs=3e-3)
    with pytest.raises(ja.InputError, match="no fixed point"):
        ja.stop_loss(portfolio, 0.0, loading=0.3)


def test_the_stop_loss_premium_has_a_gradient():
    @jax.jit
    def premium(beta):
        portfolio = ja.LifePortfolio([45.0, 60], [5.0, 3], SULT.replace(beta=beta), [2000, 1000])
        return ja.stop_loss(portfolio, 35.0, loading=0.3, method="edgeworth").premium

    assert jax.grad(premium)(2.7e-6) == pytest.approx(
        float(premium(2.7001e-6) - premium(2.6999e-6)) / 2e-10, rel=1e-5
    )
