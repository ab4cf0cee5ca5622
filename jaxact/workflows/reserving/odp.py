"""The over-dispersed Poisson model as a reserving method."""

from jaxact.models.reserving.base import RunOff
from jaxact.models.reserving.odp import OverdispersedPoisson
from jaxact.workflows.reserving.chain_ladder import chain_ladder
from jaxact.workflows.reserving.from_fit import fit_and_reserve
from jaxact.workflows.reserving.method import Job, ReservingMethod, Segment, one_by_one
from jaxact.workflows.reserving.residual_bootstrap import BOOTSTRAP_OPTIONS, bootstrapped


def _run(triangle: RunOff, job: Job) -> Segment:
    if job.engine == "bootstrap":
        return Segment.of(bootstrapped(triangle, job))
    return fit_and_reserve(OverdispersedPoisson, triangle, job)


METHOD = ReservingMethod(
    one_by_one(_run),
    engines={"bootstrap": BOOTSTRAP_OPTIONS, "laplace": (), "nuts": (), "svi": ()},
    model=OverdispersedPoisson,
    backtest_draws=2000,
    point=chain_ladder,
)
