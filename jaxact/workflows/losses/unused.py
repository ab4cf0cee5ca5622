"""The warning for an option of losses, ruin or a company that has no part in the job at hand."""

from jaxact.errors import DataWarning, warn


def warn_of_unused(option: str, reason: str) -> None:
    """The result is right without the option, but may not be what its user had in mind."""
    warn(f"{option} is not used: {reason}", DataWarning)
