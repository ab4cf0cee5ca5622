import numpy as np
import pytest
from scipy import integrate

import jaxact as ja

AGES, WIDTHS, RATES = [0, 1, 5, 50], [1, 4, 45, np.inf], np.array([0.05, 0.004, 0.01, 0.06])


def survival(age):
    return np.exp(-np.sum(RATES * np.clip(age - np.array(AGES), 0, WIDTHS)))


def test_grouped_table_matches_quadrature():
    table = ja.LifeTable(AGES, RATES, WIDTHS)
    np.testing.assert_allclose(table.survival, [survival(age) for age in AGES], rtol=1e-13)
    np.testing.assert_allclose(
        table.q, [1 - survival(1), 1 - survival(5) / survival(1), 1 - survival(50) / survival(5), 1]
    )
    for age in (0, 3.25, 5, 70):
        expected = integrate.quad(survival, age, 900, points=[1, 5, 50], epsabs=1e-12)[
            0
        ] / survival(age)
        np.testing.assert_allclose(table.life_expectancy(age), expected, rtol=1e-9)
    assert np.isnan(table.life_expectancy(-1))


def test_the_approximate_q():
    table = ja.LifeTable([0, 1, 2], [0.1, 0.2, 0.5], [1, 1, np.inf], approximate=True)
    q = np.array([0.1 / 1.05, 0.2 / 1.1, 1])
    np.testing.assert_allclose(table.q, q)
    np.testing.assert_allclose(
        table.life_expectancy(0), 1 - q[0] / 2 + (1 - q[0]) * (1 - q[1] / 2 + (1 - q[1]) * 2)
    )


def test_a_table_cut_short_is_continued_by_gompertz():
    law, ages = ja.Gompertz(2e-5, 0.1), np.arange(60, 81)
    table = ja.LifeTable(ages, law.hazard(ages + 0.5))
    np.testing.assert_allclose(table.life_expectancy(81), law.life_expectancy(81), rtol=1e-9)
    np.testing.assert_allclose(table.life_expectancy(60), law.life_expectancy(60), atol=0.02)


def test_a_zero_rate_in_the_open_group_does_not_give_eternal_life():
    table = ja.LifeTable([108, 109, 110], [0.6, 0.8, 0.0], [1, 1, np.inf])
    np.testing.assert_allclose(table.life_expectancy(110), 1 / 0.8)


def test_further_axes_hold_further_tables():
    both = ja.LifeTable(AGES, np.stack([RATES, 2 * RATES], 1), WIDTHS)
    np.testing.assert_allclose(
        both.life_expectancy()[:, 1], ja.LifeTable(AGES, 2 * RATES, WIDTHS).life_expectancy()
    )


@pytest.mark.slow
def test_the_approximate_q_holds_wherever_the_table_is_used():
    rates = np.array([0.1, 0.4, 2.5])
    table = ja.LifeTable([60, 61, 62], rates, approximate=True)
    q = np.array([0.1 / 1.05, 0.4 / 1.2, 1])
    np.testing.assert_allclose(table.q_at(np.array([60, 61, 62])), q)
    np.testing.assert_allclose(table.scaled(0.5).q, [q[0] / 2, q[1] / 2, 1])
    np.testing.assert_allclose(table.scaled(4.0).q, [4 * q[0], 1, 1])
    hazard = table._integrated_hazard(np.array([60.0, 62.0]))  # which values contracts
    np.testing.assert_allclose(np.exp(-np.diff(hazard)), (1 - q[0]) * (1 - q[1]))
    grouped = ja.LifeTable([60, 65], [0.02, 0.3], [5, np.inf], approximate=True)
    np.testing.assert_allclose((1 - grouped.q_at(62)) ** 5, 1 - 0.1 / 1.05)
