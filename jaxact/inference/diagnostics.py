"""Whether a posterior's draws can be trusted, and what to try if not."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxact.inference import nuts, svi
from jaxact.inference.status import Status

_GOOD_R_HAT = 1.01
USABLE_R_HAT = 1.05
_SAMPLE_SIZE_PER_CHAIN = 100
_MOST_DIVERGENT_SHARE = 0.01
_MOST_TRUNCATED_SHARE = 0.01
GOOD_PARETO_K = 0.7
_USABLE_PARETO_K = 1
# At a misfit of 0.4, some ends of 90% intervals were a standard deviation from those of NUTS.
_GOOD_MISFIT = 0.35
LONGER_CHAINS = "raise draws; `sample` and `pool` also take a longer warmup"


def diagnose_nuts(
    flat: dict[str, np.ndarray], statistics: dict[str, Any], chains: int
) -> tuple[dict[str, float], list[str], bool]:
    """The diagnostics, what is wrong with them, and whether that makes the draws unusable."""
    r_hat = float(np.fmax.reduce(flat["r_hat"]))
    divergences = int(np.sum(statistics["diverging"]))
    truncated = int(np.sum(statistics["n_steps"] >= 2**nuts.MAX_TREE_DEPTH - 1))
    found = {
        "r_hat": r_hat,
        "ess_bulk": float(np.fmin.reduce(flat["ess_bulk"])),
        "ess_tail": float(np.fmin.reduce(flat["ess_tail"])),
        "divergences": divergences,
        "truncated": truncated,
    }
    divergent = bool(np.any(np.mean(statistics["diverging"], 0) > _MOST_DIVERGENT_SHARE))
    return found, nuts_faults(found, statistics, chains), not r_hat < USABLE_R_HAT or divergent


def least_sample_size(found: Mapping[str, float]) -> float:
    """In the bulk or in a tail."""
    return min(found["ess_bulk"], found["ess_tail"])


def nuts_faults(found: Mapping[str, float], statistics: dict[str, Any], chains: int) -> list[str]:
    r_hat, divergences, truncated = (found[name] for name in ("r_hat", "divergences", "truncated"))
    least = least_sample_size(found)
    wanted = _SAMPLE_SIZE_PER_CHAIN * chains

    # The tests are negated so that NaN fails them.
    faults = []
    if not r_hat < _GOOD_R_HAT:
        faults.append(f"R-hat is {r_hat:.3f}, not below {_GOOD_R_HAT} ({LONGER_CHAINS})")
    if not least >= wanted:
        faults.append(
            f"the least effective sample size is {least:.0f}, below {wanted} (raise draws)"
        )
    if divergences:
        faults.append(
            f"{divergences} transitions diverged (see if another seed agrees; `sample` and `pool` "
            "also take a higher target_accept, and tighter priors)"
        )
    if truncated > _MOST_TRUNCATED_SHARE * statistics["n_steps"].size:
        faults.append(f"{truncated} trajectories were cut short (`sample` takes tighter priors)")
    segment_r_hat = found.get("segment_r_hat", 1.0)
    if not segment_r_hat < USABLE_R_HAT:
        faults.append(f"a segment's R-hat is {segment_r_hat:.3f} ({LONGER_CHAINS})")
    return faults


def diagnose_svi(statistics: dict[str, Any]) -> tuple[dict[str, float], list[str], bool]:
    """As `diagnose_nuts`, from the worst Pareto's k of the separate fits."""
    weights = statistics["log_weight"]
    shape = max(svi.tail_shape(column) for column in weights.reshape(len(weights), -1).T)
    return {"pareto_k": shape}, _svi_faults(shape), shape > _USABLE_PARETO_K


def _svi_faults(shape: float) -> list[str]:
    faults = []
    if shape > GOOD_PARETO_K:
        faults.append(
            f"Pareto's k is {shape:.2f}, above {GOOD_PARETO_K}: "
            "the normal guide fits poorly (use NUTS)"
        )
    return faults


def misfit_faults(misfit: float) -> list[str]:
    """Of the normal approximation to pooled segments."""
    if misfit < _GOOD_MISFIT:
        return []
    return [
        f"the misfit of its normal approximation is {misfit:.2f}, not below {_GOOD_MISFIT} "
        "(use NUTS)"
    ]


def doubt(subject: str, found: Mapping[str, float], statistics: dict[str, Any], chains: int) -> str:
    """The warning that the diagnostics of any engine gave when they were made; empty if none."""
    faults = []
    if "r_hat" in found:
        faults = nuts_faults(found, statistics, chains)
    elif "pareto_k" in found:
        faults = _svi_faults(found["pareto_k"])
    elif "misfit" in found:
        faults = misfit_faults(found["misfit"])
    return f"the {subject} posterior may be unreliable: {'; '.join(faults)}" if faults else ""


def posterior_status(unusable: bool, thin: bool) -> Status:
    """Draws that cannot be trusted are worse than a posterior that rests on its priors."""
    if unusable:
        return Status.NOT_CONVERGED
    return Status.NOT_IDENTIFIED if thin else Status.CONVERGED
