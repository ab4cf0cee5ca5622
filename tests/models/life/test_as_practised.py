"""Contracts paid on dates, against a sum over every pair of periods in which the lives may die."""

import itertools

import jax
import numpy as np
import pytest
from scipy.integrate import quad

import jaxact as ja
from jaxact.workflows.life import books, repeats

A, B, C = 0.00022, 2.7e-6, 1.124
LAW = ja.Makeham(A, B, np.log(C))
AGES = np.arange(20, 121)
Q = np.append(1 - np.exp(-A - B * C ** AGES[:-1] * (C - 1) / np.log(C)), 1.0)
TABLE = ja.LifeTable.from_q(AGES, Q)
SELECT = ja.SelectTable(TABLE, AGES[:80], np.stack([0.5 * Q[:80], 0.8 * Q[1:81]], 1))
SCALE = ja.ImprovementScale([0, 70], [[0.01, 0.03], [0.02, -0.01]], [2020, 2028])
RATE = 0.04


def on_the_law(age, now, t):
    return np.exp(-A * (t - now) - B * C**age * (C**t - C**now) / np.log(C))


def on_cells(q_of, uniform=False):
    """Survival by months, within each of which the age, the duration and the year stay whole."""

    def survival(age, now, t):
        months = np.arange(round(12 * now), round(12 * t[-1])) / 12
        ages, passed = np.divmod(age + months + 1e-9, 1)
        q = q_of(ages.astype(int), (months + 1e-9).astype(int), months - now + 1e-9)
        p = 1 - q / 12 / (1 - (passed - 1e-9) * q) if uniform else (1 - q) ** (1 / 12)
        return np.append(1, np.cumprod(p))[np.round(12 * (t - now)).astype(int)]

    return survival


def select_q(age, duration, _=None):
    return Q[age - 20] * np.array([0.5, 0.8, 1])[np.minimum(duration, 2)]


def improved_q(age, duration, ahead):
    """From 2018, valued a quarter into 2025."""
    year = np.floor(2025.25 + ahead)
    early, late = np.where(age < 70, [[0.01], [0.03]], [[0.02], [-0.01]])
    falls = (1 - early) ** (np.minimum(year, 2027) - 2018) * (1 - late) ** np.maximum(
        year - 2027, 0
    )
    return select_q(age, duration) * falls


BASES = {
    "law": (lambda: LAW, on_the_law, None),
    "table": (lambda: TABLE, on_cells(lambda age, *_: Q[age - 20]), None),
    "uniform": (lambda: TABLE, on_cells(lambda age, *_: Q[age - 20], True), "uniform"),
    "select": (lambda: SELECT, on_cells(select_q), None),
    "improved": (
        lambda: SCALE.project(SELECT, base_year=2018, year=2025.25),
        on_cells(improved_q),
        None,
    ),
}


def random_policies(count=40):
    random = np.random.default_rng(0)

    def pick(*choices):
        return random.choice(choices, count)

    lives = pick("single", "joint", "last-survivor", "reversionary")
    return {
        "age": random.integers(55 * 12, 85 * 12, count) / 12,
        "second_age": np.where(lives == "single", np.nan, random.integers(600, 1000, count) / 12),
        "lives": lives,
        "share": np.where(lives == "reversionary", random.random(count), np.nan),
        "term": pick(7, 8, 9),
        "frequency": pick(1, 2, 4, 12),
        "timing": pick("advance", "arrears"),
        "escalation": pick(0, 0.03),
        "deferral": pick(0, 0, 2),
        "guarantee": pick(0, 3, 5),
        "elapsed": pick(0, 0, 1, 1 + 5 / 12, 3.25),
        "premium_term": pick(2, 5, 130),
        **{name: pick(0, 1.0, 7.0) for name in ("annuity", "death_benefit", "endowment")},
        "premium_rate": pick(0, 0.5),
    }


EXPENSES = {
    "initial": 0.3,
    "renewal": 0.05,
    "claim": 0.2,
    "initial_share": 0.4,
    "renewal_share": 0.02,
}


def direct(policy, survival):
    """The mean and variance of the present value, and the mean net payment in each year."""
    p = type("Policy", (), policy)
    m, now = p.frequency, p.elapsed
    dates = np.arange(p.term * m + 1) / m
    t = np.unique(np.append(now, dates[dates > now + 1e-9]))
    is_date = np.isclose(t * m, np.round(t * m))

    def life(age):  # by the last of the times at which it is alive
        alive = survival(age, now, t)
        return alive - np.append(alive[1:], 0), np.tril(np.ones((len(t), len(t))))

    chance, first = life(p.age)
    second = np.zeros((1, 1))
    if p.lives != "single":
        other, second = life(p.second_age)
        chance = np.outer(chance, other).ravel()
        first, second = np.repeat(first, len(t), 0), np.tile(second, (len(t), 1))
    covered = {"joint": first * second, "last-survivor": np.maximum(first, second)}.get(
        p.lives, first
    )
    share = first + p.share * second * (1 - first) if p.lives == "reversionary" else covered
    vested = share[:, [np.searchsorted(t, p.deferral - 1e-9)]]
    starting, ending = np.floor(t + 1e-9), np.ceil(t - 1e-9) - 1  # policy years
    opens, closes = is_date & (t < p.term), t > now

    def annuity(year):
        paid = year - p.deferral
        size = p.annuity / m * (paid >= 0) * (1 + p.escalation) ** paid
        return size * np.where(paid < p.guarantee, vested, share)

    premium = p.premium_rate / m * (starting < p.premium_term) * covered
    is_certain = (starting >= p.deferral) & (starting < p.deferral + p.guarantee) & (p.annuity > 0)
    running = np.where(is_certain, vested, share if p.annuity else covered) > 0
    early = EXPENSES["renewal"] / m * running + (t == 0) * EXPENSES["initial"]
    early -= premium * (1 - EXPENSES["renewal_share"] - EXPENSES["initial_share"] * (starting == 0))
    early += (p.timing == "advance") * annuity(starting)
    claims = -np.diff(covered, prepend=1)
    late = claims * (p.death_benefit * (1 + p.escalation) ** ending)
    late += claims * EXPENSES["claim"] * (p.death_benefit > 0)
    late += (t == p.term) * covered * (p.endowment + EXPENSES["claim"] * (p.endowment > 0))
    late += (p.timing == "arrears") * annuity(ending)
    early, late = early * opens, late * closes
    values = (early + late) @ (1 + RATE) ** (now - t)
    flows = np.bincount(np.floor(t - now + 1e-9).astype(int), chance @ early, 10)
    flows += np.bincount(np.maximum(np.ceil(t - now - 1e-9) - 1, 0).astype(int), chance @ late, 10)
    return chance @ values, chance @ (values - chance @ values) ** 2, flows[:9]


@pytest.mark.parametrize(
    "name",
    [n if n in ("law", "improved") else pytest.param(n, marks=pytest.mark.slow) for n in BASES],
)
def test_every_kind_agrees_with_direct_sums(name):
    basis, survival, fractional = BASES[name]
    policies = random_policies()
    contract = ja.Contract(**policies, expenses=EXPENSES, fractional=fractional)
    found = ja.cash_flows(contract, basis(), interest=RATE)
    rows = [dict(zip(policies, row, strict=True)) for row in zip(*policies.values(), strict=True)]
    means, variances, flows = zip(*(direct(row, survival) for row in rows), strict=True)
    np.testing.assert_allclose(found.present_value, means, rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(found.standard_deviation**2, variances, rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(found.net, np.sum(flows, 0), rtol=1e-9)
    assert found.total_standard_deviation**2 == pytest.approx(sum(variances), rel=1e-9)


def test_the_standard_ultimate_life_table():
    two = ja.Contract([65], annuity=1, frequency=1, second_age=65, lives="joint")
    monthly = ja.Contract(65, annuity=1, frequency=12)
    assert ja.present_value(monthly, LAW, interest=0.05) == pytest.approx(13.0870, abs=5e-5)
    assert ja.present_value(two, LAW, interest=0.05)[0] == pytest.approx(11.6831, abs=5e-5)


def test_identities():
    random = np.random.default_rng(1)
    x, y = random.uniform(40, 90, (2, 30))
    m = random.choice([1, 2, 4, 12], 30)

    def value(age, **terms):
        contract = ja.Contract(age, annuity=1, frequency=m, **terms)
        return np.asarray(ja.present_value(contract, TABLE, interest=RATE))

    joint, last = (value(x, second_age=y, lives=kind) for kind in ("joint", "last-survivor"))
    np.testing.assert_allclose(joint + last, value(x) + value(y), rtol=1e-12)
    np.testing.assert_allclose(value(x) - value(x, timing="arrears"), 1 / m, rtol=1e-11)


@pytest.mark.slow
def test_continuous_payments_on_two_lives_with_their_own_bases():
    heavier = ja.Makeham(A, 2 * B, np.log(C))
    contract = ja.Contract(
        70, 20, annuity=1, death_benefit=5, second_age=62.5, lives="reversionary", share=0.6
    )

    def outgo(t):
        first = on_the_law(70, 0, t)
        second = on_the_law(62.5 + np.log(2) / np.log(C), 0, t)
        paid = first + 0.6 * second * (1 - first) + 5 * first * (A + B * C ** (70 + t))
        return paid / (1 + RATE) ** t

    found = ja.present_value(contract, LAW, second_mortality=heavier, interest=RATE)
    assert found == pytest.approx(quad(outgo, 0, 20, epsabs=1e-13)[0], rel=1e-9)


@pytest.mark.slow
def test_a_gross_level_premium_and_the_policy_value_after_it():
    terms = {name: values[0] for name, values in random_policies().items()}
    terms |= {"lives": "single", "second_age": np.nan, "share": np.nan, "frequency": 12}
    terms |= {"death_benefit": 100.0, "premium_rate": 0.0, "elapsed": 3.25}
    found = ja.value_contract(
        ja.Contract(**terms | {"share": None}, expenses=EXPENSES), SELECT, interest=RATE, level=True
    )
    terms["premium_rate"] = float(found.premium["zero_point"])
    at_issue, now = (direct(terms | {"elapsed": t}, on_cells(select_q))[0] for t in (0, 3.25))
    assert at_issue == pytest.approx(0, abs=1e-10)
    assert found.policy_value["zero_point"] == pytest.approx(now, rel=1e-9)


@pytest.mark.slow
def test_the_zero_point_method_on_dates_takes_the_dearest_basis_in_each_period():
    contract = ja.Contract(80, 3, annuity=1, death_benefit=1.3, frequency=2)
    found = ja.value_contract(contract, TABLE, TABLE.scaled(1.5), interest=RATE)
    values = []
    for factors in itertools.product((1, 1.5), repeat=6):
        alive = np.append(1, np.cumprod(np.sqrt(1 - np.repeat(Q[60:63], 2) * factors)))
        v = (1 + RATE) ** -(np.arange(7) / 2)
        values.append(alive[:-1] @ v[:-1] / 2 - 1.3 * np.diff(alive) @ v[1:])
    assert found.premium["zero_point"] == pytest.approx(max(values), rel=1e-12)
    assert found.premium["highest"] == pytest.approx(max(values[0], values[-1]), rel=1e-12)
    assert max(values) > found.premium["highest"]


def test_like_policies_are_valued_once_and_get_the_same_figures():
    random = np.random.default_rng(2)
    ages = random.integers(60, 70, 12_000)
    annuity, benefit, counts = random.lognormal([[8], [11], [0]], 1, (3, 12_000))
    annuity[::7] = 0  # whose expenses the guarantee does not prolong

    def flows(rows):
        amounts = {"annuity": annuity[rows], "death_benefit": benefit[rows]}
        terms = {"frequency": 4, "guarantee": 2, "expenses": {"renewal": 40}}
        contract = ja.Contract(ages[rows], 5, **terms, **amounts)
        return ja.cash_flows(contract, LAW, interest=RATE, counts=counts[rows])

    whole, halves = flows(slice(None)), [flows(slice(6000)), flows(slice(6000, None))]
    for name in ("present_value", "standard_deviation"):
        one_by_one = np.concatenate([getattr(half, name) for half in halves])
        np.testing.assert_allclose(getattr(whole, name), one_by_one, rtol=1e-10)
    np.testing.assert_allclose(whole.net, halves[0].net + halves[1].net, rtol=1e-12)


def _own_amounts(ages, random):
    return ages, {"annuity": random.lognormal(8, 1, len(ages))}


def _couples(ages, random):
    ages, terms = _own_amounts(ages, random)
    second = {"second_age": ages - random.uniform(0, 2, len(ages)), "share": 0.6}
    return ages, terms | second | {"lives": "reversionary"}


@pytest.mark.parametrize(
    ("book", "mortality", "terms", "valued"),
    [
        (_own_amounts, LAW, {}, [24]),
        pytest.param(_couples, LAW, {}, [576], marks=pytest.mark.slow),
        # A kink within each month, where the valuation passes a birthday, fails the check.
        pytest.param(_own_amounts, TABLE, {"elapsed": 0.3}, None, marks=pytest.mark.slow),
        pytest.param(
            _own_amounts,
            ja.LifeTable.from_q([60, 61, 62, 63], [0.1, 0.3, 0.2, 1]),
            {},
            [288],
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_large_book_is_interpolated_in_age(monkeypatch, book, mortality, terms, valued):
    random = np.random.default_rng(3)
    ages, own = book(random.uniform(60, 63, 12_000), random)
    contract = ja.Contract(ages, 5, frequency=4, **own, **terms)
    counts, sizes, in_chunks = random.integers(0, 3, 12_000), [], books.in_chunks

    def counted(job, book, figures):
        sizes.extend(book.shape)
        return in_chunks(job, book, figures)

    monkeypatch.setattr(books, "in_chunks", counted)
    found = ja.cash_flows(contract, mortality, interest=RATE, counts=counts)
    assert sizes == valued if valued else sum(sizes) < 6000 and len(sizes) == 3
    monkeypatch.setattr(repeats, "_LEAST_POLICIES", np.inf)
    one_by_one = ja.cash_flows(contract, mortality, interest=RATE, counts=counts)
    for name in ("present_value", "standard_deviation", "net"):
        expected = getattr(one_by_one, name)
        np.testing.assert_allclose(getattr(found, name), expected, rtol=1e-10, atol=1e-9)


def test_nobody_is_paid_after_the_birthday_at_which_q_is_one():
    table = ja.LifeTable.from_q([69, 70], [0.0, 1.0])
    contract = ja.Contract([69, 69 + 1e-6], 2, annuity=1, frequency=1)
    np.testing.assert_array_equal(ja.present_value(contract, table, interest=0), [2, 1])


@pytest.mark.slow
def test_one_figure_of_a_result_has_a_gradient_without_the_others():
    contract = ja.Contract(70, 5, annuity=1, frequency=4)
    figures = (
        lambda law: ja.cash_flows(contract, law, interest=RATE).total_present_value,
        lambda law: ja.value_contract(contract, law, interest=RATE).premium["low"],
    )
    t = np.arange(20) / 4
    expected = -np.sum(t * on_the_law(70, 0, t) * (1 + RATE) ** -t) / 4
    for figure in figures:
        assert float(jax.grad(figure)(LAW).alpha) == pytest.approx(expected, rel=1e-10)


@pytest.mark.slow
def test_the_spread_on_two_lives_has_gradients():
    def spread(age, rate, factor):
        terms = {"annuity": 1, "death_benefit": 3, "frequency": 4, "deferral": 2, "guarantee": 3}
        contract = ja.Contract(age, second_age=66.6, lives="reversionary", share=0.6, **terms)
        return ja.cash_flows(contract, TABLE.scaled(factor), interest=rate).standard_deviation

    at = np.array([70.1, RATE, 0.9])
    differences = [(spread(*at + step) - spread(*at - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(jax.jit(jax.grad(spread, (0, 1, 2)))(*at), differences, rtol=1e-6)


@pytest.mark.slow
def test_payments_that_are_certain_have_no_spread():
    terms = {"second_age": 61.3, "lives": "last-survivor", "frequency": 12}
    amounts = {"death_benefit": [1e6, 0], "annuity": [0, 1e6], "guarantee": [0, 10]}
    found = ja.cash_flows(ja.Contract(50.7, [70, 10], **terms, **amounts), TABLE, interest=0)
    np.testing.assert_allclose(found.present_value, [1e6, 1e7], rtol=1e-12)
    np.testing.assert_allclose(found.standard_deviation, 0, atol=1e-6)


@pytest.mark.slow
def test_a_table_that_is_too_short_is_refused_however_few_reach_its_end():
    table = ja.LifeTable.from_q(np.arange(60, 100), np.full(40, 0.9))
    with pytest.raises(ja.InputError, match="past the end of the mortality table"):
        ja.cash_flows(ja.Contract(60, annuity=1, frequency=12), table, interest=RATE)


@pytest.mark.slow
def test_with_no_annuity_expenses_end_with_the_cover():
    terms = {"death_benefit": 100, "frequency": 4, "expenses": {"renewal": 5}}
    couple = {"second_age": 60, "lives": "reversionary", "share": 0.5}

    def value(**more):
        return ja.present_value(ja.Contract(70, 10, **terms, **more), LAW, interest=RATE)

    def guaranteed(annuity):
        return value(annuity=annuity, guarantee=5, **couple)

    np.testing.assert_allclose([value(**couple), jax.jit(guaranteed)(0.0)], value(), rtol=1e-12)
    slope = guaranteed(2.0) - guaranteed(1.0)
    np.testing.assert_allclose(jax.grad(guaranteed)(0.0), slope, rtol=1e-11)


@pytest.mark.slow
def test_a_traced_count_that_is_negative_gives_nan():
    def totals(counts):
        contract = ja.Contract([60, 70], 5, annuity=1, frequency=1)
        found = ja.cash_flows(contract, LAW, interest=RATE, counts=counts)
        return found.total_present_value, found.total_standard_deviation, found.net[0]

    assert np.isnan(jax.jit(totals)(np.array([3.0, -1.0]))).all()
    assert jax.jit(totals)(np.array([3.0, 1.0]))[2] == 4


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        ({"endowment": 1}, "endowment and no term"),
        ({"term": [10, np.inf, np.inf], "endowment": [1, 0, 1]}, r"no term.*\(policy 3\)"),
        ({"term": [20, 10, 5], "annuity": 1, "deferral": 10}, r"never paid.*policy 2 and 1 more"),
    ],
)
def test_a_benefit_that_is_never_paid_gets_a_warning(terms, cause):
    with pytest.warns(ja.DataWarning, match=cause):
        ja.Contract(60, **terms)


def test_labels_choose_the_bases():
    bases = {"Female": TABLE.scaled(0.7), "male": TABLE}
    terms = {"annuity": 1, "frequency": 1}
    found = ja.present_value(ja.Contract([70, 70], sex=["M", "F"], **terms), bases, interest=0)
    expected = [1 + np.cumprod(1 - factor * Q[50:-1]).sum() for factor in (1, 0.7)]
    np.testing.assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("terms", "basis", "cause"),
    [
        ({"lives": "joint", "second_age": [60, np.nan]}, LAW, r"no age.*\(policy 2\)"),
        ({"second_age": 60}, LAW, "lives must be one of"),
        ({"lives": "reversionary", "second_age": 60}, LAW, "needs the share"),
        ({"age": [60, 105], "frequency": 1}, SELECT, r"select age 105 is outside.*\(policy 2\)"),
        ({"frequency": [12, 5]}, LAW, r"frequency must be.*not 5 \(policy 2\)"),
        ({"timing": "arrears"}, LAW, "need a frequency"),
        ({"fractional": "uniform"}, LAW, "applies to a table"),
        ({"sex": ["F", "X"]}, {"F": LAW}, r"'X' has no basis.*\(policy 2\)"),
        ({"sex": ["F", "M"]}, LAW, "give a dict of bases"),
        ({"term": 5, "elapsed": [1, 5]}, LAW, r"elapsed.*\(policy 2\)"),
        ({"term": 5, "guarantee": 10}, LAW, "over by the end of the term"),
        ({"guarantee": 65}, LAW, r"for life by age 130.*\(policy 2\)"),
        ({"elapsed": 65}, LAW, r"years in force must be below 130, not 135 \(policy 2\)"),
        ({"lives": "last-survivor", "second_age": 100, "elapsed": 35}, LAW, "second_age.*not 135"),
    ],
)
def test_refusals(terms, basis, cause):
    with pytest.raises(ja.InputError, match=cause):
        ja.present_value(ja.Contract(**{"age": [60, 70], "annuity": 1} | terms), basis, interest=0)


@pytest.mark.slow
def test_a_traced_select_age_outside_the_table_is_nan():
    def value(age):
        return ja.present_value(ja.Contract(age, 5, annuity=1, frequency=1), SELECT, interest=0)

    assert np.isnan(jax.jit(jax.vmap(value))(np.array([60.0, 105.0]))).tolist() == [False, True]


def test_a_forecast_gives_each_life_its_cohort():
    model = ja.LeeCarter(
        ax=np.log(Q[40:70]),
        bx=np.full(30, 1 / 30),
        kt=-0.5 * np.arange(50.0),
        ages=AGES[40:70],
        years=2020 + np.arange(50),
    )
    contract = ja.Contract([60, 75], 10, annuity=1, frequency=1)
    found = ja.present_value(contract, model.generational_table(2026), interest=0)
    for value, age in zip(found, (60, 75), strict=True):
        rates = Q[age - 20 : age - 11] * np.exp(-0.5 * np.arange(6, 15) / 30)
        assert value == pytest.approx(1 + np.exp(-np.cumsum(rates)).sum(), rel=1e-12)
