"""What rates are per, and signs that a file's values are not in the unit that is assumed."""

import re

import numpy as np

from jaxact.data.tables.table import Table
from jaxact.data.tables.words import simplify
from jaxact.errors import DataWarning, InputError, warn

_PER = re.compile(
    r"\b(?:per|pr|je|pour|por) (1[ 0]*00\b|mille|thousand|cent\b|ciento)"
    r"|\b(promille|percent|pct|pro[czs]ent|pourcent)"
)
_PER_THOUSAND = ("mille", "promille", "thousand")
_SCALED = re.compile(
    r"\b(thousands|millions|(?<!\d )000s?|x ?1 ?000|tusent?al|tausend|milliers|initial expos\w*"
    r"|(in|person|life|expos\w*) (months|weeks|days))\b"
)
# Multiples of `_usual_rate`. The mortality of the 18th century is about ten times it.
_LOWEST, _HIGHEST = 1 / 30, 30.0
_PLAIN_AT_MOST = 5.0
_ADULT = 15  # children's mortality has changed too much to judge by


def _usual_rate(age: np.ndarray) -> np.ndarray:
    """A Makeham law of about today's level, good only for the order of magnitude."""
    return 3e-4 + 2e-5 * np.exp(0.1 * age)


def _level(ages: np.ndarray, values: np.ndarray) -> float:
    """The median of the values as a multiple of the usual rate, or NaN if there are none."""
    telling = (values > 0) & (ages >= _ADULT) & np.isfinite(ages)
    if not telling.any():
        return np.nan
    return float(np.median(values[telling] / _usual_rate(ages[telling])))


def _in_words(table: Table, heading: str) -> int | None:
    heading = re.sub(r"(?<=\s)[x×] ?(?=1000)", "per ", table.described(heading))
    heading = re.sub(r"^(1000?) ?q.*", r"per \1", heading.replace("%", " per cent "))
    for text in (heading, table.title):
        match = _PER.search(simplify(text.replace("‰", " per mille ").replace("(%)", " per cent ")))
        if match:
            word = (match[1] or match[2]).replace(" ", "")
            if word.isdigit():
                return int(word)
            return 1000 if word in _PER_THOUSAND else 100
    return None


def warn_if_high(table: Table, ages: np.ndarray, values: np.ndarray, advice: str) -> None:
    level = _level(ages, values)
    if level > _HIGHEST and np.nanmax(values) <= 1:  # higher ones have a message of their own
        warn(
            f"{table.source}: the values are {level:,.0f} times today's usual mortality, which is "
            f"not plausible. {advice}",
            DataWarning,
        )


def per_person(
    table: Table, heading: str, ages: np.ndarray, values: np.ndarray, per: float | None
) -> np.ndarray:
    """Rates or q over what they are per: as the cells say, else the user, the heading or title.

    Words that the values belie are refused. A spreadsheet's 0.07% is stored as 0.0007, and a
    title's "per 100,000" may be about the survivors.
    """
    if table.per is not None:
        if per not in (None, table.per):
            raise InputError(
                f"{table.source}: the cells' own sign says per {table.per:,}, so leave out `per`"
            )
        table.record.assume(f"the values are per {table.per:,}, as their sign says")
        return values / table.per
    if per is not None:
        if isinstance(per, bool) or not isinstance(per, int | float) or not 0 < per < np.inf:
            raise InputError(f"per must be a number above zero, such as 1000, not {per!r}")
        if per != 1:  # with which the user vouches for the values as they stand
            warn_if_high(table, ages, values / per, f"Check that they are per {per:,g}")
        return values / per
    unit, level = _in_words(table, heading), _level(ages, values)
    if unit is None:
        warn_if_high(table, ages, values, "If they are per cent or per mille, give `per` (--per)")
        return values
    if level < _PLAIN_AT_MOST and level / unit < _LOWEST:
        raise InputError(
            f"{table.source}: the file says per {unit:,}, but the values as they are stored look "
            f"like mortality per person. Say which with `per` (--per): 1 or {unit}"
        )
    table.record.assume(f"the values are per {unit:,}, as the file says", "--per")
    warn_if_high(table, ages, values / unit, f"If they are not per {unit:,}, give `per` (--per)")
    return values / unit


def warn_if_scaled(table: Table, heading: str) -> None:
    """Of deaths, exposures or populations that the file says are in another unit."""
    said = _SCALED.search(simplify(table.described(heading))) or _SCALED.search(
        simplify(table.title)
    )
    if said:
        warn(
            f"{table.source}: it says {said[0]!r}, but the values are taken as persons and years "
            "lived. If they are not, convert them first",
            DataWarning,
        )
