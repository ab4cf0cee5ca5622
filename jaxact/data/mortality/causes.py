"""Which records of lives end in a death, from the words or codes for their cause of exit."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxact.data.tables.table import Table
from jaxact.data.tables.words import identity, label, quoted, simplify
from jaxact.errors import DataWarning, InputError, warn

DEATH, LEFT, IN_FORCE, NO_DEATH, UNSAID, UNKNOWN = range(6)
_WORDS = {  # the first match counts
    UNSAID: r"|na|n a|nan|null|none",
    IN_FORCE: r"if|in ?force|active|aktiv\w*|current|open|ongoing|in payment|paid up",
    NO_DEATH: r"0|false|falskt|falsch|no?|nej|nei|nein|non|a|i|alive|living|levande|lever"
    r"|censor\w*|end of study|study end|surviv\w*|(no|not|non) (death|dead|died|deceased)",
    DEATH: r"1|true|sant|wahr|y|yes|ja|oui|d|dth|mort|mortality|dod|doda|dodsfall|dodsfald|avliden"
    r"|tod|todesfall|\w+storben|overl(eden|ijden)|deces|decede|fallec\w+|muerte|kuollut|kuolema"
    r"|(\w+ )*(?<!spouse )(?<!partner )(deaths?|dead|died|deceased)( claims?| benefit)?",
    LEFT: r"l|w|s|m|lapse\w*|surrender\w*|withdr\w+|matur\w+|expir\w+|cancel\w*|transfer\w*( out)?"
    r"|retire\w*|left|leaver|resign\w*|commut\w+|conver\w+|emigra\w+|disab\w+|annull\w+|aterkop"
    r"|storno|ruckkauf|ablauf|rachat|flytt\w*|end of term|other",
}
_FLAGS = {"0", "1", "true", "false", "yes", "no", "y", "n", ""}


def _meaning(text: str) -> int:
    words = simplify(text)
    return next((kind for kind, form in _WORDS.items() if re.fullmatch(form, words)), UNKNOWN)


def _as_told(table: Table, column: int, death: Sequence[Any]) -> dict[str, int]:
    wanted = {identity(each) for each in death}
    texts = table.labels(column)
    whole = texts if wanted <= set(map(identity, texts)) else set(table.whole[column])
    absent = wanted - set(map(identity, whole))
    if absent:
        raise InputError(
            f"{table.source}: no row has {table.header[column]} {min(absent)!r}; there are "
            f"{quoted(texts)}"
        )
    # A word keeps its meaning. A letter, a number or a flag means only what the user says.
    is_code = {text: simplify(text) in _FLAGS - {""} or len(text) == 1 for text in texts}
    meanings = {text: NO_DEATH if is_code[text] else _meaning(text) for text in texts}
    meanings |= {text: DEATH for text in texts if identity(text) in wanted}
    deaths = [text for text, kind in meanings.items() if kind == DEATH]
    table.record.assume(
        f"{table.header[column]} = {' or '.join(deaths or sorted(wanted))} marks a death"
    )
    return meanings


def _by_their_words(table: Table, column: int) -> dict[str, int]:
    heading = table.header[column]
    meanings = {text: _meaning(text) for text in table.labels(column)}
    deaths = [text for text, kind in meanings.items() if kind == DEATH]
    unknown = [text for text, kind in meanings.items() if kind == UNKNOWN]
    if unknown and (not deaths or any(map(str.isdigit, (*deaths, *unknown)))):
        raise InputError(
            f"{table.source}: the column {heading!r} has {quoted(meanings)}; say which of them "
            "mean death with --death"
        )
    if unknown:
        warn(
            f"{table.source}: the {heading} {quoted(unknown)} is taken as no death. If that is "
            "wrong, name each label for death with --death",
            DataWarning,
        )
    is_flag = set(map(simplify, meanings)) <= _FLAGS
    if deaths and is_flag and "status" in simplify(heading):
        warn(
            f"{table.source}: a {heading} of {deaths[0]} is taken as death (else --death)",
            DataWarning,
        )
    elif deaths:
        table.record.assume(f"{heading} = {' or '.join(deaths)} marks a death", "--death")
    return meanings


def is_about_leaving(heading: str) -> bool:
    """Such as "lapse date"."""
    words = [word for word in simplify(heading).split() if len(word) > 4]
    return any(_meaning(word) == LEFT and not word.startswith("retire") for word in words)


def causes_of(table: Table, column: int, death: Any) -> np.ndarray:
    """Each row's `DEATH`, `LEFT` and so on. `death` is the label for death, or a list, if given."""
    if death is None:
        meanings = _by_their_words(table, column)
    else:
        labels = list(death) if isinstance(death, list | tuple | set) else [death]
        meanings = _as_told(table, column, list(map(label, labels)))
    return table.parse(column, meanings.__getitem__, np.int8)
