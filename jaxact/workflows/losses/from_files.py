"""The claim sizes and counts of a model file: by their parameters, a saved fit or a file to fit."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxact.data import examples
from jaxact.data.losses.model_file import (
    COUNTED,
    SEVERITIES,
    ClaimFile,
    CountFile,
    Cover,
    DataFile,
    stated_count,
)
from jaxact.data.losses.reader import counts_by_year, read_counts, read_losses
from jaxact.data.model_files import checked, distribution
from jaxact.data.tables.source import ReadOptions
from jaxact.data.tables.vocabulary import meaning_of
from jaxact.errors import DataWarning, InputError, about, require_choice, warn, warn_of_no_effect
from jaxact.inference import chunks
from jaxact.inference.draws import Draws
from jaxact.inference.fit import Fit, fit
from jaxact.inference.laplace import laplace
from jaxact.models.base import options_of
from jaxact.models.losses.discrete import Empirical
from jaxact.models.losses.families.poisson import Poisson
from jaxact.models.losses.samples import Losses
from jaxact.models.losses.severity import Severity
from jaxact.models.parts import ON_BOUNDARY
from jaxact.registry import COUNT_FAMILIES, SIZE_FAMILIES
from jaxact.workflows import storage

_ALL_CLAIMS = 1 - 1e-12  # a probability


class FromFile(NamedTuple):
    """A distribution as it was stated or fitted, and what turns it into the one to use.

    Attributes:
        source: the fit or the draws behind the `model`, if any.
        adjusted: applies the exposure to a count, or the truncation and the cover to a size.
        floor: the amount below which a size lacks the claims that its data did not record.
    """

    model: Any
    source: Fit | Draws | None
    adjusted: Callable[[Any], Any]
    floor: float = 0.0

    @property
    def value(self) -> Any:
        return self.adjusted(self.model)

    def draws(self, key: Array, count: int) -> Any:
        """Values that carry the error of the source; with no source, copies of the one."""
        if self.source is None:
            return chunks.stack([self.value] * count)
        source = self.source
        draws = laplace(source, key=key, draws=count) if isinstance(source, Fit) else source
        evenly_spaced = np.arange(count) * len(draws) // count
        return jax.vmap(self.adjusted)(chunks.take(draws.draws, evenly_spaced))


def located(section: DataFile, folder: Path) -> tuple[Any, dict[str, Any]]:
    """The file or example that a section names, and the options for reading it."""
    source = section.file if examples.is_example(section.file) else folder / section.file
    return source, section.table_keys


def takes_threshold(family: Any) -> bool:
    """Whether a threshold is the family's own option, and leaves all the claims in its fit."""
    return family is not None and "threshold" in options_of(family)


def _indexing(section: ClaimFile) -> Any:
    indexing = (section.date, section.inflation, section.index_to)
    given = [value is not None for value in indexing]
    if any(given) and not all(given):
        raise InputError("indexing for inflation needs all of date, inflation and index_to")
    return indexing if all(given) else None


def _of_claims(section: ClaimFile, folder: Path) -> tuple[Severity, Fit | None, Losses]:
    """The distribution of a file's claims, and the fit that gave it."""
    require_choice("family", section.family, [*SIZE_FAMILIES, "empirical"])
    family = SIZE_FAMILIES.get(section.family)
    source, options = located(section, folder)
    options |= section.model_dump(include={"truncation", "limit", "censored", "weights", "lower"})
    losses = read_losses(source, section.column, index=_indexing(section), **options)
    settings: dict[str, Any] = {}
    if section.threshold is not None:
        with about(source):
            tail = losses.above(section.threshold)
        if takes_threshold(family):
            settings["threshold"] = section.threshold
        else:
            losses = tail
    if family is None:
        if losses.limit is not None:
            raise InputError("empirical claims must be known in full, not censored or in bands")
        return Empirical(losses.amounts, losses.weights), None, losses
    found = fit(family, losses, **settings)
    found._require_ok()
    return found.model, found, losses


def _saved(key: str, table: dict[str, Any], folder: Path) -> Any:
    if len(table) > 1 or not isinstance(table["fit"], str):
        raise InputError(
            f"{key}severity.fit takes the path of a saved fit, and no other key beside it"
        )
    saved: Any = storage.load(folder / table["fit"])
    model = getattr(saved, "model", None)
    one_severity = isinstance(model, Severity) and not getattr(saved, "_batched", False)
    if not one_severity or not getattr(saved, "ok", True):
        raise InputError(f"{table['fit']} does not hold one successful fit of claim sizes")
    return saved


def _recorded_from(key: str, size: Severity, truncation: Any, counted: str | None) -> float | None:
    """The amount above which the counted claims lie, if the distribution has smaller ones too."""
    points = np.asarray(0.0 if truncation is None else truncation, float)
    least, most = float(np.nanmin(points)), float(np.nanmax(points))
    if not most:
        return None
    share = float(size.survival(np.nextafter(most, 0.0)))
    if counted is None and share >= _ALL_CLAIMS:
        warn(
            f"{key}severity describes only the claims above {least:g}, so the count must be of "
            'those. Say so with counted = "recorded"',
            DataWarning,
        )
    elif counted is None:
        warn(
            f"{key}severity is truncated at {most:g}, and {1 - share:.1%} of its claims are "
            'smaller. The count is taken to include those. Say counted = "ground-up" if so, or '
            'counted = "recorded" if it is of the recorded claims',
            DataWarning,
        )
    elif counted == "ground-up" and share >= _ALL_CLAIMS:
        raise InputError(
            f"{key}severity has no claim below {least:g}, so it cannot go with a count from the "
            'ground up. Count the claims above that, and say counted = "recorded"'
        )
    elif counted == "recorded" and least < most:
        raise InputError(
            f'counted = "recorded" needs one truncation, but those of {key}severity run from '
            f"{least:g} to {most:g}. Fit above a threshold, or count from the ground up"
        )
    return most if counted == "recorded" and share < _ALL_CLAIMS else None


def _same_file(frequency: dict[str, Any] | None, severity: dict[str, Any] | None) -> bool:
    """Whether the count is that of the rows of the very file whose sizes are fitted."""
    if not (frequency and severity and "date" in frequency and "file" in severity):
        return False
    return Path(str(frequency.get("file"))) == Path(str(severity["file"]))


def severity_of(key: str, folder: Path, *covers: Any) -> FromFile:
    """The first cover's claim size, after each cover's layer and then its retention."""
    table = covers[0].severity and dict(covers[0].severity)
    said = [(table or {}).pop("counted", None), *(cover.counted for cover in covers)]
    if _same_file(getattr(covers[0], "frequency", None), table):
        if "ground-up" in said and {"truncation", "threshold"} & table.keys():
            raise InputError('a count of the file\'s own rows is "recorded", and not "ground-up"')
        said.append("recorded")
    counted = next(filter(None, said), None)
    require_choice(f"{key}counted", counted or COUNTED[0], COUNTED)
    source: Any = None
    if table and "fit" in table:
        source = _saved(key, table, folder)
        size, truncation = source.model, source.data.truncation
    elif table and "file" in table:
        size, source, losses = _of_claims(checked(ClaimFile, table, f"{key}severity."), folder)
        truncation = losses.truncation
    else:
        truncation = (table or {}).pop("truncation", None)
        if truncation is not None and (type(truncation) not in (int, float) or not truncation >= 0):
            raise InputError(f"{key}severity.truncation must be an amount, not {truncation!r}")
        size = distribution(f"{key}severity", table, SEVERITIES)
    start = _recorded_from(key, size, truncation, counted)

    def adjusted(model: Severity) -> Severity:
        return covered(model if start is None else model.above(start), *covers)

    least = 0.0 if truncation is None else float(np.nanmin(truncation))
    lacks_them = least and (start or size.survival(np.nextafter(least, 0.0)) >= _ALL_CLAIMS)
    for cover in covers:
        if lacks_them and cover.layer is not None and 0 < cover.layer.attachment < least:
            warn_of_low_layer(f"{key}layer", least)
    is_whole = all(cover.layer is None for cover in covers)
    return FromFile(size, source, adjusted, least if lacks_them and is_whole else 0.0)


def warn_of_low_layer(name: str, floor: float) -> None:
    warn(
        f"{name} attaches below {floor:g}, and the model has no claims smaller than that. What "
        "they would cost it is left out: fit from a lower threshold",
        DataWarning,
    )


def covered(severity: Severity, *covers: Cover) -> Severity:
    for cover in covers:
        if cover.layer is not None:
            severity = severity.layer(cover.layer.attachment, cover.layer.limit)
        if cover.retention is not None:
            severity = severity.limited(cover.retention)
    return severity


def _counts_of_rows(section: CountFile, group: Any, folder: Path) -> Any:
    """By the year of their date. Only the claims that the sizes are fitted to may be counted."""
    if section.exposure or section.weights or meaning_of(section.column or "") == "counts":
        raise InputError("counts come from either a date, or a column with its exposure")
    source, options = located(section, folder)
    amounts, above = section.column, (0.0, None)
    if _same_file(group.frequency, group.severity):
        given = {name: value for name, value in group.severity.items() if name != "counted"}
        sizes = checked(ClaimFile, given, "severity.")
        if sizes.weights:
            raise InputError("rows that have weights cannot be counted by their date")
        if amounts is None:
            amounts = sizes.column or (sizes.columns or {}).get("amount", "")
        if sizes.threshold and not takes_threshold(SIZE_FAMILIES.get(sizes.family)):
            above = (sizes.threshold, _indexing(sizes))
    reading = ReadOptions(**options)
    return counts_by_year(source, section.date or "", amounts, section.day_first, reading, *above)


def _fitted_counts(section: CountFile, group: Any, folder: Path) -> Fit:
    require_choice("family", section.family, COUNT_FAMILIES)
    if section.date is None:
        if section.day_first is not None:
            warn_of_no_effect("day_first", "because it is for counts by their date")
        source, options = located(section, folder)
        options |= {"exposure": section.exposure, "weights": section.weights}
        counts = read_counts(source, section.column, **options)
    else:
        counts = _counts_of_rows(section, group, folder)
    found = fit(
        COUNT_FAMILIES[section.family],
        counts,
        **section.model_dump(include={"size"}, exclude_none=True),
    )
    if found.model._mixed and found.status_code >= ON_BOUNDARY:
        # With no more than Poisson's variation the shape is infinite, and cannot be drawn.
        return fit(Poisson, counts)
    return found


def frequency_of(key: str, folder: Path, group: Any) -> FromFile:
    """The count that a group or a line states, or a fit to its file of counts."""

    def adjusted(model: Any) -> Any:
        return model if group.exposure is None else model.scaled(group.exposure)

    if not group.frequency or "file" not in group.frequency:
        return FromFile(stated_count(f"{key}frequency", group.frequency), None, adjusted)
    section = checked(CountFile, group.frequency, f"{key}frequency.")
    if section.exposure is not None and group.exposure is None:
        raise InputError("counts with exposure need the key 'exposure': that of the coming year")
    found = _fitted_counts(section, group, folder)
    found._require_ok()
    return FromFile(found.model, found, adjusted)
