"""A TOML file of selections: those for all segments at the top, and `[segments.NAME]` below."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, PlainValidator

from jaxact.data.model_files import Section, checked, read_model_file
from jaxact.errors import InputError, about

_FILES = ("inflation", "future_inflation")  # the keys whose text is a path


def _labels(value: Any) -> Any:
    return [str(one) for one in (value if isinstance(value, list) else [value])]


def _links(value: Any) -> Any:
    def link(one: Any) -> tuple[str, ...]:
        parts = one if isinstance(one, list) else str(one).rsplit(":", 1)
        if len(parts) != 2:
            raise ValueError('write each as "ORIGIN:DEVELOPMENT", such as "2019:12"')
        return tuple(map(str, parts))

    is_one = not isinstance(value, list)
    return [link(one) for one in ([value] if is_one else value)]


def _one_of(wanted: str, *kinds: type) -> Any:
    def check(value: Any) -> Any:
        parts = value.values() if isinstance(value, dict) and dict in kinds else ()
        is_of_kind = type(value) in (int, float, *kinds)
        if not is_of_kind or not all(type(part) in (int, float) for part in parts):
            raise ValueError(f"it must be {wanted}")
        return value

    return PlainValidator(check)


Tail = Annotated[Any, _one_of("a number or the name of a curve", str)]
Inflation = Annotated[Any, _one_of("a rate, a file, or an index by period", str, dict)]


class SegmentSelections(Section):
    """The keys are the keywords of the methods."""

    average: str | None = None
    latest: int | None = None
    drop_high: int | None = None
    drop_low: int | None = None
    exclude: Annotated[list[tuple[str, ...]] | None, BeforeValidator(_links)] = None
    exclude_diagonal: Annotated[list[str] | None, BeforeValidator(_labels)] = None
    select: dict[str, float] | None = None
    tail: Tail = None
    incurred_tail: Tail = None
    last_sigma: str | None = None
    inflation: Inflation = None
    future_inflation: Inflation = None
    loss_ratio: Annotated[Any, _one_of("a number, or one for each origin by name", dict)] = None
    loss_ratio_error: float | None = None
    trend: float | None = None
    iterations: int | None = None


class _SelectionsFile(SegmentSelections):
    segments: dict[str, dict[str, Any]] = {}  # noqa: RUF012


KEYS = tuple(SegmentSelections.model_fields)


def read_selections(source: Any) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
    """The keywords for all segments, and each segment's own."""
    if not Path(source).is_file():
        raise InputError(f"{source}: no such file of selections")
    content, folder = read_model_file(str(source), _SelectionsFile)

    def keywords(section: SegmentSelections) -> dict[str, Any]:
        given = {key: getattr(section, key) for key in KEYS if getattr(section, key) is not None}
        paths = {key: folder / given[key] for key in _FILES if isinstance(given.get(key), str)}
        return given | paths

    with about(source):
        own = {
            name: keywords(checked(SegmentSelections, table, f"segments.{name}."))
            for name, table in content.segments.items()
        }
    return keywords(content), own


def _toml(value: Any) -> str:
    if isinstance(value, Mapping):
        pairs = (f"{_toml(str(key))} = {_toml(part)}" for key, part in value.items())
        return f"{{ {', '.join(pairs)} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")


def selections_text(shared: Mapping[str, Any], own: Mapping[str, Mapping[str, Any]]) -> str:
    """The file that `read_selections` reads back."""

    def lines(options: Mapping[str, Any]) -> list[str]:
        kept = {key: options[key] for key in KEYS if key in options}
        if "exclude" in kept:
            kept["exclude"] = [":".join(map(str, link)) for link in kept["exclude"]]
        return [f"{key} = {_toml(value)}" for key, value in kept.items()]

    text = lines(shared)
    for name, options in own.items():
        text += ["", f"[segments.{_toml(name)}]", *lines(options)]
    return "\n".join(text).lstrip() + "\n"
