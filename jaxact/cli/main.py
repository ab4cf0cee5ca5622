"""The `jaxact` command."""

import gc
import signal
import sys
from typing import Annotated

import typer

from jaxact import __version__
from jaxact.cli import demo, losses, model_files, mortality, reserve

_KILLED_BY_SIGNAL = 128  # a shell's exit status is this plus the signal's number

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(demo.demo)
app.add_typer(mortality.app, name="mortality")
app.add_typer(reserve.app, name="reserve")
app.add_typer(losses.app, name="losses")
for command in (
    model_files.aggregate,
    model_files.ruin,
    model_files.life,
    model_files.stop_loss,
    model_files.alm,
):
    app.command()(command)


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"jaxact {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """Actuarial models with uncertainty. Start with `jaxact demo`.

    Exit status: 0 for success, 2 for bad input, 3 for a fit that failed.
    """


def run() -> None:
    """The entry point of a process that runs one command."""
    from jaxact.cli.runtime import use_compilation_cache

    if not {"--help", "--version"} & set(sys.argv):
        use_compilation_cache()
    # As an exception, a request to stop removes any temporary file on its way out.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(_KILLED_BY_SIGNAL + number))
    # Loading JAX makes a million long-lived objects; collecting among them costs half a second.
    gc.set_threshold(1_000_000, 50, 50)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="jaxact")
    finally:
        gc.freeze()
