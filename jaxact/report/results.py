"""Plots and reports of the results of Python calls."""

import importlib
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxact.data.files import PathLike
from jaxact.display import inputs_of
from jaxact.errors import InputError, require_choice
from jaxact.inference.draws import Draws
from jaxact.inference.fit import Fit
from jaxact.inference.overdispersion import caution
from jaxact.numerics.tracing import is_traced
from jaxact.reading import Reading
from jaxact.report import presentation
from jaxact.report.presentation import Presentation

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LONGEST_TITLE = 120  # characters
# For a class by its name, the module of `report` whose `PRESENTERS` give its `Presentation`.
_MODULES = {
    "fits": "Credibility Draws Estimate Fit Fits Pooled",
    "mortality.results": "ActualOverExpected Backtest Dus Forecast LifeTable MortalityData",
    "life.results": "CashFlows StopLoss Valuation",
    "reserving.results": "Claims Portfolios Reserve ReserveBacktest ReserveTotal Triangle",
    "losses.results": "Aggregate Counts Losses Programme Reinsured Totals TreatyPrice",
    "ruin.results": "Ruin RuinPaths",
    "alm.results": "Allocation Alm BalanceSheets",
}


def _presented(result: Any) -> Presentation:
    """A dict is by segment."""
    is_by_segment = isinstance(result, dict) and bool(result)
    example = next(iter(result.values())) if is_by_segment else result
    if is_traced(result):
        raise InputError("a result has no plot or report inside jit, vmap or grad")
    for cls in type(example).__mro__:
        for module, names in _MODULES.items():
            if cls.__module__.startswith("jaxact.") and cls.__name__ in names.split():
                presenters = importlib.import_module(f"jaxact.report.{module}").PRESENTERS
                wanted = dict[str, cls] if is_by_segment else cls  # type: ignore[valid-type]
                if wanted in presenters:
                    return presenters[wanted](result)
    kind = f"dict of {type(example).__name__}" if is_by_segment else type(result).__name__
    raise InputError(f"there is no report of a {kind}; pass one result, such as a fit or a reserve")


def plot(result: Any, kind: str | None, ax: Any) -> "Axes":
    from jaxact.report.plots import drawing_on, plain

    drawings = _presented(result).drawings()
    if not drawings:
        raise InputError(f"this {type(result).__name__} has nothing to plot")
    kind = next(iter(drawings)) if kind is None else kind
    require_choice("kind of plot", kind, drawings)
    with drawing_on([] if ax is None else list(np.ravel(ax))) as used:
        drawn = drawings[kind]()
    if len(used) == 1 and not used[0].get_title():
        used[0].set_title(plain(drawn.title, _LONGEST_TITLE))
    return used[0]


def _cautions(result: Any) -> list[str]:
    """What the call itself will have warned of, as far as the result still shows it."""
    fit = inputs_of(result).get("fit", getattr(result, "fit", result))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if isinstance(result, Draws):
            result._warn_if_failed()
    found = [getattr(result, "_doubt", ""), *(str(each.message) for each in caught)]
    if isinstance(fit, Fit):
        found += [fit._warning, caution(fit.model, [fit._pearson_test])]
    for name, segment in _segments(result).items():
        found += [f"segment {name}: {text}" for text in _cautions(segment)]
    return list(filter(None, found))


def _segments(result: Any) -> Mapping[Any, Any]:
    """The results in a dict or in a total of reserves, or the data sets of a pool."""
    holders = [getattr(result, "_members", None), getattr(result, "segments", None), result]
    return next((each for each in holders if isinstance(each, Mapping)), {})


def _readings(result: Any) -> list[Reading]:
    """A file that several segments share is listed once."""
    if isinstance(result, Draws) and result._is_new_segment:  # whose data is another segment's
        return []
    holders = [result, *(getattr(result, name, None) for name in ("data", "triangle"))]
    found = list(next(filter(None, (getattr(each, "reading", None) for each in holders)), []))
    for segment in _segments(result).values():
        found += [reading for reading in _readings(segment) if reading not in found]
    return found


def write_report(result: Any, folder: PathLike) -> Path:
    """Write a result's report, as the command line's `--out` does, and return the page's path.

    The folder gets `report.html`, the tables as CSV and any fit. A name that ends in `.xlsx` gets
    one workbook instead. Every result and every kind of data has a report, and so has a dict of
    reserves or of fits by segment.
    """
    path = Path(folder)
    presentation.require_writable(path)
    shown = _presented(result)
    cautions = list(dict.fromkeys([*_cautions(result), *shown.cautions]))
    return presentation.write(shown, path, cautions, _readings(result))
