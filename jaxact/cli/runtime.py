"""What every command does around its job: the cache, warnings, errors and exit statuses."""

import contextlib
import dataclasses
import importlib
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import typer

from jaxact.cache import use_cache
from jaxact.cli.later_imports import import_numpyro
from jaxact.errors import DataWarning, FitError, FitWarning, InputError
from jaxact.reading import Readings

BAD_INPUT = 2
FAILED_FIT = 3


def use_compilation_cache() -> None:
    """Keep compiled programs in the user's cache folder, unless JAX's variables say otherwise."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        with contextlib.suppress(InputError):  # without a cache a command is only slower
            use_cache()
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def say(text: str) -> None:
    """Write a line to standard error."""
    from jaxact.report.terminal import printable

    typer.echo(printable(text), err=True)


@contextlib.contextmanager
def reporting() -> Iterator[list[str]]:
    """Show jaxact's warnings and errors as single lines, and exit with the right status.

    Yields the warnings.
    """
    shown: list[str] = []

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.append(str(message))
            say(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", DataWarning)
        warnings.simplefilter("always", FitWarning)
        # A damaged cache entry costs a compilation and nothing else.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        warnings.showwarning = show
        try:
            yield shown
        except MemoryError:
            say("error: there is not enough memory for this job; choose less data, or fewer draws")
            raise typer.Exit(BAD_INPUT) from None
        except (InputError, FitError) as error:
            say(f"error: {error}")
            raise typer.Exit(BAD_INPUT if isinstance(error, InputError) else FAILED_FIT) from None


def _pairs(flag: str, form: str, texts: list[str]) -> dict[str, list[str]]:
    """The values given for each name."""
    pairs: dict[str, list[str]] = {}
    for text in texts:
        name, sign, value = text.partition("=")
        if not sign or not name.strip():
            raise InputError(f"{flag} takes {form}, not {text!r}")
        pairs.setdefault(name.strip(), []).append(value.strip())
    return pairs


def _with_dicts(flags: dict[str, Any]) -> dict[str, Any]:
    """With `--map` and `--where` as the readers take them, and `--fix` as the engines do."""
    parsed: dict[str, Any] = {}
    if flags.get("columns"):
        headings = _pairs("--map", "ROLE=HEADING", flags["columns"])
        for role, given in headings.items():
            if len(set(given)) > 1:
                raise InputError(f"--map gives the role {role} to more than one column")
        parsed["columns"] = {role: given[0] for role, given in headings.items()}
    if flags.get("where"):
        parsed["where"] = _pairs("--where", "HEADING=VALUE", flags["where"])
    if flags.get("fix"):
        try:
            pairs = _pairs("--fix", "NAME=NUMBER", flags["fix"]).items()
            parsed["fix"] = {name: float(" ".join(given)) for name, given in pairs}
        except ValueError:
            texts = " ".join(flags["fix"])
            raise InputError(f"--fix takes NAME=NUMBER once for each name, not {texts!r}") from None
    return flags | parsed


def refuse(message: str) -> None:
    """End a command whose flags do not go together."""
    with reporting():
        raise InputError(message)


def is_pooled(flags: dict[str, Any]) -> bool:
    """Take `--pool` from the flags, and without it `--vary` too."""
    if flags.pop("pool"):
        return True
    if flags.pop("vary"):
        refuse("--vary applies only with --pool")
    return False


def run(study: str, report: str, as_json: bool, out: Path | None, **flags: Any) -> None:
    """Compute a study from a command's flags, and present it. Only now is JAX loaded.

    `study` is "module:function" within `studies`, and `report` a module within `report`.
    """
    from jaxact.data.tables.record import readings, recording
    from jaxact.report import presentation

    with reporting() as shown, recording() as records:
        if out is not None:
            presentation.require_writable(out)
        flags = _with_dicts(flags)
        import_numpyro()
        module, function = study.split(":")
        compute = getattr(importlib.import_module(f"jaxact.studies.{module}"), function)
        result = compute(**flags)
        _present(report, result, as_json, out, shown, readings(records))


def _present(
    name: str, study: Any, as_json: bool, folder: Path | None, warnings: list[str], read: Readings
) -> None:
    """Print a study, write its report, and fail if its status is a failure.

    The report's module has `record`, and what `presentation.of_study` asks for. A study has
    `status`, `usable`, and `saved`: the results to save, by file name. It may add a `refusal` of an
    input that spoilt only a part of it.
    """
    from jaxact.inference.status import Status, in_words
    from jaxact.report import document, presentation, terminal

    report = importlib.import_module(f"jaxact.report.{name}")
    if as_json:
        notes = {"reading": list(map(dataclasses.asdict, read)), "warnings": warnings}
        # With `color`, a text of many megabytes is not searched for styles to strip.
        typer.echo(document.to_json(report.record(study) | notes), color=True)
    else:
        typer.echo(terminal.render(report.summary(study), read))
    if folder is not None and study.usable:
        shown = presentation.of_study(name, study)
        say(f"Report: {presentation.write(shown, folder, warnings, read)}")
    if getattr(study, "refusal", None):
        raise InputError(study.refusal)
    if study.status in (Status.NOT_IDENTIFIED, Status.NOT_CONVERGED):
        raise FitError(f"the fit failed, with the status {in_words(study.status)}")


def has_desktop() -> bool:
    """Whether a person is at a terminal with a screen on which a browser could open."""
    has_display = "DISPLAY" in os.environ or "WAYLAND_DISPLAY" in os.environ
    has_screen = sys.platform in ("darwin", "win32") or has_display
    return has_screen and sys.stdout.isatty()
