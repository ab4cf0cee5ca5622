"""Reading TOML model files, with one clear error for the first key that is wrong."""

import difflib
import inspect
import tomllib
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from jaxact.data import examples, files
from jaxact.errors import InputError, about, require_choice
from jaxact.plausible import check_ageing

_MOST_POINTS = 1000

Positive = Annotated[float, Field(gt=0)]
Pair = Annotated[list[float], Field(min_length=2, max_length=2)]
Numbers = Annotated[
    list[float],
    BeforeValidator(lambda value: value if isinstance(value, list) else [value]),
    Field(max_length=_MOST_POINTS),
]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, frozen=True)


class TableKeys(Section):
    """The keys that stand beside the name of any table."""

    decimal: str | None = None
    sheet: str | None = None
    columns: dict[str, str] | None = None
    where: dict[str, str | int | float | list[str | int | float]] | None = None

    @property
    def table_keys(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in TableKeys.model_fields}


File = TypeVar("File", bound=Section)


def unknown_key(key: str, known: Iterable[str]) -> str:
    known = list(known)
    close = difflib.get_close_matches(key.rsplit(".", 1)[-1].lower(), known, 1)
    hint = f"did you mean {close[0]!r}?" if close else f"the keys are {', '.join(known)}"
    return f"unknown key {key!r}; {hint}"


def _cause(schema: Any, error: ValidationError, prefix: str = "") -> str:
    """An unknown key comes first: it is often the misspelling of a missing one."""
    fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    parts = [str(part + 1) if isinstance(part, int) else part for part in fault["loc"]]
    key = prefix + ".".join(parts)
    if fault["type"] == "missing":
        return f"the key {key!r} is missing"
    if fault["type"] != "extra_forbidden":
        message = fault["msg"]
        return f"{key} = {repr(fault['input'])[:60]}: {message[0].lower()}{message[1:]}"
    for part in fault["loc"][:-1]:
        if isinstance(part, str):
            schema = get_args(schema.model_fields[part].annotation)[0]
    return unknown_key(key, schema.model_fields)


def checked(schema: type[File], table: Mapping[str, Any], prefix: str) -> File:
    """A table within a file, whose kind shows only from its own keys."""
    try:
        return schema.model_validate(table)
    except ValidationError as error:
        raise InputError(_cause(schema, error, prefix)) from None


def read_model_file(source: str, schema: type[File]) -> tuple[File, Path]:
    """A file's checked content, and the folder that the paths in it start from."""
    path = examples.path(source) if examples.is_example(source, examples.MODELS) else Path(source)
    if not path.exists():
        names = ", ".join(examples.MODELS)
        raise InputError(f"{source}: no such file. The bundled examples are: {names}")
    decoded = files.decode(files.read_bytes(path), source)
    text = "\n".join(decoded.replace("\xa0", " ").splitlines())
    try:
        return schema.model_validate(tomllib.loads(text)), path.parent
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{source}: not valid TOML: {error}") from None
    except ValidationError as error:
        raise InputError(f"{source}: {_cause(schema, error)}") from None


def require_numbers(key: str, name: str, value: Any, lists: Collection[str] = ()) -> None:
    """Refuse what is not a number, or for a name in `lists` a list of them, as rates by year."""
    numbers = value if name in lists and isinstance(value, list) else [value]
    if not numbers or not all(type(number) in (int, float) for number in numbers):
        wanted = "a list of numbers" if name in lists else "a number"
        raise InputError(f"{key}.{name} must be {wanted}, not {value!r}")


def _is_by_moments(family: Any, values: Mapping[str, Any]) -> bool:
    """Whether a table has an `sd`, or only a `mean` that is enough for the family."""
    sd = inspect.signature(family.from_moments).parameters["sd"]
    return "sd" in values or ("mean" in values and sd.default is None)


def distribution(
    key: str, table: Mapping[str, Any] | None, families: Mapping[str, Any], kind: str = "family"
) -> Any:
    """The distribution that a table such as `{ family = "gamma", shape = 2, rate = 1 }` gives.

    Its keys are the arguments of the class, which may declare:

        _settings: those that a file may leave at their default.
        _lists: those that take a list.
        _python_only: those that no file can give. Nor can it one with a leading underscore.
        _ageing: the γ of exp(γx), which is checked for a mix-up with the c of c^x.
    """
    if table is None:
        raise InputError(f"the key {key!r} is missing")
    if kind not in table:
        raise InputError(f"the key '{key}.{kind}' is missing; choose from {', '.join(families)}")
    require_choice(f"{key}.{kind}", table[kind], families)
    family = families[table[kind]]
    values = {name: value for name, value in table.items() if name != kind}
    settings, make = getattr(family, "_settings", ()), family
    if hasattr(family, "from_moments") and _is_by_moments(family, values):
        make = family.from_moments
    signature = inspect.signature(family.__init__ if inspect.isclass(make) else make)
    withheld = ("self", *getattr(family, "_python_only", ()))
    expected = {
        name: part
        for name, part in signature.parameters.items()
        if name not in withheld and not name.startswith("_")
    }
    for name, value in values.items():
        if name not in expected:
            raise InputError(unknown_key(f"{key}.{name}", expected))
        require_numbers(key, name, value, getattr(family, "_lists", ()))
    required = [
        name
        for name, part in expected.items()
        if part.default is not None and (name not in settings or part.default is part.empty)
    ]
    lacking = [name for name in required if name not in values]
    if lacking:
        raise InputError(f"the key '{key}.{lacking[0]}' is missing")
    for name in getattr(family, "_ageing", ()):
        check_ageing(values[name])
    with about(key):
        return make(**values)
