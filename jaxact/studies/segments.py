"""One model fitted to every segment of a file, as `--by` asks."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxact.errors import FitWarning, InputError, warn
from jaxact.inference.batch import Fits, fit_batch
from jaxact.inference.fit import Fit
from jaxact.inference.overdispersion import caution
from jaxact.inference.status import Status, in_words, named, worst
from jaxact.models.base import parts_of


def _status(fit: Fit | str) -> Status:
    """The worst status of a fit's parts. Data that cannot be used identifies nothing."""
    if not isinstance(fit, Fit):
        return Status.NOT_IDENTIFIED
    return named(np.max(np.asarray(fit.status_code)))


@dataclasses.dataclass(frozen=True)
class SegmentStudy:
    """`fits` holds the cause in place of a fit for a segment whose data cannot be used."""

    subject: str
    model_name: str
    fits: Mapping[str, Fit | str]
    saved: dict[str, Any] = dataclasses.field(default_factory=dict)

    @property
    def statuses(self) -> dict[str, Status]:
        return {label: _status(fit) for label, fit in self.fits.items()}

    @property
    def status(self) -> Status:
        return worst(self.statuses.values())

    @property
    def usable(self) -> bool:
        return any(
            isinstance(fit, Fit) and np.any(np.asarray(fit.ok)) for fit in self.fits.values()
        )


def read_each(model: Any, segments: Mapping[str, Any], read: Any) -> dict[str, Any]:
    """`read(segment)` for each segment, or the cause of its failure."""
    found: dict[str, Any] = {}
    for label, segment in segments.items():
        try:
            found[label] = parts_of(model).layout.accept(model, read(segment))
        except InputError as error:
            found[label] = str(error)
    if all(isinstance(data, str) for data in found.values()):
        raise InputError(next(iter(found.values())))
    return found


def fit_segments(
    subject: str, name: str, model: Any, found: dict[str, Any], **options: Any
) -> SegmentStudy:
    """Fit what `read_each` found, in one batch."""
    good = [label for label, data in found.items() if not isinstance(data, str)]
    datasets = [found[label] for label in good]
    fits: Fit | Fits = fit_batch(model, datasets, progress=True, **options)
    fitted = {label: fits[row] for row, label in enumerate(good)}
    study = SegmentStudy(subject, name, found | fitted)
    _warn_of_statuses(study)
    message = caution(fits[0].model, [fit._pearson_test for fit in fitted.values()])
    if message:
        warn(message, FitWarning)
    return study


def _warn_of_statuses(study: SegmentStudy) -> None:
    """One warning for each status other than converged, with the cause of its first segment."""
    statuses = study.statuses
    for status in Status:
        labels = [label for label, own in statuses.items() if own == status]
        if status == Status.CONVERGED or not labels:
            continue
        first = study.fits[labels[0]]
        cause = first if isinstance(first, str) else first.message
        warn(
            f"{len(labels)} of {len(statuses)} segments are {in_words(status)}. "
            f"The first is {labels[0]}: {cause}",
            FitWarning,
        )
