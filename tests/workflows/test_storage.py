import json
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import jaxact as ja
from jaxact import limits
from jaxact.models.base import with_fields
from jaxact.workflows.engines import fit_behind

pytestmark = pytest.mark.stack
SAVED = Path(__file__).parent / "saved"


def assert_same(loaded, original):
    assert jax.tree.structure(loaded) == jax.tree.structure(original)
    for ours, theirs in zip(jax.tree.leaves(loaded), jax.tree.leaves(original), strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)


def test_fits_come_back_whole_from_strict_json(small, one_year, tmp_path):
    gappy = ja.MortalityData(
        small.deaths.at[0, 0].set(np.nan),
        small.exposure,
        small.ages,
        small.years,
        [1] * 9 + [np.inf],
    )
    fits = [
        ja.fit(ja.LeeCarter, gappy),
        ja.fit(ja.Gompertz, one_year, criterion="pearson", bounds={"gamma": (0, None)}),
        ja.fit_batch(ja.Makeham, [one_year, one_year.replace(deaths=0 * one_year.deaths)]),
    ]
    for fit in fits:
        ja.save(fit, tmp_path / "fit.json")
        json.loads((tmp_path / "fit.json").read_text(), parse_constant=pytest.fail)
        assert_same(ja.load(tmp_path / "fit.json"), fit)


def test_draws_come_back_whole_from_netcdf(small, one_year, key, tmp_path):
    for draws in (
        ja.laplace(ja.fit(ja.LeeCarter, small), key=key),
        ja.sample(ja.Makeham, one_year, key=key),
    ):
        ja.save(draws, tmp_path / "draws.nc")
        assert_same(ja.load(tmp_path / "draws.nc"), draws)
    with xr.open_dataset(tmp_path / "draws.nc", group="posterior", engine="h5netcdf") as posterior:
        assert posterior["gamma"].shape == (4, 2000)


def test_files_of_format_1_still_open():
    fit = ja.load(SAVED / "fit_v1.json")
    assert (fit.status, fit.criterion, fit.data.years.tolist()) == (
        "converged",
        "likelihood",
        [2009, 2010, 2011, 2012],
    )
    np.testing.assert_allclose(fit.model.log_likelihood(fit.data).sum(), fit.loglik, rtol=1e-12)
    posterior = ja.load(SAVED / "posterior_v1.nc")
    assert (len(posterior), posterior.chains, posterior.diagnostics["divergences"]) == (40, 2, 0)
    np.testing.assert_allclose(posterior.draws.gamma.mean(), posterior.model.gamma, rtol=0.05)


def test_reserving_and_loss_fits_of_format_1_still_open():
    reserves, losses = (ja.load(SAVED / f"{name}_v1.json") for name in ("reserves", "losses"))
    assert (reserves.model.delay, reserves.data.paid.origins[0], losses.data.truncation) == (
        7,
        "1",
        1000,
    )
    np.testing.assert_allclose(
        jax.jit(lambda fit: fit.model.outstanding(fit.data).sum())(reserves), 3397079.12382352
    )
    np.testing.assert_allclose(
        jax.jit(lambda fit: fit.model.log_likelihood(fit.data).sum())(losses), losses.loglik
    )


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (
            lambda text: text.replace('"format_version": 1', '"format_version": 99'),
            "upgrade jaxact",
        ),
        (lambda text: text[:200], "damaged"),
        (lambda text: text.replace('"kt"', '"k"'), "damaged"),
        (lambda text: text.replace("LeeCarter", "os.system"), "not built in"),
        (lambda text: "[1]", "not saved by jaxact"),
    ],
)
def test_files_that_cannot_be_opened(tmp_path, damage, cause):
    (tmp_path / "fit.json").write_text(damage((SAVED / "fit_v1.json").read_text()))
    with pytest.raises(ja.InputError, match=cause):
        ja.load(tmp_path / "fit.json")


@pytest.mark.filterwarnings("ignore::jaxact.FitWarning")
@pytest.mark.parametrize("model", [ja.APC, ja.AdaptiveTrend, ja.Feller, ja.HullWhiteTrend])
@pytest.mark.slow
def test_draws_of_the_stochastic_models_come_back_whole(model, small, tmp_path):
    data = small.select(years=2012) if model is ja.Feller else small
    start = jax.jit(model.start)(data)
    draws = ja.Draws(
        jax.tree.map(lambda leaf: np.stack([leaf, 2 * leaf]), start), start, data, "bootstrap"
    )
    ja.save(draws, tmp_path / "draws.nc")
    jax.tree.map(np.testing.assert_array_equal, ja.load(tmp_path / "draws.nc"), draws)


def test_what_was_saved_opens_however_large(small, key, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "FILE_BYTES", 100)
    fit = ja.fit(ja.LeeCarter, small)
    for result in (fit, ja.laplace(fit, key=key)):
        ja.save(result, tmp_path / "saved")
        assert_same(ja.load(tmp_path / "saved"), result)


def test_files_of_format_2_still_open():
    fit = ja.load(SAVED / "fit_v2.json")
    assert fit.data.weights[0].tolist() == [1.0, 1.0, 2.0, 2.0]
    np.testing.assert_allclose(fit.model.log_likelihood(fit.data).sum(), fit.loglik, rtol=1e-12)
    assert fit.model.contagion > 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:(the Lognormal fit|sdlog) is on ")
@pytest.mark.exhaustive
def test_draws_keep_the_status_and_settings_of_their_fit(key, tmp_path):
    def reloaded(draws):
        ja.save(draws, tmp_path / "draws.nc")
        return fit_behind(ja.load(tmp_path / "draws.nc"))

    claims = np.exp([0.5, 1.0, 2.0, 4.0])
    held = ja.fit(ja.Lognormal, claims, bounds={"sdlog": (None, 1.0)}, fixed={"meanlog": 2.0})
    draws = ja.laplace(held, key=key, draws=20)
    found = reloaded(draws)
    assert (found.status, found._method) == ("on_boundary", held._method)
    assert found.aic == pytest.approx(2 - 2 * stats.lognorm(1, scale=np.e**2).logpdf(claims).sum())

    # Older files hold neither.
    with pytest.warns(ja.FitWarning, match="do not record the status"):
        assert reloaded(with_fields(draws, _fitting=None)).status == "on_boundary"
    free = ja.laplace(ja.fit(ja.Lognormal, claims), key=key, draws=20)
    assert reloaded(with_fields(free, _fitting=None)).status == "converged"
