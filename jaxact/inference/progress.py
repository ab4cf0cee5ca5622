"""Progress bars, on a terminal and in a notebook."""

import contextlib
import html
import sys
import threading
import time
from collections.abc import Callable, Iterator

Advance = Callable[[int], None]
_BETWEEN_UPDATES = 0.2  # seconds
_ONE_BAR = threading.Lock()  # a job within another shows none of its own in a notebook


def in_notebook() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel")


def label_if_wanted(label: str, progress: bool | None) -> str | None:
    """The label of a bar that is wanted. Without a wish, one is wanted in a notebook."""
    return label if (in_notebook() if progress is None else progress) else None


@contextlib.contextmanager
def _in_a_notebook(label: str, total: int) -> Iterator[Advance]:
    """Plain HTML, which needs no widgets and leaves nothing behind."""
    display = sys.modules["IPython.display"].display

    def bar(done: int) -> dict[str, str]:
        drawn = f'<progress value="{done}" max="{total}"></progress>'
        return {
            "text/html": f"{html.escape(label)} {drawn}",
            "text/plain": f"{label} {done}/{total}",
        }

    handle = display(bar(0), raw=True, display_id=True)
    done, shown_at = 0, time.monotonic()

    def advance(steps: int) -> None:
        nonlocal done, shown_at
        done += steps
        if time.monotonic() - shown_at > _BETWEEN_UPDATES:
            shown_at = time.monotonic()
            handle.update(bar(done), raw=True)

    try:
        yield advance
    finally:
        handle.update({"text/html": "", "text/plain": ""}, raw=True)


@contextlib.contextmanager
def _on_a_terminal(label: str, total: int) -> Iterator[Advance]:
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(label, total=total)
        yield lambda steps: bar.advance(task, steps)


@contextlib.contextmanager
def progress_bar(label: str | None, total: int) -> Iterator[Advance]:
    """Yield a function that advances a bar, given a label."""
    if label is not None and not in_notebook():
        with _on_a_terminal(label, total) as advance:
            yield advance
    elif label is not None and _ONE_BAR.acquire(blocking=False):
        try:
            with _in_a_notebook(label, total) as advance:
                yield advance
        finally:
            _ONE_BAR.release()
    else:
        yield lambda _: None
