"""R-hat and effective sample sizes in NumPy, as ArviZ takes seconds to load.

Arrays are chains x draws x parameters, and each chain is split in two.

Source: Vehtari et al. (2021).
"""

import numpy as np

_TAIL_PROBABILITIES = (0.05, 0.95)


def _normal_scores(values: np.ndarray) -> np.ndarray:
    """Φ⁻¹((r - 3/8)/(n + 1/4)) for the ranks r among all n draws; ties share their mean rank."""
    from scipy.special import ndtri

    flat = np.ascontiguousarray(values.reshape(-1, values.shape[-1]).T)
    count = flat.shape[1]
    order = np.argsort(flat, 1)
    rises = np.diff(np.take_along_axis(flat, order, 1), axis=1) > 0
    ends = np.ones((len(flat), 1), bool)
    places = np.arange(count)
    first = np.maximum.accumulate(np.where(np.hstack([ends, rises]), places, 0), 1)
    last = np.minimum.accumulate(np.where(np.hstack([rises, ends]), places, count)[:, ::-1], 1)
    ranks = np.arange(2, 2 * count + 1) / 2  # every whole and half rank
    by_twice_the_place = ndtri((ranks - 3 / 8) / (count + 1 / 4))
    scores = np.empty(flat.shape)
    np.put_along_axis(scores, order, by_twice_the_place[first + last[:, ::-1]], 1)
    return scores.T.reshape(values.shape)


def _variances(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """W, the mean variance within a chain, and the estimate (n - 1)/n W + B/n of the whole."""
    length = values.shape[1]
    within = np.var(values, 1, ddof=1).mean(0)
    return within, (length - 1) / length * within + np.var(values.mean(1), 0, ddof=1)


def _r_hat(values: np.ndarray) -> np.ndarray:
    within, whole = _variances(values)
    return np.sqrt(whole / within)


def _sample_size(values: np.ndarray) -> np.ndarray:
    """The draws over τ = -1 + 2 Σ P(k), where P(k) = ρ(2k) + ρ(2k + 1) for autocorrelations ρ.

    Geyer's rule ends the sum before the first P that is not positive, and lets no P rise. The even
    term of that last pair is added if it is positive.
    """
    chains, length, _ = values.shape
    centred = values - values.mean(1, keepdims=True)
    power = np.mean(np.abs(np.fft.rfft(centred, 2 * length, 1)) ** 2, 0)
    covariances = np.fft.irfft(power, axis=0)[:length] / length
    within, whole = _variances(values)
    correlations = 1 - (within - covariances) / whole
    correlations[0] = 1

    count = max((length - 1) // 2, 1)
    even = correlations[0 : 2 * count : 2]
    pairs = even + correlations[1 : 2 * count : 2]
    last = np.minimum(np.sum(np.cumprod(pairs > 0, 0), 0), count - 1)
    counted = np.arange(count)[:, None] < last[None]
    columns = np.arange(len(last))
    rest = np.where(pairs[last, columns] >= 0, even[last, columns], even[last, columns].clip(0))
    tau = -1 + 2 * np.sum(np.minimum.accumulate(pairs, 0), 0, where=counted) + rest
    total = chains * length
    return np.where(whole > 0, total / np.maximum(tau, 1 / np.log10(total)), total)


def convergence(draws: np.ndarray) -> dict[str, np.ndarray]:
    """`r_hat`, `ess_bulk` and `ess_tail` by parameter. A constant has no R-hat.

    R-hat is the larger of those of the draws' normal scores and of their distances' from the
    median; the second sees chains that differ only in spread. The tail size is the lesser of those
    of the indicators of the 5% and 95% quantiles.
    """
    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, -half:]])
    with np.errstate(all="ignore"):
        bulk = _normal_scores(split)
        folded = _normal_scores(np.abs(split - np.median(split, (0, 1))))
        ends = np.quantile(draws, _TAIL_PROBABILITIES, (0, 1))
        found = {
            "r_hat": np.maximum(_r_hat(bulk), _r_hat(folded)),
            "ess_bulk": _sample_size(bulk),
            "ess_tail": np.minimum(*(_sample_size(1.0 * (split <= end)) for end in ends)),
        }
        found["r_hat"][np.ptp(split, (0, 1)) == 0] = np.nan
    is_unknown = np.isnan(draws).any((0, 1))
    return {name: np.where(is_unknown, np.nan, values) for name, values in found.items()}
