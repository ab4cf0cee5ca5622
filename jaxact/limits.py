"""The sizes past which jaxact refuses a job at once, rather than exhaust memory or time.

Each method's own limits, on nodes and paths, stand beside that method. docs/limits.md lists them
all.
"""

from jaxact.errors import InputError

FILE_BYTES = 500_000_000
TABLE_ROWS = 5_000_000
TABLE_CELLS = 50_000_000
MORTALITY_CELLS = 200_000
DENSE_PARAMETERS = 5_000
COEFFICIENTS = 2_000  # of one formula
POOLED_PARAMETERS = 20  # that differ between segments
KEPT_VALUES = 300_000_000  # numbers in all the draws or paths of one result


def require_within(count: float, limit: int, what: str, remedy: str) -> None:
    if count > limit:
        raise InputError(f"{count:,.0f} {what} is past the limit of {limit:,}; {remedy}")


def require_draws(draws: int, size: int) -> None:
    """Refuse to keep so many draws of a model with `size` numbers in it."""
    remedy = f"ask for at most {KEPT_VALUES // size:,}"
    require_within(draws * size, KEPT_VALUES, f"numbers in {draws:,} draws", remedy)
