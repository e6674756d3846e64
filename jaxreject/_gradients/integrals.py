"""The normaliser, density and distribution function of a scalar target, with their derivatives."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxreject._arrays import detach, pytree, static
from jaxreject._gradients.attach import Motion, Refusal, attach
from jaxreject._gradients.hazards import MOVING_JUMP, breaks_on_grid
from jaxreject._quadrature.grid import Grid, make_grid
from jaxreject._target import Target


def log_normalizer(target: Target, envelope: Any) -> Array:
    return _log_normalizer(target, make_grid(*detach((target, envelope))))


def log_prob(target: Target, envelope: Any, x: Array) -> Array:
    grid = make_grid(*detach((target, envelope)))
    return _log_density(target, grid.anchor, x) - _log_normalizer(target, grid)


def cdf(target: Target, envelope: Any, x: Array) -> Array:
    grid = make_grid(*detach((target, envelope)))
    return attach(_cdf_rule, _cdf(*detach((target, x)), grid), (target, x), grid)


@pytree
class Verdict:
    """A flag that leaves `jit` as a Python bool if it was one inside."""

    found: Any
    certain: bool | None = static()

    @staticmethod
    def of(flag: Any) -> "Verdict":
        return Verdict(None, flag) if isinstance(flag, bool) else Verdict(flag, None)

    def refusal(self, message: str) -> Refusal:
        return Refusal(self.found if self.certain is None else self.certain, message)


def density_refusal(motion: Motion, grid: Grid) -> Refusal:
    """The motion's parameters are a tuple that starts with the target."""
    return _density_verdict(motion, grid).refusal(MOVING_JUMP.format("log_density"))


@jax.jit
def _density_verdict(motion: Motion, grid: Grid) -> Verdict:
    target, flags = motion.parameters[0], motion.flags[0]
    found = breaks_on_grid(lambda p, x: p[0].formula(x), True, motion, target, flags, grid)
    return Verdict.of(found)


def _log_normalizer(target: Target, grid: Grid) -> Array:
    return attach(_normalizer_rule, grid.log_mass, (target,), grid)


def _rule_from(tangent: Callable[[Motion, list[Array], Grid], Array]) -> Any:
    compiled = jax.jit(tangent)

    @functools.wraps(tangent)
    def rule(motion: Motion, tangents: list[Array], grid: Grid) -> tuple[Array, list[Refusal]]:
        return compiled(motion, tangents, grid), [density_refusal(motion, grid)]

    return rule


@_rule_from
def _normalizer_rule(motion: Motion, tangents: list[Array], grid: Grid) -> Array:
    return motion.derivative(lambda p: grid.log_normalizer(p[0]), tangents)


@_rule_from
def _cdf_rule(motion: Motion, tangents: list[Array], grid: Grid) -> Array:
    target, x = motion.parameters
    density = jnp.exp(_log_density(target, grid.anchor, x) - grid.log_mass)

    def moved(parameters: tuple[Target, Array]) -> Array:
        return _unclipped_cdf(parameters[0], x, grid) + density * parameters[1]

    return motion.derivative(moved, tangents)


@jax.jit
def _log_density(target: Target, anchor: Array, x: Array) -> Array:
    """Points without mass are evaluated at `anchor`, so that they add no NaN to a gradient."""
    fixed, points = detach((target, x))
    empty = jax.vmap(fixed.log_density)(points) == -jnp.inf
    values = jax.vmap(target.formula)(jnp.where(empty, anchor, x))
    return jnp.where(jnp.isnan(x), jnp.nan, jnp.where(empty, -jnp.inf, values))


def _unclipped_cdf(target: Target, x: Array, grid: Grid) -> Array:
    assert target.domain is not None
    tail, is_lower = grid.tails(target, x)
    inside = jnp.where(is_lower, tail, 1 - tail)
    return jnp.where(x <= target.domain.low, 0, jnp.where(x >= target.domain.high, 1, inside))


@jax.jit
def _cdf(target: Target, x: Array, grid: Grid) -> Array:
    value = jnp.clip(_unclipped_cdf(target, x, grid), 0, 1)
    return jnp.where(jnp.isnan(x) | jnp.isnan(grid.log_mass), jnp.nan, value)
