"""A folder of Parquet parts, as Spark and Arrow write one table."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from jaxact import frames, limits
from jaxact.data import examples, files
from jaxact.data.tables.sheet import require_size
from jaxact.data.tables.words import quoted
from jaxact.errors import InputError, about

_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
_LOGS = ("_delta_log", ".hoodie")  # of Delta Lake and Hudi, which keep parts that are out of date


def is_folder(source: Any) -> bool:
    is_path = isinstance(source, str | os.PathLike) and source != ""
    return is_path and not examples.is_example(source) and Path(source).is_dir()


def _in_natural_order(path: Path) -> list[Any]:
    """So that part-2 comes before part-10."""
    pieces = re.split(r"(\d+)", path.name)
    return [int(piece) if place % 2 else piece for place, piece in enumerate(pieces)]


def _parts(folder: Path) -> Iterator[Path]:
    """Its files at any depth, less the writer's own, such as _SUCCESS and checksums."""
    try:
        entries = sorted(folder.iterdir(), key=_in_natural_order)
    except OSError as error:
        raise InputError(f"{folder}: cannot read the folder: {error.strerror}") from None
    if any(entry.name in _LOGS for entry in entries):
        raise InputError(
            f"{folder}: only its log says which parts of this table are current. Export it as "
            "plain Parquet"
        )
    for entry in entries:
        if entry.name.startswith(("_", ".")) and "=" not in entry.name:
            continue
        yield from _parts(entry) if entry.is_dir() else [entry]


def _partition(within: Path) -> dict[str, str]:
    """The columns that a path such as line=motor/year=2020/part-0.parquet stands for."""
    pairs = (name.split("=", 1) for name in within.parent.parts if "=" in name)
    return {unquote(key): "" if value == _NO_VALUE else unquote(value) for key, value in pairs}


def read(folder: Path) -> Any:
    """All parts as one DataFrame. The columns by which they are split come first."""
    import pandas as pd

    tables: list[Any] = []
    size = rows = 0
    for path in _parts(folder):
        content = files.read_bytes(path)
        if not content.startswith(frames.PARQUET):
            raise InputError(
                f"{folder}: a folder must hold Parquet parts alone, and {path} is none"
            )
        size += len(content)
        with about(folder):
            limits.require_within(size, limits.FILE_BYTES, "bytes", "read one partition at a time")
        table = frames.from_parquet(str(path), content)
        for heading, value in reversed(_partition(path.relative_to(folder)).items()):
            if heading not in table.columns:
                table.insert(0, heading, value)
        unshared = set(table.columns) ^ set(tables[0].columns) if tables else set()
        if unshared:
            raise InputError(
                f"{path}: the column(s) {quoted(sorted(map(str, unshared)))} are in only one of "
                "this part and the first. A folder must hold one table"
            )
        rows += len(table)
        require_size(str(folder), rows, rows * len(table.columns))
        tables.append(table)
    if not tables:
        raise InputError(f"{folder}: the folder holds no Parquet parts; name a file")
    return pd.concat([table for table in tables if len(table)] or tables[:1])
