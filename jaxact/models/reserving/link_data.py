"""A triangle as `LinkRatios` takes it: log link ratios, with their priors.

The constants here and in `link_ratios` are round figures near the best ranked probability score on
the development squares of experiments/reserving_backtests.py.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxact.numerics.padding import pad

LEVEL_TERMS, CALENDAR_KNOTS = 5, 7
_WALK_PIECES = LEVEL_TERMS - 2  # beside the level's constant and its trend
LEAST_PEERS, _MOST_PEERS = 8, 40

_SIZE_POWER, _SIZE_RANGE = 0.5, 3.0  # a link's precision grows as this power of its origin's size
_LEAST_MOVE = 0.002  # added to a year's mean absolute log link
_VARIANCE_POWER = 1.3  # a link's variance goes as this power of that move
_OWN_SPREAD = 1.5  # with no peers, the prior standard deviation of δ, in such moves
_SPEED_SD = 0.25  # of the change in log speed over ten years
_CALENDAR_SD, _CALENDAR_MEMORY = 0.14, 0.9  # of κ, and its correlation over a year
_LEVEL_WALK = 0.3  # the variance of the level's yearly step, in units of τ²
_LEVEL_TREND = {True: 0.1, False: 0.3}  # its yearly trend's deviation over τ, by having premiums
_VAGUE_LEVEL = 10.0
_LEVEL_SPREAD, _FAR_LEVEL = 0.15, 4.0  # an origin so many such spreads off is unlike the others

# A prior from peers.
_PEER_SPREAD, _LEAST_SPREAD = 0.7, 0.15  # of the peers' spread, and of their mean
_UNLIKE = 2.5  # standard deviations, beyond which a link is unlike theirs
_DECILES_TO_SD = 2.56
_PEER_MEMORY = 0.6  # the correlation of δ between developments a year apart
_PEER_MOVES = 0.75  # their weight in the size of each development's moves
_HIGHEST_PEER = 0.97  # the quantile at which their links are capped
_EARLY_YEARS = 3  # whose links tell a pattern's kind and its speed
_LINKS_PER_EARLY_ONE = 3  # but they are at most one link in so many
_DECILES = (0.1, 0.9)
_MOVES_PER_LEAST_SD = 20  # the least move over the peers' least standard deviation
_LEAST_LEFT = 0.03  # added to the log development that is left, before its logarithm is compared

# What one triangle says of itself.
_SMOOTHING_DECAY = 2.0  # a year, in the weights that smooth the moves over the developments
_UNSEEN_COUNT = 1e-3  # the weight in that of a development with no link
_LEAST_EARLY_LINKS = 10 * _LEAST_MOVE  # the least sum of them against which a speed is measured
_LEAST_POINTS = 3  # for a line through the origins
_LEAST_WEIGHT = 1e-9  # keeps a division by the weights of no links finite
_SPEED_YEARS, _SPEED_REACH = 10, 2  # the span of `_SPEED_SD`; the most deviations in γ's mean


class Pattern(NamedTuple):
    """What a triangle says at first sight. Arrays are by link, but for `speed`.

    Attributes:
        links: the logs of the chain ladder's factors, over the cells that are positive.
        moves: the mean absolute log link ratio, smoothed.
        is_seen: which developments have a link.
        speed: the yearly rate at which the early links fall from one origin to the next.
    """

    links: np.ndarray
    moves: np.ndarray
    is_seen: np.ndarray
    speed: float


class Links(eqx.Module):
    """The log link ratios of a triangle, and what is known before them.

    The linear terms are δ by link, then the level's, and then κ at each of its knots.

    Attributes:
        seen, is_future: which links are between two positive cells, and which are still to come.
        weights: the precision of each origin's links, against the typical one's.
        latest, has_latest: each origin's payments so far, and whether they are positive.
        volumes: its log premium, or a constant.
        slack: a further variance of its level, if it is clearly unlike the others.
        position: its number, less that of the middle of the data.
        level_terms: what each of the level's terms adds to its log ultimate.
        calendar: what each knot of κ adds to each link.
        usual_variances: of each development's links, but for a common factor.
        prior_mean, prior_precision: of the linear terms.
        speed_prior: the mean and standard deviation of γ.
        peers: how many other triangles gave the priors.
        has_premium: whether the `volumes` are premiums.
    """

    values: Float[Array, "origin link"]
    seen: Float[Array, "origin link"]
    is_future: Float[Array, "origin link"]
    weights: Float[Array, " origin"]
    latest: Float[Array, " origin"]
    has_latest: Float[Array, " origin"]
    volumes: Float[Array, " origin"]
    slack: Float[Array, " origin"]
    position: Float[Array, " origin"]
    level_terms: Float[Array, "origin 5"]
    calendar: Float[Array, "origin link knot"]
    usual_variances: Float[Array, " link"]
    prior_mean: Float[Array, " term"]
    prior_precision: Float[Array, "term term"]
    speed_prior: Float[Array, " 2"]
    peers: Array
    has_premium: Array


class ObservedLinks:
    """A cumulative triangle's links, from which come its `pattern` and its `Links`."""

    def __init__(
        self, cumulative: np.ndarray, elapsed: np.ndarray, per_year: int, premium: np.ndarray | None
    ) -> None:
        origins, developments = cumulative.shape
        self.per_year, self.has_premium = per_year, premium is not None
        is_positive = cumulative > 0
        paid = np.where(is_positive, cumulative, 1.0)
        self.seen = is_positive[:, 1:] & is_positive[:, :-1]
        self.values = self.seen * np.diff(np.log(paid))
        self.is_future = np.arange(developments - 1)[None] >= elapsed[:, None]
        self.latest = cumulative[np.arange(origins), np.minimum(elapsed, developments - 1)]

        is_seen = self.seen.sum(0) > 0
        before, after = (np.sum(self.seen * part, 0) for part in (paid[:, :-1], paid[:, 1:]))
        links = np.log(np.where(is_seen, after, 1.0) / np.where(is_seen, before, 1.0))
        self._has_latest = self.latest > 0
        log_latest = np.log(np.where(self._has_latest, self.latest, 1.0))
        log_ultimates = log_latest + self.is_future @ links
        is_written = np.ones(origins, bool) if premium is None else premium > 0
        self.is_future &= (is_written | self._has_latest)[:, None]

        # An origin's size is its premium, or else its chain-ladder ultimate.
        if premium is None:
            sizes = _filled(log_ultimates, self._has_latest)
        else:
            sizes = _filled(np.log(np.where(is_written, premium, 1.0)), is_written)
        relative_sizes = np.clip(sizes - sizes.mean(), -_SIZE_RANGE, _SIZE_RANGE)
        self.weights = np.exp(_SIZE_POWER * relative_sizes)
        self.pattern = Pattern(links, self._moves(), is_seen, self._speed())
        self.volumes, self.slack = self._levels(log_ultimates, sizes, is_written)

    def _levels(
        self, log_ultimates: np.ndarray, sizes: np.ndarray, is_written: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The volumes and the slack, from the chain-ladder ultimates and their rough errors.

        Without premiums the volumes follow any clear growth. An origin that has paid with no
        premium has a vague level.
        """
        is_known = self._has_latest & is_written
        of_one_link, of_their_mean = self._link_variances()
        variances = self.is_future @ of_one_link / self.weights + _LEVEL_SPREAD**2
        variances += self.is_future @ (self.pattern.is_seen * of_their_mean)
        volumes = sizes if self.has_premium else _clear_trend(log_ultimates, variances, is_known)
        gaps = log_ultimates - volumes
        centre = np.median(gaps[is_known]) if is_known.any() else 0.0
        unexplained = np.maximum((gaps - centre) ** 2 - _FAR_LEVEL**2 * variances, 0)
        return volumes + centre, np.where(is_written, is_known * unexplained, _VAGUE_LEVEL**2)

    def _moves(self) -> np.ndarray:
        weights = self.seen * self.weights[:, None]
        means = np.sum(weights * np.abs(self.values), 0) / np.maximum(weights.sum(0), _LEAST_WEIGHT)
        logs = np.log(means + _LEAST_MOVE / self.per_year)
        nearness = _correlation(len(means), np.exp(-_SMOOTHING_DECAY / self.per_year))
        counts = self.seen.sum(0) + _UNSEEN_COUNT
        return np.exp((counts * logs) @ nearness / (counts @ nearness))

    def _speed(self) -> float:
        early = min(
            _EARLY_YEARS * self.per_year, max(self.seen.shape[1] // _LINKS_PER_EARLY_ONE, 1)
        )
        whole = np.flatnonzero(self.seen[:, :early].all(1))
        totals = self.values[whole, :early].sum(1)
        if len(whole) < _LEAST_POINTS:
            return 0.0
        return float(-np.polyfit(whole, totals, 1)[0] / max(totals.mean(), _LEAST_EARLY_LINKS))

    def _link_variances(self) -> tuple[np.ndarray, np.ndarray]:
        """Roughly, by development: that of a link of weight 1, and that of the pattern's link."""
        weights, usual = self.seen * self.weights[:, None], self.pattern.moves**_VARIANCE_POWER
        freedom = max(self.seen.sum() - self.pattern.is_seen.sum(), 1)
        scale = np.sum(weights * (self.values - self.pattern.links) ** 2 / usual) / freedom
        return scale * usual, scale * usual / np.maximum(weights.sum(0), _LEAST_WEIGHT)

    def _among(self, peers: Sequence[Pattern]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By link: the peers' mean and variance, and the variance of its own distance from them."""
        links = np.array([peer.links for peer in peers])
        mean = np.minimum(links, np.quantile(links, _HIGHEST_PEER, 0)).mean(0)
        low, high = np.quantile(links, _DECILES, 0)
        variance = (_PEER_SPREAD * (high - low) / _DECILES_TO_SD) ** 2 + (_LEAST_SPREAD * mean) ** 2
        variance += (_LEAST_MOVE / self.per_year / _MOVES_PER_LEAST_SD) ** 2
        _, own_error = self._link_variances()
        return mean, variance, variance + own_error

    def _is_like(self, peers: Sequence[Pattern]) -> bool:
        """Whether most of its links are within reach of theirs."""
        mean, _, variance = self._among(peers)
        is_far = (self.pattern.links - mean) ** 2 > _UNLIKE**2 * variance
        return bool(np.sum(is_far & self.pattern.is_seen) <= np.sum(self.pattern.is_seen) / 2)

    def _prior(self, peers: Sequence[Pattern]) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """δ's mean and covariance, each development's usual move, and γ's mean."""
        own, count = self.pattern, len(self.pattern.links)
        if not peers:
            return np.zeros(count), np.diag((_OWN_SPREAD * own.moves) ** 2), own.moves, 0.0
        mean, variance, distance_variance = self._among(peers)
        unexplained = (own.links - mean) ** 2 - _UNLIKE**2 * distance_variance
        spread = np.sqrt(variance + own.is_seen * np.maximum(unexplained, 0))
        correlation = _correlation(count, _PEER_MEMORY ** (1 / self.per_year))
        theirs = np.mean([peer.moves for peer in peers], 0)
        moves = np.maximum(own.moves, own.moves * (theirs / own.moves) ** _PEER_MOVES)
        speed = float(np.median([peer.speed for peer in peers]))
        return mean, correlation * np.outer(spread, spread), moves, speed

    def _level_terms(self) -> np.ndarray:
        """A constant, and in units of τ a trend and a random walk in three straight pieces."""
        years = np.arange(len(self.latest)) / self.per_year
        piece = max(years[-1], 1.0) / _WALK_PIECES
        ramps = np.clip(years[:, None] / piece - np.arange(_WALK_PIECES), 0, 1)
        trend = _LEVEL_TREND[self.has_premium] * (years - years.mean())
        walk = np.sqrt(_LEVEL_WALK * piece) * ramps
        return np.column_stack([np.full(len(years), _VAGUE_LEVEL), trend, walk])

    def _calendar(self, usual_links: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """κ times the usual link, with κ straight between its knots; and the knots' covariance."""
        origins, links = self.seen.shape
        periods = np.add.outer(np.arange(origins), np.arange(links))
        spacing = max(periods.max(), 1) / (CALENDAR_KNOTS - 1)
        hats = np.maximum(1 - np.abs(periods[..., None] / spacing - np.arange(CALENDAR_KNOTS)), 0)
        memory = _CALENDAR_MEMORY ** (spacing / self.per_year)
        covariance = _CALENDAR_SD**2 * _correlation(CALENDAR_KNOTS, memory)
        return usual_links[None, :, None] * hats, covariance

    def links(self, peers: Sequence[Pattern], shape: tuple[int, int] | None = None) -> Links:
        """With a prior from any `peers` that it is like, and padded to any `shape`."""
        peers = peers if peers and self._is_like(peers) else []
        origins, count = shape or self.seen.shape
        real_origins, real = self.seen.shape
        mean, covariance, moves, speed = self._prior(peers)
        usual_links = np.maximum(self.pattern.links, 0)
        if peers:
            usual_links = (usual_links + np.maximum(mean, 0)) / 2
        calendar, of_knots = self._calendar(usual_links)

        precision = np.eye(count + LEVEL_TERMS + CALENDAR_KNOTS)
        precision[:real, :real] = np.linalg.inv(covariance)
        precision[-CALENDAR_KNOTS:, -CALENDAR_KNOTS:] = np.linalg.inv(of_knots)
        numbers = np.arange(real_origins)
        middle = numbers @ self.seen.sum(1) / max(self.seen.sum(), 1)
        speed_sd = _SPEED_SD / max(real_origins, _SPEED_YEARS * self.per_year)
        most_speed = _SPEED_REACH * speed_sd
        arrays: dict[str, Any] = {
            "values": pad(self.values, (origins, count), 0.0),
            "seen": pad(1.0 * self.seen, (origins, count), 0.0),
            "is_future": pad(1.0 * self.is_future, (origins, count), 0.0),
            "weights": pad(self.weights, [origins], 1.0),
            "latest": pad(self.latest, [origins], 0.0),
            "has_latest": pad(1.0 * (self.latest > 0), [origins], 0.0),
            "volumes": pad(self.volumes, [origins], 0.0),
            "slack": pad(self.slack, [origins], 0.0),
            "position": pad(numbers - middle, [origins], 0.0),
            "level_terms": pad(self._level_terms(), (origins, LEVEL_TERMS), 0.0),
            "calendar": pad(calendar, (origins, count, CALENDAR_KNOTS), 0.0),
            "usual_variances": pad(moves**_VARIANCE_POWER, [count], 1.0),
            "prior_mean": pad(mean, [len(precision)], 0.0),
            "prior_precision": precision,
            "peers": np.array(len(peers)),
            "has_premium": np.array(self.has_premium),
            "speed_prior": np.array([np.clip(speed, -most_speed, most_speed), speed_sd]),
        }
        return Links(**arrays)


def _filled(values: np.ndarray, is_known: np.ndarray) -> np.ndarray:
    """With the median of those that are known in place of the others."""
    return np.where(is_known, values, np.median(values[is_known]) if is_known.any() else 0.0)


def _clear_trend(values: np.ndarray, variances: np.ndarray, is_known: np.ndarray) -> np.ndarray:
    """The line through the known values, with its slope b cut to b (1 - (2.5 error/b)²), or 0."""
    if np.sum(is_known) < _LEAST_POINTS:
        return np.zeros(len(values))
    weights = is_known / variances
    time = np.arange(len(values)) - np.average(np.arange(len(values)), weights=weights)
    information = weights @ time**2
    slope = weights @ (time * values) / information
    return time * slope * (1 - _UNLIKE**2 / max(information * slope**2, _UNLIKE**2))


def _correlation(count: int, memory: float) -> np.ndarray:
    return memory ** np.abs(np.subtract.outer(np.arange(count), np.arange(count)))


def nearest_peers(patterns: Sequence[Pattern], per_year: int) -> list[list[Pattern]]:
    """For each of some triangles with the same developments, the others that are most like it.

    Likeness is in how much development is left after each of the first years. Only a triangle with
    a link at every development is a peer, and fewer than `LEAST_PEERS` are none.
    """
    links = np.array([pattern.links for pattern in patterns])
    left = np.cumsum(links[:, ::-1], 1)[:, ::-1][:, : _EARLY_YEARS * per_year : per_year]
    places = np.log(np.maximum(left, 0) + _LEAST_LEFT)
    is_whole = np.array([pattern.is_seen.all() for pattern in patterns])
    found = []
    for row, place in enumerate(places):
        order = np.argsort(np.sum((places - place) ** 2, 1), kind="stable")
        others = order[is_whole[order] & (order != row)][:_MOST_PEERS]
        found.append([patterns[other] for other in others] if len(others) >= LEAST_PEERS else [])
    return found
