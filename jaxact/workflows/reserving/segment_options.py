"""Each segment's own keywords, from shared ones, dicts by segment and a file of selections."""

import functools
import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any, Concatenate, ParamSpec, Protocol, cast, overload

from jaxact.data.tables.words import quoted
from jaxact.errors import DataWarning, FitError, FitWarning, SegmentError, warn
from jaxact.models.reserving.base import RunOff
from jaxact.workflows.reserving.cautions import keeps_warnings
from jaxact.workflows.reserving.inflation import as_rate_or_index
from jaxact.workflows.reserving.result import Reserve, failed_reserve
from jaxact.workflows.reserving.selections import INFLATION, as_list, without_lacking
from jaxact.workflows.segments import each_segment

P = ParamSpec("P")
Options = Mapping[str, Any]
Batch = Callable[[Mapping[str, RunOff], Mapping[str, Options]], dict[str, Reserve]]

NO_RESERVE = ". This segment gets no reserve"
_MAPPINGS = ("select", "premium", "loss_ratio", *INFLATION)  # for one segment too
_NO_DEFAULT = ("premium", "loss_ratio", "incurred")  # a segment that lacks one must say so


def merged(*layers: Options) -> dict[str, Any]:
    """A later layer's value overrides an earlier one's, but the cells that they name add up."""
    options: dict[str, Any] = {}
    for layer in layers:
        for name, value in layer.items():
            if name in ("exclude", "exclude_diagonal") and value is not None:
                value = [*options.get(name, []), *as_list(value)]
            elif name == "select" and value is not None:
                value = {**options.get(name, {}), **value}
            options[name] = value
    return options


def _goes_by_segment(name: str, value: Any, segments: Collection[str]) -> bool:
    if not isinstance(value, Mapping):
        return False
    if value.keys() >= set(segments):
        return True
    is_nested = bool(value) and all(isinstance(part, Mapping) for part in value.values())
    return "" not in segments and (is_nested or name not in _MAPPINGS)


def _warn_of_strangers(source: Any, named: Collection[str], segments: Collection[str]) -> None:
    strangers = [name for name in named if name not in segments]
    if strangers:
        known = f"it has {quoted(segments)}"
        if "" in segments:
            known = "it is not split. For a segment's own to apply, give --by too"
        warn(
            f"{source} names the segment(s) {quoted(strangers)}, which the data lacks; {known}",
            DataWarning,
        )


def _with_indices_read(options: Options) -> dict[str, Any]:
    return {k: as_rate_or_index(v) if k in INFLATION else v for k, v in options.items()}


def keys_to_file(accepted: Collection[str], given: Options) -> set[str]:
    """The keywords of a method that a file can set: a tail for incurred claims needs those."""
    return set(accepted) - ({"incurred_tail"} if given.get("incurred") is None else set())


def filed_selections(
    source: Any, segments: Collection[str], accepted: Collection[str]
) -> tuple[Options, dict[str, Options]]:
    """A file's keywords for all segments and for each, less those that the method does not take."""
    if source is None:
        return {}, {}
    from jaxact.data.reserving.selections_file import read_selections

    shared, own = read_selections(source)
    _warn_of_strangers(source, own, segments)
    unused = {
        name: 0 for layer in (shared, *own.values()) for name in layer if name not in accepted
    }
    if unused:
        warn(f"{source}: this run makes no use of {quoted(unused)}", DataWarning)

    def taken(layer: Options) -> Options:
        return _with_indices_read({key: layer[key] for key in layer if key in accepted})

    return taken(shared), {name: taken(layer) for name, layer in own.items()}


def options_by_segment(
    triangles: Mapping[str, Any], given: Options, filed: tuple[Options, Mapping[str, Options]]
) -> dict[str, dict[str, Any]]:
    """What is given goes before what is filed, and a segment's own before the shared."""
    split = {k: value for k, value in given.items() if _goes_by_segment(k, value, triangles)}
    for option, value in split.items():
        if option not in _NO_DEFAULT and not value.keys() >= triangles.keys():
            _warn_of_strangers(option, value, triangles)
    shared = _with_indices_read({k: value for k, value in given.items() if k not in split})
    from_file, from_call = without_lacking(triangles, filed[0]), without_lacking(triangles, shared)

    def own(name: str) -> Options:
        return {k: v.get(name, {}) for k, v in split.items() if name in v or k in _NO_DEFAULT}

    return {
        name: merged(from_file[name], filed[1].get(name, {}), from_call[name], own(name))
        for name in triangles
    }


def each_or_failed(
    job: Callable[[str, Any], Any], segments: Mapping[str, Any], failed: Callable[[Any], Any]
) -> dict[str, Any]:
    """`each_segment`, where a `SegmentError` or a `FitError` is a warning and `failed(segment)`.

    If every segment fails for one and the same cause, that is raised.
    """
    causes: list[str] = []

    def attempt(name: str, segment: Any) -> Any:
        try:
            return job(name, segment)
        except (SegmentError, FitError) as error:
            causes.append(str(error))
            if len(causes) == len(segments) and len(set(causes)) == 1:
                raise
            warn(f"{error}{NO_RESERVE}", FitWarning)
            return failed(segment)

    # Warnings wait for the end, so that an error comes alone.
    return each_segment(lambda *_: each_segment(attempt, segments), {"": None})[""]


class BySegment(Protocol[P]):
    """A function of one triangle that also takes a dict of them."""

    @overload
    def __call__(self, triangle: RunOff, *args: P.args, **kwargs: P.kwargs) -> Reserve: ...

    @overload
    def __call__(
        self, triangle: Mapping[str, RunOff], *args: P.args, **kwargs: P.kwargs
    ) -> dict[str, Reserve]: ...


def by_segment(
    method_name: str, accepted: Collection[str], batch: Batch | None = None
) -> Callable[[Callable[Concatenate[RunOff, P], Reserve]], BySegment[P]]:
    """Let a method take a dict of triangles, arguments by segment, and a file as `selections`.

    `accepted` are its keywords beside those that it names. `batch` runs all segments at once.
    """

    def decorate(method: Callable[Concatenate[RunOff, P], Reserve]) -> BySegment[P]:
        signature = inspect.signature(method)
        known = {*signature.parameters, *accepted, "selections"}

        @functools.wraps(method)
        def wrapper(triangle: Any, *arguments: Any, **keywords: Any) -> Any:
            for keyword in keywords.keys() - known:
                raise TypeError(f"{method.__name__}() takes no argument {keyword!r}")
            given = dict(signature.bind_partial(triangle, *arguments).arguments) | keywords
            del given["triangle"]
            triangles = triangle if isinstance(triangle, Mapping) else {"": triangle}
            filed = filed_selections(
                given.pop("selections", None), triangles, keys_to_file(known, given)
            )
            own = options_by_segment(triangles, given, filed)
            run: Callable[..., Reserve] = method
            if not isinstance(triangle, Mapping):
                return run(triangle, **own[""])
            if batch is not None:
                return batch(triangles, own)
            failed = functools.partial(failed_reserve, method_name)
            return each_or_failed(lambda name, one: run(one, **own[name]), triangles, failed)

        return cast(BySegment[P], keeps_warnings(wrapper))

    return decorate
