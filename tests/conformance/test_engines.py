"""Every model in the registries with every engine. A new model joins by its line there.

The usual tier fits, saves and loads them, and takes one or two through each of the other tests.
"""

import functools

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxact as ja
from jaxact import registry
from jaxact.inference import first_call
from jaxact.inference.bounds import derived
from jaxact.models.base import constraints_of, options_of, parts_of, with_fields
from jaxact.models.mortality.base import traits_of
from jaxact.workflows.engines import draw

# Chains are short, and a bound that is active is meant to be reported.
pytestmark = pytest.mark.filterwarnings("ignore::jaxact.FitWarning")

KEY = jax.random.key(0)
ALL_MODELS = registry.model_classes()
# The spliced families share all their code, so the lognormal body stands for them in the engines.
MODELS = [m for m in ALL_MODELS if getattr(m, "_body_family", ja.Lognormal) is ja.Lognormal]
MORTALITY = [model for model in MODELS if traits_of(model).by_year or traits_of(model).trend]
# Those that join two other families.
VARIANTS = [m for m in ALL_MODELS if hasattr(m, "_body_family") or hasattr(m, "_base_family")]
SHORT = {"draws": 150, "chains": 1, "warmup": 150}


def cases(models, usual=(ja.Gompertz, ja.Exponential)):
    slow = [pytest.mark.slow, pytest.mark.sampled]
    return [pytest.param(m, id=m.__name__, marks=() if m in usual else slow) for m in models]


def sizes_for(model, rng):
    """A spliced family needs a body of its own kind, and enough claims in its tail."""
    if not hasattr(model, "_body_family"):
        return 1000 * rng.pareto(2.5, 200)
    body = ja.fit(model._body_family, rng.gamma(0.9, 1000, 800) * rng.lognormal(0, 0.8, 800)).model
    return np.asarray(body.sample(KEY, 1500))


@functools.cache
def data_for(model):
    rng = np.random.default_rng(0)
    if model in MORTALITY:
        curve = {"ages": (30, 90), "years": 2012}
        surface = {"ages": (70, 79), "years": (2001, 2012)}
        if "bx" in constraints_of(model) and "gc" in constraints_of(model):
            # Only a far larger population than Denmark's tells such a model's trends apart.
            data = ja.read_mortality("denmark", sex="male", ages=(60, 79), years=(1993, 2012))
            return ja.fit(model, data).model.simulate(
                KEY, data.replace(exposure=400 * data.exposure)
            )
        if traits_of(model).references == "common trend":
            men, women = (
                ja.read_mortality("denmark", sex=sex, ages=(70, 79), years=(1993, 2012))
                for sex in ("male", "female")
            )
            # Only in a larger population does its own term stand clear of the noise.
            data = ja.with_common_trend(men, women)
            larger = data.replace(exposure=100 * data.exposure)
            return ja.fit(model, data).model.simulate(KEY, larger)
        return ja.read_mortality(
            "denmark", sex="male", **curve if traits_of(model).by_year else surface
        )
    if model in registry.SIZE_FAMILIES.values():
        if model is ja.Pareto:
            return ja.Losses(sizes_for(model, rng)).above(200)
        return ja.Losses(sizes_for(model, rng))
    if "p0" in constraints_of(model):
        is_bounded = "prob" in constraints_of(model)
        counts = rng.binomial(3, 0.6, 300) if is_bounded else rng.negative_binomial(4, 0.5, 300)
        return ja.Counts(counts * (rng.random(300) > 0.3))
    if "prob" in constraints_of(model):
        return ja.Counts(rng.binomial(20, 0.3, 60), 20.0)
    if model in registry.COUNT_FAMILIES.values():
        exposure = rng.uniform(1, 3, 60)
        return ja.Counts(rng.poisson(rng.gamma(4 * exposure, 2.0)), exposure)
    if model in registry.TOTAL_FAMILIES.values():
        exposure = rng.uniform(1, 3, 200)
        return ja.Totals(rng.gamma(1.5 * rng.poisson(exposure), 100.0), exposure)
    method = next(one for one in registry.RESERVING_METHODS.values() if one.model is model)
    return ja.read_claims("vnj-motor") if method.needs_counts else ja.read_triangle("taylor-ashe")


@functools.cache
def fitted(model):
    return ja.fit(model, data_for(model))


def same(first, second, **tolerance):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for ours, theirs in zip(*map(jax.tree.leaves, (first, second)), strict=True):
        np.testing.assert_allclose(ours, theirs, **tolerance)


def active_bound(fit, name):
    """An upper bound that the largest entry passes, by a hundredth of it or of their spread."""
    values = np.asarray(fit.model.parameters[name])
    margin = 0.01 * (np.ptp(values) or np.abs(values).max())
    return {name: (None, float(values.max() - margin))}


def moved_directly(fit):
    """A parameter that engines can bound, or None."""
    free = [name for name in fit.model.parameters if name not in derived(type(fit.model))]
    return next((name for name in free if name != "weights"), None)  # a simplex takes no bound


@pytest.mark.stack
@pytest.mark.parametrize("model", cases(ALL_MODELS, [m for m in MODELS if m not in VARIANTS]))
def test_a_fit_is_saved_whole(model, tmp_path):
    fit = fitted(model)
    assert fit.ok
    ja.save(fit, tmp_path / "fit.json")
    same(ja.load(tmp_path / "fit.json"), fit, rtol=0)


@pytest.mark.parametrize("model", cases(MODELS, [ja.Exponential]))
def test_a_bound_and_a_prior_are_honoured_by_every_engine(model, tmp_path):
    free, data = fitted(model), data_for(model)
    name = moved_directly(free)
    bounds = active_bound(free, name) if name else {}
    fit = ja.fit(model, data, bounds=bounds)
    assert fit.status == ("on_boundary" if name else free.status)
    if name:  # a bound adds to the parameter's own constraint
        rule = constraints_of(model)[name]
        if not isinstance(rule, dist.constraints.Constraint):
            rule = rule(fit.model, data)
        assert np.all(rule.check(fit.model.parameters[name]))
    results = {
        "laplace": ja.laplace(fit, key=KEY, draws=50),
        "bootstrap": ja.bootstrap(fit, key=KEY, replicates=16),
    }

    # A narrow prior around another likely value, for a parameter as it is reported.
    names = [other for other in free.model.parameters if other not in (name, "weights")] or [name]
    other = next((each for each in names if each in derived(model)), names[0])
    laplace = np.asarray(results["laplace"].draws.parameters[other])
    errors = free._parameter_estimates(0.9).standard_error[other]
    centre = laplace.min(0) if other == name else laplace[0]
    scale = np.where(errors > 0, errors / 10, 1e3)
    priors = {other: dist.Normal(centre, scale)}
    for method in ("nuts", "svi"):
        posterior = ja.sample(
            model, data, key=KEY, method=method, bounds=bounds, priors=priors, steps=2000, **SHORT
        )
        values = np.asarray(posterior.draws.parameters[other])
        assert np.all(np.abs(values.mean(0) - centre) < 2 * scale), method
        assert np.all(values.std(0) < 1.5 * scale), method
        results[method] = posterior

    for engine, result in results.items():
        if name:
            assert np.max(result.draws.parameters[name]) <= bounds[name][1] + 1e-12 * abs(
                bounds[name][1]
            ), engine
        ja.save(result, tmp_path / "draws.nc")
        loaded = ja.load(tmp_path / "draws.nc")
        same(
            (loaded.draws, loaded.model, loaded.data),
            (result.draws, result.model, result.data),
            rtol=0,
        )


@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("model", cases(MORTALITY, ()))
def test_nuts_converges_for_every_mortality_model_and_agrees_with_the_fit(model):
    fit = fitted(model)
    if traits_of(model).needs_every_year:  # few cells, whose posterior is the hardest
        data = ja.read_mortality("denmark", sex="male", ages=(70, 79), years=(2001, 2012))
        fit = ja.fit(model, data)
    posterior = ja.sample(fit, key=KEY, draws=600, chains=2)
    assert posterior.status == "converged", posterior.diagnostics

    def figures(one):
        return one.rates(fit.data), parts_of(model).estimation.objective(one, fit.data).sum()

    rates, objectives = map(np.asarray, jax.jit(jax.vmap(figures))(posterior.draws))
    fitted_rates, best = jax.jit(figures)(fit.model)
    # Draws lie about half a unit below the top for each parameter.
    assert best - np.median(objectives) < sum(v.size for v in fit.model.parameters.values()) + 2
    if fit.status == "converged":  # an optimum on a bound has little of the posterior near it
        assert np.sqrt(np.mean(((rates.mean(0) - fitted_rates) / rates.std(0)) ** 2)) < 0.6


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", cases([model for model in MODELS if derived(model)], [ja.OverdispersedPoisson])
)
def test_a_bound_that_no_engine_can_hold_is_refused_once_it_is_active(model):
    free = fitted(model)
    name = next(name for name in free.model.parameters if name in derived(model))
    with pytest.raises(ja.InputError, match=f"{name} reaches .* past its bound"):
        ja.fit(model, free.data, bounds=active_bound(free, name))

    # The estimate meets this one, and about half of the draws do not.
    barely = {name: (None, float(np.max(free.model.parameters[name])) + 1e-6)}
    fit = ja.fit(model, free.data, bounds=barely)
    same(fit.model, free.model, rtol=1e-9, atol=1e-12)
    with pytest.raises(ja.InputError, match="past its bound"):
        ja.laplace(fit, key=KEY, draws=50)


def masked_and_shortened(model):
    """The data with its last cells masked, and the data without them."""
    data = data_for(model)
    if model in registry.SIZE_FAMILIES.values():
        losses = functools.partial(ja.Losses, truncation=data.truncation)
        return losses(data.amounts.at[-20:].set(np.nan)), losses(data.amounts[:-20])
    if model in registry.COUNT_FAMILIES.values():
        return ja.Counts(data.counts.at[-9:].set(np.nan), data.exposure), ja.Counts(
            data.counts[:-9], data.exposure[:-9]
        )
    if model in registry.TOTAL_FAMILIES.values():
        masked = ja.Totals(data.amounts.at[-9:].set(np.nan), data.exposure)
        return masked, ja.Totals(data.amounts[:-9], data.exposure[:-9])
    if traits_of(model).by_year:
        return data.replace(deaths=data.deaths.at[-5:].set(np.nan)), data.select(ages=(30, 85))
    earlier = data.select(years=(int(data.years[0]), int(data.years[-2])))
    return data.replace(deaths=data.deaths.at[:, -1].set(np.nan)), earlier


WITH_GAPS = [*MORTALITY, *registry.SIZE_FAMILIES.values(), *registry.COUNT_FAMILIES.values()]
WITH_GAPS = [m for m in (*WITH_GAPS, *registry.TOTAL_FAMILIES.values()) if m in MODELS]


@pytest.mark.parametrize("model", cases(WITH_GAPS))
def test_masked_cells_are_as_if_left_out(model):
    masked, shortened = masked_and_shortened(model)
    found = ja.fit(model, masked)
    if not found.ok:  # a model with a parameter for each year must refuse an empty one
        assert found.status == "not_identified"
        assert "kt" in found.model.parameters
        return
    expected = ja.fit(model, shortened)
    assert found.n_observations == expected.n_observations
    np.testing.assert_allclose(found.loglik, expected.loglik, rtol=1e-8)
    same(found.model.parameters, expected.model.parameters, rtol=1e-5, atol=1e-10)


@pytest.mark.parametrize(
    "model", cases([model for model in MODELS if model not in WITH_GAPS], MODELS)
)
def test_an_unknown_cell_of_a_triangle_is_refused(model):
    data = data_for(model)
    paid = getattr(data, "paid", data)
    gap = with_fields(paid, cumulative=paid.cumulative.at[2, 3].set(np.nan))
    assert not ja.fit(model, gap if paid is data else with_fields(data, paid=gap)).ok


@pytest.mark.parametrize("model", cases(MORTALITY))
def test_a_cell_of_no_weight_is_a_gap_whatever_it_holds(model):
    data = data_for(model)
    cell = (4, len(data.years) // 2)
    wild = data.replace(deaths=data.deaths.at[cell].multiply(3.0))
    weights = np.ones(data.deaths.shape)

    def rates(data):
        fit = ja.fit(model, data)
        assert fit.ok
        return np.log(fit.model.rates(data))

    gap = rates(data.replace(deaths=data.deaths.at[cell].set(np.nan)))
    assert np.abs(rates(wild) - gap).max() > 0.02
    same(rates(wild.replace(exposure=data.exposure.at[cell].set(0.0))), gap, atol=1e-9)
    weights[cell] = 0.0
    same(rates(wild.weighted(weights)), gap, atol=1e-9)
    weights[cell] = 1e-7
    same(rates(wild.weighted(weights)), gap, atol=1e-3)


@pytest.mark.parametrize("model", cases(MORTALITY))
def test_fitted_rates_have_an_error_that_falls_with_the_weights(model):
    def error(fit):
        return ja.propagate(lambda one: one.rates(fit.data)[5, -1], fit).standard_error

    free = fitted(model)
    deaths, exposure = free.data.deaths[5, -1], free.data.exposure[5, -1]
    assert 0.03 < error(free) / (np.sqrt(deaths) / exposure) < 1.1
    heavy = ja.fit(model, free.data.weighted(np.full(free.data.deaths.shape, 4.0)))
    if traits_of(model).likelihood == "Poisson":
        np.testing.assert_allclose(error(heavy), error(free) / 2, rtol=1e-4)
    else:
        assert error(heavy) < 1.5 * np.sqrt(deaths) / exposure / 2


@pytest.mark.parametrize("deaths", ["quasi-poisson", "negative-binomial"])
@pytest.mark.parametrize(
    "model", cases([model for model in MORTALITY if "deaths" in options_of(model)], ())
)
def test_overdispersed_deaths_widen_the_intervals(model, deaths, tmp_path):
    """Deaths with nine times Poisson's variance at the typical cell give about three times the
    error.
    """
    plain = fitted(model)
    means = np.asarray(plain.model.rates(plain.data) * plain.data.exposure)
    shape = means / 8 if deaths == "quasi-poisson" else np.median(means) / 8
    rng = np.random.default_rng(1)
    data = plain.data.replace(deaths=rng.poisson(rng.gamma(shape, means / shape)))
    fit = ja.fit(model, data, deaths=deaths)
    assert fit.ok
    assert fit.overdispersion == 1

    def rate(one):
        return one.rates(data)[len(data.ages) // 2, len(data.years) // 2]

    poisson = ja.fit(model, data)
    assert poisson.overdispersion > 3
    assert (
        1.5
        < ja.propagate(rate, fit).standard_error / ja.propagate(rate, poisson).standard_error
        < 4.5
    )
    ja.save(fit, tmp_path / "fit.json")
    same(ja.load(tmp_path / "fit.json"), fit, rtol=0)


@pytest.mark.parametrize("model", cases(MODELS))
def test_a_batch_is_the_single_fits(model):
    fit = fitted(model)
    other = fit.model.simulate(KEY, fit.data)
    both = ja.fit_batch(model, [fit.data, other])
    np.testing.assert_allclose(both.loglik, [fit.loglik, ja.fit(model, other).loglik], rtol=1e-7)


def test_the_engines_by_name_keep_a_fits_bounds():
    free = fitted(ja.Exponential)
    bounds = active_bound(free, "rate")
    fit = ja.fit(ja.Exponential, free.data, bounds=bounds)
    assert draw(fit, "svi", KEY, 20, progress=False).draws.rate.max() <= bounds["rate"][1]


PADDED = [model for model in MODELS if parts_of(model).layout.pads_every_axis]


@pytest.mark.parametrize("model", cases(PADDED, [ja.LeeCarter, ja.Exponential]))
def test_padding_changes_no_figure_of_a_single_fit(model, monkeypatch):
    data = data_for(model)
    if model in MORTALITY:  # several years, which reject the Poisson
        data = ja.read_mortality("denmark", sex="female", ages=(60, 90), years=(2003, 2012))

    def figures():
        fit = ja.fit(model, data)
        counts = (fit.n_parameters, fit.n_observations, fit.overdispersion)
        return fit.model, fit.loglik, fit.deviance, fit.status_code, counts

    padded = figures()
    monkeypatch.setattr(first_call, "_MOST_PADDED", 0)
    same(padded, figures(), rtol=1e-6, atol=1e-10)


@functools.cache
def start_of(model):
    return jax.eval_shape(model.start, data_for(model))


@pytest.mark.parametrize("model", cases(MODELS, [ja.Gompertz]))
def test_a_parameter_fixed_at_its_estimate_leaves_the_others_and_has_no_error(model, tmp_path):
    free = fitted(model)
    name = moved_directly(free)
    if name is None or len(free.model.parameters) == 1:
        with pytest.raises(ja.InputError, match=r"cannot be fixed|nothing to fit"):
            ja.fit(model, free.data, fixed={next(iter(free.model.parameters)): 1.0})
        return
    value = np.asarray(free.model.parameters[name])
    if value.ndim > 1:
        with pytest.raises(ja.InputError, match="a plain number or a list"):
            ja.fit(model, free.data, fixed={name: value})
        return
    fit = ja.fit(model, free.data, fixed={name: value})
    np.testing.assert_allclose(fit.loglik, free.loglik, rtol=1e-7)
    held = np.sum(parts_of(model).coordinates.held(free.model, free.data).get(name, False))
    np.testing.assert_allclose(fit.n_parameters, free.n_parameters - value.size + held, rtol=1e-5)
    ja.save(fit, tmp_path / "fit.json")
    draws = ja.laplace(ja.load(tmp_path / "fit.json"), key=KEY, draws=50).draws
    np.testing.assert_allclose(draws.parameters[name] - value[None], 0, atol=1e-14)


def has_only_numbers(model):
    return not any(value.ndim for value in start_of(model).parameters.values())


def like_segments(model, count):
    """The data and simulations of its fit."""
    fit = fitted(model)
    others = [fit.model.simulate(key, fit.data) for key in jax.random.split(KEY, count - 1)]
    return [fit.data, *others]


@pytest.mark.parametrize("model", cases(MODELS, [ja.Exponential, ja.LeeCarter]))
def test_a_regression_on_like_segments_is_the_plain_fit_or_refused(model, tmp_path):
    data, frame = data_for(model), pd.DataFrame({"part": ["a", "b"]})
    name = next(iter(start_of(model).parameters))
    if not has_only_numbers(model):
        with pytest.raises(ja.InputError, match="takes no covariates: it"):
            ja.regress(model, [data, data], frame, **{name: "part"})
        return
    # With the same data twice, the effect is nil and the fit is the plain one.
    fit, plain = ja.regress(model, [data, data], frame, **{name: "part"}), fitted(model)
    assert fit.ok
    np.testing.assert_allclose(fit.loglik, 2 * plain.loglik, rtol=1e-8)
    states = plain.n_parameters - len(plain.model.parameters)  # each row filters its own
    assert fit.n_parameters == pytest.approx(plain.n_parameters + 1 + states)
    for other, values in fit.model.at(frame).parameters.items():
        np.testing.assert_allclose(values, plain.model.parameters[other], rtol=1e-4, atol=1e-8)
    ja.save(fit, tmp_path / "fit.json")
    same(ja.load(tmp_path / "fit.json"), fit, rtol=0)


@pytest.mark.parametrize("model", cases([ja.Gamma, ja.Makeham], ()))
def test_every_engine_gives_a_regression_the_same_error(model):
    frame, name = pd.DataFrame({"part": ["a", "b"]}), list(start_of(model).parameters)[1]
    fit = ja.regress(model, like_segments(model, 2), frame, **{name: "part"})
    expected = fit.summary().loc[f"{name}[part[T.b]]", "standard_error"]
    for engine in ("laplace", "bootstrap", "nuts", "svi"):
        draws = draw(fit, engine, KEY, 300, progress=False).draws
        assert np.std(draws.parameters[name][:, 1]) == pytest.approx(expected, rel=0.15), engine


@pytest.mark.parametrize("model", cases(MODELS, [ja.LeeCarter, ja.OverdispersedPoisson]))
def test_like_segments_are_pooled_near_their_own_fit_or_refused(model):
    if not has_only_numbers(model) and not parts_of(model).estimation.pooled_arrays:
        with pytest.raises(ja.InputError, match="cannot be pooled: "):
            ja.pool(model, [data_for(model)] * 3, key=KEY)
        return
    # The engines share one density, and tests/inference/test_pool.py takes NUTS to more models.
    method = "nuts" if model is ja.Exponential else "laplace"
    settings = {"method": method, "draws": 100, "chains": 2, "warmup": 100}
    pooled = ja.pool(model, like_segments(model, 3), key=KEY, **settings)
    alone, own = fitted(model), pooled[0]

    def likelihood(one):
        estimation = parts_of(model).estimation
        one = one.replace(**{name: getattr(alone.model, name) for name in estimation.closed_form})
        return estimation.objective(one, alone.data).sum()

    # Draws from a posterior lie about half a unit below the top for each parameter.
    shortfalls = likelihood(alone.model) - jax.jit(jax.vmap(likelihood))(own.draws)
    size = sum(value.size for value in alone.model.parameters.values())
    assert -size < np.median(shortfalls) < size + 2
    assert np.std(shortfalls) > 0.1
    assert pooled.summary().credibility.between(0, 1).all()


@pytest.mark.parametrize(
    "model", cases([ja.Poisson, ja.Makeham, ja.LeeCarter, ja.CollectiveReserving], [ja.Poisson])
)
def test_the_gradient_of_a_fit_outside_jit(model):
    """Its status is then concrete and its values are not, so the checks that follow must cope."""
    free = fitted(model)
    leaves, structure = jax.tree.flatten(free.data)

    def estimate(factor):
        scaled = leaves[0] + (factor - 1) * np.nan_to_num(leaves[0])
        data = jax.tree.unflatten(structure, [scaled, *leaves[1:]])
        return ja.fit(model, data).model.parameters[next(iter(free.model.parameters))].ravel()[0]

    slope = (estimate(1.0001) - estimate(0.9999)) / 0.0002
    np.testing.assert_allclose(jax.grad(estimate)(1.0), slope, rtol=1e-3, atol=1e-7)
