"""Every public figure is the same plain, under `jit`, `vmap` and `propagate`, with a true gradient.

A case is a function from a few seeded moves of its inputs to its figures. The cases of families,
mortality models and reserving methods come from the registries, so a new one joins unasked.
"""

import contextlib
import functools
import inspect
import warnings
import zlib
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.flatten_util import ravel_pytree

import jaxact as ja
from jaxact import registry
from jaxact.models.base import constraints_of, options_of
from jaxact.models.mortality.base import traits_of
from jaxact.models.mortality.curve import AgeCurve

MOVES = 6  # the length of a case's argument
KEY = jax.random.key(0)

ENGINE = "an engine, which makes the models that figures are computed from"
FILE = "reads or writes a file"
TABLE = "a table of results that it computes itself, for plain calls"
DRAWS = "random draws with jumps, whose figures have standard errors and no gradient"
SEARCH = "an optimum that SciPy finds, for plain calls"
NOT_FIGURES = {
    ENGINE: "bootstrap embed fit fit_batch forecast laplace parameter pool propagate regress "
    "sample sample_batch with_common_trend",
    FILE: "load save read_claims read_company read_counts read_experience read_improvement "
    "read_life_table read_losses read_mortality read_premiums read_prices read_squares "
    "read_triangle use_cache write_report",
    TABLE: "actual_over_expected actual_versus_expected backtest backtest_ages compare dus "
    "life_table link_ratios goodness_of_fit mack_tests makeham_trend mortality_bases "
    "rank_families reserve_backtest risk_shares tail_table",
    DRAWS: "bayes_reserve odp_bootstrap simulate_aggregate simulate_claims simulate_result "
    "simulate_ruin",
    SEARCH: "efficient_frontier optimise_allocation optimise_programme",
}


class Case(NamedTuple):
    """`build` gives the function. A `heavy` one is compiled once, under all transforms together.

    `finer` holds the function's options for the differences, where those need more digits.
    """

    build: Callable
    covers: tuple[str, ...]
    slow: bool
    heavy: bool
    rtol: float
    step: float
    finer: dict


CASES: dict[str, Case] = {}


def add(name, build, covers="", *, slow=True, heavy=False, rtol=1e-9, step=1e-5, finer=None):
    CASES[name] = Case(build, tuple(covers.split()), slow, heavy, rtol, step, finer or {})


def case(covers="", **options):
    """For a function of factors near 1."""

    def register(function):
        def of_moves(p, **finer):
            return function(*jnp.exp(p), **finer)

        add(function.__name__, lambda: of_moves, covers, **options)
        return function

    return register


# A traced lattice may be another than the plain one, so they agree only to the accuracy of both.
LATTICE = {"heavy": True, "rtol": 1e-5, "step": 1e-4}


def moved(model, p):
    """Each parameter times a factor near 1, in a seeded direction."""
    values = {}
    for number, (name, value) in enumerate(model.parameters.items()):
        pace = np.random.default_rng(number).uniform(0.5, 1, value.shape)
        values[name] = value * jnp.exp(p[number % MOVES] * pace)
        if constraints_of(model)[name] is dist.constraints.simplex:
            values[name] /= values[name].sum()
    return model.replace(**values)


def fitted(model, data):
    with warnings.catch_warnings(action="ignore", category=ja.FitWarning):
        return ja.fit(model, data).model


# Losses and ruin.


@functools.cache
def claim_size(name):
    """The start value, with a tail that is light enough to have a mean."""
    losses = ja.read_losses("simulated-claims")
    size = jax.jit(registry.SIZE_FAMILIES[name].start)(losses)
    if np.isinf(size.mean):
        size = jax.jit(registry.SIZE_FAMILIES[name].start)(losses.above(60_000))
    return size


def size_figures(name):
    def figures(p):
        size, x = moved(start, p), typical * jnp.exp(p[-1])
        layer = size.layer(x, 4 * x)
        return size.density(x), size.survival(x), size.quantile(0.99), size.stop_loss(x), layer.mean

    start = claim_size(name)
    typical = float(start.mean)
    return figures


def book_figures(name):
    def figures(p):
        size, count = moved(start, p), 2000 * jnp.exp(p[-1])
        total = ja.aggregate(ja.AggregateClaims(ja.Poisson(count), size), levels=0.995, nodes=2**16)
        process = ja.RiskProcess(size, count, loading=0.05)
        return total.var, total.tvar, ja.ruin(process, capital, nodes=2**12).probability

    start = claim_size(name)
    capital = 50 * float(start.mean)
    return figures


def count_figures(name):
    def figures(p):
        count = moved(start, p)
        book = count if hasattr(count, "p0") else count.scaled(1000.0)
        claims = ja.AggregateClaims(book, ja.Gamma(2.0, jnp.exp(p[-1])))
        total = ja.aggregate(claims, levels=0.995, method="normal-power")
        return count.probability(90), count.variance, claims.skewness, total.var, total.tvar

    counts = ja.Counts(np.random.default_rng(0).negative_binomial(20, 1 / 6, 15))
    family = registry.COUNT_FAMILIES[name]
    options = {"size": 400} if "size" in options_of(family) else {}
    start = jax.jit(functools.partial(family.start, **options))(counts)
    start = start.replace(p0=0.4) if hasattr(start, "p0") else start
    return figures


def is_rare(name):
    return registry.COUNT_FAMILIES.entries[name].ranked == "never"


# The lognormal body stands for the spliced families, which share all their code.
for name in map(registry.SIZE_FAMILIES.name_of, registry.SIZE_FAMILIES.ranked(everything=True)):
    add(f"size-{name}", functools.partial(size_figures, name), slow=name != "lomax", heavy=True)
    add(f"book-{name}", functools.partial(book_figures, name), "aggregate ruin", **LATTICE)
for name in registry.COUNT_FAMILIES:
    add(f"count-{name}", functools.partial(count_figures, name), "aggregate", slow=is_rare(name))


@case("aggregate", **LATTICE)
def a_hundred_thousand_claims(count, spread, x, *_):
    claims = ja.AggregateClaims(ja.Poisson(1e5 * count), ja.Lognormal(0.0, spread))
    total = ja.aggregate(claims, at=claims.mean + 2 * x * claims.sd)
    return 1 - total.cdf, total.stop_loss


@case("aggregate", **LATTICE)
def var_of_a_layer_at_zero_on_atoms_and_between(count, scale, attachment, limit, *_):
    layer = ja.Lomax(1.5, 2e7 * scale).layer(1e7 * attachment, 1e7 * limit)
    claims = ja.AggregateClaims(ja.NegativeBinomial(0.1 * count, 2.0), layer)
    total = ja.aggregate(claims, levels=[0.9, 0.96, 0.995, 0.9995])
    return total.var, total.tvar


def reinstated(shape, attachment, limit, deductible, share):
    claims = ja.AggregateClaims(ja.Poisson(4.0), ja.GeneralisedPareto(0.3 * shape, 7.0, 10.0))
    terms = {"aggregate_deductible": 4 * deductible, "share": 0.8 * share}
    return claims, ja.Treaty(20 * attachment, 15 * limit, reinstatements=[1.0], **terms)


@case("price_treaty", **LATTICE)
def treaty_price(*factors):
    price = ja.price_treaty(*reinstated(*factors[:5]))
    return price.premium, price.expected_ceded, price.expected_net


# As the terms move, the joint law's nodes slide past the atoms, and its figures ripple by about
# 1e-6 of themselves. A short difference takes in the ripple's slope, so these are longer and finer.
@case("reinsure", **LATTICE | {"step": 1e-3, "finer": {"nodes": 2**15}})
def net_claims_under_reinstatements(*factors, nodes=2**14):
    found = ja.reinsure(*reinstated(*factors[:5]), levels=[0.9, 0.995], nodes=nodes)
    return found.net.var, found.net.tvar, found.ceded.tvar


@case("credibility")
def credibility_premiums(first, second, weight, *_):
    ratios = jnp.array([[0.6 * first, 0.7, 0.66], [0.95, 0.8 * second, 1.04], [0.58, 0.74, np.nan]])
    found = ja.credibility(ratios, jnp.array([[120, 130, 140], [30 * weight, 35, 32], [8, 9, 0]]))
    return found.premiums, found.standard_errors


@case("ruin", **LATTICE)
def ruin_within_a_year(count, shape, retention, loading, capital, horizon):
    size = ja.Lomax(2.5 * shape, 1.5).limited(50 * retention)
    process = ja.RiskProcess(size, 1e5 * count, loading=0.01 * loading)
    return ja.ruin(process, 600 * capital, horizon=horizon).probability


@case("ruin", **LATTICE)
def ruin_on_dates(count, shape, loading, capital, *_):
    process = ja.RiskProcess(ja.Weibull(0.8 * shape, 1.0), 5000 * count, loading=0.02 * loading)
    return ja.ruin(process, 150 * capital, horizon=1.0, dates=4).probability


@case("required_capital required_loading", heavy=True, slow=False)
def targets_in_closed_form(rate, loading, target, capital, *_):
    process = ja.RiskProcess(ja.Exponential(rate), 1e5, loading=0.05 * loading)
    return (
        ja.required_capital(process, 0.005 * target),
        ja.required_loading(process, 0.005 * target, 100 * capital),
        process.cramer_approximation(100 * capital),
    )


@case("required_retention", **LATTICE)
def retention(shape, loading, capital, *_):
    process = ja.RiskProcess(ja.Lomax(2.5 * shape, 1.5), 1e5, loading=0.2 * loading)
    return ja.required_retention(process, 0.005, 40 * capital, reinsurance_loading=0.4, nodes=2**12)


# Life.


def makeham(factor):
    return ja.Makeham(0.00022 * factor, 2.7e-6 * factor, 0.1169)


@case("present_value", slow=False)
def annuity(mortality, interest, age, amount, *_):
    contract = ja.Contract(65 * age, 30, annuity=amount, death_benefit=2.0)
    return ja.present_value(contract, makeham(mortality), interest=0.03 * interest)


@case("value_contract", heavy=True)
def zero_point_premiums(low, high, interest, benefit, term, *_):
    contract = ja.Contract(65, 25 * term, annuity=1.0, death_benefit=8 * benefit)
    found = ja.value_contract(contract, makeham(low), makeham(1.5 * high), interest=0.03 * interest)
    return found.premium, found.zero_points[0]


@case("cash_flows", heavy=True)
def pensions_on_two_lives(mortality, interest, escalation, share, improvement, *_):
    terms = {"escalation": 0.02 * escalation, "share": 0.6 * share, "guarantee": 5, "elapsed": 1.5}
    lives = {"lives": "reversionary", "second_age": np.array([61.2, 80.9])}
    contract = ja.Contract(np.array([65.3, 77.0]), 20, annuity=1.0, frequency=12, **terms, **lives)
    scale = ja.ImprovementScale(np.zeros(1), 0.01 * improvement * np.ones(1))
    table = scale.project(makeham(mortality), base_year=2020, year=2025)
    found = ja.cash_flows(contract, table, interest=0.03 * interest)
    return found.present_value, found.total_standard_deviation, found.net[:15]


@case("present_value", heavy=True)
def disability(mortality, interest, inception, recovery, *_):
    moves = {("active", "ill"): 0.02 * inception, ("ill", "active"): 0.3 * recovery}
    states = ja.States(moves | {(name, "dead"): makeham(mortality) for name in ("active", "ill")})
    contract = ja.Contract(50, 10, annuity={"ill": 1.0}, death_benefit=2.0)
    return ja.present_value(contract, states, interest=0.03 * interest)


@case("stop_loss", **LATTICE)
def life_stop_loss(mortality, available, loading, interest, *_):
    """With only a few different sums the probability is a staircase, which has no differences."""
    rng = np.random.default_rng(0)
    ages, sums = rng.uniform(40, 70, 100), rng.uniform(-100, 500, 100)
    portfolio = ja.LifePortfolio(ages, sums, makeham(mortality), np.full(100, 600.0))
    funds = 1.05 * available * portfolio.claims().mean
    found = ja.stop_loss(portfolio, funds, loading=0.25 * loading, interest=0.03 * interest)
    return found.premium, found.claim_probability


# Mortality.


def mortality_figures(name):
    model = registry.MORTALITY_MODELS[name]
    over_age = issubclass(model, AgeCurve)
    years = 2012 if over_age else (1993, 2012)
    data = ja.read_mortality("denmark", sex="male", ages=(60, 89), years=years)
    if traits_of(model).references == "common trend":
        women = ja.read_mortality("denmark", sex="female", ages=(60, 89), years=years)
        data = ja.with_common_trend(data, women)
    centre = fitted(model, data)
    pension = ja.Contract(65, 20, annuity=1, yearly=True)

    def figures(p):
        model = moved(centre, p)
        if over_age:
            return model.rates(data)[::10], ja.present_value(pension, model, interest=0.02)
        return model.rates()[::10, -1], model.project(10).life_expectancy(65, 2022)

    return figures


for name in registry.MORTALITY_MODELS:
    add(f"mortality-{name}", functools.partial(mortality_figures, name), heavy=True)


@case("simulate_intensity simulate_survival", heavy=True)
def simulated_mortality(start, trend, noise, *_):
    model = ja.OrnsteinUhlenbeck(mu0=0.01 * start, a=0.09 * trend, sigma=5e-4 * noise)
    paths = ja.simulate_intensity(model, 10.0, key=KEY, paths=100)
    return jnp.mean(paths[:, -1]), ja.simulate_survival(model, 10.0, key=KEY, paths=200)[0]


# Reserving.


def reserve_figures(name):
    method = registry.RESERVING_METHODS[name]
    data = ja.read_claims("vnj-motor") if method.needs_counts else ja.read_triangle("taylor-ashe")
    paid = data.paid if method.needs_counts else data
    pace = np.random.default_rng(0).normal(size=(*paid.incremental.shape, MOVES))
    options = {"premium": np.full(10, 6e6), "loss_ratio": 0.8}
    case_reserves = np.random.default_rng(1).uniform(1, 2, (10, 10)) * 0.7 ** np.arange(10) * 1e6
    options["incurred"] = paid.replace(cumulative=1.1 * paid.cumulative + case_reserves)

    def figures(p):
        changed = paid.replace(incremental=paid.incremental * jnp.exp(pace @ p))
        if method.needs_counts:
            changed = ja.Claims(changed, data.counts)
        if method.model is None:
            function = getattr(ja, name.replace("-", "_"))
            result = function(changed, **{option: options[option] for option in method.required})
        else:
            with warnings.catch_warnings(action="ignore"):
                result = ja.reserve(ja.fit(method.model, changed))
        has_error = method.default_engine is not None
        return result.reserve, result.standard_error if has_error else ()

    return figures


for name, method in registry.RESERVING_METHODS.items():
    if set(method.engines) != {"nuts"}:  # a posterior alone is draws
        function = "reserve" if method.model else name.replace("-", "_")
        build = functools.partial(reserve_figures, name)
        add(f"reserve-{name}", build, function, slow=name != "chain-ladder", heavy=True, rtol=1e-6)


@functools.cache
def three_lines():
    return ja.read_triangle("three-lines", by="line")


@case("total_reserve", heavy=True, rtol=1e-6)
def selected_reserves_and_their_total(first, last, inflation, correlation, short, long):
    lines = three_lines()
    pace = np.linspace(0, 1, 10)[None, :]
    changed = {
        name: lines[name].replace(incremental=lines[name].incremental * factor**pace)
        for name, factor in (("motor", first), ("liability", last))
    }
    chosen = {"average": "simple", "latest": 6, "drop_low": 1, "tail": "exponential"}
    found = ja.chain_ladder(changed, future_inflation=0.02 * inflation, **chosen)
    total = ja.total_reserve(found, 0.3 * correlation)
    discounted = found["motor"].present_value(yield_curve={1: 0.02 * short, 9: 0.03 * long})
    return total.reserve, total.standard_error, total.one_year_standard_error, discounted


# Assets and liabilities.


@case("alm", **LATTICE)
def company_result(count, retention, drift, volatility, *_):
    size = ja.Lomax(2.5, 1.5)
    lines = {
        "motor": ja.Line(ja.NegativeBinomial(5000 * count, 50), size, retention=20 * retention)
    }
    log_mean, log_sd = drift * np.array([0.06, 0.02]), volatility * np.array([0.18, 0.03])
    market = ja.Market(log_mean=log_mean, log_sd=log_sd, correlation=[[1, 0.1], [0.1, 1]])
    assets = {"shares": 3000, "bonds": 7000}
    company = ja.Company(lines, assets, market, premium_earned=6500, expenses=1200, capital=1500)
    result = ja.alm(company, key=KEY, levels=[0.005], scenarios=10_000)
    return result.var, result.tvar, result.insolvency_probability


@case("alm roll_forward", heavy=True, rtol=1e-8, step=1e-7)
def company_with_dependence_and_interest(count, retention, theta, volatility, weight, inflation):
    size = ja.Lomax(2.5, 1.5)
    motor = ja.Line(ja.Poisson(500 * count), size, 20 * retention, payments=[0.6, 0.4])
    company = ja.Company(
        {"motor": motor},
        {"shares": 300 * weight, "bonds": 700},
        ja.Market(0.06, 0.18),
        dependence=ja.Dependence("gumbel", ["motor", "shares"], theta=1.5 * theta),
        short_rate=ja.ShortRate(0.02, speed=0.1, volatility=0.01 * volatility),
        bonds={"bonds": ja.Bond(duration=5)},
        **{"premium_earned": 650, "expenses": 120, "capital": 150},
    )
    options = {"key": KEY, "levels": 0.01, "nodes": 2**13}
    result = ja.alm(company, scenarios=20_000, **options)
    sheets = ja.roll_forward(company, 3, paths=20_000, inflation=0.03 * inflation, **options)
    return result.var, result.tvar, sheets.capital[-1], sheets.expected_capital[-1]


class Position(ja.Model):
    """How far to go along a direction. Its fit is 0, with a standard error of 1."""

    t: jax.Array = ja.parameter()

    @classmethod
    def start(cls, data):
        return cls(jnp.array(0.5))

    def log_likelihood(self, data):
        return -((data - self.t) ** 2) / 2


@pytest.fixture(scope="module")
def position():
    return ja.fit(Position, np.zeros(1))


COSTLIEST = ("net_claims_under_reinstatements",)


def marked(name):
    """A case from a registry has a hyphen in its name."""
    marks = [pytest.mark.slow] * CASES[name].slow + [pytest.mark.sampled] * ("-" in name)
    return pytest.param(name, marks=marks + [pytest.mark.exhaustive] * (name in COSTLIEST))


@pytest.mark.parametrize("name", [marked(name) for name in CASES])
def test_a_traced_figure_is_the_plain_one_and_has_its_slope(name, position, request):
    if name == "ruin_on_dates":
        request.getfixturevalue("optimised")
    build, _, _, heavy, rtol, step, finer = CASES[name]
    function = build()

    def figures(p, **options):
        return ravel_pytree(function(p, **options))[0]

    rng = np.random.default_rng(zlib.crc32(name.encode()))
    points = rng.uniform(-0.02, 0.02, (2, MOVES))
    directions = rng.choice([-1, 1], (2, MOVES)) * rng.uniform(0.5, 1, (2, MOVES))

    def plain(t, **options):
        return np.stack([figures(p, **options) for p in points + t * directions])

    values = plain(0.0)
    slopes = (plain(step, **finer) - plain(-step, **finer)) / (2 * step)
    assert np.isfinite(values).all()

    def assert_slopes(found):
        np.testing.assert_array_less(abs(found - slopes), 1e-3 * abs(slopes) + 1e-6 * tilt + 1e-300)

    # A standard error has no sign. With a steeper slope added, it gives the figure's own back.
    tilt = 2 * abs(slopes) + abs(values)

    def tilted(model):
        return jax.vmap(figures)(points + model.t * directions) + model.t * tilt

    # A VaR of zero has no slope, and is above zero at other likely parameters.
    flat = pytest.warns(ja.FitWarning, match="no width")
    with flat if name.startswith("var_of_a_layer_at_zero") else contextlib.nullcontext():
        found = ja.propagate(tilted, position)
    np.testing.assert_allclose(found.estimate, values, rtol=rtol, atol=1e-12)
    assert_slopes(found.standard_error - tilt)
    if not heavy:
        np.testing.assert_allclose(jax.jit(figures)(points[0]), values[0], rtol=rtol)
        np.testing.assert_allclose(jax.vmap(figures)(points), values, rtol=rtol)
        jacobians = jax.jit(jax.vmap(jax.jacrev(figures)))(points)
        assert_slopes(np.einsum("pfm,pm->pf", jacobians, directions))


def test_every_public_function_is_covered_or_is_not_a_figure():
    public = {name for name in ja.__all__ if inspect.isfunction(getattr(ja, name))}
    covered = {name for entry in CASES.values() for name in entry.covers}
    excused = {name for names in NOT_FIGURES.values() for name in names.split()}
    assert covered | excused == public
    assert not covered & excused


def test_a_term_in_whole_years_has_its_full_gradient_and_a_bad_one_is_nan():
    law = makeham(1.0)

    def value(term, deferral=0.0):
        return ja.present_value(
            ja.Contract(65, term, annuity=1, deferral=deferral), law, interest=0
        )

    slope = jax.jit(jax.value_and_grad(value))
    survival = np.exp(
        -0.00022 * 20 - 2.7e-6 / 0.1169 * np.diff(np.exp(0.1169 * np.array([65, 85])))
    )
    np.testing.assert_allclose(slope(20.0, 0.0)[1], survival[0], rtol=1e-7)
    assert np.isnan(slope(20.0, 0.3)).all()


@pytest.mark.slow
def test_a_simulated_figure_that_moves_by_jumps_has_a_nan_derivative():
    def figures(count):
        process = ja.RiskProcess(ja.Exponential(1.0), count, premium_rate=6.0)
        total = ja.aggregate(process.claims(1), levels=0.9, method="simulation", key=KEY, paths=99)
        paths = ja.simulate_ruin(process, 2.0, horizon=1, key=KEY, paths=99)
        return total.var, total.tvar, paths.probability

    values, slopes = jax.jvp(figures, (5.0,), (1.0,))
    assert np.isfinite(values).all()
    assert np.isnan(slopes).all()
