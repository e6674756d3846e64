"""The normaliser, density, distribution function and quantiles of a scalar target.

All four read one quadrature, whose panels follow the envelope's cells. A derivative is attached to
each finished value. It differentiates under the integral, on the same nodes, and adds a term for
each end of the domain that moves. That is right unless the density has a jump that moves, in which
case it is refused.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._autodiff.attach import Refusal, SamplerParts, Variation, attach
from jaxreject._autodiff.hazards import density_refusal
from jaxreject._autodiff.quadrature.grid import Grid, make_grid
from jaxreject._autodiff.quadrature.tails import Tails
from jaxreject._density.precision import with_tangents_of
from jaxreject._density.target import Target
from jaxreject._jax.arrays import PyTree, detach, is_traced
from jaxreject._jax.xla.compiling import compiled, compiled_for_speed, compiled_with_medium_effort
from jaxreject._result import raise_if_found
from jaxreject._status import Cause

_QUADRATURE_CAUSES = (Cause.TOO_FEW_PANELS, Cause.CHANGED_PARAMETERS)


class Quadrature(NamedTuple):
    """One target's nodes and distribution function, which a sampler keeps between calls."""

    grid: Grid
    tails: Tails


def integrate(parts: SamplerParts, throw: bool = True) -> Quadrature:
    """Build the quadrature. With `throw`, raise if it failed and that is known outside a trace."""
    grid = make_grid(parts.exact, detach(parts.envelope), parts.is_stale)
    # A fault of the envelope's own was raised when it was built, unless the user asked for NaN.
    if throw and not is_traced(grid.fault.cause) and int(grid.fault.cause) in _QUADRATURE_CAUSES:
        raise_if_found(grid.fault, parts.exact)
    return Quadrature(grid, compiled_with_medium_effort(Grid.tails)(grid, parts.exact))


def log_normalizer(parts: SamplerParts, quadrature: Quadrature) -> Array:
    grid = quadrature.grid
    return _attach(_normalizer_tangent, grid.log_total, parts, (), grid)


def log_prob(parts: SamplerParts, quadrature: Quadrature, x: Array) -> Array:
    # The log-density and the log of the normaliser may be large and nearly equal, so `_log_prob`
    # subtracts them before they are rounded. The last line adds only the normaliser's derivative.
    value = _log_prob(parts.visible, parts.exact, quadrature.grid, x)
    change = log_normalizer(parts, quadrature)
    return value - (change - detach(change))


def cdf(parts: SamplerParts, quadrature: Quadrature, x: Array) -> Array:
    value = _cdf(parts.exact.without_function, detach(x), quadrature)
    return _attach(_cdf_tangent, value, parts, (x,), quadrature.grid)


def ppf(parts: SamplerParts, quadrature: Quadrature, u: Array) -> Array:
    exact, value = _ppf(parts.exact.without_function, detach(u), quadrature)
    return _attach(_ppf_tangent, value, parts, (u,), quadrature.grid, exact)


def _attach(
    tangent: Callable[..., Array],
    value: Array,
    parts: SamplerParts,
    inputs: tuple[Array, ...],
    grid: Grid,
    *context: PyTree,
) -> Array:
    """Give `value` the derivative `tangent(variation, tangents, grid, *context)`.

    The variation's parameters are `(target, *inputs)`.
    """

    def rule(
        variation: Variation, tangents: list[Array], grid: Grid, *context: PyTree
    ) -> tuple[Array, list[Refusal]]:
        return tangent(variation, tangents, grid, *context), [density_refusal(variation, grid)]

    return attach(rule, value, (parts.visible, *inputs), (parts.exact, *inputs), grid, *context)


@compiled
def _normalizer_tangent(variation: Variation, tangents: list[Array], grid: Grid) -> Array:
    (target,) = variation.parameters
    return target.to_user_dtypes(
        variation.derivative(lambda p: grid.log_normalizer(p[0]), tangents)
    )


@compiled
def _cdf_tangent(variation: Variation, tangents: list[Array], grid: Grid) -> Array:
    """Return the change in F at a fixed x, plus f(x) dx."""
    target, x = variation.parameters[0], variation.parameters[1].astype(grid.edges.dtype)
    density = jnp.exp(_log_density(target, grid.anchor, x) - grid.log_mass)

    def moved(parameters: tuple[Target, Array]) -> Array:
        return _unclipped_cdf(parameters[0], x, grid.tails(parameters[0])) + density * parameters[1]

    return target.to_user_dtypes(variation.derivative(moved, tangents))


@compiled
def _log_prob(visible: Target, exact: Target, grid: Grid, x: Array) -> Array:
    """Return the normalised log-density, differentiable but for the normaliser."""
    target = with_tangents_of(visible, exact)
    log_density = _log_density(target, grid.anchor, x.astype(grid.edges.dtype))
    return target.to_user_dtypes(log_density - grid.log_mass)


def _log_density(target: Target, anchor: Array, x: Array) -> Array:
    """Return the unnormalised log-density at each of `x`.

    Points without mass are evaluated at `anchor` instead, so that they add no NaN to a gradient.
    """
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
    return target.to_user_dtypes(jnp.where(jnp.isnan(x) | jnp.isnan(grid.log_mass), jnp.nan, value))


@compiled_for_speed
def _ppf(target: Target, u: Array, quadrature: Quadrature) -> tuple[Array, Array]:
    """Return the quantiles in full precision, and also as the user gets them."""
    (grid, tails), is_inside = quadrature, (u > 0) & (u < 1)
    assert target.domain is not None
    tolerance = max(float(np.finfo(u.dtype).eps) / 64, 8 * float(np.finfo(grid.edges.dtype).eps))
    x = tails.quantiles(jnp.where(is_inside, u, 0.5).astype(grid.edges.dtype), tolerance)
    low, high = target.to_user_dtypes(target.domain)
    ends = jnp.where(u == 0, low, jnp.where(u == 1, high, jnp.nan))
    rounded = jnp.where(is_inside, target.into_domain(target.to_user_dtypes(x)), ends)
    return x, jnp.where(jnp.isnan(grid.log_mass), jnp.nan, rounded)


@compiled
def _ppf_tangent(variation: Variation, tangents: list[Array], grid: Grid, x: Array) -> Array:
    """Return dx = (du - dF) / f, from F(x) = u. At 0 and 1, x moves with an end of the domain."""
    target, u = variation.parameters
    is_inside = (u > 0) & (u < 1)
    density = jnp.where(is_inside, grid.density(target, x), 1)

    def moved(parameters: tuple[Target, Array]) -> Array:
        assert parameters[0].domain is not None
        inside = (parameters[1] + grid.tails(parameters[0]).minus_cdf(x)) / density
        return jnp.where(is_inside, inside, jnp.where(u == 0, *parameters[0].domain))

    return target.to_user_dtypes(variation.derivative(moved, tangents))
