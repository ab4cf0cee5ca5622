"""Read the sample files of other packages, and compare each with a plain reading by pandas.

Usage: pip install --no-deps --target FOLDER chainladder pymort
       python experiments/reading_samples.py FOLDER
"""

import argparse
import runpy
import warnings
from collections import Counter
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd

import jaxact as ja


def latest_by_pandas(path: Path, facts: dict[str, Any], column: str, by: list[str]) -> float:
    """The sum of the latest diagonal, with the columns that the package itself declares."""
    frame = pd.read_csv(path)
    if not facts["cumulative"]:
        return float(frame[column].sum())
    known = frame.dropna(subset=column).sort_values(facts["development"])
    return float(known.groupby([*by, facts["origin"]])[column].last().sum())


def read_sample(path: Path, facts: dict[str, Any]) -> str:
    """Each refusal must name the option that gets further."""
    by = [] if path.stem == "prism" else facts["index"] or []
    by = ["GRCODE" if name == "GRNAME" else name for name in by]
    remedies = {
        "--column": {"column": facts["columns"][0]},
        "--by": {"by": by},
        "--cumulative": {"cumulative": facts["cumulative"]},
    }
    options: dict[str, Any] = {}
    while True:
        try:
            found = ja.read_triangle(path, **options)
            break
        except ja.InputError as error:
            named = [flag for flag in remedies if flag in str(error)]
            if not named:
                return f"refused: {error}"
            options |= remedies.pop(named[0])
    triangles = list(found.values()) if isinstance(found, dict) else [found]
    (reading,) = triangles[0].reading
    expected = latest_by_pandas(path, facts, reading.columns["amount"], by)
    verdict = "right" if np.isclose(reading.total, expected, rtol=1e-12) else "WRONG"
    return f"{verdict}, {reading.columns['amount']}" + "".join(f" --{name}" for name in options)


def triangles(folder: Path) -> None:
    samples = runpy.run_path(str(folder / "_manifest.py"))["SAMPLES"]
    for name, facts in samples.items():
        print(f"{name:40} {read_sample(folder / f'{name}.csv', facts)}")
    companies = ja.read_triangle(folder / "clrd.csv", by=["GRCODE", "LOB"])
    statuses = Counter(str(result.status) for result in ja.chain_ladder(companies).values())
    print(f"clrd by company and line: {dict(statuses)}")


def cells(table: ElementTree.Element) -> np.ndarray:
    """A row for each value: its age, its column's label and place, and the value."""
    rows = table.findall("Values/Axis[@t]")
    found = [(r.get("t"), y.get("t"), n, y.text) for r in rows for n, y in enumerate(r.iter("Y"))]
    found = found or [(y.get("t"), 0, 0, y.text) for y in table.iter("Y")]
    return np.array([cell for cell in found if cell[-1] and cell[-1].strip()], float)


def verdict(found: np.ndarray, expected: np.ndarray) -> str:
    return "right" if np.allclose(found, expected, rtol=1e-12, atol=1e-15) else "WRONG"


def select_table(path: Path, tables: list[ElementTree.Element]) -> str:
    try:
        table = ja.read_life_table(path, select=True)
    except ja.InputError as error:
        return f"refused: {'out of range' if 'lie from 0 to 1' in str(error) else error}"
    ages, _, years, select = np.concatenate(list(map(cells, tables[:-1]))).T
    if "q[x-t]+t" in tables[0].findtext(".//TableDescription"):
        ages = ages - years
    is_whole = ages >= table.select_ages[0]  # else a life selected before the table's first age
    ages, years, select = ages[is_whole], years[is_whole], select[is_whole]
    last_ages, *_, ultimate = cells(tables[-1]).T
    found = np.append(table.q_at(ages + years, years), table.q_at(last_ages))
    return verdict(found, np.append(select, ultimate))


def scale(path: Path, tables: list[ElementTree.Element]) -> str:
    try:
        found = ja.read_improvement(path, where={"table": 1})
    except ja.InputError as error:
        return f"refused: {error}"
    return verdict(np.ravel(found.rates), cells(tables[0])[:, -1])


def life_table(path: Path) -> str:
    tables = ElementTree.parse(path).findall("Table")
    axes = [[axis.text for axis in table.iter("AxisName")] for table in tables]
    if ElementTree.parse(path).findtext(".//ContentType") == "Projection Scale":
        return f"scale: {scale(path, tables)}"
    if len(tables) > 1 and axes[0] in (["Age", "Duration"], ["Age", "Duation"]):
        return f"select and ultimate: {select_table(path, tables)}"
    if axes != [["Age"]]:
        return "of another kind"
    expected = np.array([float(y.text) for y in tables[0].iter("Y") if y.text])
    try:
        found = ja.read_life_table(path)
    except ja.InputError as error:
        return f"refused: {'out of range' if 'lie from 0 to 1' in str(error) else error}"
    if expected.max() > 1:
        alive = expected[:-1] > 0
        expected = 1 - expected[1:][alive] / expected[:-1][alive]
    q = -np.expm1(-np.asarray(found.rates))
    return verdict(q, expected)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    warnings.simplefilter("ignore")
    triangles(folder / "chainladder/utils/data")
    verdicts = Counter(map(life_table, sorted(folder.glob("pymort/table_xml/*.xml"))))
    for outcome, count in verdicts.most_common():
        print(f"pymort: {count:5} {outcome}")


if __name__ == "__main__":
    main()
