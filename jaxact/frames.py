"""Other packages' tables as pandas' own, with none of those packages required."""

import importlib
import io
from typing import Any

from jaxact.errors import InputError

PARQUET = b"PAR1"


def package_of(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def is_table(value: Any) -> bool:
    """Whether it is a table of pandas, Polars or Arrow."""
    return hasattr(type(value), "columns") or hasattr(value, "columns")


def _polars_cells(column: Any) -> Any:
    """NumPy would get a time in UTC, which can be on another day, and a record as a matrix."""
    if getattr(column.dtype, "time_zone", None):
        return column.dt.replace_time_zone(None).to_numpy()
    return column.to_list() if column.dtype.is_nested() else column.to_numpy()


def as_pandas(value: Any) -> Any:
    """A Polars or Arrow table as a DataFrame, and anything else as it is."""
    if package_of(value) == "pyarrow" and is_table(value):
        return value.to_pandas()
    if package_of(value) != "polars" or not is_table(value):
        return value
    import pandas as pd

    table = value.collect() if hasattr(value, "collect") else value
    return pd.DataFrame({name: _polars_cells(table[name]) for name in table.columns})


def from_parquet(name: str, content: bytes) -> Any:
    """By Arrow, or else by Polars."""
    for module, function in (("pyarrow.parquet", "read_table"), ("polars", "read_parquet")):
        try:
            read = getattr(importlib.import_module(module), function)
        except ImportError:
            continue
        try:
            return as_pandas(read(io.BytesIO(content)))
        except Exception as error:  # each package has classes of its own
            raise InputError(f"{name}: not a valid Parquet file: {error}") from None
    raise InputError(f"{name}: reading Parquet needs the package pyarrow; install that")
