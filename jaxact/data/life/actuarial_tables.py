"""The Society of Actuaries' XTbML and CSV, rewritten as plain text with a title and a header."""

import csv
import io
import re
from typing import NamedTuple
from xml.etree import ElementTree

from jaxact.errors import DataWarning, InputError, warn

UNREAD_SELECT = "and select rates"  # the end of the title, where those cannot be paired
_OF_DEATHS = re.compile(r"mortality|cso|life|adb", re.IGNORECASE)
_BY_ATTAINED_AGE = "q[x-t]+t"  # in a description: a row holds one attained age's select rates


class _Rates(NamedTuple):
    """`axes` are the names of the table's dimensions. `cells` are by row and then by column.

    A table with one dimension has the one column "".
    """

    axes: list[str]
    cells: dict[str, dict[str, str]]
    description: str = ""

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(column for row in self.cells.values() for column in row))

    def is_by(self, *beginnings: str) -> bool:
        names = [axis.strip().lower() for axis in self.axes]
        return len(names) == len(beginnings) and all(map(str.startswith, names, beginnings))


class _File(NamedTuple):
    title: str
    content: str
    tables: list[_Rates]

    def lacks(self, name: str, wanted: str) -> InputError:
        shapes = "; ".join(dict.fromkeys(" and ".join(table.axes) for table in self.tables))
        return InputError(f"{name}: it has no table {wanted}; its tables are by {shapes}")


def _cells_of(table: ElementTree.Element) -> dict[str, dict[str, str]]:
    def values(axis: ElementTree.Element) -> dict[str, str]:
        return {y.get("t", ""): (y.text or "").strip() for y in axis.iterfind(".//{*}Y")}

    rows = table.findall("{*}Values/{*}Axis[@t]")
    if rows:
        return {row.get("t", ""): values(row) for row in rows}
    return {age: {"": value} for age, value in values(table).items()}


def _from_xtbml(name: str, text: str) -> _File:
    if "<!DOCTYPE" in text:
        raise InputError(f"{name}: XTbML has no document type, and this file declares one")
    try:
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*>", "", text))
    except ElementTree.ParseError as error:
        raise InputError(f"{name}: not valid XML: {error}") from None
    tables = []
    for table in root.iterfind("{*}Table"):
        if float(table.findtext(".//{*}ScalingFactor") or 0):
            raise InputError(f"{name}: a scaling factor other than 0 is not supported")
        axes = [axis.text or "" for axis in table.iterfind(".//{*}AxisName")]
        tables.append(
            _Rates(axes, _cells_of(table), table.findtext(".//{*}TableDescription") or "")
        )
    title, content = (root.findtext(f".//{{*}}{key}") or "" for key in ("TableName", "ContentType"))
    return _File(title, content, tables)


def _from_csv(text: str) -> _File:
    facts: dict[str, str] = {}
    tables: list[_Rates] = []
    columns: list[str] = []
    for row in csv.reader(io.StringIO(text)):
        key, *cells = [cell.strip() for cell in row] or [""]
        if key.startswith("Table #"):
            tables.append(_Rates([], {}))
        elif key.endswith("AxisName:") and tables:
            tables[-1].axes.extend(filter(None, cells))
        elif key == "Table Description:" and tables and cells:
            tables[-1] = tables[-1]._replace(description=cells[0])
        elif key == "Row\\Column":
            columns = list(filter(None, cells))
        elif key.isdigit() and tables and cells:
            own = columns if len(tables[-1].axes) > 1 else [""]
            tables[-1].cells[key] = dict(zip(own, cells, strict=False))
        elif cells:
            facts.setdefault(re.sub(r"\W", "", key), cells[0])
    return _File(facts.get("TableName", ""), facts.get("ContentType", ""), tables)


def _parsed(name: str, text: str) -> _File | None:
    if "<XTbML" in text[:1000]:
        found = _from_xtbml(name, text)
    elif text.lstrip('"').startswith("Table Name:") and "Table #" in text:
        found = _from_csv(text)
    else:
        return None
    return found._replace(title=" ".join(found.title.replace('"', "").replace(",", " ").split()))


def _select_and_ultimate(tables: list[_Rates]) -> tuple[list[_Rates], dict[int, _Rates]]:
    """The ultimate ones are by their number. One that follows select rates may name a duration."""
    select: list[_Rates] = []
    ultimate = {}
    for number, table in enumerate(tables, 1):
        is_by_duration = table.is_by("age", "du")
        if table.is_by("age") or (is_by_duration and select and len(table.columns) == 1):
            ultimate[number] = table
        elif is_by_duration:
            select.append(table)
    return select, ultimate


def _with_select_rates(select: list[_Rates], number: int, ultimate: _Rates) -> list[str]:
    """A row for each age, with its ultimate rate and a column for each year since selection."""
    rows = {age: list(row.values()) for table in select for age, row in table.cells.items()}
    years = range(max(map(len, rows.values()), default=0))
    is_attained = _BY_ATTAINED_AGE in select[0].description
    headings = [f"q[x-{t}]+{t}" if is_attained else f"q[x]+{t}" for t in years]
    lines = [",".join(["table,age,q", *headings])]
    for age in dict.fromkeys([*rows, *ultimate.cells]):
        last = next(iter(ultimate.cells.get(age, {}).values()), "")
        own = [*rows.get(age, []), *[""] * len(years)][: len(years)]
        lines.append(",".join([str(number), age, last, *own]))
    return lines


def as_life_table(name: str, text: str) -> str:
    """Any other text is left as it is. With several tables, the column `table` numbers them."""
    file = _parsed(name, text)
    if file is None:
        return text
    select, by_age = _select_and_ultimate(file.tables)
    if not by_age:
        raise file.lacks(name, "by age alone")
    if file.content and not _OF_DEATHS.search(file.content):
        warn(
            f"{name}: it is read as mortality, but its content type is {file.content}", DataWarning
        )
    if select and len(by_age) == 1 and len(select) + 1 == len(file.tables):
        return "\n".join([file.title, *_with_select_rates(select, *by_age.popitem())])
    rows = [
        (number, age, value)
        for number, table in by_age.items()
        for age, row in table.cells.items()
        for value in row.values()
        if value
    ]
    is_survivors = file.content == "Life Table" and any(float(value) > 1 for *_, value in rows)
    lines = [file.title, UNREAD_SELECT] if len(by_age) < len(file.tables) else [file.title]
    lines.append(f"table,age,{'lx' if is_survivors else 'q'}")
    return "\n".join(lines + [",".join(map(str, row)) for row in rows])


def as_scale(name: str, text: str) -> str:
    """Likewise for an improvement scale, with a row for each age, or for each age and year."""
    file = _parsed(name, text)
    if file is None:
        return text
    if file.content and "scale" not in file.content.lower():
        raise InputError(f"{name}: it is no improvement scale: its content type is {file.content}")
    by_year = [table.is_by("age", "year") for table in file.tables]
    if not all(by_year) and not all(table.is_by("age") for table in file.tables):
        raise file.lacks(name, "by age, or by age and year")
    lines = [file.title, "table,age,year,improvement" if any(by_year) else "table,age,improvement"]
    lines += [
        ",".join(filter(None, (str(number), age, year, value)))
        for number, table in enumerate(file.tables, 1)
        for age, row in table.cells.items()
        for year, value in row.items()
        if value
    ]
    return "\n".join(lines)
