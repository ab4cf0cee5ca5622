"""Agreement with StMoMo and R, and fits of the real files as they come."""

import functools
import warnings

import numpy as np
import pytest

import jaxact as ja


@pytest.fixture(scope="module")
def read(shared):
    @functools.cache
    def whole(file, sex, **other):
        folder = shared / "data" / "mortality"
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ja.DataWarning)
            source = "denmark" if "Danish" in file else folder / file
            return ja.read_mortality(
                source, sex=sex, **{name: folder / path for name, path in other.items()}
            )

    return whole


@pytest.mark.parametrize(("section", "model"), [("lc", ja.LeeCarter), ("makeham", ja.Makeham)])
def test_every_reference_fit(reference, read, section, model):
    entries = reference("mortality")[section]
    assert len(entries) >= 9
    for name, entry in entries.items():
        data = read(entry["file"], entry["sex"]).select(ages=entry["ages"], years=entry["years"])
        fit = ja.fit(model, data)
        np.testing.assert_allclose(
            [fit.loglik, fit.deviance],
            [entry["loglik"], entry["deviance"]],
            rtol=1e-8,
            err_msg=name,
        )
        for parameter, value in fit.model.parameters.items():
            np.testing.assert_allclose(value, entry[parameter], rtol=1e-5, err_msg=name)
        if model is ja.LeeCarter:
            np.testing.assert_allclose(
                [fit.model.drift, fit.model.sigma], [entry["drift"], entry["sigma"]], rtol=1e-6
            )
            future = np.asarray(fit.model.project(50).rates())[:, -50:]
            for age, rates in entry["forecast"]["rates"].items():
                np.testing.assert_allclose(
                    future[int(age) - entry["ages"][0]], rates, rtol=1e-6, err_msg=name
                )
        elif name.endswith("2020"):
            # With the deaths at their fitted values, the observed information is the expected one.
            exact = ja.fit(model, data.replace(deaths=data.exposure * fit.model.rates(data)))
            np.testing.assert_allclose(
                exact.summary()["standard_error"], entry["se_expected_fisher"], rtol=1e-6
            )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "sex", "other", "status"),
    [
        (
            "raw/BEL.Deaths_1x1.txt",
            "female",
            {"exposure": "raw/BEL.Exposures_1x1.txt"},
            "converged",
        ),
        (
            "raw/BEL.Deaths_1x1.txt",
            "male",
            {"exposure": "raw/BEL.Exposures_1x1.txt"},
            "on_boundary",
        ),
        ("raw/CAN.Deaths_5x1.txt", "male", {"exposure": "raw/CAN.Mx_5x1.txt"}, "converged"),
        ("iceland_hmd.csv", "male", {}, "on_boundary"),
        ("norway_hmd.csv", "male", {}, "converged"),
    ],
)
def test_whole_files_fit_to_the_oldest_ages(read, file, sex, other, status):
    data = read(file, sex, **other)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ja.FitWarning)
        fit = ja.fit(ja.LeeCarter, data)
    assert fit.status == status
    excess = np.where(
        data.observed, np.asarray(data.deaths) - np.asarray(data.exposure) * fit.model.rates(), 0
    )
    np.testing.assert_allclose(np.asarray(fit.model.bx) @ excess, 0, atol=1e-6)
    np.testing.assert_allclose((excess @ np.asarray(fit.model.kt))[fit.model.bx != 0], 0, atol=1e-4)


def test_statistics_swedens_exports_give_the_tidy_file(read):
    for sex in ("female", "male"):
        raw = read("raw/scb_deaths.csv", sex, population="raw/scb_population.csv").select(
            years=(1969, 2020)
        )
        np.testing.assert_array_equal(raw.deaths, read("sweden_scb.csv", sex).deaths)
        np.testing.assert_array_equal(raw.exposure, read("sweden_scb.csv", sex).exposure)


def test_the_older_hmd_layout(read):
    data = read(
        "raw/SWE.Deaths_1x1.v5_2015.txt", "male", exposure="raw/SWE.Exposures_1x1.v5_2015.txt"
    )
    assert (data.deaths[0, 0], data.exposure[0, 0], data.exposure[-1, -1]) == (6902, 28626.58, 1)
    assert (data.years[-1], data.widths[-1]) == (2014, np.inf)
