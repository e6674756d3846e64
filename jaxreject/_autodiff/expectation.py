"""The mean of a function of the draws, with the score-function gradient.

For a target with unnormalised log-density l, the derivative of E[fn] is E[d fn] + Cov(fn, dl). The
covariance takes the place of the normaliser's derivative, so this needs only the draws, and serves
any sampler. The sample covariance, which divides by n - 1, makes the estimate unbiased.

A moving end of the domain adds (fn(end) - E[fn]) times the rate at which mass enters there. That
needs the normalised density, so only targets with a quadrature have it. A jump that moves, in the
density or in fn, would add a similar term, and is refused.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreject._autodiff.attach import Refusal, SamplerParts, Variation, attach, generic_values
from jaxreject._autodiff.hazards import jump_refusal
from jaxreject._autodiff.quadrature.grid import Grid, make_grid
from jaxreject._autodiff.quadrature.panels import has_quadrature
from jaxreject._density.target import Target
from jaxreject._density.tracing import Traced, explained_trace_errors, trace
from jaxreject._envelopes.base import Envelope
from jaxreject._jax.arrays import PyTree, default_float, detach, is_inexact
from jaxreject._jax.pytrees import flatten
from jaxreject._jax.xla.compiling import compiled
from jaxreject._proposals.base import Proposal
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
    """Everything with respect to which an expectation may be differentiated."""

    target: Target
    statistic: Traced  # the user's fn
    proposal: Proposal | None  # its support cuts the target off; nothing else about it matters
    simulator: PyTree = ()  # the parameters of a law that has no density, and so no score

    def values(self, draws: PyTree) -> PyTree:
        """Return fn at each draw, with integer and boolean outputs as floats."""
        with jax.enable_x64(self.target.users_x64):
            return jax.tree.map(_as_inexact, jax.vmap(self.statistic)(draws))

    def log_density(self, point: PyTree) -> Array:
        """Return the log-density of the draws, which is -inf outside the proposal's support."""
        value = self.target.formula(point)
        if self.proposal is None:
            return value
        with jax.enable_x64(self.target.users_x64):
            log_q = self.proposal._log_prob(point)
        return jnp.where(log_q > -jnp.inf, value, -jnp.inf)

    def scalar_statistic(self, point: PyTree) -> Array:
        """Combine fn's outputs into one number that jumps wherever any of them does."""
        outputs = jax.tree.leaves(self.statistic(self.target.to_user_dtypes(point)))
        leaves = [jnp.real(x).astype(default_float()) for x in outputs]
        terms = [jnp.sum(x * generic_values(x.shape, x.dtype, i)) for i, x in enumerate(leaves)]
        return sum(terms, jnp.zeros((), default_float()))


def trace_statistic(fn: Callable[[PyTree], PyTree], target: Target) -> Traced:
    """Check the user's `fn`, and trace it for one of the target's draws."""
    if not callable(fn):
        raise TypeError(
            f"fn must be a function of one point, got {type(fn).__name__}. "
            "The order is expectation(key, fn, n)."
        )
    with explained_trace_errors("fn"):
        return trace(fn, target.drawn)


def mean_of(statistic: Traced, parts: SamplerParts, result: Result) -> PyTree:
    """Return the mean of the statistic over the result's draws, with its derivative attached."""
    target, exact, envelope, *_ = parts
    laws = (
        (envelope.support(), ()) if envelope.has_density else (None, envelope.support_parameters())
    )
    parameters = _Parameters(target, statistic, *laws)
    means = _means(detach(parameters).values(result.samples))
    # A comparison in fn would hide the NaN of a failed run.
    means = jax.tree.map(lambda mean: jnp.where(result.ok, mean, jnp.nan), means)
    cells = envelope if has_quadrature(target, envelope) else None
    exact_parameters = parameters._replace(target=exact)
    return attach(_score_rule, means, parameters, exact_parameters, cells, result.samples)


def _score_rule(
    variation: Variation, tangents: list[Array], envelope: Envelope | None, draws: PyTree
) -> tuple[PyTree, list[Refusal]]:
    """Return the tangent and its refusals. `envelope` is None unless there is a quadrature."""
    moving, n = variation.flags.target, len(flatten(draws)[0][0])
    grid = None if envelope is None else make_grid(variation.parameters.target, envelope)
    refusals = [
        Refusal.when(any(flatten(variation.flags.simulator)[0]), _MOVING_SIMULATOR),
        Refusal.when(n < 2 and any(flatten(moving)[0]), _ONE_DRAW),
        Refusal.when(grid is None and any(flatten(moving.domain)[0]), _MOVING_END),
        *_jump_refusals(variation, grid, draws),
    ]
    return _tangent(variation, tangents, grid, draws), refusals


@compiled
def _jump_refusals(variation: Variation, grid: Grid | None, draws: PyTree) -> list[Refusal]:
    """Check the density and fn for jumps that move."""
    name = "log_density, or the proposal,"
    in_density = jump_refusal(_Parameters.log_density, name, True, variation, grid, draws)
    in_statistic = jump_refusal(_Parameters.scalar_statistic, "fn", False, variation, grid, draws)
    return [in_density, in_statistic]


@compiled
def _tangent(
    variation: Variation, tangents: list[Array], grid: Grid | None, draws: PyTree
) -> PyTree:
    """Return the estimate of E[d fn] + Cov(fn, dl), plus a term for each end that moves."""
    values = variation.parameters.values(draws)
    means = _means(values)

    def weighted_deviation(weights: Array, values: Array, mean: Array) -> Array:
        centred = values - mean[None]
        return jnp.tensordot(weights.astype(centred.dtype), centred, 1, precision="highest")

    def surrogate(parameters: _Parameters) -> PyTree:
        """Return a value whose derivative is the estimate. The value itself means nothing."""
        logs = jax.vmap(parameters.target.formula)(draws)
        weights = (logs - jnp.mean(logs)) / max(len(logs) - 1, 1)
        terms = [
            _means(parameters.values(draws)),
            jax.tree.map(functools.partial(weighted_deviation, weights), values, means),
        ]
        for side, moves in enumerate(variation.flags.target.domain if grid else ()):
            if grid and moves:
                gain = grid.gains_at_ends(parameters.target)[side, None]
                end = variation.parameters.target.as_drawn(grid.sliver_nodes[side, :1])
                term = functools.partial(weighted_deviation, gain)
                terms.append(jax.tree.map(term, variation.parameters.values(end), means))
        return jax.tree.map(lambda *parts: sum(parts), *terms)

    return variation.derivative(surrogate, tangents)


def _as_inexact(values: Array) -> Array:
    return values if is_inexact(values) else values.astype(default_float())


def _means(values: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.mean(leaf, axis=0), values)
