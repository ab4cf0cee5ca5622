"""The collective reserving model of Wahl, Lindholm and Verrall."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, random
from jaxtyping import Float
from numpyro.distributions import constraints

from jaxact.errors import require_count
from jaxact.models.base import (
    Step,
    parameter,
    step_status,
    with_fields,
)
from jaxact.models.reserving import convolution, odp
from jaxact.models.reserving.base import ClaimsRunOff, Grid, ReservingModel, RunOff, origin_sums
from jaxact.models.reserving.collective_parts import (
    ClaimsLayout,
    CollectiveCoordinates,
    CollectiveDiagnosis,
    CollectiveEstimation,
    usable_payments,
)
from jaxact.models.reserving.odp import OverdispersedPoisson
from jaxact.numerics.keys import takes_seed
from jaxact.numerics.special import ratio, root

MAX_DELAY = 1000
_TAIL_WIDTHS = 3  # a smooth tail's default length, in widths of the triangle

# Bounds on start values. That on the tail is a share of the sum of ψ.
_LEAST_TAIL = 1e-6
_DECAY_RANGE = (0.3, 0.9)
_START_DISPERSION = 1e-3  # as a share of the mean cell


def _psi_range(model: "CollectiveReserving", _: Any) -> Any:
    return constraints.nonnegative if model.nonnegative else constraints.real


class CollectiveReserving(
    ReservingModel,
    layout=ClaimsLayout(),
    coordinates=CollectiveCoordinates(),
    diagnosis=CollectiveDiagnosis(),
    estimation=CollectiveEstimation(),
):
    """A claim pays ψ(k) on average k periods after its report: E X(i,j) = Σk ψ(k) N(i,j-k).

    Given the reported counts N, the payments X have variance `dispersion` times their mean. The
    counts are over-dispersed Poisson with mean ν(i,j) = claims(i) x reporting(j), which is the
    chain ladder on counts. The RBNS reserve sums ψ(k) N over future cells, and the IBNR reserve
    ψ(k) ν for the counts to come. `start` lists the options.

    Source: Wahl, Lindholm and Verrall (2018), as set out in the Reserving thesis (undated). The
    smooth tail and the severity factors are this project's additions.

    Attributes:
        psi: ψ by delay. With a smooth tail these are the free ones, and `pattern` has them all.
        decay: the ratio of one ψ to the one before in the smooth tail, or None.
        severity: a factor on each origin's payments, or None.
    """

    dispersion: Array
    count_dispersion: Array
    delay: int = eqx.field(static=True)
    nonnegative: bool = eqx.field(static=True)
    psi: Float[Array, " delay"] = parameter(_psi_range)
    decay: Array | None = parameter(constraints.unit_interval)
    severity: Float[Array, " origin"] | None = parameter(constraints.nonnegative)
    claims: Float[Array, " origin"] = parameter(constraints.nonnegative)
    reporting: Float[Array, " development"] = parameter(constraints.nonnegative)

    @property
    def pattern(self) -> Float[Array, " delay"]:
        """ψ(0) to ψ(delay)."""
        if self.decay is None:
            return self.psi
        tail_length = self.delay + 1 - len(self.psi)
        tail = self.psi[-1] * self.decay ** jnp.arange(1.0, tail_length + 1)
        return jnp.append(self.psi, tail)

    def fitted(self, data: ClaimsRunOff) -> Grid:
        """The expected payments of each past cell given the counts, and zero for the future."""
        columns = len(self.reporting)
        return jnp.where(data.paid._past, self._payments(data.counts._amounts, columns), 0.0)

    def rbns(self, data: ClaimsRunOff) -> Grid:
        """The expected future payments on reported claims, to `delay` periods past the edge."""
        data._require_whole_diagonal()
        return self._future(data, data.counts._amounts)

    def ibnr(self, data: ClaimsRunOff) -> Grid:
        """The expected future payments on claims that are yet to be reported."""
        data._require_whole_diagonal()
        return self._future(data, self._counts.outstanding(data.counts))

    def outstanding(self, data: ClaimsRunOff) -> Grid:
        """`rbns` plus `ibnr`. Its sum is the reserve."""
        return self.rbns(data) + self.ibnr(data)

    @classmethod
    def start(
        cls,
        data: ClaimsRunOff,
        delay: int | None = None,
        nonnegative: bool = True,
        severity: bool = False,
        tail_from: int | None = None,
    ) -> Self:
        """A start value, and the options that `fit`, `fit_batch` and `sample` take.

        Args:
            data: the triangles.
            delay: the longest delay from report to payment. By default the triangle's width less
                one, or three times that with `tail_from`.
            nonnegative: whether ψ ≥ 0.
            severity: whether each origin has its own factor on payments, for inflation or a
                changing mix.
            tail_from: the delay from which ψ falls geometrically, and so can run past the triangle.
        """
        last = data.paid.cumulative.shape[1] - 1
        if tail_from is not None:
            require_count("tail_from", tail_from, 0, last - 1)
            delay = _TAIL_WIDTHS * last if delay is None else delay
            require_count("delay", delay, tail_from + 1, MAX_DELAY)
        else:
            delay = last if delay is None else delay
            require_count("delay (without tail_from)", delay, 0, last)
        counts = OverdispersedPoisson.start(data.counts)
        paid = usable_payments(data)
        psi = convolution.start(_design(data, min(delay, last)), paid)
        decay = None
        if tail_from is not None:
            # A geometric tail with first term ψ and ratio q has the sum ψ/(1 - q).
            tail_sum = jnp.sum(psi[tail_from:]) + _LEAST_TAIL * jnp.sum(psi)
            decay = jnp.clip(1 - psi[tail_from] / tail_sum, *_DECAY_RANGE)
            psi = jnp.append(psi[:tail_from], tail_sum * (1 - decay))
        # Until it is estimated, the dispersion only sets the scale of the optimiser's tolerance.
        dispersion = _START_DISPERSION * jnp.sum(jnp.abs(paid)) / paid.size
        return cls(
            dispersion=dispersion,
            count_dispersion=counts.dispersion,
            delay=int(delay),
            nonnegative=bool(nonnegative),
            psi=psi,
            decay=decay,
            severity=jnp.ones(len(paid)) if severity else None,
            claims=counts.ultimate,
            reporting=counts.pattern,
        )

    @classmethod
    def priors(cls, data: ClaimsRunOff) -> dict[str, dist.Distribution]:
        counts = OverdispersedPoisson.priors(data.counts)
        return {
            "psi": odp.vague_prior(jnp.sum(data.paid.latest) / jnp.sum(data.counts.latest)),
            "decay": dist.Beta(1.0, 1.0),
            "severity": dist.LogNormal(0.0, 2.0),
            "claims": counts["ultimate"],
            "reporting": counts["pattern"],
        }

    @staticmethod
    def response(data: ClaimsRunOff) -> Array:
        return jnp.stack([data.paid.incremental, data.counts.incremental])

    def log_likelihood(self, data: ClaimsRunOff) -> Float[Array, "2 origin development"]:
        """The quasi-likelihoods of the payments and of the counts. They do not compare models."""
        payments = odp.quasi_likelihood(self._explicable(data), self.fitted(data), self.dispersion)
        return jnp.stack([payments, self._counts.log_likelihood(data.counts)])

    @takes_seed
    def simulate(self, key: Array, data: ClaimsRunOff) -> ClaimsRunOff:
        count_key, payment_key = random.split(key)
        data = with_fields(data, counts=self._counts.simulate(count_key, data.counts))
        payments = odp.draw(payment_key, self.fitted(data), self.dispersion)
        return with_fields(data, paid=odp.with_amounts(data.paid, payments))

    def solver_step(self, data: ClaimsRunOff, damping: Array) -> Step:
        if self.decay is not None or self.severity is not None:
            raise NotImplementedError  # the mean is then no longer linear in the parameters
        # In units of φ the quasi-likelihood is Poisson's.
        paid = self._explicable(data) / self.dispersion
        psi = self.psi / self.dispersion
        psi, gain, decrement, regular, on_bound = convolution.newton_step(
            _design(data, self.delay), paid, psi, damping, self.nonnegative
        )
        moved = self.replace(psi=psi * self.dispersion)
        return Step(moved, gain, decrement, step_status(regular, on_bound))

    @property
    def _counts(self) -> OverdispersedPoisson:
        return OverdispersedPoisson(self.count_dispersion, self.claims, self.reporting)

    def _with_counts(self, counts: OverdispersedPoisson) -> Self:
        return self.replace(
            count_dispersion=counts.dispersion, claims=counts.ultimate, reporting=counts.pattern
        )

    def _payments(self, counts: Grid, columns: int) -> Grid:
        """severity(i) Σk ψ(k) counts(i, j - k), for j below `columns`."""
        payments = counts @ convolution.spreading(self.pattern, counts.shape[1], columns)
        return payments if self.severity is None else self.severity[:, None] * payments

    def _future(self, data: ClaimsRunOff, counts: Grid) -> Grid:
        columns = counts.shape[1] + self.delay
        return jnp.where(data.paid._ahead(columns) > 0, self._payments(counts, columns), 0.0)

    def _paid(self, data: ClaimsRunOff) -> RunOff:
        return data.paid

    def _futures(self, data: ClaimsRunOff) -> dict[str, Grid]:
        return {"total": self.outstanding(data), "rbns": self.rbns(data), "ibnr": self.ibnr(data)}

    def _unreported(self, data: ClaimsRunOff) -> Float[Array, " origin"]:
        """The expected number of claims that are yet to be reported."""
        return jnp.sum(self._counts.outstanding(data.counts), 1)

    def _process_variances(self, data: ClaimsRunOff) -> dict[str, Array]:
        """φ times the mean, and for IBNR the variance of the count times a claim's cost squared."""
        futures = self._futures(data)
        variances = {
            name: self.dispersion * jnp.abs(origin_sums(future)) for name, future in futures.items()
        }
        ibnr = jnp.sum(futures["ibnr"], 1)
        arrivals = self.count_dispersion * ratio(ibnr**2, self._unreported(data))
        arrivals = jnp.append(arrivals, jnp.sum(arrivals))
        return variances | {name: variances[name] + arrivals for name in ("total", "ibnr")}

    def _outcome(self, data: ClaimsRunOff, key: Array) -> dict[str, Array]:
        count_key, payment_key = random.split(key)
        unreported = self._unreported(data)
        arrived = ratio(odp.draw(count_key, unreported, self.count_dispersion), unreported)
        means = jnp.stack([jnp.sum(self.rbns(data), 1), arrived * jnp.sum(self.ibnr(data), 1)])
        rbns, ibnr = odp.draw(payment_key, means, self.dispersion)
        return {"total": rbns + ibnr, "rbns": rbns, "ibnr": ibnr}

    def _details(self, data: ClaimsRunOff) -> dict[str, Array]:
        return {
            "dispersion": self.dispersion,
            "residuals": odp.pearson_residuals(data.paid._amounts, self.fitted(data)),
            "psi": self.pattern,
            "count_dispersion": self.count_dispersion,
            "ibnr_count": jnp.sum(self._counts.outstanding(data.counts)),
            "origin_trend": self._origin_trend(data),
        }

    def _averaged_details(self) -> dict[str, Array]:
        return {"psi": self.pattern}

    def _origin_trend(self, data: ClaimsRunOff) -> Array:
        """The score test for a log-linear trend in the payments by origin, in standard errors.

        It is Σ c (X - m)/√(φ Σ c² m) over the origins, with c their position less its mean under m.
        """
        expected = jnp.sum(self.fitted(data), 1)
        position = jnp.arange(len(expected))
        centred = position - expected @ position / jnp.sum(expected)
        score = centred @ (data.paid.latest - expected)
        variance = (self.dispersion * expected) @ centred**2
        return ratio(score, root(variance))

    def _explicable(self, data: ClaimsRunOff) -> Grid:
        """The payments, less those that come over `delay` periods after every earlier report."""
        columns = len(self.reporting)
        within_delay = convolution.spreading(jnp.ones(self.delay + 1), columns, columns)
        open_claims = data.counts._amounts @ within_delay
        return jnp.where(open_claims > 0, usable_payments(data), 0.0)

    def _freedom(self, data: ClaimsRunOff) -> Array:
        """The cells of payments less their parameters."""
        parameters = len(self.psi)
        if self.decay is not None:
            parameters += 1
        if self.severity is not None:
            parameters += len(self.severity) - 1
        return jnp.sum(data.paid._past) - parameters

    def _informative_freedom(self, data: ClaimsRunOff) -> Array:
        """`_freedom`, without the developments that have no payment, each of which costs one ψ.

        They are fitted almost exactly whatever φ is, and would only dilute its estimate. The other
        ψ at zero absorb no noise: they cost one degree between them, as the choice of a longest
        delay would. With at most one ψ at zero this is the paper's count.
        """
        empty = ~jnp.any(data.paid._amounts != 0, 0)
        cells = jnp.sum(data.paid._past & empty[None])
        freedom = self._freedom(data) - cells + jnp.sum(empty[: len(self.psi)])
        at_zero = jnp.sum((self.psi == 0) & ~empty[: len(self.psi)] & ~self._unseen(data))
        freedom += jnp.maximum(at_zero - 1, 0)
        return jnp.where(freedom > 0, freedom, self._freedom(data))

    def _unseen(self, data: ClaimsRunOff) -> Array:
        """The delays that no claim has reached."""
        return jnp.sum(_design(data, len(self.psi) - 1), (0, 1)) == 0


def _design(data: ClaimsRunOff, delay: int) -> Float[Array, "origin development delay"]:
    """N(i, j - k) for each past cell (i, j) and delay k."""
    return convolution.lagged(data.counts._amounts, delay) * data.paid._past[:, :, None]
