"""A table by columns, and what every reader does with one: roles, labels, numbers and segments."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxact.data.tables import currency_formats, numbers, vocabulary
from jaxact.data.tables.coding import Coding, coded, coded_by_keys, grouped
from jaxact.data.tables.numbers import Evidence
from jaxact.data.tables.record import Record
from jaxact.data.tables.sheet import as_column
from jaxact.data.tables.words import (
    identity,
    is_plain_total,
    is_statistic,
    is_total,
    label,
    quoted,
    simplify,
    squeezed,
)
from jaxact.errors import DataWarning, InputError, warn

BLANK_SEGMENT = "(blank)"
_BETWEEN_LABELS = "\x1f"  # the unit separator; NumPy would drop a NUL
_LEAST_TERMS, _ROUNDED = 3, 1e-6  # of a sum that no label marks
_LEAST_BLANK_SHARE = 1 / 3  # of a column of labels that a pivot table does not repeat


def is_sum_of_others(totals: np.ndarray) -> np.ndarray:
    """Which of three or more totals that are not zero is half of them all."""
    is_half = np.isclose(2 * totals, totals.sum(), rtol=1e-9, atol=0)
    return is_half & (np.count_nonzero(totals) > 2)


def _closes_column(cells: np.ndarray) -> bool:
    """Whether the last cell marks a total. A label that others have too is a category.

    So is a phrase such as "total loss", unless it stands below numbers or dates.
    """
    last = cells[-1]
    if not isinstance(last, str) or not (is_total(last) or is_statistic(last)):
        return False
    if (cells[:-1] == last).any():
        return False
    if is_plain_total(last) or (is_total(last) and len(last.split()) == 1):
        return True
    if last.lower().startswith("all") and last.istitle() and len(last.split()) > 2:
        return False  # a name
    return cells[0] == "" or any(map(str.isdigit, label(cells[0])))


@dataclasses.dataclass(frozen=True)
class Table:
    """A header and the columns below it. A cell is stripped text, or a spreadsheet's typed value.

    Attributes:
        row_numbers: as an editor shows them.
        record: the notes on the file, which all its parts share.
        whole: the columns before any row was left out, as evidence of the decimal mark.
        mapped: the columns that the user has given a role.
        spent: the columns that choose or split the rows, and so hold no values.
        per: what the values are per, if a sign such as % has been taken off their cells.
        units: by heading, what a row of units says.
        keys: for the columns of a large text as it was read, those of its `Sheet`.
    """

    source: str
    title: str
    header: list[str]
    cells: list[np.ndarray]
    row_numbers: np.ndarray
    record: Record
    whole: list[np.ndarray]
    delimiter: str | None = None
    decimal: str | None = None
    mapped: Mapping[str, int] = dataclasses.field(default_factory=dict)
    spent: frozenset[int] = frozenset()
    per: int | None = None
    units: Mapping[str, str] = dataclasses.field(default_factory=dict)
    keys: Sequence[np.ndarray] = ()
    # By the identity of a column's array, which the entry keeps alive. Copies of a table share it.
    _codings: dict[int, tuple[np.ndarray, Coding]] = dataclasses.field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.row_numbers)

    def error(self, row: Any, cause: str) -> InputError:
        """An error that points at one of the rows."""
        return InputError(f"{self.source}, row {self.row_numbers[row]}: {cause}")

    def refuse(self, wrong: np.ndarray, cause: str) -> None:
        """Raise for the first row that is `wrong`."""
        if wrong.any():
            raise self.error(np.argmax(wrong), cause)

    # Columns.

    def candidates(self, role: str) -> list[int]:
        """The column that the user gave a role, or else those whose headings fit it best."""
        if role in self.mapped:
            return [self.mapped[role]]
        fits = self._fits(role)
        return [column for column, fit in fits.items() if fit == min(fits.values())]

    def _fits(self, role: str) -> dict[int, int]:
        fits = {
            column: vocabulary.fit_of(heading, role)
            for column, heading in enumerate(self.header)
            # Beside lx and dx, Lx and Dx are other things.
            if column not in self.mapped.values()
            and heading.lower() not in set(self.header) - {heading}
        }
        return {column: fit for column, fit in fits.items() if fit is not None}

    def find(self, *roles: str) -> dict[str, int]:
        """The column of each role that is present. A column goes to the role that it fits best."""
        found = {role: self.mapped[role] for role in roles if role in self.mapped}
        fits = {role: self._fits(role) for role in roles if role not in found}
        for level in range(vocabulary.WEAK + 1):
            for role, own in fits.items():
                columns = [c for c, fit in own.items() if fit == level and c not in found.values()]
                if role in found or not columns:
                    continue
                if len(columns) > 1:
                    both = " and ".join(repr(self.header[column]) for column in columns)
                    remedy = f"choose one with {self.map_advice(role, columns[0])}"
                    if len({self.header[column] for column in columns}) == 1:
                        remedy = "rename one, or keep one table in each file"
                    raise InputError(
                        f"{self.source}: the columns {both} both give the {simplify(role)}; "
                        f"{remedy}"
                    )
                found[role] = columns[0]
        return {role: found[role] for role in roles if role in found}

    def map_advice(self, role: str, column: int | None = None) -> str:
        heading = "HEADING" if column is None else self.header[column]
        return f'--map "{role}={heading}"' if " " in heading else f"--map {role}={heading}"

    def lacks(self, role: str, remedy: str = "") -> InputError:
        """The error for a role that no column has."""
        return InputError(
            f"{self.source}: there is no column {role!r}; the columns are "
            f"{quoted(self.header, 30)}. Name it with {self.map_advice(role)}{remedy}"
        )

    def take(self, columns: Mapping[str, int]) -> None:
        """Put roles on record."""
        for role, column in columns.items():
            self.record.take(role, self.header[column])

    def with_roles(self, **columns: int) -> "Table":
        """As if the user had named these columns."""
        return dataclasses.replace(self, mapped={**self.mapped, **columns})

    def spending(self, columns: Iterable[int]) -> "Table":
        return dataclasses.replace(self, spent=self.spent | set(columns))

    def others(self, taken: Iterable[int]) -> list[int]:
        """The columns with a heading that have no role yet."""
        taken = {*taken, *self.mapped.values(), *self.spent}
        return [c for c, heading in enumerate(self.header) if heading and c not in taken]

    def named(self, name: str) -> list[int]:
        """The columns with a heading; those spelt exactly so, if any are."""
        exact = [column for column, heading in enumerate(self.header) if heading == name]
        wanted = squeezed(name)
        return exact or [
            c for c, text in enumerate(self.header) if text and squeezed(text) == wanted
        ]

    def column(self, name: str) -> int:
        """The column that a user has named."""
        columns = self.named(str(name))
        if len(columns) != 1:
            cause = "there is more than one column" if columns else "there is no column"
            headings = quoted(self.header, 30)
            raise InputError(f"{self.source}: {cause} {name!r}; the columns are {headings}")
        return columns[0]

    # Rows.

    def keep(self, rows: Any) -> "Table":
        """The rows of an index, a slice or a mask."""
        cells = [column[rows] for column in self.cells]
        return dataclasses.replace(
            self, cells=cells, row_numbers=self.row_numbers[rows], _codings={}
        )

    def without(self, wrong: np.ndarray, reason: str) -> "Table":
        """Less some rows, which go on record."""
        if not wrong.any():
            return self
        self.record.leave_out(reason, self.row_numbers[wrong])
        return self.keep(~wrong)

    def without_total(self, unlabelled: bool = True) -> "Table":
        """Less the last rows, if they are totals or other statistics, or an `unlabelled` sum."""
        count = len(self)
        while count > 1 and any(_closes_column(cells[:count]) for cells in self.cells):
            count -= 1
        if count == len(self) and unlabelled and self._ends_in_sums():
            count -= 1
        return self.without(np.arange(len(self)) >= count, "totals")

    def _ends_in_sums(self) -> bool:
        """Whether the last row lacks a label, and has nothing but the sums of the rows above."""
        filled = [column for column, cells in enumerate(self.cells) if cells[-1] != ""]
        lacks_label = any(cells[-1] == "" != cells[0] for cells in self.cells)
        if len(self) <= _LEAST_TERMS or not filled or not lacks_label:
            return False
        if not all(numbers.is_number(label(self.cells[column][-1])) for column in filled):
            return False
        try:
            values = np.nan_to_num(self.numbers(filled))
        except InputError:
            return False
        is_sum = np.isclose(values[:-1].sum(0), values[-1], rtol=_ROUNDED, atol=0)
        return bool(is_sum.all() and np.count_nonzero(values[:-1]) >= _LEAST_TERMS)

    def for_adding_up(self, others: Sequence[int], values: int) -> "Table":
        """Less the rows that are totals over one of the `others`, which would count twice."""
        self.record.assume("the rows of one cell are added up, as asked")
        table = self
        for column in others:
            totals = table.parse(column, is_plain_total, bool)
            if not totals.all():
                table = table.without(totals, "totals")
        amounts = np.nan_to_num(table.numbers([values])[:, 0])
        for column in others:
            names, codes = table.coded(column)
            is_half = is_sum_of_others(np.bincount(codes, amounts))
            if is_half.any():
                warn(
                    f"{self.source}: {self.header[column]} {label(names[np.argmax(is_half)])} is "
                    "the sum of the others. If it is their total, it counts twice: use --where",
                    DataWarning,
                )
        return table

    def filled_down(self, columns: Iterable[int]) -> "Table":
        """With a label in every row, where a pivot table writes only the first of each run."""
        cells = list(self.cells)
        for column in columns:
            labels = cells[column]
            blank = labels == ""
            repeats = ~blank[1:] & (labels[1:] == labels[:-1])
            if blank[0] or blank.mean() < _LEAST_BLANK_SHARE or repeats.any():
                continue
            cells[column] = labels[np.maximum.accumulate(np.where(blank, 0, np.arange(len(self))))]
            name = self.header[column] or "label"
            self.record.assume(f"an empty {name} repeats the one above it", "fill it in")
        return dataclasses.replace(self, cells=cells)

    def segment_codes(self, columns: Sequence[int]) -> tuple[list[str], np.ndarray]:
        """The segments' names, under their first spelling, and each row's place among them.

        Without columns there is one segment, named "".
        """
        if not columns:
            return [""], np.zeros(len(self), int)
        self.record.take("segment", *(self.header[column] for column in columns))
        table = self.filled_down(columns)
        parts = [table.parse(column, lambda text: text or BLANK_SEGMENT) for column in columns]
        spellings, codes = coded(sum((_BETWEEN_LABELS + part for part in parts[1:]), parts[0]))
        names: dict[tuple[str, ...], str] = {}
        keys = [tuple(map(identity, spelling.split(_BETWEEN_LABELS))) for spelling in spellings]
        for key, spelling in zip(keys, spellings, strict=True):
            names.setdefault(key, spelling.replace(_BETWEEN_LABELS, ", "))
        for column, part in zip(columns, parts, strict=True):
            blank = part == BLANK_SEGMENT
            if blank.any():
                warn(
                    f"{self.source}: {blank.sum():,} row(s) have no {self.header[column]}, from "
                    f"row {self.row_numbers[np.argmax(blank)]} on. They are the segment "
                    f"{BLANK_SEGMENT}",
                    DataWarning,
                )
        numbered = {key: number for number, key in enumerate(names)}
        return list(names.values()), np.array([numbered[key] for key in keys])[codes]

    def split(self, by: Sequence[str]) -> dict[str, "Table"]:
        """A table for each segment that the columns `by` name, without those columns' headings."""
        columns = [self.column(name) for name in by]
        table = self.without_total()
        segments = grouped(*table.segment_codes(columns))
        header = ["" if index in columns else heading for index, heading in enumerate(self.header)]
        mapped = {role: column for role, column in self.mapped.items() if column not in columns}
        unheaded = dataclasses.replace(table, header=header, mapped=mapped)
        return {name: unheaded.keep(rows) for name, rows in segments.items()}

    # Cells.

    def _has_keys(self, column: int) -> bool:
        return column < len(self.keys) and self.cells[column] is self.whole[column]

    def coded(self, column: int) -> Coding:
        """A column's distinct cells, and the position of each row's among them."""
        cells = self.cells[column]
        if id(cells) not in self._codings:
            has_keys = self._has_keys(column)
            coding = coded_by_keys(cells, self.keys[column]) if has_keys else coded(cells)
            self._codings[id(cells)] = cells, coding
        return self._codings[id(cells)][1]

    def described(self, heading: str) -> str:
        """A heading with its unit. For one that the file does not have, with all the units."""
        units = [self.units[heading]] if heading in self.units else set(self.units.values())
        return " ".join([heading, *sorted(units)]).strip()

    def labels(self, column: int) -> list[str]:
        """The distinct cells of a column, as text."""
        return list(map(label, self.coded(column)[0]))

    def parse(self, column: int, parser: Callable[[str], Any], dtype: Any = object) -> np.ndarray:
        """A column of labels through `parser`, whose `ValueError` gains the row's number."""
        distinct, codes = self.coded(column)
        values = []
        for code, cell in enumerate(distinct):
            try:
                values.append(parser(label(cell)))
            except ValueError as error:
                raise self.error(np.argmax(codes == code), str(error)) from None
        return np.array(values, dtype)[codes]

    def marked(self, columns: Sequence[int], values: np.ndarray, test: Any) -> np.ndarray:
        """Where the `values` of some columns are NaN, and their cell passes a test."""
        marks = np.zeros(values.shape, bool)
        for position, column in enumerate(columns):
            rows = np.flatnonzero(np.isnan(values[:, position]))
            distinct, codes = coded(self.cells[column][rows])
            marks[rows, position] = np.array(list(map(test, distinct)), bool)[codes]
        return marks

    def rewritten(self, column: int, change: Callable[[str], str]) -> "Table":
        cells = list(self.cells)
        cells[column] = self.parse(column, change)
        return dataclasses.replace(self, cells=cells)

    def without_sign(self, columns: Sequence[int]) -> "Table":
        """With % or ‰ taken off the cells of some columns, if every value but zero has it."""
        texts = [label(cell) for column in columns for cell in self.coded(column)[0]]
        endings = {text[-1] for text in texts if set(text) & set("123456789")}
        if len(endings) != 1 or not endings <= numbers.PER_SIGN.keys():
            return self
        sign = endings.pop()
        table = dataclasses.replace(self, per=numbers.PER_SIGN[sign])
        for column in columns:
            table = table.rewritten(column, lambda text: text.removesuffix(sign).strip())
        return table

    def numbers(
        self,
        columns: Sequence[int],
        name_of_row: Callable[[int], str] | None = None,
        *,
        dash_is_zero: bool = False,
    ) -> np.ndarray:
        """Some columns as a rows x columns array, with NaN for a missing value."""
        chosen = [self.cells[column] for column in columns]
        cells = chosen[0] if len(chosen) == 1 else np.column_stack(chosen).ravel()
        distinct, codes = cells, None
        if len(columns) == 1 and self._has_keys(columns[0]):
            texts, codes = self.coded(columns[0])
            distinct = as_column(texts, len(texts))
        try:
            values = numbers.parse(distinct, self._decimal_mark(distinct, columns))
        except numbers.NumberError as error:
            position = next(n for n, cell in enumerate(cells) if cell is error.cell)
            row, column = divmod(position, len(columns))
            place = f"column {self.header[columns[column]]!r}"
            if name_of_row:
                place += f" ({name_of_row(row)})"
            raise self.error(row, f"{error.cell!r} in {place} {error}") from None
        values = (values if codes is None else values[codes]).reshape(len(self), len(columns))
        currencies = currency_formats.clashing(cells) if self.record.sheet else []
        if currencies and not self.record.has_mixed_currencies:
            self.record.has_mixed_currencies = True
            warn(
                f"{self.source}: the cells' formats show the currencies {quoted(currencies)}, and "
                "the values are taken as they stand. Convert them to one, or choose with --where",
                DataWarning,
            )
        if dash_is_zero:
            dashes = self.marked(columns, values, numbers.is_dash)
            if dashes.any():
                self.record.assume("a dash is zero", "write NA")
                values[dashes] = 0.0
        return values

    def _decimal_mark(self, cells: np.ndarray, columns: Sequence[int]) -> str:
        """The user's, or the one that the cells show, or else the rest of the table."""
        if self.decimal:
            return self.decimal
        found = numbers.evidence_in(cells)
        doubtful = found.cell
        if found.mark is None:
            if doubtful is None or (self.delimiter == "," and "," not in doubtful):
                return "."
            found = self._wider_evidence(columns)
        if found.mark is None:
            if "," in str(doubtful) or self.delimiter == ";":
                raise numbers.NumberError(
                    doubtful,
                    "has either a decimal mark or a thousands separator; "
                    "say which with --decimal . or --decimal ,",
                )
            self.record.assume(f"{doubtful} has a decimal point", "--decimal ,")
            return "."
        if found.mark == "," or "," in str(found.cell) or found.cell is not doubtful:
            name, other = ("comma", ".") if found.mark == "," else ("point", ",")
            note = f"the decimal mark is a {name}, as {found.cell} shows"
            self.record.assume(note, f"--decimal {other}", topic="decimal")
        return found.mark

    def _wider_evidence(self, columns: Sequence[int]) -> Evidence:
        """From the same columns' other rows, or else from all the other columns that agree."""
        for group in (columns, range(len(self.whole))):
            shown = [numbers.evidence_in(self.whole[c]) for c in group if c < len(self.whole)]
            telling = {evidence.mark: evidence for evidence in shown if evidence.mark}
            if len(telling) == 1:
                return telling.popitem()[1]
        return Evidence()
