"""Each policy's mortality bases or `States`, as a chain."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxact.data.tables.vocabulary import same_label
from jaxact.data.tables.words import quoted
from jaxact.errors import InputError
from jaxact.models.life import basis
from jaxact.models.life.chains import Chain
from jaxact.models.life.contract import Contract
from jaxact.models.life.intensities import Tabled
from jaxact.models.life.labels import Labels, refuse
from jaxact.models.life.payments import Policies
from jaxact.models.life.states import States
from jaxact.models.mortality.basis import Basis
from jaxact.numerics.tracing import is_traced
from jaxact.workflows.life.policies import as_pytree

Pair = tuple[Any, Any]  # a low basis, and a high one or None


class Choice(NamedTuple):
    """Pairs of bases, and each policy's place among them."""

    pairs: list[Pair]
    codes: np.ndarray

    @property
    def states(self) -> States | None:
        """The first, if the bases are such."""
        given = [each for pair in self.pairs for each in pair if each is not None]
        if not any(isinstance(each, States) for each in given):
            return None
        shapes = {(getattr(each, "names", None), getattr(each, "moves", None)) for each in given}
        if len(shapes) > 1:
            raise InputError("all the bases must be States with the same moves, in the same order")
        return given[0]


def _choice(name: str, labels: Labels | None, low: Any, high: Any, needed: Any) -> Choice:
    """`needed` says which policies have this life."""
    named = [each for each in (low, high) if isinstance(each, Mapping)]
    if not named:
        return Choice([(low, high)], np.zeros((), int))
    by_label = [{same_label(key): value for key, value in each.items()} for each in named]
    names = list(by_label[0])
    if not names or len(names) < len(named[0]) or by_label[-1].keys() != by_label[0].keys():
        raise InputError("the low and the high bases need the same labels, each of them once")
    choices = quoted(named[0])
    labels = labels or Labels.of(name, "")
    known = labels.numbers(lambda label: same_label(label) in names) > 0
    is_empty = labels.numbers(lambda label: label in (None, "")) > 0
    refuse(needed & is_empty, f"the bases are by label, so give the {name}: one of {choices}")
    texts = np.array(list(map(str, labels.names)), object)[labels.codes]
    cause = f"the {name} {{!r}} has no basis; there is one for " + choices.replace(
        "{", "{{"
    ).replace("}", "}}")
    refuse(needed & ~known, cause, texts)
    places = labels.numbers(
        lambda label: names.index(same_label(label)) if same_label(label) in names else 0
    )
    lows = by_label[0] if isinstance(low, Mapping) else dict.fromkeys(names, low)
    highs = by_label[-1] if isinstance(high, Mapping) else dict.fromkeys(names, high)
    return Choice([(lows[key], highs[key]) for key in names], (places * needed).astype(int))


def choices(contract: Contract, low: Any, high: Any, second: Any) -> tuple[Choice, Choice]:
    """Of the first life and of the second, whose bases are the first's unless `second` is given."""
    on_two_lives = contract._on_two_lives
    if second is None:
        second = (low, high)
    elif not on_two_lives.any():
        raise InputError("second_mortality applies to a second life, and there is none")
    second_low, second_high = second if isinstance(second, tuple) else (second, None)
    for name, bases in (("sex", (low, high)), ("second_sex", (second_low, second_high))):
        labels = getattr(contract, name)
        has_several = labels is not None and len({same_label(n) for n in labels.names if n}) > 1
        if has_several and not any(isinstance(each, Mapping) for each in bases):
            raise InputError(
                f"the policies differ in {name}, so give a dict of bases by its labels"
            )
    return (
        _choice("sex", contract.sex, low, high, np.True_),
        _choice("second_sex", contract.second_sex, second_low, second_high, on_two_lives),
    )


def _force(given: Any, uniform: bool, on_dates: bool) -> Any:
    """A basis as the solver takes it."""
    basis.require_one_basis(given)
    if not given._jumps_at_birthdays:
        return given
    ages = getattr(given, "ages", np.zeros(()))
    if not is_traced(ages) and np.any(np.asarray(ages) % 1):
        raise InputError("this contract needs a table whose rates change at whole ages only")
    return Tabled(given._cells(), uniform, on_dates)


def _chain_of_states(low: States, high: States | None, uniform: bool) -> Chain:
    def forces(states: States) -> tuple[Any, ...]:
        return tuple(
            _force(force, uniform, False)
            if isinstance(force, Basis) or not (callable(force) or hasattr(force, "dtype"))
            else as_pytree(force)
            for force in states.forces
        )

    sources = tuple(range(len(low.moves)))
    return Chain(forces(low), forces(high) if high else None, low.names, low.moves, sources, 0)


def _chain_of_lives(pairs: list[Pair], uniform: bool, on_dates: bool) -> Chain:
    lows = tuple(_force(low, uniform, on_dates) for low, _ in pairs)
    if all(high is None for _, high in pairs):
        return Chain.of_lives(lows, None)
    highs = (low if high is None else high for low, high in pairs)
    return Chain.of_lives(lows, tuple(_force(high, uniform, on_dates) for high in highs))


def chain_of(pairs: list[Pair], policies: Policies, uniform: bool) -> Chain:
    """From each life's pair of bases, or from one pair of `States`."""
    if isinstance(pairs[0][0], States):
        chain = _chain_of_states(*pairs[0], uniform)
    else:
        chain = _chain_of_lives(pairs, uniform, policies.periods is not None)
    if uniform and not any(isinstance(f, Tabled) for f in (*chain.low, *(chain.high or ()))):
        raise InputError(
            'fractional = "uniform" applies to a table, and a law has its own force at every age. '
            "For uniform deaths, pass the law's .life_table()"
        )
    return chain
