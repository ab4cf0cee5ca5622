"""Any contract, by Thiele's equation for its states."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxact.models.base import with_fields
from jaxact.models.life import markov, methods
from jaxact.models.life.book import Book
from jaxact.models.life.chains import Chain
from jaxact.models.life.contract import Contract
from jaxact.models.life.figures import ARROW
from jaxact.models.life.markov import Path, Reserves
from jaxact.models.life.payments import net_outgo
from jaxact.models.life.thiele import Values
from jaxact.models.mortality.basis import LAST_AGE
from jaxact.numerics.tracing import nan_unless, on_device
from jaxact.programs import program
from jaxact.workflows.life import books, lacking
from jaxact.workflows.life.result import Valuation

_SURVIVAL = ("annuity", "endowment")


def _on_basis(book: Book, basis: tuple[Any, ...]) -> Book:
    chain: Chain = with_fields(book.chain, low=basis, high=None)
    return with_fields(book, chain=chain)


def _through_time(book: Book, solution: Reserves, path: Path | None, weights: Any) -> Any:
    """Each state's reserve: at the book's `begin`, or along a path from there to the term."""
    if path is None:
        return solution.reserves
    last = markov.at_term(book, weights)
    return {
        state: jnp.append(
            jnp.where(path.times > path.times[0], values, solution.reserves[state]), last[state]
        )
        for state, values in path.reserves.items()
    }


def _parts(book: Book, with_path: bool) -> Values:
    """On the low basis: the values of survival benefits, of all else, and of a level 1 a year."""

    def value(shares: Array) -> Array:
        survival, other, unit = shares
        weights = {name: weight * other for name, weight in net_outgo().items()}
        weights |= dict.fromkeys(_SURVIVAL, survival) | {"level": unit, "level_expenses": -unit}
        solution, path = markov.solve(book, weights, with_path=with_path)
        return book.in_own_state(_through_time(book, solution, path, weights))

    survival, other, unit = jax.vmap(value)(jnp.eye(3))
    return Values(survival, other, 0 * other, unit)


def _on_each_basis(book: Book, with_path: bool) -> tuple[Values, Values]:
    low = _parts(_on_basis(book, book.chain.low), with_path)
    high = book.chain.high
    return low, low if high is None else _parts(_on_basis(book, high), with_path)


def level_premiums(book: Book) -> dict[str, Array]:
    """By method. They are set at each policy's start, in the first state."""
    policies = book.policies
    if policies.elapsed is not None:
        book = dataclasses.replace(book, begin=jnp.zeros(()), years=int(LAST_AGE))
    book = dataclasses.replace(book, state=None)

    def zero_point(level: Array) -> Array:
        solution, _ = markov.solve(book, net_outgo(level), switching=True)
        return solution.reserves[0]

    has_two_bases = book.chain.high is not None
    low, high = _on_each_basis(book, False)
    levels = methods.level_premiums(low, high, zero_point if has_two_bases else None)
    exists = lacking.is_sound(book) & (low.unit > 0) & (high.unit > 0)  # after their expenses
    return {name: nan_unless(exists, level) for name, level in levels.items()}


def _valuation(book: Book, levels: dict[str, Any] | None) -> Valuation:
    is_one, has_two_bases = not book.shape, book.chain.high is not None
    weights = net_outgo(levels and levels["zero_point"])
    solution, path = markov.solve(book, weights, switching=has_two_bases, with_path=is_one)
    by_state = _through_time(book, solution, path, weights)
    zero_point = book.in_own_state(by_state)
    reserve = dict.fromkeys(methods.NAMES, zero_point)
    if has_two_bases:
        low, high = _on_each_basis(book, is_one)
        no_levels = dict.fromkeys(methods.NAMES, 0.0)
        reserve = methods.reserves(low, high, zero_point, levels or no_levels)
    zero_points = jnp.full((*book.shape, methods.ZERO_POINTS_KEPT), jnp.nan)
    if solution.signs is not None:
        zero_points = jnp.sort(solution.signs.zero_points, 0).T
    if path is None:
        return Valuation(levels or reserve, zero_points, None, None, None, reserve)

    now = {name: values[0] for name, values in reserve.items()}
    times = jnp.append(path.times, book.policies.term)
    found = Valuation(levels or now, zero_points, times, reserve, None, now)
    at_risk = [jnp.append(values, values[-1]) for values in path.at_risk]
    names = book.chain.names
    if book.chain.lives == 1:
        return dataclasses.replace(
            found, death_benefit=at_risk[0] + jnp.append(path.reserves[0], path.reserves[0][-1])
        )
    moves = [names[i] + ARROW + names[j] for i, j in book.chain.moves]
    return dataclasses.replace(
        found,
        by_state={name: by_state[state] for state, name in enumerate(names) if state in by_state},
        at_risk=dict(zip(moves, at_risk, strict=True)),
    )


def _marked(found: Valuation, book: Book, fits: Array) -> Valuation:
    """NaN for what a plain call would have refused."""
    return found._unless(fits & lacking.is_sound(book))


@program
def _single_premiums(book: Book, figures: dict[str, Array], _is_real: Array) -> tuple[Any, None]:
    return _marked(_valuation(book, None), book, figures["fits"]), None


@program
def _level_premiums(book: Book, figures: dict[str, Array], _is_real: Array) -> tuple[Any, None]:
    return _marked(_valuation(book, level_premiums(book)), book, figures["fits"]), None


@program
def _present_values(book: Book, figures: dict[str, Array], _is_real: Array) -> tuple[Array, None]:
    solution, _ = markov.solve(book, net_outgo())
    values = book.in_own_state(solution.reserves)
    return nan_unless(figures["fits"] & lacking.is_sound(book), values), None


def value(contract: Contract, groups: list[books.Subbook], level: bool) -> Valuation:
    job = _level_premiums if level else _single_premiums
    figures = {"fits": contract._fits_the_steps}
    found, _ = books.run_on(job, groups, figures, lambda found: found.policy_value["highest"])
    return on_device(found)


def present_value(contract: Contract, groups: list[books.Subbook]) -> Array:
    figures = {"fits": contract._fits_the_steps}
    found, _ = books.run_on(_present_values, groups, figures, lambda values: values)
    return on_device(found)
