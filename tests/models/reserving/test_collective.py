import jax
import numpy as np
import pytest
from scipy import optimize, special

import jaxact as ja

CRM = ja.CollectiveReserving
PSI = np.array([59.0, 46.8, 18.4, 13.8, 10.7, 7.0, 6.0, 5.0, 4.0, 4.0])
PAST = np.add.outer(np.arange(10), np.arange(10)) < 10

pytestmark = pytest.mark.filterwarnings("ignore:.*ψ is 0 at:jaxact.FitWarning")


def convolve(counts, psi):
    return np.array([np.convolve(row, psi) for row in np.nan_to_num(counts)])


def with_paid(claims, amounts):
    return ja.Claims(claims.paid.replace(incremental=amounts[:, :10]), claims.counts)


def test_motor(motor):
    fit = ja.fit(CRM, motor)
    result = ja.reserve(fit)
    assert (fit.status, fit.model.psi[9]) == ("on_boundary", 0)
    np.testing.assert_allclose(
        [result.rbns.reserve, result.ibnr.reserve], [3253063.78647278, 287601.321126871], rtol=1e-9
    )
    np.testing.assert_allclose(result.rbns.cash_flow + result.ibnr.cash_flow, result.cash_flow)


@pytest.mark.slow
def test_every_reference_value(reference, motor):
    for delay, variants in reference("reserving")["crm"]["dcl"].items():
        for variant, entry in variants.items():
            fit = ja.fit(CRM, motor, delay=int(delay[1:]), nonnegative=variant == "nonneg")
            result = ja.reserve(fit)
            ours = {"psi": result.psi, "phi": result.dispersion, "ibnr_count": result.ibnr_count}
            ours["total_no_tail"] = result.future[:, :10].sum()
            for name, part in (("rbns", result.rbns), ("ibnr", result.ibnr), ("total", result)):
                ours |= {
                    name: part.reserve,
                    f"{name}_by_origin": part.by_origin,
                    f"{name}_cashflow": part.cash_flow,
                }
            if "psi_se" in entry:
                ours["psi_se"] = fit.summary()["standard_error"].filter(like="psi")
            for name in ours.keys() & entry.keys():
                np.testing.assert_allclose(
                    ours[name],
                    entry[name],
                    rtol=1e-7,
                    atol=1e-9,
                    err_msg=f"{delay} {variant} {name}",
                )


@pytest.mark.parametrize(("scale", "contracts"), [(0.283, 3000), (1.0, 3000), (1.0, 300)])
def test_every_fit_meets_the_optimality_conditions_zeros_and_all(key, scale, contracts):
    claims = ja.simulate_claims(
        np.full(10, contracts), key=key, portfolios=500, wait=(2, scale)
    ).claims
    fits = ja.fit_batch(CRM, claims)
    assert fits.ok.all()
    for psi, counts, paid in zip(
        *map(np.asarray, (fits.model.psi, claims.counts.incremental, claims.paid.incremental)),
        strict=True,
    ):
        design = np.stack([convolve(counts, unit)[:, :10][PAST] for unit in np.eye(10)], 1)
        slope = (
            np.divide(paid[PAST], design @ psi, out=np.zeros(55), where=paid[PAST] > 0) - 1
        ) @ design
        assert (psi >= 0).all()
        assert (slope < 1e-5).all()
        np.testing.assert_allclose(slope[psi > 0], 0, atol=1e-5)


def test_gradient_with_respect_to_every_cell(motor):
    @jax.jit
    def reserve(cells):
        claims = ja.Claims(
            motor.paid.replace(incremental=cells[0]), motor.counts.replace(incremental=cells[1])
        )
        return ja.fit(CRM, claims).model.outstanding(claims).sum()

    cells = CRM.response(motor)
    steps = np.eye(200).reshape(200, 2, 10, 10) * np.array([1.0, 1e-3])[:, None, None]
    differences = [
        np.dot([-1.5, 2, -0.5], [reserve(cells + n * step) for n in range(3)]) / step.sum()
        for step in steps
    ]
    np.testing.assert_allclose(
        jax.jit(jax.grad(reserve))(cells).ravel(), differences, rtol=1e-5, atol=1e-5
    )


@pytest.mark.slow
def test_prediction_error_agrees_with_data_simulated_from_the_model(motor):
    rng, count, phi, count_phi = np.random.default_rng(0), 3000, 2000.0, 4.0
    arrivals = np.outer(
        np.linspace(7000, 12000, 10), [0.7, 0.2, 0.04, 0.02, 0.01, 0.01, 0.005, 0.005, 0.005, 0.005]
    )
    counts = count_phi * rng.poisson(arrivals / count_phi, (count, 10, 10))
    rbns, ibnr = (
        rng.gamma(np.array([convolve(n * part, PSI) for n in counts]) / phi, phi)
        for part in (PAST, ~PAST)
    )
    future = ~np.pad(PAST, ((0, 0), (0, 9)))
    build = jax.vmap(
        lambda x, n: ja.Claims(
            motor.paid.replace(incremental=x), motor.counts.replace(incremental=n)
        )
    )
    result = ja.reserve(ja.fit_batch(CRM, jax.jit(build)(rbns[:, :, :10], counts)))
    for part, outcome in ((result.rbns, rbns), (result.ibnr, ibnr), (result, rbns + ibnr)):
        errors = (outcome * future).sum((1, 2)) - np.asarray(part.reserve)
        np.testing.assert_allclose(
            np.sqrt(np.mean(np.asarray(part.standard_error) ** 2)), errors.std(), rtol=0.05
        )
        assert abs(errors.mean()) < 4 * errors.std() / np.sqrt(count)


@pytest.mark.slow
def test_bootstrap_and_nuts_on_motor(motor, key, tmp_path):
    fit, posterior = ja.fit(CRM, motor), ja.sample(CRM, motor, key=key)
    assert posterior.diagnostics["r_hat"] < 1.01
    assert posterior.diagnostics["divergences"] == 0
    formula, refits = ja.reserve(fit), ja.bootstrap(fit, key=key)
    # Under the prior 1/φ, ν degrees of freedom give φ the mean ν/(ν - 2) times its estimate.
    freedom = 55 - 10
    inflation = freedom / (freedom - 2)
    dispersions = posterior.draws.dispersion / fit.model.dispersion
    np.testing.assert_allclose(dispersions.mean(), inflation, rtol=0.02)
    np.testing.assert_allclose(dispersions.std(), inflation * np.sqrt(2 / (freedom - 4)), rtol=0.05)
    for draws, widening in ((refits, 1.0), (posterior, np.sqrt(inflation))):
        result = ja.reserve(draws, key=key)
        for ours, theirs in (
            (result, formula),
            (result.rbns, formula.rbns),
            (result.ibnr, formula.ibnr),
        ):
            expected = widening * theirs.standard_error
            np.testing.assert_allclose(ours.standard_error, expected, rtol=0.15)
            assert abs(ours.draws.sum(1).mean() - theirs.reserve) < 0.75 * theirs.standard_error
    np.testing.assert_allclose(result.reserve, result.draws.sum(1).mean(), rtol=0.003)

    ja.save(refits, tmp_path / "draws.nc")
    np.testing.assert_array_equal(
        ja.load(tmp_path / "draws.nc").draws.dispersion, refits.draws.dispersion
    )
    ja.save(ja.fit(CRM, motor, delay=7), tmp_path / "fit.json")
    np.testing.assert_allclose(
        ja.reserve(ja.load(tmp_path / "fit.json")).reserve, 3397079.12382352, rtol=1e-9
    )


def test_inflation_is_flagged_and_then_recovered(motor):
    factors = 1.1 ** np.arange(10)
    whole = factors[:, None] * convolve(motor.counts.incremental, PSI)
    claims = with_paid(motor, whole)
    with pytest.warns(ja.FitWarning, match="rise with the origin.*too low"):
        ja.reserve(ja.fit(CRM, claims))
    model = ja.fit(CRM, claims, severity=True).model
    np.testing.assert_allclose(
        np.append(model.severity, model.psi), np.append(factors, PSI), rtol=1e-8
    )
    np.testing.assert_allclose(
        model.rbns(claims).sum(), whole.sum() - claims.paid.latest.sum(), rtol=1e-8
    )


def test_a_smooth_tail_matches_a_direct_search_and_runs_past_the_triangle(motor):
    def pattern(p):
        return np.append(p[:3], p[2] * p[3] ** np.arange(1, 26))

    def deviance(p):
        return special.kl_div(
            np.asarray(motor.paid.incremental)[PAST],
            convolve(motor.counts.incremental, pattern(p))[:, :10][PAST],
        ).sum()

    best = optimize.minimize(
        deviance, [60, 45, 20, 0.7], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-6}
    )
    np.testing.assert_allclose(
        ja.fit(CRM, motor, tail_from=2).model.pattern, pattern(best.x), rtol=1e-5
    )


def test_the_number_of_payments_identifies_their_size(key):
    claims = ja.simulate_claims(np.full(10, 50_000), key=key, size=(3.0, 2.0))[0].claims
    result = ja.reserve(ja.fit(CRM, claims))
    np.testing.assert_allclose(result.payment_mean, 3, rtol=0.01)
    np.testing.assert_allclose(result.payment_variance, 4, rtol=3 * np.sqrt(2 / 54))
    np.testing.assert_allclose(3 * result.payment_rates[:2], result.psi[:2], rtol=0.15)


def test_recoveries(motor):
    """One negative cell is data.

    A development that is negative in total counts as zero, and the status says so.
    """
    amounts = np.array(motor.paid.incremental)
    amounts[1, 5] = -2000
    fit = ja.fit(CRM, with_paid(motor, amounts))
    np.testing.assert_allclose(fit.model.fitted(fit.data).sum(), np.nansum(amounts), rtol=1e-10)
    amounts[0, 9] = -50
    with pytest.warns(ja.FitWarning, match="count as zero, the first at origin 1, development 10"):
        assert ja.fit(CRM, with_paid(motor, amounts)).status == "on_boundary"


def test_bad_options_and_too_few_points(motor):
    for options, cause in (
        ({"delay": 10}, "from 0 to 9"),
        ({"tail_from": 9}, "tail_from"),
        ({"d": 3}, "options are delay"),
    ):
        with pytest.raises(ja.InputError, match=cause):
            ja.fit(CRM, motor, **options)
    with pytest.warns(ja.FitWarning, match="too few points"):
        assert not ja.fit(CRM, with_paid(motor, np.zeros((10, 10)))).ok


@pytest.mark.parametrize("psi", [[10.0], [5.0, 3.0, 2.0]])
def test_the_dispersion_where_most_psi_are_zero(motor, psi):
    rng, phi = np.random.default_rng(0), 8.0
    counts = 1.0 * rng.poisson(1e3 * 0.8 ** np.arange(10), (500, 10, 10))
    paid = phi * rng.poisson(np.array([convolve(n, psi)[:, :10] for n in counts]) / phi)
    build = jax.vmap(
        lambda x, n: ja.Claims(
            motor.paid.replace(incremental=x), motor.counts.replace(incremental=n)
        )
    )
    fits = ja.fit_batch(CRM, jax.jit(build)(paid, counts))
    assert np.mean(fits.model.dispersion) == pytest.approx(phi, rel=0.04)
