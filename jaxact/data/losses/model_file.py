"""The keys of a file of aggregate claims, and the distributions that they describe."""

from collections import ChainMap
from typing import Annotated, Any, Literal

from pydantic import Field

from jaxact.data.model_files import (
    Numbers,
    Pair,
    Positive,
    Section,
    TableKeys,
    distribution,
    require_numbers,
)
from jaxact.errors import InputError, about, require_choice
from jaxact.models.base import as_float
from jaxact.models.losses.discrete import Empirical, Fixed
from jaxact.models.losses.families.binomial import Binomial
from jaxact.models.losses.treaty import TERMS, Treaty
from jaxact.registry import COUNT_FAMILIES, SIZE_FAMILIES

SEVERITIES = ChainMap[str, Any]({"fixed": Fixed, "empirical": Empirical}, SIZE_FAMILIES)  # type: ignore[arg-type]
COUNTED = ("recorded", "ground-up")
_MOST_TREATIES = 20


class DataFile(TableKeys):
    file: str


class CountFile(DataFile):
    """Counts in a `column`, or the rows of a file of claims counted by the year of their `date`."""

    family: str
    column: str | None = None
    exposure: str | None = None
    date: str | None = None
    day_first: bool | None = None
    weights: str | None = None
    size: Annotated[int, Field(gt=0)] | None = None


class ClaimFile(DataFile):
    family: str
    column: str | None = None
    truncation: float | str | None = None
    threshold: Positive | None = None
    limit: float | str | None = None
    censored: str | None = None
    weights: str | None = None
    lower: str | None = None
    date: str | None = None
    inflation: Annotated[float, Field(gt=-1)] | None = None
    index_to: int | None = None


class LayerSection(Section):
    attachment: Annotated[float, Field(ge=0)] = 0.0
    limit: Positive | None = None


class Cover(Section):
    """A claim's size, and what part of it counts."""

    severity: dict[str, Any] | None = None
    retention: Positive | None = None
    layer: LayerSection | None = None
    counted: Literal["recorded", "ground-up"] | None = None


class TreatySection(Section):
    """The arguments of `Treaty`, and the bounds of any terms to `choose`."""

    name: str | None = None
    attachment: float | None = None
    limit: Annotated[float, Field(allow_inf_nan=True)] | None = None
    aggregate_deductible: float | None = None
    aggregate_limit: Annotated[float, Field(allow_inf_nan=True)] | None = None
    share: float | None = None
    reinstatements: list[float] | None = None
    tower: bool | None = None
    choose: dict[str, Pair] = Field(default={})


class Reinsurance(Section):
    treaty: TreatySection | None = None
    treaties: list[TreatySection] = Field(default=[], max_length=_MOST_TREATIES)

    @property
    def treaty_sections(self) -> list[TreatySection]:
        if self.treaty and self.treaties:
            raise InputError("give either one [treaty] or a list of [[treaties]]")
        return [self.treaty] if self.treaty else self.treaties


class ProgrammeSection(Section):
    """Arguments of `optimise_programme`."""

    limit: Positive
    loading: Positive | list[Positive]
    measure: Literal["var", "tvar"] = "var"
    level: float = 0.995


class ClaimGroup(Cover):
    name: str | None = None
    frequency: dict[str, Any] | None = None
    exposure: Positive | None = None


class AggregateFile(ClaimGroup, Reinsurance):
    groups: list[ClaimGroup] = Field(default=[])
    at: Numbers = Field(default=[])
    levels: Numbers = Field(default=[0.95, 0.995])
    method: str = "fft"
    nodes: int | None = None
    order: float = 1.0
    paths: int = 100_000
    optimise: ProgrammeSection | None = None


def _fixed_count(count: float) -> Binomial:
    return Binomial(as_float(count), as_float(1.0))


def stated_count(key: str, table: dict[str, Any] | None) -> Any:
    """Any family with a `p0` is zero-modified."""
    families = {**COUNT_FAMILIES, "fixed": _fixed_count}
    is_modified = str((table or {}).get("family")).startswith("zero-modified")
    if not table or "p0" not in table or is_modified:
        return distribution(key, table, families)
    require_numbers(key, "p0", table["p0"])
    base = distribution(key, {name: table[name] for name in table if name != "p0"}, families)
    with about(key):
        return base.zero_modified(table["p0"])


def treaties_of(section: Reinsurance) -> dict[str, Treaty]:
    """By their names, in order."""
    treaties = {}
    sections = section.treaty_sections
    for number, terms in enumerate(sections, 1):
        name = terms.name or ("treaty" if len(sections) == 1 else f"treaty {number}")
        if name in treaties:
            raise InputError(f"there is more than one treaty named {name!r}")
        given = terms.model_dump(exclude={"name", "choose"}, exclude_none=True)
        for term, (least, _) in terms.choose.items():
            require_choice("term to choose", term, TERMS)
            given.setdefault(term, least)
        if not given:
            raise InputError(f"{name} has no terms, and would cede everything")
        with about(name):
            treaties[name] = Treaty(**given)
    return treaties


def groups_of(file: Any) -> dict[str, Any]:
    """The groups by the prefix of their keys. A file without groups is its own one group."""
    if not file.groups:
        return {"": file}
    both = file.model_fields_set & {"severity", "frequency", "exposure", "claim_rate"}
    if both:
        raise InputError(f"with groups, {min(both)!r} belongs in each group")
    return {f"groups.{number}.": group for number, group in enumerate(file.groups, 1)}
