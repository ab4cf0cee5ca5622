"""The traceable core of every point fit, differentiated by the implicit function theorem."""

import dataclasses
import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints

from jaxact.errors import (
    FitWarning,
    InputError,
    require_choice,
    require_count,
    warn_of_no_effect,
)
from jaxact.inference import newton
from jaxact.inference.bounds import (
    Bounds,
    SortedBounds,
    derived,
    inside_bounds,
    require_boundable,
    require_present,
)
from jaxact.inference.chart import Chart, constraint_of, require_reachable
from jaxact.inference.fixed import SortedFixed, require_fixable
from jaxact.inference.newton import Optimum
from jaxact.models.base import (
    Model,
    Step,
    completed,
    constraints_of,
    data_status,
    defines,
    observed,
    options_of,
    parts_of,
    reported,
    working,
)
from jaxact.models.parts import CONVERGED, NOT_CONVERGED, NOT_IDENTIFIED, Criterion, Estimation
from jaxact.numerics.box import Box
from jaxact.numerics.linalg import Cholesky, derivatives, one_at_a_time

SOLVERS = ("newton", "lbfgs", "lbfgsb", "levenberg-marquardt")
LIKELIHOOD = "likelihood"
_CERTIFYING_STEPS = 30


def _require_model(model: Any) -> None:
    """Refuse anything but a `Model` class with parameters."""
    if not (isinstance(model, type) and issubclass(model, Model) and constraints_of(model)):
        is_instance = isinstance(model, Model)
        given = f"an instance of {type(model).__name__}" if is_instance else repr(model)
        raise InputError(
            f"expected a model class with parameters, such as jaxact.Makeham, not {given}"
        )


@dataclasses.dataclass(frozen=True)
class Method:
    """Everything about a fit that is fixed at compile time."""

    model: type[Model]
    criterion: str = LIKELIHOOD
    solver: str = "newton"
    bounds: SortedBounds = ()
    max_iterations: int = 500
    from_start: bool = False  # whether the user gave the start value, so that refits need one too
    options: tuple[tuple[str, Any], ...] = ()
    fixed: SortedFixed = ()

    def __post_init__(self) -> None:
        _require_model(self.model)
        criteria = [LIKELIHOOD, *self.estimation.criteria]
        require_choice(f"{self.model.__name__} criterion", self.criterion, criteria)
        known = options_of(self.model)
        unknown = [name for name, _ in self.options if name not in known]
        if unknown:
            offered = f"its options are {', '.join(known)}" if known else "it has none"
            raise InputError(f"{self.model.__name__} has no option {unknown[0]!r}; {offered}")
        require_choice("solver", self.solver, SOLVERS)
        require_count("max_iterations", self.max_iterations)
        for name, value in self.options:
            if self.criterion != LIKELIHOOD and (name, value) in self.estimation.likelihood_only:
                raise InputError(
                    f"{name}={value!r} needs the likelihood, not the criterion {self.criterion}"
                )
        for name, lower, upper in self.bounds:
            require_boundable(self.model, name, self.rule.searched)
            if lower is not None and upper is not None and not lower < upper:
                raise InputError(
                    f"the lower bound of {name}, {lower}, is not below its upper bound, {upper}"
                )
            if name in dict(self.fixed):
                raise InputError(f"{name} is fixed, so it takes no bounds")
        for name, value in self.fixed:
            require_fixable(self.model, name, value, self.rule.searched)

    def warn_of_unused_options(self) -> None:
        """Those that only another criterion's replicas read."""
        for criterion, rule in self.estimation.criteria.items():
            if rule.replicas and not self.rule.replicas:
                own = inspect.signature(rule.replicas).parameters
                unused = [name for name, _ in self.options if name in own]
                warn_of_no_effect(unused, f"without criterion={criterion!r}", FitWarning)

    @property
    def estimation(self) -> Estimation:
        return parts_of(self.model).estimation

    @property
    def takes_padding(self) -> bool:
        """Whether the gaps that `Layout.pad` adds would leave the estimate as it is."""
        is_plain = not (self.bounds or self.options or self.fixed) and self.solver == "newton"
        needs_plain = parts_of(self.model).layout.pads_for_own_step_only
        return self.criterion == LIKELIHOOD and (is_plain or not needs_plain)

    @property
    def limits(self) -> Bounds:
        """The bounds that the engines hold a parameter to."""
        bounds = {name: (lower, upper) for name, lower, upper in self.bounds}
        return {name: ends for name, ends in bounds.items() if name not in derived(self.model)}

    @property
    def checks(self) -> Bounds:
        """The other bounds. An optimum that meets one unaided is the optimum under it too."""
        return {name: tuple(ends) for name, *ends in self.bounds if name not in self.limits}  # type: ignore[misc]

    @property
    def rule(self) -> Criterion:
        if self.criterion != LIKELIHOOD:
            return self.estimation.criteria[self.criterion]
        residuals = self.model.residuals if defines(self.model, "residuals") else None
        return Criterion(lambda model, data: -self.estimation.objective(model, data), residuals)

    def start(self, data: Any) -> Model:
        start = self.model.start(data, **dict(self.options))
        return self.rule.start(start, data) if self.rule.start else start

    def interior_start(self, data: Any) -> Model:
        """Off any closed bound, which a link or an open chart cannot reach."""
        start, coordinates = self.start(data), parts_of(self.model).coordinates
        return coordinates.interior(start, data) if defines(coordinates, "interior") else start

    def chart(self, model: Model, data: Any, box: bool = True, closed_form: bool = False) -> Chart:
        """The optimiser's coordinates.

        Parameters with a closed form are held, unless `closed_form` is set.
        """
        return Chart(
            model,
            data,
            box=box,
            limits=self.limits,
            searched=self.rule.searched,
            complete=self.rule.complete,
            hold=() if closed_form else self.estimation.closed_form,
            fixed=dict(self.fixed),
        )

    def loss(self, chart: Chart, x: Array, data: Any, weights: Array | None = None) -> Array:
        model = chart.model(x, data)
        terms = self.rule.loss(model, data)
        penalties = self.estimation.penalties(model) if self.criterion == LIKELIHOOD else {}
        return jnp.sum(terms if weights is None else weights * terms) + sum(penalties.values())

    def derivatives(
        self, chart: Chart, x: Array, weights: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """The value, gradient and Hessian of the loss.

        A model's own are by its parameters. The quadratic that they define has the same first two
        derivatives in any coordinates, and costs nothing to differentiate.
        """
        if self.criterion != LIKELIHOOD or not defines(self.estimation, "derivatives"):
            return derivatives(partial(self.loss, chart, data=chart.data, weights=weights), x)

        def entries(x: Array) -> Array:
            return jnp.concatenate([jnp.ravel(part) for part in chart.model(x).parameters.values()])

        here = entries(x)
        value, gradient, hessian = self.estimation.derivatives(chart.model(x), chart.data, weights)

        def quadratic(there: Array) -> Array:
            move = entries(there) - here
            return -(value + gradient @ move + move @ hessian @ move / 2)

        return derivatives(quadratic, x)

    def require_present(self, start: Model) -> None:
        require_present(start, [name for name, *_ in self.bounds], "a bound")
        require_present(start, dict(self.fixed), "a fixed value")

    def require_reachable(self, start: Model, data: Any) -> None:
        for name, bounds in self.limits.items():
            require_reachable(name, constraint_of(start, data, name), bounds)

    def curvature(self, chart: Chart, weights: Array | None = None) -> Cholesky:
        """The Hessian at the chart's origin, less the coordinates held or pressed on a bound."""
        _, gradient, hessian = self.derivatives(chart, chart.origin, weights)
        box = Box(chart.lower, chart.upper, chart.held)
        pressed = box.pressed(chart.origin, gradient, hessian)
        return Cholesky.of(hessian, chart.held | pressed)


class Solution(NamedTuple):
    model: Any
    status_code: Array
    iterations: Array


def _jaxopt_search(
    method: Method, start: Model, data: Any, weights: Array | None
) -> tuple[Model, Array]:
    from jaxact.inference import jaxopt_solvers

    chart = method.chart(start, data, box=method.solver == "lbfgsb")
    given = method.rule.residuals if weights is None else None
    residuals = (lambda x: given(chart.model(x), data)) if given else None
    loss = partial(method.loss, chart, data=data, weights=weights)
    x, iterations = jaxopt_solvers.search(
        method.solver, loss, residuals, chart, method.max_iterations
    )
    return chart.model(x), iterations


def _by_own_steps(start: Model, data: Any, budget: Array) -> Optimum | None:
    """Newton's method with the model's `solver_step`; None if it has none that applies."""
    if not defines(start, "solver_step"):
        return None

    def step(model: Model, damping: Array) -> Step:
        return model.solver_step(data, damping)

    try:
        return newton.minimise(step, working(start, data), budget, thorough=False)
    except NotImplementedError:
        return None


def _by_dense_steps(
    method: Method, start: Model, data: Any, weights: Array | None, budget: Array
) -> Optimum:
    """Newton's method with the full Hessian. It takes no step with fewer points than parameters."""
    chart = method.chart(start, data)
    loss = partial(method.loss, chart, data=data, weights=weights)
    step = newton.dense_step(loss, chart, partial(method.derivatives, chart, weights=weights))
    points = jnp.sum(observed(start, data) * (1 if weights is None else weights))
    enough = points >= jnp.sum(~chart.held)
    first = jnp.clip(chart.origin, chart.lower, chart.upper)
    found = newton.minimise(step, first, jnp.where(enough, budget, 0), thorough=True)
    code = jnp.where(enough, found.status_code, NOT_IDENTIFIED)
    return Optimum(chart.model(found.point), code, found.iterations)


def _optimise(method: Method, start: Model, data: Any, weights: Array | None, go: Array) -> Optimum:
    budget, spent = jnp.where(go, method.max_iterations, 0), jnp.array(0)
    if method.solver != "newton":
        # jaxopt calls LAPACK. Newton steps from where it stopped put every solver's status on one
        # footing.
        search = one_at_a_time(partial(_jaxopt_search, method))
        start, spent = search(inside_bounds(start, method.limits), data, weights)
        budget = jnp.minimum(budget, _CERTIFYING_STEPS)
    plain = method.criterion == LIKELIHOOD and not method.limits and weights is None
    plain = plain and not method.fixed and not defines(method.estimation, "penalties")
    found = _by_own_steps(start, data, budget) if plain else None
    if found is None:
        found = _by_dense_steps(method, start, data, weights, budget)
    return found._replace(iterations=found.iterations + spent)


def _optimise_blocks(
    method: Method, start: Model, data: Any, weights: Array | None, go: Array
) -> Optimum:
    is_whole = weights is not None or any(np.ndim(value) for _, value in method.fixed)
    blocks = None if is_whole else method.estimation.blocks(start, data)
    if blocks is None:
        return _optimise(method, start, data, weights, go)

    def optimise_block(model: Model, block: Any) -> Optimum:
        return _optimise(method, model, block, None, go)

    parts, codes, iterations = jax.vmap(optimise_block)(*blocks)
    joined = {name: value.reshape(-1) for name, value in reported(parts).parameters.items()}
    return Optimum(start.replace(**joined), jnp.max(codes), jnp.max(iterations))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve_one(method: Method, data: Any, start: Model | None, weights: Array | None) -> Solution:
    start = method.start(data) if start is None else start
    method.require_present(start)
    method.require_reachable(start, data)
    allowed = data_status(start, data)
    go = allowed < NOT_IDENTIFIED
    model, code, iterations = _optimise_blocks(method, start, data, weights, go)
    if method.criterion == LIKELIHOOD:
        code = jnp.maximum(code, parts_of(model).diagnosis.of_estimate(model, data))
    model = completed(model, data)
    each_finite = [jnp.all(jnp.isfinite(value)) for value in model.parameters.values()]
    finite = jnp.all(jnp.array(each_finite))
    code = jnp.where(finite | (code == NOT_IDENTIFIED), code, NOT_CONVERGED)
    return Solution(model, jnp.where(go, jnp.maximum(code, allowed), allowed), iterations)


@_solve_one.defjvp
def _implicit_tangent(method: Method, primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    """At the optimum the gradient g(x, data) is zero, so dx = -H⁻¹ (∂g/∂data) d(data).

    Source: Blondel et al. (2022).
    """
    data, _, weights = primals
    data_dot, _, weights_dot = tangents
    solution = _solve_one(method, *primals)
    chart = method.chart(solution.model, data)

    def gradient(data: Any, weights: Array | None) -> Array:
        return jax.grad(method.loss, 1)(chart, chart.origin, data, weights)

    def estimate(x: Array, data: Any) -> Model:
        return completed(chart.model(x, data), data)

    hessian = method.curvature(chart, weights)
    _, gradient_dot = jax.jvp(gradient, (data, weights), (data_dot, weights_dot))
    x_dot = -hessian.solve(gradient_dot)
    _, model_dot = jax.jvp(estimate, (chart.origin, data), (x_dot, data_dot))
    no_tangent = np.zeros((), jax.dtypes.float0)
    return solution, Solution(model_dot, no_tangent, no_tangent)  # type: ignore[arg-type]


def over_parts(model: type[Model], function: Callable[..., Any], data: Any, *arguments: Any) -> Any:
    """`function(data, *arguments)`, mapped over the separate fits if the data calls for several."""
    parts = parts_of(model).layout.split(data)
    if parts is None:
        return function(data, *arguments)
    return jax.vmap(function)(parts, *arguments)


def _solve_averaged(
    method: Method, data: Any, start: Model | None, weights: Array | None
) -> Solution:
    """The mean estimate over the replicas, geometric for a positive parameter.

    It fails if half of them do.
    """
    assert method.rule.replicas
    replicas = method.rule.replicas(data, **dict(method.options))
    solve_each = jax.vmap(lambda replica: _solve_one(method, replica, start, weights))
    models, codes, iterations = solve_each(replicas)
    ok = codes < NOT_IDENTIFIED

    def average(values: Array) -> Array:
        return jnp.sum(jnp.where(ok, values, 0.0)) / jnp.sum(ok)

    rules = constraints_of(method.model)
    positive = [name for name, rule in rules.items() if rule is constraints.positive]
    geometric = {name: jnp.exp(average(jnp.log(getattr(models, name)))) for name in positive}
    mean = jax.tree.map(average, models).replace(**geometric)
    half_failed = jnp.mean(ok) <= 0.5
    code = jnp.max(jnp.where(ok | half_failed, codes, CONVERGED))
    return Solution(mean, code, jnp.max(iterations))


def solve(
    method: Method, data: Any, start: Model | None = None, weights: Array | None = None
) -> Solution:
    """Fit `method.model` to `data`. `weights` multiply the observations' losses."""
    one = _solve_averaged if method.rule.replicas else _solve_one
    return over_parts(method.model, partial(one, method), data, start, weights)
