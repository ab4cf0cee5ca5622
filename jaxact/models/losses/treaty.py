"""The terms of a reinsurance treaty, and how treaties stack into a programme."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxact.errors import DataWarning, InputError, warn
from jaxact.models.base import as_float, with_fields
from jaxact.models.losses.broken_line import BrokenLine, ClaimPart
from jaxact.models.losses.compound import AggregateClaims
from jaxact.models.validation import mark_outside, require, require_amount, require_positive
from jaxact.numerics import samplers
from jaxact.numerics.tracing import is_traced
from jaxact.plausible import check_share

TERMS = ("attachment", "limit", "aggregate_deductible", "aggregate_limit", "share")
_MOST_REINSTATEMENTS = 100
_ROUNDING = 1e-9


def _finite_or_none(value: Any) -> Any:
    is_endless = value is not None and not is_traced(value) and np.all(np.isposinf(value))
    return None if is_endless else value


class Treaty(eqx.Module):
    """A treaty for one period. It cedes share x min(max(T - D, 0), A).

    T is the total of min(max(claim - attachment, 0), limit) over the claims, D the aggregate
    deductible and A the aggregate limit. A term that is left out does not bind: with only a `share`
    it is a quota share, and with only aggregate terms a stop-loss.

    Source: Sundt (1991).

    Args:
        attachment, limit: for each claim.
        aggregate_deductible, aggregate_limit: for the period's total in the layer, before `share`.
        share: the reinsurer's.
        reinstatements: the price of each, as a share of the premium and pro rata to the amount.
            With K of them A is (K + 1) limit, so an empty list is none. By default they are free
            and without number.
        tower: in a programme, whether this layer sees the same claims as the layer before it. By
            default each treaty sees what the earlier ones leave.
    """

    attachment: Array | None
    limit: Array | None
    aggregate_deductible: Array | None
    aggregate_limit: Array | None
    share: Array
    reinstatements: Array | None
    tower: bool | None = eqx.field(static=True)

    def __init__(
        self,
        attachment: ArrayLike | None = None,
        limit: ArrayLike | None = None,
        *,
        aggregate_deductible: ArrayLike | None = None,
        aggregate_limit: ArrayLike | None = None,
        share: ArrayLike = 1.0,
        reinstatements: Sequence[float] | Array | None = None,
        tower: bool | None = None,
    ) -> None:
        limit, aggregate_limit = _finite_or_none(limit), _finite_or_none(aggregate_limit)
        given: Any = (attachment, limit, aggregate_deductible, aggregate_limit, share)
        for name, value in zip(TERMS, given, strict=True):
            if np.ndim(value):
                raise InputError(
                    f"the {name} of a Treaty is one number; map over many with jax.vmap"
                )
            setattr(self, name, None if value is None else as_float(value))
        self.reinstatements = None if reinstatements is None else as_float(reinstatements)
        self.tower = tower

    def __check_init__(self) -> None:
        def given(*names: str) -> dict[str, Array]:
            return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

        require_amount(self, **given("attachment", "aggregate_deductible"))
        require_positive(self, **given("limit", "aggregate_limit"))
        require(self, "share", self.share, lambda x: (x >= 0) & (x <= 1), "from 0 to 1, as 0.3")
        if self.tower and not self._is_layer:
            raise InputError("only a layer, with an attachment or a limit, can be in a tower")
        if self.reinstatements is not None:
            self._check_reinstatements(self.reinstatements)
        mark_outside(self, *TERMS, "reinstatements")
        mark_outside(self, "share", most=1.0)

    def _check_reinstatements(self, rates: Array) -> None:
        if rates.ndim != 1 or len(rates) > _MOST_REINSTATEMENTS:
            raise InputError(
                f"reinstatements is a list of up to {_MOST_REINSTATEMENTS} rates, one for each: "
                "[1.0, 0.5] is one at 100% and one at 50%"
            )
        if self.limit is None:
            raise InputError("reinstatements need the limit that they reinstate")
        if not is_traced(rates):
            wrong = ~((np.asarray(rates) >= 0) & np.isfinite(np.asarray(rates)))
            if wrong.any():
                raise InputError(
                    f"a reinstatement rate must not be negative, but number {np.argmax(wrong) + 1} "
                    f"is {np.asarray(rates)[wrong][0]:g}"
                )
            check_share("reinstatement rate", rates)
        if self.aggregate_limit is not None:
            implied = None if is_traced(self) else (len(rates) + 1) * float(self.limit)
            if implied is None or abs(float(self.aggregate_limit) / implied - 1) > _ROUNDING:
                raise InputError(
                    f"{len(rates)} reinstatement(s) make the aggregate limit {len(rates) + 1} "
                    "times the limit; leave aggregate_limit out"
                )

    def replace(self, **terms: Any) -> "Treaty":
        """A copy with other terms."""
        fields = vars(with_fields(self, **terms))
        if self.reinstatements is not None and "aggregate_limit" not in terms:
            fields["aggregate_limit"] = None  # it follows the limit
        return Treaty(**fields)

    @property
    def _is_layer(self) -> bool:
        """Whether it has terms for each claim."""
        return self.attachment is not None or self.limit is not None

    @property
    def _has_aggregate_terms(self) -> bool:
        terms = (self.aggregate_deductible, self.aggregate_limit, self.reinstatements)
        return any(term is not None for term in terms)

    @property
    def _is_stop_loss(self) -> bool:
        return self._has_aggregate_terms and not self._is_layer

    @property
    def _cover(self) -> Array | None:
        """A."""
        if self.reinstatements is None or self.limit is None:
            return self.aggregate_limit
        return (len(self.reinstatements) + 1) * self.limit

    def _of_total(self, total: BrokenLine) -> BrokenLine:
        """What it cedes, as a function of whatever T is a function of."""
        return total.layer(self.aggregate_deductible, self._cover).times(self.share)


def as_treaties(treaties: Any) -> tuple[Treaty, ...]:
    """One treaty or several, once their order has been checked."""
    is_list = isinstance(treaties, list | tuple)
    listed = tuple(treaties) if is_list else (treaties,)
    if not listed or not all(isinstance(treaty, Treaty) for treaty in listed):
        raise InputError("treaties must be a Treaty, or a list of one or more")
    tower: list[Treaty] = []
    for number, treaty in enumerate(listed, 1):
        if treaty._is_layer and any(earlier._is_stop_loss for earlier in listed[:number]):
            raise InputError(
                f"treaty {number} has terms for each claim, but a stop-loss before it leaves "
                "only a total. Put the stop-loss after it"
            )
        if treaty.tower and not tower:
            raise InputError(f"treaty {number} is in a tower, but no layer comes just before it")
        if treaty._is_layer and tower and not is_traced(listed):
            _check_stacking(number, treaty, tower)
        tower = [*(tower if treaty.tower else []), treaty] if treaty._is_layer else []
    return listed


def _span(treaty: Treaty) -> tuple[float, float]:
    start = 0.0 if treaty.attachment is None else float(treaty.attachment)
    return start, start + (np.inf if treaty.limit is None else float(treaty.limit))


def _check_stacking(number: int, treaty: Treaty, tower: list[Treaty]) -> None:
    """Refuse a tower that pays twice, and warn where one was probably meant."""
    if treaty.tower:
        layers = [(*_span(layer), float(layer.share)) for layer in (*tower, treaty)]
        for point, _, _ in layers:
            just_above = point * (1 + _ROUNDING)
            placed = sum(share for start, end, share in layers if start <= just_above < end)
            if placed > 1 + _ROUNDING:
                raise InputError(
                    f"treaty {number} overlaps another in its tower: above {point:g}, "
                    f"{placed:.0%} of a claim would be ceded"
                )
    elif treaty.tower is None and _span(treaty)[1] > min(_span(layer)[0] for layer in tower):
        warn(
            f"treaty {number} applies to what treaty {number - 1} leaves of each claim. If both "
            "are layers of the same claim, give it tower = true; if not, tower = false",
            DataWarning,
        )


class Cessions(NamedTuple):
    """A programme up to its first stop-loss, as functions of one claim.

    What a layer's aggregate terms leave unpaid belongs to no one claim. So a later layer sees the
    claim as if the earlier had paid in full.

    Attributes:
        layers: what each treaty's total T adds up. For a quota share, that is the net so far.
        net: what is left of a claim, were there no aggregate terms.
        kept: for each treaty, the part that later quota shares leave of what it does not pay.
    """

    layers: list[BrokenLine]
    net: BrokenLine
    kept: list[Array]

    @classmethod
    def of(cls, treaties: Sequence[Treaty]) -> "Cessions":
        net = subject = BrokenLine.whole()
        layers: list[BrokenLine] = []
        kept: list[Array] = []
        for treaty in treaties:
            subject = subject.plus(net, 0.0) if treaty.tower else net  # on all the knots so far
            layers.append(subject.layer(treaty.attachment, treaty.limit))
            net = net.plus(layers[-1], -treaty.share)
            kept = kept if treaty._is_layer else [(1 - treaty.share) * part for part in kept]
            kept.append(jnp.ones(()))
        return cls(layers, net, kept)


def split(treaties: Sequence[Treaty]) -> tuple[Sequence[Treaty], Sequence[Treaty]]:
    """Those before the first stop-loss, and those from it on, which see only a total."""
    stop_losses = (place for place, treaty in enumerate(treaties) if treaty._is_stop_loss)
    first = next(stop_losses, len(treaties))
    return treaties[:first], treaties[first:]


def of_total(treaties: Sequence[Treaty]) -> tuple[list[BrokenLine], BrokenLine]:
    """What each of these cedes and what they leave, as functions of the total that they see."""
    net, ceded = BrokenLine.whole(), []
    for treaty in treaties:
        ceded.append(treaty._of_total(net))
        net = net.plus(ceded[-1], -1.0)
    return ceded, net


def through(claims: AggregateClaims, line: BrokenLine) -> AggregateClaims:
    """The total of each claim's part."""
    groups = tuple((count, ClaimPart(size, line)) for count, size in claims.groups)
    return with_fields(claims, groups=groups)


def in_layer(claims: AggregateClaims, treaties: Sequence[Treaty], place: int) -> AggregateClaims:
    """One treaty's total T. The first's is of a plain layer, which is quicker."""
    if place:
        return through(claims, Cessions.of(treaties[: place + 1]).layers[-1])
    terms = (treaties[0].attachment, treaties[0].limit)
    groups = tuple((count, size.layer(*terms)) for count, size in claims.groups)
    return with_fields(claims, groups=groups)


def layers_with_terms(treaties: Sequence[Treaty]) -> list[int]:
    """The places of the layers that have aggregate terms."""
    return [
        p for p, treaty in enumerate(treaties) if treaty._is_layer and treaty._has_aggregate_terms
    ]


def slopes_far_out(treaties: Sequence[Treaty]) -> dict[str, Array]:
    """How the gross, ceded and net totals rise with one claim that is past every limit."""
    stack, net = Cessions.of(split(treaties)[0]), jnp.ones(())
    for place, treaty in enumerate(treaties):
        slope = stack.layers[place].pieces.slopes[-1] if treaty._is_layer else net
        net -= treaty.share * slope * (treaty._cover is None)
    slopes = {"gross": jnp.ones(()), "ceded": 1 - net, "net": net}
    return {side: jnp.where(slope > _ROUNDING, slope, 0.0) for side, slope in slopes.items()}


def excess_totals(claims: AggregateClaims, knots: Array, key: Array, paths: Array) -> Any:
    """For each path and knot k: Σ max(X - k, 0) over the claims, and the number above k.

    The claims are those of `simulate_aggregate` with the same key.
    """

    def measured(claim: Array) -> Array:
        excess = lax.optimization_barrier(claim)[None, :] - knots[:, None]
        return jnp.stack([jnp.maximum(excess, 0.0), 1.0 * (excess > 0)])

    excesses, numbers = claims._draw(samplers.seed_of(key), paths, measured)
    return excesses.T, numbers.T


def settled(treaties: Sequence[Treaty], excesses: Array, numbers: Array) -> tuple[Array, Array]:
    """Each path's gross claims, and what each treaty cedes, as treaties x paths."""
    stack = Cessions.of(split(treaties)[0])
    knots = stack.net.knots
    # This is the same value, with its slope in each knot.
    excesses = excesses - numbers * (knots - lax.stop_gradient(knots))[None, :]
    gross = net = excesses[:, 0]
    ceded = []
    for place, treaty in enumerate(treaties):
        total = net
        if treaty._is_layer:
            total = excesses @ stack.layers[place].plus(stack.net, 0.0).bends
        ceded.append(treaty._of_total(BrokenLine.whole())(total))
        net = net - ceded[-1]
    return gross, jnp.stack(ceded)
