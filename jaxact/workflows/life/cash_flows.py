"""The expected cash flows of life contracts, and the spread of their present value."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.display import Plottable, as_html
from jaxact.errors import InputError
from jaxact.models.life import flows, markov, on_dates
from jaxact.models.life.book import Book
from jaxact.models.life.contract import Contract
from jaxact.models.life.labels import refuse
from jaxact.models.life.payments import net_outgo
from jaxact.numerics.special import root
from jaxact.numerics.tracing import array_library, is_traced, nan_unless, on_device
from jaxact.programs import program
from jaxact.workflows.life import books, by_states, lacking, repeats
from jaxact.workflows.life.valuation import (
    require_one_second_basis,
    require_premiums,
    warn_of_unused_premium_term,
)

if TYPE_CHECKING:
    import pandas as pd


class CashFlows(eqx.Module, Plottable):
    """What contracts are expected to pay and receive in each year from the valuation, undiscounted.

    On an anniversary of the valuation, a payment in advance belongs to the year that then begins,
    as does the lump sum of a move that all make at that age. Any other belongs to the year that
    then ends.

    Attributes:
        annuity, lump_sums, endowment, expenses, premiums: by year, for all policies together. The
            death benefit is a lump sum.
        present_value, standard_deviation: for each policy, of benefits and expenses less premiums.
        total_present_value, total_standard_deviation: for all. The lives are independent and the
            basis is taken as known, so this spread is that of chance alone.
    """

    annuity: Array
    lump_sums: Array
    endowment: Array
    expenses: Array
    premiums: Array
    present_value: Array
    standard_deviation: Array
    total_present_value: Array
    total_standard_deviation: Array

    @property
    def net(self) -> Array:
        """Benefits and expenses less premiums, by year."""
        return self.annuity + self.lump_sums + self.endowment + self.expenses - self.premiums

    _repr_html_ = as_html

    def to_frame(self) -> "pd.DataFrame":
        """A row for each year, from 1."""
        import pandas as pd

        columns = {name: np.asarray(getattr(self, name)) for name in flows.FLOWS}
        net = sum(columns.values()) - 2 * columns["premiums"]
        return pd.DataFrame({"year": np.arange(1, len(self.annuity) + 1), **columns, "net": net})

    def __repr__(self) -> str:
        if is_traced(self) or self.annuity.ndim > 1:
            return "CashFlows()"
        return (
            f"CashFlows({len(self.annuity)} years, present value {self.total_present_value:,.6g}, "
            f"standard deviation {self.total_standard_deviation:,.6g})"
        )


def _projected(book: Book, figures: dict[str, Array], is_real: Array, level: Any) -> Any:
    counts = figures["counts"] * is_real
    if book.is_exact:
        value, variance, by_year = on_dates.solve(book, counts, level)
    else:
        solution, _ = markov.solve(book, net_outgo(level), variance=True)
        assert solution.variances is not None
        value, variance = map(book.in_own_state, (solution.reserves, solution.variances))
        by_year = flows.project(book, counts, level)
    valid = figures["fits"] & lacking.is_sound(book)
    value, variance = nan_unless(valid, value), nan_unless(valid, variance)
    is_known = jnp.all(~jnp.isnan(value))
    return (value, variance), {name: nan_unless(is_known, flow) for name, flow in by_year.items()}


@program
def _of_stated_premiums(book: Book, figures: dict[str, Array], is_real: Array) -> Any:
    return _projected(book, figures, is_real, None)


@program
def _of_level_premiums(book: Book, figures: dict[str, Array], is_real: Array) -> Any:
    return _projected(book, figures, is_real, by_states.level_premiums(book)["low"])


def _counts(counts: Any, contract: Contract) -> Any:
    counts = array_library(counts).asarray(counts, float)
    if counts.shape not in ((), contract.shape):
        raise InputError("counts must be one number, or have one entry for each policy")
    is_count = (counts >= 0) & (counts < np.inf)
    refuse(~is_count, "the count must be zero or more, not {:g}", counts)
    return nan_unless(is_count, counts) if is_traced(counts) else counts


def _years_with_flows(contract: Contract, most: int) -> int:
    if is_traced(contract.term, contract.elapsed):
        return most
    elapsed = 0.0 if contract.elapsed is None else contract.elapsed
    return max(int(np.ceil(np.max(contract.term - elapsed) - 1e-9)), 1)


def _of_all(contract: Contract, groups: list[books.Subbook], counts: Any, level: bool) -> CashFlows:
    figures = {"fits": contract._fits_the_steps, "counts": _counts(counts, contract)}
    job = _of_level_premiums if level else _of_stated_premiums
    (values, variances), totals = books.run_on(
        job, groups, figures, lambda found: found[0], repeats.in_chunks
    )
    library = array_library(values, totals, counts)
    values, variances = library.asarray(values), library.asarray(variances)
    most = max(group.book.years for group in groups)
    years = _years_with_flows(contract, most)
    padded = jax.tree.map(lambda flow: library.pad(flow, (0, most - len(flow)))[:years], totals)
    by_year: dict[str, Any] = {name: sum(each[name] for each in padded) for name in flows.FLOWS}
    spread = root if library is jnp else np.sqrt
    found = CashFlows(
        **by_year,
        present_value=values,
        standard_deviation=spread(variances),
        total_present_value=library.sum(figures["counts"] * values),
        total_standard_deviation=spread(library.sum(figures["counts"] * variances)),
    )
    return on_device(found)


def cash_flows(
    contract: Contract,
    mortality: Any,
    *,
    interest: Any,
    level: bool = False,
    counts: Any = 1.0,
    steps_per_year: int | None = None,
    second_mortality: Any = None,
) -> CashFlows:
    """Expected cash flows by year, and the mean and standard deviation of the present value.

    `counts` are the numbers of independent policies that each entry of the contract stands for.
    With `level`, each policy also pays its level premium on this basis. The other arguments are
    those of `present_value`. The variance is Hattendorff's, or for lives that are paid on dates
    the sum of the payments' covariances.

    Source: Hoem (1969).
    """
    books.require_contract(contract, steps_per_year)
    require_premiums(contract, level)
    warn_of_unused_premium_term(contract, level)
    require_one_second_basis(second_mortality)
    groups = books.groups_of(
        contract, mortality, None, second_mortality, interest, steps_per_year, level
    )
    return _of_all(contract, groups, counts, bool(level))
