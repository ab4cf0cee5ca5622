"""A portfolio as books of like policies, each with its bases, and running a job on them all."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxact.errors import InputError, PolicyError, require_choice, require_count
from jaxact.inference import chunks
from jaxact.models.base import with_fields
from jaxact.models.life import thiele
from jaxact.models.life.book import Book
from jaxact.models.life.contract import Contract
from jaxact.models.life.interest import as_curve
from jaxact.models.life.labels import Labels, warn_of
from jaxact.models.life.spellings import CONTINUOUS
from jaxact.models.life.states import States
from jaxact.models.mortality.basis import LAST_AGE
from jaxact.numerics.padding import roomy
from jaxact.numerics.tracing import is_traced, on_host
from jaxact.programs import Effort, is_staged
from jaxact.workflows.life import force_checks, forces, jumps, lacking, step_sizes
from jaxact.workflows.life.policies import alike, policies_of, rows_of
from jaxact.workflows.life.ties import untied_policies

MAX_POLICIES = 10_000_000
_CHUNK = 1024  # policies
_LARGE_CHUNK = 4096  # whose figures still stay in the processor's cache
_CHUNK_IN_STATES = 256  # whose matrices do
_LARGE, _LARGE_IN_STATES = 50_000, 5_000  # policies, from which the compiler's full effort repays


class Subbook(NamedTuple):
    """A book, and its policies' positions in the portfolio; None for a single contract.

    `is_allowed` is false for traced forces that a plain call would refuse.
    """

    rows: np.ndarray | None
    book: Book
    is_allowed: Any


def require_contract(contract: Any, steps_per_year: int | None) -> None:
    if not isinstance(contract, Contract):
        raise InputError(f"expected a Contract, not {type(contract).__name__}")
    if steps_per_year is not None:
        require_count("steps_per_year", steps_per_year, 1, 1000)
    require_count("the number of policies", math.prod(contract.shape), 1, MAX_POLICIES)


@contextlib.contextmanager
def among(rows: np.ndarray | None) -> Iterator[None]:
    """Name a policy that is refused by its position in the whole portfolio."""
    try:
        yield
    except PolicyError as error:
        position = None if rows is None else int(rows[error.position or 0])
        raise PolicyError(error.cause, position) from None


def _years_from(begin: Any, term: Any) -> int:
    """The policy years to step through."""
    if is_traced(term) or np.size(term) >= _LARGE:
        return int(LAST_AGE)
    longest = np.max(np.ceil(term) - (0 if is_traced(begin) else np.floor(begin)))
    return thiele.years_for(longest)


def _states_at_valuation(contract: Contract, states: States | None) -> np.ndarray | None:
    if contract.state is None or states is None:
        return None

    def place(name: Any) -> int:
        if name in (None, ""):
            return 0
        alike = [known for known in states.names if known.casefold() == str(name).casefold()]
        name = alike[0] if len(alike) == 1 else name
        require_choice("state", name, states.names)
        return states.names.index(name)

    places: Labels = contract.state.renamed(place)
    is_empty = contract.state.numbers((None, "").count) > 0
    if np.any(~is_empty & (places.numbers(float) == 0)):  # so empty is not how the first is written
        warn_of(is_empty, f"the state is missing, and is taken to be {states.names[0]!r}")
    return places.numbers(float).astype(int)


def _alike_rows(
    shape: tuple[int, ...], traits: list[np.ndarray]
) -> Iterator[tuple[Any, list[int]]]:
    """Each combination of some small whole numbers, with the positions that have it."""
    if not shape:
        yield None, [int(trait) for trait in traits]
        return
    codes = np.zeros(shape, int)
    for trait in traits:
        codes = codes * (int(trait.max()) + 1) + trait
    for code in np.flatnonzero(np.bincount(codes)):
        rows = np.flatnonzero(codes == code)
        yield rows, [int(trait[rows[0]] if trait.ndim else trait) for trait in traits]


def groups_of(
    contract: Contract,
    low: Any,
    high: Any,
    second: Any,
    interest: Any,
    steps: int | None,
    level: bool = False,
) -> list[Subbook]:
    """Policies differ in their program by their lives, bases and manner of payment."""
    curve = as_curve(interest)
    first_lives, second_lives = forces.choices(contract, low, high, second)
    states = first_lives.states
    everything = policies_of(contract, states)
    traits = [
        contract._periods != CONTINUOUS,
        contract._on_two_lives,
        contract._has("fractional", "uniform"),
        first_lives.codes,
        second_lives.codes,
    ]
    begins_in = _states_at_valuation(contract, states)
    groups = []
    for rows, shared in _alike_rows(contract.shape, traits):
        _, on_two_lives, uniform, first_code, second_code = shared
        policies = alike(everything, rows, bool(on_two_lives))
        pairs = [first_lives.pairs[first_code]]
        if on_two_lives:
            pairs.append(second_lives.pairs[second_code])
        chain = forces.chain_of(pairs, policies, bool(uniform))
        policies = untied_policies(policies, chain)
        begin = np.zeros(()) if policies.elapsed is None else policies.elapsed
        years = _years_from(begin, policies.term)
        count = step_sizes.in_a_year(policies, chain, curve, steps, rows is None)
        book = Book(policies, chain, curve, begin, years, count, rows_of(begins_in, rows))
        with among(rows):
            is_allowed = force_checks.require_forces(book, pairs, level)
        found, are_all = jumps.after_birthdays(book)
        found = step_sizes.with_short_steps(book, found)
        groups.append(Subbook(rows, with_fields(book, jumps=found), is_allowed & are_all))
    return groups


def with_rows(book: Book, rows: Any) -> Book:
    by_policy = {"policies": book.policies, "begin": book.begin, "state": book.state}
    return with_fields(book, **rows_of(by_policy, rows))


def _plan(book: Book) -> tuple[int, Effort]:
    """The policies in a chunk, and the compiler's effort."""
    (count,) = book.shape
    if not book.chain.lives:
        effort = Effort.WIDE if count >= _LARGE_IN_STATES else Effort.SOME
        return min(roomy(count), _CHUNK_IN_STATES), effort
    if count >= _LARGE:
        return _LARGE_CHUNK, Effort.WIDE
    return min(roomy(count), _CHUNK), Effort.SOME


def in_chunks(job: Any, book: Book, figures: Any) -> tuple[Any, Any]:
    """In order of the years that are left, so that each chunk stops at its own longest."""
    (count,), (size, effort) = book.shape, _plan(book)
    years_left = np.ceil(book.policies.term) - np.floor(book.begin)
    order = np.argsort(np.broadcast_to(years_left, count).astype(np.int16), kind="stable")
    run = job.at(effort)
    book = with_fields(book, policies=on_host(book.policies), begin=on_host(book.begin))

    def run_chunk(first: int) -> Any:
        places = np.arange(first, first + size)
        rows = order[np.minimum(places, count - 1)]
        return on_host(run(with_rows(book, rows), rows_of(figures, rows), places < count))

    first_chunk = run_chunk(0)  # alone, so that the program is compiled once
    if is_traced(first_chunk):  # through a function among the amounts or the forces
        return job(book, figures, np.ones(count, bool))
    found = [first_chunk, *chunks.in_threads(run_chunk, range(size, count, size))]
    places = np.empty_like(order)
    places[order] = np.arange(count)
    by_policy = jax.tree.map(lambda *parts: np.concatenate(parts)[places], *(f[0] for f in found))
    return by_policy, jax.tree.map(lambda *parts: np.sum(parts, 0), *(f[1] for f in found))


def _joined(groups: list[Subbook], parts: list[Any]) -> Any:
    """Results by policy, in the portfolio's order."""
    if len(groups) == 1:
        return parts[0]
    order = np.concatenate([np.ravel(group.rows) for group in groups if group.rows is not None])
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    join = jnp.concatenate if is_traced(parts) else np.concatenate
    return jax.tree.map(lambda *leaves: join(leaves)[places], *parts)


def run_on(
    job: Any,
    groups: list[Subbook],
    figures: Mapping[str, Any],
    checked: Callable[[Any], Any],
    run_book: Callable[..., Any] = in_chunks,
) -> tuple[Any, list[Any]]:
    """The results by policy, and each book's totals.

    `job(book, figures, is_real)` is a program that gives both, for policies of which those that are
    not real only fill its chunk. `figures` are further numbers by policy, and among them `fits`
    says whose terms are allowed. A policy for which
    `checked(results)` is NaN is refused, with the cause.
    """

    def run(group: Subbook) -> tuple[Any, Any]:
        own = figures if group.rows is None else rows_of(figures, group.rows)
        own = {**own, "fits": own["fits"] & group.is_allowed}
        if group.rows is None or is_traced(group.book, own) or is_staged():
            found = job(group.book, own, np.ones(group.book.shape, bool))
        else:
            found = run_book(job, group.book, on_host(own))
        values = checked(found[0])
        if not is_traced(values) and np.isnan(values).any():
            position = int(np.argmax(np.isnan(values))) if group.rows is not None else None
            one = group.book if position is None else with_rows(group.book, position)
            with among(group.rows):
                raise PolicyError(lacking.what_is_lacking(one), position)
        return found

    results = [run(group) for group in groups]
    by_policy = _joined(groups, [by_policy for by_policy, _ in results])
    return by_policy, [totals for _, totals in results]
