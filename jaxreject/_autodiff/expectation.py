"""The mean of a function of the draws, with the score-function gradient."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreject._autodiff.attach import Refusal, SamplerParts, Variation, attach, irregular
from jaxreject._autodiff.hazards import MOVING_JUMP, breaks_near_draws, breaks_on_grid
from jaxreject._autodiff.integrals import Verdict
from jaxreject._autodiff.quadrature.grid import Grid, make_grid
from jaxreject._autodiff.quadrature.panels import has_quadrature
from jaxreject._density.target import Target
from jaxreject._density.tracing import Traced, explained_trace_errors, trace
from jaxreject._jax.arrays import PyTree, default_float, detach, is_float
from jaxreject._jax.pytrees import flatten
from jaxreject._jax.xla.compiling import compiled
from jaxreject._result import Result

_ONE_DRAW = (
    "The gradient of an expectation needs n of at least 2, since it is a covariance. Use more "
    "draws, or pass the target's parameters through jax.lax.stop_gradient."
)
_MOVING_SIMULATOR = (
    "This expectation cannot be differentiated with respect to a parameter of the simulator, which "
    "has no density. Have simulate make noise that does not depend on it, and apply the parameter "
    "in log_weight and fn. Or use jax.lax.stop_gradient on it."
)
_MOVING_END = (
    "This expectation cannot be differentiated with respect to an end of its domain: only scalar "
    "targets from from_density and from_log_concave have the boundary term. Sample on a fixed "
    "domain and rescale the point in log_density and fn, or use jax.lax.stop_gradient on the end."
)


class _Parameters(NamedTuple):
    target: Target
    statistic: Traced
    proposal: Any  # its support cuts the target off; nothing else about it matters
    simulator: Any = ()  # the parameters of a law that has no density, and so no score

    def values(self, draws: PyTree) -> PyTree:
        with jax.enable_x64(self.target.users_x64):
            return jax.tree.map(_as_inexact, jax.vmap(self.statistic)(draws))

    def log_density(self, point: PyTree) -> Array:
        value = self.target.formula(point)
        if self.proposal is None:
            return value
        with jax.enable_x64(self.target.users_x64):
            log_q = self.proposal._log_prob(point)
        return jnp.where(log_q > -jnp.inf, value, -jnp.inf)

    def blended_statistic(self, point: PyTree) -> Array:
        """One number that jumps wherever any output does."""
        leaves = [
            jnp.real(x).astype(default_float())
            for x in flatten(self.statistic(self.target.for_user(point)))[0]
        ]
        terms = [jnp.sum(x * irregular(x.shape, x.dtype, i)) for i, x in enumerate(leaves)]
        return sum(terms, jnp.zeros((), default_float()))


def trace_statistic(fn: Callable[[PyTree], PyTree], target: Target) -> Traced:
    if not callable(fn):
        raise TypeError(
            f"fn must be a function of one point, got {type(fn).__name__}. "
            "The order is expectation(key, fn, n)."
        )
    with explained_trace_errors("fn"):
        return trace(fn, target.drawn)


def mean_of(statistic: Traced, parts: SamplerParts, result: Result) -> PyTree:
    target, exact, envelope, *_ = parts
    laws = (envelope.support(), ()) if envelope.has_density else (None, envelope.edges())
    parameters = _Parameters(target, statistic, *laws)
    means = _means(detach(parameters).values(result.samples))
    # A comparison in fn would hide the NaN of a failed run.
    means = jax.tree.map(lambda mean: jnp.where(result.ok, mean, jnp.nan), means)
    cells = envelope if has_quadrature(target, envelope) else None
    return attach(
        _rule, means, parameters, parameters._replace(target=exact), (cells, result.samples)
    )


def _rule(
    variation: Variation, tangents: list[Array], context: Any
) -> tuple[PyTree, list[Refusal]]:
    envelope, draws = context
    moving = variation.flags.target
    grid = None if envelope is None else make_grid(variation.parameters.target, envelope)
    in_density, in_statistic = _verdicts(variation, grid, draws)
    refusals = [
        Refusal(any(flatten(variation.flags.simulator)[0]), _MOVING_SIMULATOR),
        Refusal(_count(draws) < 2 and any(flatten(moving)[0]), _ONE_DRAW),
        Refusal(grid is None and any(flatten(moving.domain)[0]), _MOVING_END),
        in_density.refusal(MOVING_JUMP.format("log_density, or the proposal,")),
        in_statistic.refusal(MOVING_JUMP.format("fn")),
    ]
    return _tangent(variation, tangents, grid, draws), refusals


@compiled
def _verdicts(variation: Variation, grid: Grid | None, draws: PyTree) -> tuple[Verdict, Verdict]:
    target = variation.parameters.target

    def verdict(function: Any, is_log: bool) -> Verdict:
        if grid is None:
            return Verdict.of(breaks_near_draws(function, is_log, variation, target, draws))
        flags = variation.flags.target
        return Verdict.of(breaks_on_grid(function, is_log, variation, target, flags, grid))

    return verdict(_Parameters.log_density, True), verdict(_Parameters.blended_statistic, False)


@compiled
def _tangent(
    variation: Variation, tangents: list[Array], grid: Grid | None, draws: PyTree
) -> PyTree:
    values = variation.parameters.values(draws)
    means = _means(values)

    def covary(weights: Array, values: Array, mean: Array) -> Array:
        centred = values - mean[None]
        return jnp.tensordot(weights.astype(centred.dtype), centred, 1, precision="highest")

    def surrogate(parameters: _Parameters) -> PyTree:
        """Linear in all that moves, and of no use but for its derivative."""
        logs = jax.vmap(parameters.target.formula)(draws)
        weights = (logs - jnp.mean(logs)) / max(len(logs) - 1, 1)
        terms = [
            _means(parameters.values(draws)),
            jax.tree.map(lambda v, mean: covary(weights, v, mean), values, means),
        ]
        for side, moves in enumerate(variation.flags.target.domain if grid else ()):
            if grid and moves:
                gain = grid.gains_at_ends(parameters.target)[side, None]
                at_end = variation.parameters.values(
                    variation.parameters.target.as_drawn(grid.sliver_nodes[side, :1])
                )
                terms.append(jax.tree.map(lambda v, m, g=gain: covary(g, v, m), at_end, means))
        return jax.tree.map(lambda *parts: sum(parts), *terms)

    return variation.derivative(surrogate, tangents)


def _as_inexact(values: Array) -> Array:
    is_inexact = is_float(values) or jnp.iscomplexobj(values)
    return values if is_inexact else values.astype(default_float())


def _means(values: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.mean(leaf, axis=0), values)


def _count(draws: PyTree) -> int:
    return len(flatten(draws)[0][0])
