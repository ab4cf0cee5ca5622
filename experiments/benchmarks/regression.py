"""A Poisson tariff of a million policies and 50 coefficients, from a DataFrame and a formula.

Usage: python experiments/benchmarks/regression.py    # needs R, statsmodels and glum

Each side runs in a process of its own, and gives coefficients with standard errors. A first call
includes the library's import.
"""

import json
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from timing import output, peak_megabytes, report, rscript

POLICIES = 1_000_000
LEVELS = {"region": 20, "vehicle": 12, "band": 8, "bonus": 7, "use": 4, "fuel": 2}
FORMULA = " + ".join([*LEVELS, "value", "mileage"])


def policies() -> pd.DataFrame:
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(POLICIES, 2)), columns=["value", "mileage"])
    predictor = -2 + 0.1 * frame["value"] + 0.2 * frame["mileage"]
    for name, count in LEVELS.items():
        codes = random.integers(count, size=POLICIES)
        frame[name] = pd.Categorical.from_codes(codes, [f"c{n:02}" for n in range(count)])
        predictor += random.normal(0, 0.2, count)[codes]
    frame["exposure"] = random.uniform(0.1, 1, POLICIES)
    return frame.assign(claims=random.poisson(frame["exposure"] * np.exp(predictor)))


def by_jaxact(frame: pd.DataFrame) -> Any:
    import jaxact as ja

    counts = ja.Counts(frame["claims"], frame["exposure"])
    return ja.regress(ja.Poisson, counts, frame, mean=FORMULA).summary()["estimate"]


def by_statsmodels(frame: pd.DataFrame) -> Any:
    import statsmodels.api as sm

    family = sm.families.Poisson()
    model = sm.GLM.from_formula(
        f"claims ~ {FORMULA}", frame, family=family, exposure=frame["exposure"]
    )
    fit = model.fit()
    assert np.isfinite(fit.bse).all()
    return fit.params


def by_glum(frame: pd.DataFrame) -> Any:
    from glum import GeneralizedLinearRegressor

    options = {"formula": FORMULA, "drop_first": True, "gradient_tol": 1e-8, "robust": False}
    model = GeneralizedLinearRegressor(family="poisson", alpha=0, **options)
    offset = np.log(frame["exposure"].to_numpy())
    model.fit(frame, frame["claims"], offset=offset, store_covariance_matrix=True)
    return [model.intercept_, *model.coef_]


SIDES = {"jaxact": (by_jaxact, 6), "glum": (by_glum, 6), "statsmodels": (by_statsmodels, 1)}


def one_side(name: str) -> None:
    (job, calls), frame, times = SIDES[name], policies(), []
    for _ in range(calls):
        start = time.perf_counter()
        coefficients = list(job(frame))
        times.append(time.perf_counter() - start)
    found = {"first": times[0], "seconds": np.median(times[1:] or times), "peak": peak_megabytes()}
    print(json.dumps(found | {"coefficients": coefficients}))


def main() -> None:
    found = {name: output(sys.executable, __file__, name) for name in SIDES}
    with tempfile.TemporaryDirectory() as folder:
        policies().to_csv(Path(folder, "policies.csv"), index=False)
        found["glm"] = rscript("regression.R", Path(folder, "policies.csv"), FORMULA)
    ours = found.pop("jaxact")
    for name, theirs in found.items():
        gap = np.abs(np.subtract(ours["coefficients"], theirs["coefficients"])).max()
        print(f"{name}: the {len(ours['coefficients'])} coefficients differ by at most {gap:.0e}")
    first, warm = ours["first"], ours["seconds"]
    rows = [
        ("The first call", None, first, name, found[name]["seconds"], 1)
        for name in ("statsmodels", "glm")
    ]
    report([*rows, ("Warm", first, warm, "glum", found["glum"]["seconds"], 1)])
    print(f"\nglum's first call: {found['glum']['first']:.2f} s")
    print(f"Peak memory: {ours['peak']:,.0f} MB (target: under 2,000 MB)")


if __name__ == "__main__":
    one_side(sys.argv[1]) if sys.argv[1:] else main()
