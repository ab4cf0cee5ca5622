"""One model pooled over the segments of a file, as `--by` with `--pool` asks."""

import dataclasses
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

from jaxact.errors import FitWarning, InputError, warn
from jaxact.inference.pooling.pool import pool
from jaxact.inference.pooling.pooled import Pooled
from jaxact.inference.pooling.routes import require_route
from jaxact.inference.status import Status, worst
from jaxact.numerics.keys import key_of


class PoolRequest(NamedTuple):
    """The flags that bear on pooling."""

    vary: list[str] | None
    uncertainty: str | None
    draws: int | None
    seed: int

    @property
    def method(self) -> str:
        return self.uncertainty or "nuts"

    def run(self, model: Any, segments: Mapping[str, Any], **options: Any) -> Pooled:
        settings: Any = {"vary": self.vary or None, "draws": self.draws, "progress": True}
        key = key_of(self.seed)
        return pool(model, segments, key=key, method=self.method, **settings, **options)

    def check(self, by: list[str] | None) -> None:
        if not by:
            raise InputError("--pool needs --by, the column that names the segments")
        require_route(self.method)


@dataclasses.dataclass(frozen=True)
class PooledStudy:
    """`refused` holds the cause for each segment whose data cannot be used."""

    subject: str
    model_name: str
    pooled: Pooled
    refused: Mapping[str, str]
    level: float = 0.9
    usable = True

    @property
    def status(self) -> Status:
        return worst([self.pooled.status, *[Status.NOT_IDENTIFIED] * bool(self.refused)])

    @property
    def saved(self) -> dict[str, Any]:
        return {"pooled.nc": self.pooled}

    @cached_property
    def table(self) -> Any:
        return self.pooled.summary(self.level)

    @cached_property
    def population(self) -> Any:
        return self.pooled.population(self.level)

    @cached_property
    def scales(self) -> dict[str, str]:
        """By row of `population`, what its spread is of; empty for a common parameter."""
        found = self.pooled.spread_scales()
        return {label: found.get(label.partition("[")[0], "") for label in self.population.index}


def pool_segments(
    subject: str,
    name: str,
    model: Any,
    found: Mapping[str, Any],
    request: PoolRequest,
    **options: Any,
) -> PooledStudy:
    """`found` holds each segment's data, or the cause of its having none."""
    refused = {label: cause for label, cause in found.items() if isinstance(cause, str)}
    for label, cause in refused.items():
        warn(f"the segment {label} is left out of the pool: {cause}", FitWarning)
    usable = {label: data for label, data in found.items() if label not in refused}
    return PooledStudy(subject, name, request.run(model, usable, **options), refused)
