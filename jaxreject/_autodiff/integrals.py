"""The normaliser, density and distribution function of a scalar target, with their derivatives."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxreject._autodiff.attach import Refusal, Variation, attach
from jaxreject._autodiff.hazards import MOVING_JUMP, breaks_on_grid
from jaxreject._autodiff.quadrature.grid import Grid, make_grid
from jaxreject._density.target import Target
from jaxreject._envelopes.base import Envelope
from jaxreject._jax.arrays import detach
from jaxreject._jax.compiling import compiled
from jaxreject._jax.pytrees import Struct, static


def log_normalizer(target: Target, envelope: Envelope) -> Array:
    return _log_normalizer(target, make_grid(*detach((target, envelope))))


def log_prob(target: Target, envelope: Envelope, x: Array) -> Array:
    grid = make_grid(*detach((target, envelope)))
    return _log_density(target, grid.anchor, x) - _log_normalizer(target, grid)


def cdf(target: Target, envelope: Envelope, x: Array) -> Array:
    grid = make_grid(*detach((target, envelope)))
    return attach(_cdf_rule, _cdf(*detach((target, x)), grid), (target, x), grid)


class Verdict(Struct):
    """A flag that leaves `jit` as a Python bool if it was one inside."""

    found: Any
    certain: bool | None = static()

    @staticmethod
    def of(flag: Any) -> "Verdict":
        return Verdict(None, flag) if isinstance(flag, bool) else Verdict(flag, None)

    def refusal(self, message: str) -> Refusal:
        return Refusal(self.found if self.certain is None else self.certain, message)


def density_refusal(variation: Variation, grid: Grid) -> Refusal:
    """The variation's parameters are a tuple that starts with the target."""
    return _density_verdict(variation, grid).refusal(MOVING_JUMP.format("log_density"))


@compiled
def _density_verdict(variation: Variation, grid: Grid) -> Verdict:
    target, flags = variation.parameters[0], variation.flags[0]
    found = breaks_on_grid(lambda p, x: p[0].formula(x), True, variation, target, flags, grid)
    return Verdict.of(found)


def _log_normalizer(target: Target, grid: Grid) -> Array:
    return attach(_normalizer_rule, grid.log_mass, (target,), grid)


def _rule_from(tangent: Callable[[Variation, list[Array], Grid], Array]) -> Any:
    program = compiled(tangent)

    @functools.wraps(tangent)
    def rule(
        variation: Variation, tangents: list[Array], grid: Grid
    ) -> tuple[Array, list[Refusal]]:
        return program(variation, tangents, grid), [density_refusal(variation, grid)]

    return rule


@_rule_from
def _normalizer_rule(variation: Variation, tangents: list[Array], grid: Grid) -> Array:
    return variation.derivative(lambda p: grid.log_normalizer(p[0]), tangents)


@_rule_from
def _cdf_rule(variation: Variation, tangents: list[Array], grid: Grid) -> Array:
    target, x = variation.parameters
    density = jnp.exp(_log_density(target, grid.anchor, x) - grid.log_mass)

    def moved(parameters: tuple[Target, Array]) -> Array:
        return _unclipped_cdf(parameters[0], x, grid) + density * parameters[1]

    return variation.derivative(moved, tangents)


@compiled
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


@compiled
def _cdf(target: Target, x: Array, grid: Grid) -> Array:
    value = jnp.clip(_unclipped_cdf(target, x, grid), 0, 1)
    return jnp.where(jnp.isnan(x) | jnp.isnan(grid.log_mass), jnp.nan, value)
