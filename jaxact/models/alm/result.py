"""The distribution of the result R = G - S: the gross result, before claims, less the claims.

Only the assets, and so G, are simulated. Given a scenario, the result's distribution is read from
the table of claims: P(R < x) = E P(S > G - x). So every figure is a smooth function of weights and
retentions, with less noise than joint draws give.

That needs claims that are smooth from one value of G to the next. An atom is not: no claim at all,
or one at its retention. Nor is a line far steadier than the assets. Where the result's density
shows this, the table is averaged over whole bins of G.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxact.models.losses.table import ATOM_STEPS, ClaimsTable, TablePoint, is_rough, with_slope_of
from jaxact.numerics.samplers import normal_quantile
from jaxact.numerics.special import ratio, root

BINS = 2048
_MOST_UNBINNED = 8 * BINS
_BLOCK = 8192  # scenarios, whose terms stay in a processor's cache
_FEWEST_AVERAGED = 8  # bins; a slope from fewer has the noise of their counts
_LEAST_RANGE = 1e-3  # of the bins together, as a share of a step of the claims table
_SLOPE_REACH = 4.0  # standard errors of a quantile, on either side, that give a share its slope

# The search for a quantile
_MOST_STEPS = 100
_BISECT_EVERY = 12  # steps, so that Newton's method cannot cycle
_TOLERANCE = 1e-9  # as a share of the bracket; the last step is taken, and squares the error
_SQUARED_WIDTH_IN_SDS = 2000  # the bracket is about 45 standard deviations of the claims wide
_GUESS_SHRINKAGE = 0.8  # keeps the first guess out of the flat tail


class _QuantileSearch(NamedTuple):
    """The steps taken, the current point, the bracket around it, and the last step's length."""

    steps: Array | int
    point: Array
    low: Array
    high: Array
    moved: Array


@jax.custom_jvp
def _binned(gross: Array, low: Array, step: Array) -> tuple[Array, Array]:
    """For each bin: how many scenarios lie up to a step past it, and the sum of those fractions."""

    def add(sums: Array, block: Array) -> Array:
        node, fraction = _place(block, low, step)
        # One scatter counts in the real part, and sums the fractions in the imaginary one.
        return sums.at[node].add(lax.complex(1.0, fraction), mode="promise_in_bounds")

    blocks, odd = divmod(len(gross), _BLOCK)

    def add_block(number: Array, sums: Array) -> Array:
        return add(sums, lax.dynamic_slice_in_dim(gross, odd + number * _BLOCK, _BLOCK))

    sums = jnp.zeros(BINS, complex)
    sums = (
        lax.fori_loop(0, blocks, add_block, add(sums, gross[:odd]))
        if blocks > 1
        else add(sums, gross)
    )
    return sums.real, sums.imag


@_binned.defjvp
def _binned_tangent(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Any, Any]:
    """The bins stay where they are, and only the fractions move."""
    gross, low, step = primals
    node, _ = _place(gross, low, step)

    def moved(by: Array) -> Array:
        return jnp.zeros(BINS).at[node].add(by, mode="promise_in_bounds") / step

    # The compiler cannot fuse across a branch. Without one, a gradient works out each bin's slope
    # again for every scenario in it.
    fractions = lax.cond(step > 0, moved, lambda by: jnp.zeros(BINS), tangents[0])
    return _binned(*primals), (jnp.zeros(BINS), fractions)


def _place(gross: Array, low: Array, step: Array) -> tuple[Array, Array]:
    """The bin at or below each scenario, and the fraction of a step past it."""
    position = (gross - low) * (1 / step)
    node = position.astype(jnp.int32)
    return node, position - node


class Outcomes(NamedTuple):
    """The gross result, as points with probabilities, and the claims to be taken from it.

    `spacing` is the width of a bin, and next to nothing if the points are the scenarios themselves.
    """

    points: Array
    masses: Array
    spacing: Array
    scenarios: int
    claims: ClaimsTable

    @classmethod
    def of(
        cls, gross: Array, claims: ClaimsTable, most_unbinned: int = _MOST_UNBINNED
    ) -> "Outcomes":
        """The scenarios themselves, or bins if they are many.

        A scenario that lies the fraction t of a step past a bin gives 1 - t of its mass to that bin
        and t to the next, which keeps the mean and the gradient.
        """
        scenarios = len(gross)
        least_range = _LEAST_RANGE * lax.stop_gradient(claims.step)
        if scenarios <= most_unbinned:
            return cls(gross, jnp.full(scenarios, 1 / scenarios), least_range, scenarios, claims)
        low, high = lax.stop_gradient((jnp.min(gross), jnp.max(gross)))
        width = jnp.maximum(high - low, least_range)
        step = width / (BINS - 2)
        counts, passed_on = _binned(gross, low, step)
        masses = (counts - passed_on + jnp.roll(passed_on, 1)) / scenarios
        return cls(low + step * jnp.arange(BINS), masses, step, scenarios, claims)

    def given_points(self, x: Array) -> TablePoint:
        """Given each point G: P(R < x), the density of R at x, and E max(x - R, 0)."""
        return self.claims.read(self.points - x)

    def interval(self, amounts: Array, steps: int = ATOM_STEPS) -> Array:
        """For each amount of claims, the whole number of bins that spans `steps` of their table."""
        bins = jnp.ceil(steps * self.claims.step_at(amounts) / self.spacing)
        return self.spacing * jnp.maximum(bins, _FEWEST_AVERAGED)

    def smooth_reading(self, x: Array, steps: int = ATOM_STEPS) -> tuple[TablePoint, Array]:
        """`given_points`, averaged over `interval` if the density at x is rough; and if it is."""
        widths = self.interval(self.points - x, steps)
        exact = self.given_points(x)
        averaged = self.claims.averaged(self.points - x, widths)
        rough = is_rough(*(self.masses @ y for y in (exact.density, averaged.density, widths)))
        return jax.tree.map(partial(jnp.where, rough), averaged, exact), rough

    def probability(self, x: Array) -> tuple[Array, Array]:
        """P(R < x), and its standard error."""
        reading, _ = self.smooth_reading(x, steps=1)
        return self._mean(jnp.maximum(reading.survival, 0.0))

    def at_level(self, level: Array) -> tuple[Array, Array]:
        """The quantile q and the mean of the results below it; then their standard errors.

        P(R < q) = level, and the mean below is q - E max(q - R, 0)/level. The quantile's error is
        that of the probability, over the density at q.
        """
        point = lax.stop_gradient(self)._solve(lax.stop_gradient(level))
        reading, rough = self.smooth_reading(point)
        probability, probability_error = self._mean(reading.survival)
        density = lax.stop_gradient(self.masses @ reading.density)
        # One Newton step carries the implicit gradient. Its length is zero unless the reading was
        # averaged, and then it frees the quantile from the bin on which it was caught.
        newton = ratio(level - probability, density)
        length = jnp.where(rough, jnp.clip(newton, -self.spacing, self.spacing), 0.0)
        quantile = with_slope_of(point + length, newton)

        shortfall, shortfall_error = self._mean(self.given_points(point).stop_loss)
        # The tail's mean is stationary in the point, unless an atom lies there. Then its slope is
        # taken at a point that moves with the quantile, clear of the atom.
        half_widths = self.interval(self.points - point) / 2
        past_atom = self.claims.read(self.points - with_slope_of(point, quantile) + half_widths)
        moving = quantile - self.masses @ past_atom.stop_loss / level
        tail_mean = point - shortfall / level
        tail_mean = jnp.where(rough, with_slope_of(tail_mean, moving), tail_mean)
        errors = jnp.stack([ratio(probability_error, density), shortfall_error / level])
        return jnp.stack([quantile, tail_mean]), errors

    def _mean(self, values: Array) -> tuple[Array, Array]:
        """The mean over the scenarios, and its Monte Carlo standard error."""
        mean = self.masses @ values
        variance = self.masses @ (values - mean) ** 2
        return mean, lax.stop_gradient(root(variance / self.scenarios))

    def _solve(self, level: Array) -> Array:
        """The x with P(R < x) = level, by Newton's method inside a bracket."""
        low = jnp.min(self.points) - self.claims.origin - self.claims.width
        high = jnp.max(self.points) - self.claims.origin
        width = high - low
        tolerance = _TOLERANCE * width

        def unfinished(search: _QuantileSearch) -> Array:
            return (search.steps < _MOST_STEPS) & (search.moved > tolerance)

        def advance(search: _QuantileSearch) -> _QuantileSearch:
            steps, x, low, high, _ = search
            reading = self.given_points(x)
            gap = self.masses @ reading.survival - level
            low = jnp.where(gap < 0, x, low)
            high = jnp.where(gap < 0, high, x)
            newton = x - gap / (self.masses @ reading.density)
            in_bracket = (newton >= low) & (newton <= high)
            newtons_turn = steps % _BISECT_EVERY < _BISECT_EVERY - 1
            new = jnp.where(in_bracket & newtons_turn, newton, (low + high) / 2)
            return _QuantileSearch(steps + 1, new, low, high, jnp.abs(new - x))

        guess = jnp.clip(self._normal_guess(level, width), low, high)
        start = _QuantileSearch(0, guess, low, high, width)
        return lax.while_loop(unfinished, advance, start).point

    def _normal_guess(self, level: Array, width: Array) -> Array:
        """Roughly a normal quantile, with the claims' variance judged from the bracket's width."""
        mean = self.masses @ self.points
        variance = self.masses @ (self.points - mean) ** 2
        sd = jnp.sqrt(variance + width**2 / _SQUARED_WIDTH_IN_SDS)
        return mean - self.claims.mean + _GUESS_SHRINKAGE * normal_quantile(level) * sd


def wilkinson(total: Array, mean: Array, sd: Array, noise: Array) -> Array:
    """Returns on a portfolio, by Wilkinson's approximation of a sum of lognormals by one.

    The final value is m exp(s Z - s²/2) for a standard normal `noise` Z, with m = total + mean and
    s² = log(1 + sd²/m²). So the return has the right mean and standard deviation.

    Source: ALM thesis (undated), section 3.1.2.
    """
    expected_value = total + mean
    log_variance = jnp.log1p((sd / expected_value) ** 2)
    return expected_value * jnp.exp(root(log_variance) * noise - log_variance / 2) - total


def euler_parts(
    returns: Array, parts: ClaimsTable, outcomes: Outcomes, gross: Array, level: Array
) -> tuple[Array, Array]:
    """E[L | R = q] and E[L | R < q] for each loss L, at the quantile q: (lines + assets) x 2.

    These are Euler's shares of the value at risk and of the tail value at risk. A line's second
    entry lacks its mean over `level`, which the caller adds: the table stops short of the far tail,
    so E[L; R < q] is taken as E L - E[L; R ≥ q].

    Their Monte Carlo standard errors follow, by the delta method. Given a scenario, let the result
    have the density f at q and the probability F below it, and let a and b be E[L | R = q] f and
    E[L; R < q]. For the first share s, and its slope s' in q, the errors are those of the means of
    (a - s f - s' F)/E f and of (b - s F)/level. The terms in F carry the error of q itself.

    Source: Tasche (2008).

    Args:
        returns: each asset's return in money, as assets x scenarios.
        parts: from `line_parts`.
        outcomes, gross: the gross result, perhaps in bins, and by scenario.
        level: the probability below q.
    """
    point = outcomes._solve(level)
    reading, rough = outcomes.smooth_reading(point)

    def density_at(table: ClaimsTable, amounts: Array) -> Array:
        averaged = table.averaged(amounts, outcomes.interval(amounts))
        return jnp.where(rough, averaged.density, table.read(amounts).density)

    def densities(x: Array) -> tuple[Array, Array, Array]:
        """At a result x: f by point, each line's a by point, and f by scenario."""
        amounts = outcomes.points - x
        of_lines = jax.vmap(density_at, (0, None))(parts, amounts)
        by_scenario = density_at(outcomes.claims, gross - x)
        return density_at(outcomes.claims, amounts), of_lines, by_scenario

    def shares_from(by_point: Array, of_lines: Array, by_scenario: Array) -> Array:
        by_line = of_lines @ outcomes.masses / (by_point @ outcomes.masses)
        return jnp.append(by_line, -returns @ by_scenario / jnp.sum(by_scenario))

    by_point, of_lines, by_scenario = densities(point)
    at_quantile = shares_from(by_point, of_lines, by_scenario)
    # A line's -E[L; R ≥ q] is from its table of E[L; S ≤ x].
    tails = jax.vmap(lambda part: part.read(outcomes.points - point).survival - 1)(parts)
    below = outcomes.claims.read(gross - point).survival
    in_tail = jnp.append(tails @ outcomes.masses / level, -returns @ below / jnp.sum(below))

    density = outcomes.masses @ by_point
    _, probability_error = outcomes._mean(reading.survival)
    reach = jnp.maximum(_SLOPE_REACH * probability_error / density, outcomes.claims.step)
    ends = point + jnp.stack([-reach, reach])
    lower, upper = lax.map(lambda x: shares_from(*densities(x)), ends)
    slopes = jnp.nan_to_num((upper - lower) / (2 * reach))  # no result may lie that far out

    def line_errors(row: tuple[Array, ...]) -> Array:
        a, b, share, slope = row
        at = (a - share * by_point - slope * reading.survival) / density
        beyond = (b - share * reading.survival) / level
        return jnp.stack([outcomes._mean(at)[1], outcomes._mean(beyond)[1]])

    def asset_errors(row: tuple[Array, ...]) -> Array:
        gain, share, slope = row
        at = ((-gain - share) * by_scenario - slope * below) / jnp.mean(by_scenario)
        beyond = (-gain - share) * below / level
        return jnp.stack([jnp.std(at), jnp.std(beyond)]) / len(gross) ** 0.5

    lines, assets = slice(len(tails)), slice(len(tails), None)
    errors = [
        lax.map(line_errors, (of_lines, tails, at_quantile[lines], slopes[lines])),
        lax.map(asset_errors, (returns, at_quantile[assets], slopes[assets])),
    ]
    return jnp.column_stack([at_quantile, in_tail]), jnp.vstack(errors)
