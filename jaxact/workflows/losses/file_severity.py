"""A claim size from a model file: by its parameters, or from a saved fit."""

from pathlib import Path
from typing import Any

from jaxact.data.losses.model_file import SEVERITIES
from jaxact.data.model_files import distribution
from jaxact.errors import InputError
from jaxact.models.losses.severity import Severity
from jaxact.workflows import storage


def severity_of(key: str, table: dict[str, Any] | None, folder: Path) -> tuple[Severity, Any]:
    """A severity, and the saved fit or posterior behind it if given as `{ fit = "path" }`."""
    if not table or "fit" not in table:
        return distribution(f"{key}severity", table, SEVERITIES), None
    if len(table) > 1 or not isinstance(table["fit"], str):
        raise InputError(
            f"{key}severity.fit takes the path of a saved fit, and no other key beside it"
        )
    saved: Any = storage.load(folder / table["fit"])
    model = getattr(saved, "model", None)
    one_severity = isinstance(model, Severity) and not getattr(saved, "_batched", False)
    if not one_severity or not getattr(saved, "ok", True):
        raise InputError(f"{table['fit']} does not hold one successful fit of claim sizes")
    return saved.model, saved
