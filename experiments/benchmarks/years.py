"""Five years of the example company under 20 strategies, beside vectorised NumPy.

Usage: python experiments/benchmarks/years.py

Its 16 lines are joined by a Gaussian copula. NumPy gets jaxact's tables of the lines, and gives the
same percentiles, means and probabilities of insolvency.
"""

import jax
import numpy as np
from timing import peak_megabytes, report, seconds

import jaxact as ja
from jaxact.models.alm.marginals import SCORES
from jaxact.workflows.alm.result import LEVELS
from jaxact.workflows.alm.scenarios import marginals_of

YEARS, PATHS, INFLATION, DIVIDEND_SHARE = 5, 100_000, 0.02, 0.5
PLAIN = ja.read_company("company")
COMPANY = ja.Company(
    dict(zip(PLAIN.line_names, PLAIN.lines, strict=True)),
    dict(zip(PLAIN.asset_names, PLAIN.values, strict=True)),
    PLAIN.market,
    dependence=ja.Dependence("gaussian", correlation=0.25),
    **{name: getattr(PLAIN, name) for name in ("premium_earned", "expenses", "capital", "periods")},
)
WEIGHTS = np.random.default_rng(0).dirichlet(np.ones(9), 20)


def in_numpy(quantiles: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each figure has a first axis of years, and then one of strategies."""
    random = np.random.default_rng(0)
    mean, covariance = map(np.asarray, COMPANY.market._normal(COMPANY.periods))
    of_assets = np.linalg.cholesky(covariance)
    of_lines = np.linalg.cholesky(np.asarray(COMPANY.dependence.parameter))
    income = float(COMPANY.premium_earned - COMPANY.expenses)
    assets = np.full((len(WEIGHTS), PATHS), float(COMPANY.values.sum()))
    capital = np.full(assets.shape, float(COMPANY.capital))
    is_insolvent, figures = np.zeros(assets.shape, bool), []
    rows = len(SCORES) * np.arange(len(quantiles))[:, None]
    for year in range(YEARS):
        scores = of_lines @ random.standard_normal((len(quantiles), PATHS))
        position = (scores.clip(SCORES[0], SCORES[-2]) - SCORES[0]) / (SCORES[1] - SCORES[0])
        node = position.astype(int)
        low, high = quantiles.take(rows + node), quantiles.take(rows + node + 1)
        claims = (low + (position - node) * (high - low)).sum(0)
        returns = np.expm1(mean[:, None] + of_assets @ random.standard_normal((len(mean), PATHS)))
        result = assets.clip(0) * (WEIGHTS @ returns) + (1 + INFLATION) ** year * (income - claims)
        dividend = DIVIDEND_SHARE * np.minimum(result, capital + result).clip(0)
        result -= dividend
        assets += result
        capital += result
        is_insolvent |= capital < 0
        # A vectorised sort beats a partition at eight ranks.
        percentiles = np.sort(capital)[:, (np.array(LEVELS) * PATHS).astype(int)]
        figures.append((percentiles, capital.mean(1), dividend.mean(1), is_insolvent.mean(1)))
    return tuple(map(np.array, zip(*figures, strict=True)))


def in_jaxact() -> ja.BalanceSheets:
    policy = {"inflation": INFLATION, "dividend_share": DIVIDEND_SHARE}
    return ja.roll_forward(COMPANY, YEARS, key=jax.random.key(0), weights=WEIGHTS, **policy)


def main() -> None:
    first, warm, memory = seconds(in_jaxact), seconds(in_jaxact, 7), peak_megabytes()
    quantiles = np.asarray(marginals_of(COMPANY, None).quantiles[:, 0])
    theirs = seconds(lambda: in_numpy(quantiles), 7)
    report([("100,000 paths of five years, 20 strategies", first, warm, "NumPy", theirs, 2)])
    ours = in_jaxact()
    gaps = (in_numpy(quantiles)[0].swapaxes(0, 1) - ours.capital) / ours.errors["capital"]
    print(
        f"\nPeak memory: {memory:,.0f} MB. The percentiles differ by "
        f"{np.sqrt(np.mean(gaps**2) / 2):.2f} standard errors, as a root mean square."
    )


if __name__ == "__main__":
    main()
