"""Bundled data, which README.md in this folder credits.

A name from here is accepted wherever a file is.
"""

from collections.abc import Iterable
from pathlib import Path

CREDITS = {
    "denmark": "Statistics Denmark",
    "taylor-ashe": "Taylor and Ashe (1983)",
    "vnj-motor": "Verrall, Nielsen and Jessen (2010)",
    "three-lines": "simulated data",
    "simulated-claims": "simulated data",
    "fire-claims": "simulated data",
    "index-prices": "simulated data",
    "pensioners": "simulated data",
}
MODELS = (
    "fire-portfolio",
    "two-lines",
    "fire-treaty",
    "heavy-tailed-ruin",
    "company",
    "five-years",
    "life",
    "pensions",
    "disability",
    "stop-loss",
)


def is_example(source: object, names: Iterable[str] = CREDITS) -> bool:
    """Whether `source` is one of the names. A file of the same name comes first."""
    return isinstance(source, str) and source in names and not Path(source).is_file()


def path(name: str) -> Path:
    return Path(__file__).with_name(f"{name}.toml" if name in MODELS else f"{name}.csv")


def credit(source: str) -> str | None:
    """Whose figures an example holds; None for a user's own file."""
    return CREDITS[source] if is_example(source) else None
