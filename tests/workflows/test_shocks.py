import numpy as np
import pytest

import jaxact as ja
from jaxact.workflows.mortality.shocks import recent_shock

AGES, YEARS = np.arange(70, 80), np.arange(2010, 2022)


def population(factors, lives=1e6, seed=0):
    """Rates that fall by 2% a year, times `factors` in the last years."""
    rates = np.outer(np.exp(-10 + 0.09 * AGES), 0.98 ** (YEARS - YEARS[0]))
    rates[:, len(YEARS) - len(factors) :] *= factors
    deaths = np.random.default_rng(seed).poisson(lives * rates).astype(float)
    return ja.MortalityData(deaths, np.full(rates.shape, lives), AGES, YEARS)


@pytest.mark.parametrize(
    ("factors", "years", "excess"),
    [([1.2], [2021], 1.2), ([1.1, 1.15, 1.0], [2019, 2020], 1.15), ([0.7], [2021], 0.7)],
)
def test_a_shock_is_found_with_its_years_and_size(factors, years, excess):
    shock = recent_shock(population(factors))
    assert (list(shock.years), shock.before) == (years, years[0] - 1)
    assert np.exp(shock.excess) == pytest.approx(excess, rel=0.01)


def test_noise_and_missing_cells_are_no_shock():
    assert sum(recent_shock(population([], 100.0, seed)) is not None for seed in range(100)) <= 3
    data = population([])
    assert recent_shock(data.replace(deaths=data.deaths.at[5:, -1].set(np.nan))) is None


def test_a_forecast_names_the_shock(key):
    fit = ja.fit(ja.AdaptiveTrend, population([1.2]))
    with pytest.warns(ja.DataWarning, match="of 2021 lie up to 20% above .* end the data in 2020"):
        ja.forecast(fit, 6, key=key)


def test_the_pandemic_in_britain(shared):
    data = ja.read_mortality(shared / "data/mortality/world/gbr.csv", sex="male", ages=(55, 89))
    assert list(recent_shock(data).years) == [2020, 2021, 2022]
    assert recent_shock(data.select(years=(1950, 2019))) is None


@pytest.mark.slow
def test_dus_says_nothing_of_a_shock_that_it_was_told_of(key):
    data, settings = population([1.3]), {"ages": (70, 79), "years": (2010, 2021), "until": 2025}
    with pytest.warns(ja.DataWarning, match="of 2021 lie"):
        ja.dus(data, data, key=key, **settings)
    ja.dus(data, data, key=key, shock_year=2021, **settings)
