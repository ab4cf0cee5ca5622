"""Bundled data. A name from here is accepted wherever a file is; README.md in this folder credits each."""

from pathlib import Path

CREDITS = {
    "denmark": "Statistics Denmark",
    "taylor-ashe": "Taylor and Ashe (1983)",
    "vnj-motor": "Verrall, Nielsen and Jessen (2010)",
}


def is_example(source: object) -> bool:
    """Whether `source` names an example. A file of the same name comes first."""
    return isinstance(source, str) and source in CREDITS and not Path(source).is_file()


def path(name: str) -> Path:
    return Path(__file__).with_name(f"{name}.csv")


def credit(source: str) -> str | None:
    """Whose figures an example holds; None for a user's own file."""
    return CREDITS[source] if is_example(source) else None
