"""The normaliser, density and distribution function of a scalar target, with their derivatives."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxreject._autodiff.attach import Parts, Refusal, Variation, attach
from jaxreject._autodiff.hazards import MOVING_JUMP, breaks_on_grid
from jaxreject._autodiff.quadrature.grid import Grid, make_grid
from jaxreject._density.precision import with_tangents_of
from jaxreject._density.target import Target
from jaxreject._jax.arrays import detach, is_traced
from jaxreject._jax.compiling import compiled
from jaxreject._jax.pytrees import Struct, static
from jaxreject._result import raise_if_found
from jaxreject._status import Cause

_OWN_CAUSES = (Cause.TOO_FEW_PANELS, Cause.CHANGED_PARAMETERS)


def log_normalizer(parts: Parts) -> Array:
    return _log_normalizer(parts, _grid(parts))


def log_prob(parts: Parts, x: Array) -> Array:
    grid = _grid(parts)
    # The two may be large and nearly equal, so they are subtracted before they are rounded.
    value = _log_prob(parts.visible, parts.exact, grid, x)
    change = _log_normalizer(parts, grid)
    return value - (change - detach(change))


def cdf(parts: Parts, x: Array) -> Array:
    grid = _grid(parts)
    value = _cdf(parts.exact, detach(x), grid)
    return attach(_cdf_rule, value, (parts.visible, x), (parts.exact, x), grid)


def _grid(parts: Parts) -> Grid:
    grid = make_grid(parts.exact, detach(parts.envelope), parts.is_stale)
    # A fault of the envelope's own was raised when it was built, unless the user asked for NaN.
    if not is_traced(grid.fault.cause) and int(grid.fault.cause) in _OWN_CAUSES:
        raise_if_found(grid.fault, parts.exact)
    return grid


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


def _log_normalizer(parts: Parts, grid: Grid) -> Array:
    return attach(_normalizer_rule, grid.log_total, (parts.visible,), (parts.exact,), grid)


def _rule_from(tangent: Callable[[Variation, list[Array], Grid], Array]) -> Any:
    @compiled
    def program(variation: Variation, tangents: list[Array], grid: Grid) -> Array:
        return variation.parameters[0].for_user(tangent(variation, tangents, grid))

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
    target, x = variation.parameters[0], variation.parameters[1].astype(grid.edges.dtype)
    density = jnp.exp(_log_density(target, grid.anchor, x) - grid.log_mass)

    def moved(parameters: tuple[Target, Array]) -> Array:
        return _unclipped_cdf(parameters[0], x, grid) + density * parameters[1]

    return variation.derivative(moved, tangents)


@compiled
def _log_prob(visible: Target, exact: Target, grid: Grid, x: Array) -> Array:
    target = with_tangents_of(visible, exact)
    return target.for_user(
        _log_density(target, grid.anchor, x.astype(grid.edges.dtype)) - grid.log_mass
    )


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
    value = jnp.clip(_unclipped_cdf(target, x.astype(grid.edges.dtype), grid), 0, 1)
    return target.for_user(jnp.where(jnp.isnan(x) | jnp.isnan(grid.log_mass), jnp.nan, value))
