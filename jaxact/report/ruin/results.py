"""The presentation of probabilities of ruin from Python."""

from typing import Any

import numpy as np

from jaxact.display import inputs_of
from jaxact.report.document import amount
from jaxact.report.presentation import Presentation, of_study
from jaxact.report.tables import dots, of_table
from jaxact.studies.ruin import study_of_call
from jaxact.workflows.ruin.probability import Ruin
from jaxact.workflows.ruin.simulation import RuinPaths


def _of_ruin(found: Ruin | RuinPaths) -> Presentation:
    inputs = inputs_of(found)
    if inputs:
        return of_study("ruin.probability", study_of_call(found, inputs))
    chances = np.ravel(found.probability)
    labels = [f"capital {number + 1}" for number in range(len(chances))]
    drawings = {"curve": lambda: dots("Probability of ruin", "", labels, chances)}
    answer = f"The probability of ruin at the first capital is {amount(chances[0])}."
    return of_table("Ruin", lambda: answer, found.to_frame, drawings)


PRESENTERS: dict[Any, Any] = {Ruin: _of_ruin, RuinPaths: _of_ruin}
