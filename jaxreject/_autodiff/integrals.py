"""The normaliser, density, distribution function and quantiles of a scalar target.

All four read one quadrature, whose panels follow the envelope's cells. Their derivatives are
attached to the finished values.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._autodiff.attach import Refusal, SamplerParts, Variation, attach
from jaxreject._autodiff.hazards import MOVING_JUMP, breaks_on_grid
from jaxreject._autodiff.quadrature.grid import Grid, make_grid
from jaxreject._autodiff.quadrature.tails import Tails
from jaxreject._density.precision import with_tangents_of
from jaxreject._density.target import Target
from jaxreject._jax.arrays import detach, is_traced
from jaxreject._jax.pytrees import Struct, static
from jaxreject._jax.xla.compiling import compiled, compiled_for_speed, compiled_with_medium_effort
from jaxreject._result import raise_if_found
from jaxreject._status import Cause

_OWN_CAUSES = (Cause.TOO_FEW_PANELS, Cause.CHANGED_PARAMETERS)


class Quadrature(NamedTuple):
    grid: Grid
    tails: Tails


def integrate(parts: SamplerParts, throw: bool = True) -> Quadrature:
    grid = make_grid(parts.exact, detach(parts.envelope), parts.is_stale)
    # A fault of the envelope's own was raised when it was built, unless the user asked for NaN.
    if throw and not is_traced(grid.fault.cause) and int(grid.fault.cause) in _OWN_CAUSES:
        raise_if_found(grid.fault, parts.exact)
    return Quadrature(grid, _tails(parts.exact, grid))


@compiled_with_medium_effort
def _tails(target: Target, grid: Grid) -> Tails:
    return grid.tails(target)


def log_normalizer(parts: SamplerParts, quadrature: Quadrature) -> Array:
    grid = quadrature.grid
    return attach(_normalizer_rule, grid.log_total, (parts.visible,), (parts.exact,), grid)


def log_prob(parts: SamplerParts, quadrature: Quadrature, x: Array) -> Array:
    # The two may be large and nearly equal, so they are subtracted before they are rounded.
    value = _log_prob(parts.visible, parts.exact, quadrature.grid, x)
    change = log_normalizer(parts, quadrature)
    return value - (change - detach(change))


def cdf(parts: SamplerParts, quadrature: Quadrature, x: Array) -> Array:
    value = _cdf(parts.exact.frame, detach(x), quadrature)
    return attach(_cdf_rule, value, (parts.visible, x), (parts.exact, x), quadrature.grid)


def ppf(parts: SamplerParts, quadrature: Quadrature, u: Array) -> Array:
    exact, value = _ppf(parts.exact.frame, detach(u), quadrature)
    return attach(_ppf_rule, value, (parts.visible, u), (parts.exact, u), (quadrature.grid, exact))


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
        return _unclipped_cdf(parameters[0], x, grid.tails(parameters[0])) + density * parameters[1]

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


def _unclipped_cdf(target: Target, x: Array, tails: Tails) -> Array:
    assert target.domain is not None
    tail, is_lower = tails.beyond(x)
    inside = jnp.where(is_lower, tail, 1 - tail)
    return jnp.where(x <= target.domain.low, 0, jnp.where(x >= target.domain.high, 1, inside))


@compiled
def _cdf(target: Target, x: Array, quadrature: Quadrature) -> Array:
    grid, tails = quadrature
    value = jnp.clip(_unclipped_cdf(target, x.astype(grid.edges.dtype), tails), 0, 1)
    return target.for_user(jnp.where(jnp.isnan(x) | jnp.isnan(grid.log_mass), jnp.nan, value))


@compiled_for_speed
def _ppf(target: Target, u: Array, quadrature: Quadrature) -> tuple[Array, Array]:
    """Before and after they are rounded for the user."""
    (grid, tails), is_inside = quadrature, (u > 0) & (u < 1)
    assert target.domain is not None
    tolerance = max(float(np.finfo(u.dtype).eps) / 64, 8 * float(np.finfo(grid.edges.dtype).eps))
    x = tails.quantiles(jnp.where(is_inside, u, 0.5).astype(grid.edges.dtype), tolerance)
    low, high = target.for_user(target.domain)
    ends = jnp.where(u == 0, low, jnp.where(u == 1, high, jnp.nan))
    rounded = jnp.where(is_inside, target.into_domain(target.for_user(x)), ends)
    return x, jnp.where(jnp.isnan(grid.log_mass), jnp.nan, rounded)


def _ppf_rule(
    variation: Variation, tangents: list[Array], context: tuple[Grid, Array]
) -> tuple[Array, list[Refusal]]:
    return _ppf_tangent(variation, tangents, *context), [density_refusal(variation, context[0])]


@compiled
def _ppf_tangent(variation: Variation, tangents: list[Array], grid: Grid, x: Array) -> Array:
    """F(x) = u, so dx = (du - dF) / f. At 0 and 1 the quantile is an end of the domain."""
    target, u = variation.parameters
    is_inside = (u > 0) & (u < 1)
    density = jnp.where(is_inside, grid.density(target, x), 1)

    def moved(parameters: tuple[Target, Array]) -> Array:
        assert parameters[0].domain is not None
        tail, is_lower = grid.tails(parameters[0]).beyond(x)
        inside = (parameters[1] + jnp.where(is_lower, -tail, tail)) / density
        return jnp.where(is_inside, inside, jnp.where(u == 0, *parameters[0].domain))

    return target.for_user(variation.derivative(moved, tangents))
