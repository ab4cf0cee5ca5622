"""What the reports of posteriors and pooled segments say that their figures are."""

import json

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats
from typer.testing import CliRunner

import jaxact as ja
from jaxact.cli.main import app
from jaxact.inference.prior_words import priors_in_words
from jaxact.models.base import with_fields
from jaxact.report import pooling
from jaxact.studies.pooling import PooledStudy

CLAIMS = np.exp(7 + np.linspace(-1.5, 1.5, 25))


def page(result, folder):
    return ja.write_report(result, folder).read_text().replace("&#39;", "'")


def test_a_truncated_prior_names_what_it_truncates():
    words = priors_in_words({"a": dist.TruncatedNormal(1.0, 2.0, low=0.0)})
    assert "Normal(loc=1, scale=2), low=0" in words


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_saved_posterior_keeps_its_priors_and_its_warning(key, tmp_path):
    priors = {"meanlog": dist.Normal(7.0, 0.3)}
    with pytest.warns(ja.FitWarning, match="effective sample size") as first:
        posterior = ja.sample(ja.Lognormal, CLAIMS, key=key, priors=priors, draws=80)
    ja.save(with_fields(posterior, status=ja.Status.CONVERGED), tmp_path / "posterior.nc")
    with pytest.warns(ja.FitWarning) as again:
        loaded = ja.load(tmp_path / "posterior.nc")
    assert str(again[0].message) == str(first[0].message)
    text = page(loaded, tmp_path / "report")
    assert "meanlog ~ Normal(loc=7, scale=0.3)" in text
    assert "may be unreliable" in text
    assert f"medians meanlog {loaded.summary()['estimate']['meanlog']:.4g} " in text
    assert ">mode<" in text
    assert ">median<" in text


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore::jaxact.FitWarning")
def test_pooled_laws_name_their_scales_and_a_new_segment_shows_no_data(key, tmp_path):
    schemes = {
        sex: ja.read_mortality("denmark", sex=sex, ages=(50, 90), years=2012)
        for sex in ("male", "female")
    }
    pooled = ja.pool(ja.Makeham, schemes, key=key, method="laplace", draws=100)
    scales = {"alpha": "log(lowest death rate)", "beta": "log(beta)", "gamma": "gamma"}
    assert pooled.spread_scales() == scales
    male = ja.life_table(pooled["male"])["life_expectancy"][65]
    assert f"life expectancy at age 65 in 2012 runs from {male:.4g} " in page(pooled, tmp_path)
    assert list(pd.read_csv(tmp_path / "population.csv")["spread_scale"]) == list(scales.values())

    ja.save(pooled.new(key), tmp_path / "new.nc")
    text = page(ja.load(tmp_path / "new.nc"), tmp_path / "new")
    assert "New segment" in text
    assert "Deviance" not in text
    tables = {path.stem for path in (tmp_path / "new").glob("*.csv")}
    assert tables == {"parameters", "life_expectancy", "life_table"}

    pooled.diagnostics = {
        "r_hat": 1,
        "segment_r_hat": 1,
        "ess_bulk": 437,
        "ess_tail": 362,
        "divergences": 0,
    }
    assert "size 362" in pooling.sampler_facts(PooledStudy("", "", pooled, {}))["Uncertainty"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxact.FitWarning")
def test_a_new_segments_output_is_the_same_whatever_data_it_holds(key, tmp_path):
    schemes = {
        sex: ja.read_mortality("denmark", sex=sex, ages=(70, 89), years=(2008, 2012))
        for sex in ("male", "female")
    }
    pooled = ja.pool(ja.Gompertz, schemes, key=key, method="laplace", draws=50)
    new = pooled.new(key)
    # Each year has a population of its own, from which the segment is a normal draw.
    centres = np.stack([part.draws.centre_values["gamma"] for part in pooled._parts], 1)
    spreads = np.stack([part.draws.spreads["gamma"] for part in pooled._parts], 1)
    deviations = (np.asarray(new.draws.gamma) - centres) / spreads
    assert stats.kstest(deviations.ravel(), "norm").pvalue > 0.001
    np.testing.assert_allclose(np.corrcoef(deviations.T), np.eye(5), atol=0.25)
    with pytest.warns(ja.FitWarning, match="anew in each year"):
        ja.forecast(new, 3, key=key)
    thin = new.data.replace(deaths=new.data.deaths % 3, exposure=new.data.exposure / 500)

    def output(source, folder):
        folder.mkdir()
        ja.save(source, folder / "new.nc")
        ja.write_report(source, folder / "python")
        ja.write_report(ja.forecast(source, 3, key=key), folder / "python_forecast")
        found = {}
        for name, *flags in (["fit"], ["forecast", "--horizon", "3"]):
            line = [
                "mortality",
                name,
                str(folder / "new.nc"),
                "--json",
                "--out",
                str(folder / name),
            ]
            run = CliRunner().invoke(app, line + flags, catch_exceptions=False)
            found[name] = json.loads(run.stdout)
            assert found[name]["loglik"] is None
        files = [*folder.glob("*/*.csv"), *folder.glob("*/*.html")]
        return found | {path.relative_to(folder): hash(path.read_text()) for path in files}

    assert output(new, tmp_path / "a") == output(with_fields(new, data=thin), tmp_path / "b")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxact.FitWarning")
def test_a_pools_range_covers_all_segments_and_a_new_one_borrows_no_data(key, tmp_path):
    means = [*np.linspace(900, 1100, 28), 300, 3000]
    claims = {f"s{n}": np.linspace(0.1, 1.9, 200) * mean for n, mean in enumerate(means)}
    pooled = ja.pool(ja.Exponential, claims, key=key, method="laplace", draws=50)
    shown = pooling.summary(PooledStudy("", "", pooled, {}))
    least, most = (np.median(1 / pooled[name].draws.rate) for name in ("s28", "s29"))
    assert shown.answer.startswith(f"Over all 30 segments, the mean claim runs from {least:.4g} ")
    assert f"for s28 to {most:,.0f} " in shown.answer
    assert len(shown.tables[0].rows) == 25

    ja.save(pooled.new(key), tmp_path / "new.nc")
    for new in (pooled.new(key), ja.load(tmp_path / "new.nc")):
        with pytest.warns(ja.FitWarning, match="of the pool's largest segment"):
            new.predictive(key, 2)
        with pytest.warns(ja.FitWarning, match="observed data are left out"):
            converted = new.to_arviz()
        assert hasattr(converted, "posterior")
        assert not any(hasattr(converted, name) for name in ("observed_data", "log_likelihood"))
        with pytest.raises(ja.InputError, match="new segment"):
            ja.compare({"new": new})
