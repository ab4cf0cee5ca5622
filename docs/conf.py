"""The manual's site: sphinx-build -W docs site"""

import inspect
import re
from pathlib import Path
from typing import Any

import jaxact

project, release = "jaxact", jaxact.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", f"jaxact {release}"
html_show_copyright = False
default_role = "code"
suppress_warnings = ["ref.python"]  # two classes may have an attribute of one name
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_preserve_defaults = True
autodoc_member_order = "bysource"
napoleon_use_ivar = True

# Each page of the API reference, with a pattern for the modules whose public names it holds.
AREAS = {
    "mortality": ("Mortality", r"\.mortality\."),
    "life": ("Life contracts", r"\.life\."),
    "reserving": ("Reserving", r"\.reserving\."),
    "losses": ("Losses, aggregate claims and ruin", r"\.(losses|ruin)\."),
    "alm": ("Assets and liabilities", r"\.alm\."),
    "engines": ("Fitting, uncertainty and reports", ""),
}


def directive(name: str) -> str:
    thing = getattr(jaxact, name)
    if not inspect.isclass(thing):
        return f".. autofunction:: jaxact.{name}\n"
    options = "   :members:\n   :inherited-members: Model, Module, tuple, str, BaseException\n"
    return f".. autoclass:: jaxact.{name}\n{options}"


def write_reference(app: Any) -> None:
    """Every public name goes on the page of its area, for autodoc to fill in."""
    pages = {page: [f"{title}\n{'=' * len(title)}\n"] for page, (title, _) in AREAS.items()}
    for name in sorted(jaxact.__all__, key=str.lower):
        module = getattr(jaxact, name).__module__
        page = next(page for page, (_, pattern) in AREAS.items() if re.search(pattern, module))
        pages[page].append(directive(name))
    folder = Path(app.srcdir, "api")
    folder.mkdir(exist_ok=True)
    for page, parts in pages.items():
        (folder / f"{page}.rst").write_text("\n".join(parts), encoding="utf-8")


def is_skipped(*details: Any) -> bool | None:
    """A named tuple's fields are in its own docstring."""
    *_, member, _skip, _options = details
    return True if str(getattr(member, "__doc__", "")).startswith("Alias for field") else None


def with_plain_defaults(*details: Any) -> tuple[str, str] | None:
    """A default that is a private constant shows its value."""
    *_, thing, _options, signature, returned = details
    if not signature or not inspect.isfunction(thing):
        return None
    constants = inspect.unwrap(thing).__globals__
    signature = re.sub(r"=(_[A-Z_]+)\b", lambda name: f"={constants[name[1]]!r}", signature)
    return signature, returned


def with_plain_types(*details: Any) -> None:
    """An attribute's type goes by the name that users know."""
    lines = details[-1]
    lines[:] = [re.sub(r"~?(jax\.)?jaxlib\._jax\.Array", "jax.Array", line) for line in lines]


def setup(app: Any) -> None:
    app.connect("builder-inited", write_reference)
    app.connect("autodoc-skip-member", is_skipped)
    app.connect("autodoc-process-signature", with_plain_defaults)
    app.connect("autodoc-process-docstring", with_plain_types, priority=900)
