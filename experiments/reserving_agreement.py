"""The largest relative differences from chainladder-python on its sample triangles.

It needs the package chainladder. `--save FILE` keeps that package's figures for the bundled
triangles, which the tests read. docs/selections.md explains the differences that remain.
"""

import argparse
import json
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any

import chainladder as cl
import numpy as np
import pandas as pd

import jaxact as ja
from jaxact.data import examples

SAMPLES = ("raa", "genins", "ukmotor", "abc", "mw2008", "mw2014", "m3ir5", "quarterly")
PAID_AND_INCURRED = ("mcl", "usaa")
LOSS_RATIO, TREND = 0.7, 0.03
Figures = dict[str, Any]


def ours_of(sample: Any) -> ja.Triangle:
    values = sample.incr_to_cum().set_backend("numpy").values[0, 0]
    per_year = {"Y": 1, "Q": 4}[sample.development_grain]
    labels = {"origins": sample.origin.year.tolist(), "developments": sample.development.tolist()}
    return ja.Triangle(cumulative=values, periods_per_year=per_year, **labels)


def selections(triangle: ja.Triangle) -> dict[str, dict[str, Any]]:
    """Our keywords for each case."""
    link = [triangle.origins[2], triangle.developments[1]]
    cases: dict[str, dict[str, Any]] = {
        **{name: {"average": name} for name in ("volume", "simple", "regression")},
        "latest": {"latest": 4},
        "latest, simple": {"latest": 3, "average": "simple"},
        "drop high and low": {"drop_high": 1, "drop_low": 1},
        "latest, drop high": {"latest": 5, "drop_high": 1},
        "exclude": {"exclude": [link]},
        "exponential tail": {"tail": "exponential"},
        "inverse-power tail": {"tail": "inverse-power"},
        "tail, regression": {"tail": "exponential", "average": "regression"},
    }
    if triangle.periods_per_year == 1:
        cases["exclude diagonal"] = {"exclude_diagonal": triangle.origins[-3]}
    return cases


def developed(sample: Any, options: dict[str, Any]) -> Any:
    """The same selections in their words. They name a diagonal by where its links start."""
    theirs = {"average": options.get("average", "volume"), "n_periods": options.get("latest", -1)}
    theirs |= {name: options[name] for name in ("drop_high", "drop_low") if name in options}
    if "exclude" in options:
        theirs["drop"] = [(origin, int(age)) for origin, age in options["exclude"]]
    if "exclude_diagonal" in options:
        theirs["drop_valuation"] = str(int(options["exclude_diagonal"]) - 1)
    found = cl.Development(**theirs).fit_transform(sample)
    if "tail" in options:
        found = cl.TailCurve(curve=options["tail"].replace("-", "_")).fit_transform(found)
    return found


def by_origin(triangle: Any) -> np.ndarray:
    return np.nan_to_num(triangle.set_backend("numpy").values[0, 0, :, -1])


def their_ladder(sample: Any, options: dict[str, Any]) -> Figures:
    fit = cl.MackChainladder().fit(developed(sample, options))
    total_error = float(fit.total_mack_std_err_.iloc[0, 0])
    return {
        "ultimates": by_origin(fit.ultimate_),
        "estimation errors": by_origin(fit.parameter_risk_),
        "errors": np.append(by_origin(fit.mack_std_err_), total_error),
    }


def ultimates(result: ja.Reserve) -> np.ndarray:
    return np.asarray(result.triangle.latest + result.by_origin)


def our_ladder(triangle: ja.Triangle, options: dict[str, Any]) -> Figures:
    result = ja.chain_ladder(triangle, last_sigma="log-linear", **options)
    errors = {"estimation errors": result.estimation_errors[:-1], "errors": result.errors}
    return {"ultimates": ultimates(result), **errors}


def premiums(triangle: ja.Triangle) -> np.ndarray:
    return float(np.nanmax(triangle.cumulative)) * (1.5 + 0.05 * np.arange(len(triangle.origins)))


def their_others(sample: Any, premium: np.ndarray) -> Figures:
    weight = sample.latest_diagonal.set_backend("numpy") * 0
    weight.values = premium[None, None, :, None]
    methods = {
        "Bornhuetter-Ferguson": cl.BornhuetterFerguson(LOSS_RATIO),
        "Benktander": cl.Benktander(LOSS_RATIO, n_iters=2),
        "Benktander, 5 iterations": cl.Benktander(LOSS_RATIO, n_iters=5),
        "Cape Cod": cl.CapeCod(),
        "Cape Cod, trend": cl.CapeCod(trend=TREND),
    }
    found = {
        k: by_origin(m.fit(sample, sample_weight=weight).ultimate_) for k, m in methods.items()
    }
    if sample.development_grain == "Y":
        calendar, factors = (
            sample.valuation_correlation(total=True),
            sample.development_correlation(),
        )
        moments = (calendar.z, calendar.z_expectation, calendar.z_variance)
        found["calendar test"] = [float(part.iloc[0, 0]) for part in moments]
        found["correlation test"] = [float(factors.t_expectation.iloc[0, 0]), factors.t_variance]
    return found


def our_others(triangle: ja.Triangle, premium: np.ndarray) -> Figures:
    results = {
        "Bornhuetter-Ferguson": ja.bornhuetter_ferguson(triangle, premium, LOSS_RATIO),
        "Benktander": ja.benktander(triangle, premium, LOSS_RATIO),
        "Benktander, 5 iterations": ja.benktander(triangle, premium, LOSS_RATIO, iterations=5),
        "Cape Cod": ja.cape_cod(triangle, premium),
        "Cape Cod, trend": ja.cape_cod(triangle, premium, trend=TREND),
    }
    tests = ja.mack_tests(triangle)
    return {name: ultimates(result) for name, result in results.items()} | {
        "calendar test": tests.loc["calendar effects", ["statistic", "expected", "variance"]],
        "correlation test": tests.loc["correlated factors", ["statistic", "variance"]],
    }


def their_munich(sample: Any) -> Figures:
    adjusted = cl.MunichAdjustment(paid_to_incurred=("paid", "incurred")).fit_transform(sample)
    found = cl.Chainladder().fit(adjusted).ultimate_
    return {basis: by_origin(found[basis]) for basis in ("paid", "incurred")}


def difference(ours: Any, theirs: Any) -> float:
    ours, theirs = np.asarray(ours, float), np.asarray(theirs, float)
    return float(np.max(np.abs(ours - theirs) / np.maximum(np.abs(theirs), 1e-3)))


def compare() -> None:
    found: dict[str, dict[str, float]] = defaultdict(dict)
    for name in SAMPLES:
        sample = cl.load_sample(name).incr_to_cum()
        sample = sample["paid"] if "paid" in sample.columns else sample
        triangle = ours_of(sample)
        for case, options in selections(triangle).items():
            ours = our_ladder(triangle, options)
            for figure, theirs in their_ladder(sample, options).items():
                found[f"{case}: {figure}"][name] = difference(ours[figure], theirs)
        ours = our_others(triangle, premiums(triangle))
        for case, theirs in their_others(sample, premiums(triangle)).items():
            found[case][name] = difference(ours[case], theirs)
    for name in PAID_AND_INCURRED:
        sample = cl.load_sample(name)
        result, theirs = (
            ja.munich(ours_of(sample["paid"]), ours_of(sample["incurred"])),
            their_munich(sample),
        )
        found["Munich: paid"][name] = difference(ultimates(result), theirs["paid"])
        found["Munich: incurred"][name] = difference(ultimates(result.ibnr), theirs["incurred"])
    print(pd.DataFrame(found).T.to_string(float_format="{:.0e}".format, na_rep=""))


def save(path: Path) -> None:
    sample = cl.load_sample("genins")  # Taylor and Ashe's
    triangle = ours_of(sample)
    rows = pd.read_csv(examples.path("three-lines")).query("line == 'liability'")
    rows["year"] = rows["origin"] + rows["development"] // 12 - 1
    both = cl.Triangle(rows, "origin", "year", ["paid", "incurred"], cumulative=True)
    cases = selections(triangle).items()
    figures = {
        "source": f"chainladder-python {cl.__version__}, by experiments/reserving_agreement.py",
        "ladders": {k: {"options": v} | their_ladder(sample, v) for k, v in cases},
        "premium": premiums(triangle),
        "others": their_others(sample, premiums(triangle)),
        "munich": their_munich(both),
    }
    path.write_text(json.dumps(figures, default=np.ndarray.tolist) + "\n", encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--save", type=Path, metavar="FILE")
    given = parser.parse_args()
    ja.use_cache()
    warnings.simplefilter("ignore")
    if given.save:
        save(given.save)
    else:
        compare()


if __name__ == "__main__":
    main()
