"""Options that several commands share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Option


class Engine(StrEnum):
    LAPLACE = "laplace"
    BOOTSTRAP = "bootstrap"
    NUTS = "nuts"
    SVI = "svi"


Json = Annotated[bool, Option("--json", help="Print one JSON object in place of the tables.")]
Out = Annotated[
    Path | None,
    Option(
        metavar="DIR",
        help="A folder for report.html, CSV tables and the fit; or a workbook, NAME.xlsx.",
    ),
]
Seed = Annotated[
    int, Option(min=0, max=2**63 - 1, metavar="N", help="The seed of all random numbers.")
]
DrawCount = Annotated[
    int | None,
    Option(
        "--draws",
        min=10,
        max=100_000,
        metavar="N",
        help="Bootstrap replicates, or draws for each of four chains.",
    ),
]
By = Annotated[
    list[str] | None, Option(metavar="C", help="A column that names segments. May be repeated.")
]
Decimal = Annotated[
    str | None, Option(metavar=".|,", help="The decimal mark, if the file leaves it in doubt.")
]
DayFirst = Annotated[
    bool | None,
    Option(
        "--day-first/--month-first", help="How to read 03/04/2020, if the file leaves it in doubt."
    ),
]
Sheet = Annotated[
    str | None, Option(metavar="NAME", help="The sheet, in a workbook with several tables.")
]
Map = Annotated[
    list[str] | None,
    Option(
        "--map",
        metavar="ROLE=HEADING",
        help="The column for a role, such as origin, amount, age or deaths. May be repeated.",
    ),
]
Where = Annotated[
    list[str] | None, Option(metavar="HEADING=VALUE", help="Keep these rows only. May be repeated.")
]
Sum = Annotated[bool, Option("--sum", help="Add up the rows of one cell.")]
Pool = Annotated[bool, Option("--pool", help="With --by: let each segment borrow from the others.")]
Vary = Annotated[
    list[str] | None,
    Option(
        metavar="NAME",
        help="With --pool: a parameter that differs. May be repeated.  [default: all]",
    ),
]
Fix = Annotated[
    list[str] | None,
    Option(metavar="NAME=X", help="Take a parameter as known, such as power=1.5. May be repeated."),
]
