"""Points as flat vectors, and the region that a search moves in."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._density.target import Target
from jaxreject._jax.arrays import PyTree, default_float, is_float, step_towards
from jaxreject._jax.pytrees import flatten
from jaxreject._status import Cause, Fault

OCTAVES = 40  # a search reaches 2^40 scales from the centre, where squares still fit in float32
_FINEST = 2.0**-50  # and comes this many scales from zero


def ravel(point: PyTree, dtype: np.dtype | None = None) -> Array:
    leaves = jax.tree.leaves(point)
    return jnp.concatenate([jnp.ravel(leaf).astype(dtype or default_float()) for leaf in leaves])


def unravel(vector: Array, like: PyTree) -> PyTree:
    """The inverse of `ravel` for points with the shapes and dtypes of `like`."""
    leaves, structure = flatten(like)
    parts, start = [], 0
    for leaf in leaves:
        stop = start + math.prod(leaf.shape)
        parts.append(vector[start:stop].reshape(leaf.shape).astype(leaf.dtype))
        start = stop
    return structure.unflatten(parts)


def whole_coordinates(target: Target) -> np.ndarray:
    """Which entries of the flat vector are integers."""
    leaves = target.point_leaves
    return np.concatenate([np.full(math.prod(leaf.shape), not is_float(leaf)) for leaf in leaves])


def ends(target: Target) -> tuple[Array, Array]:
    """The flat domain, cut down to what each integer type can hold."""

    def limits(leaf: jax.ShapeDtypeStruct) -> np.ndarray:
        pair: tuple[float, float] = (-np.inf, np.inf) if is_float(leaf) else (0, 1)
        if jnp.issubdtype(leaf.dtype, jnp.integer):
            pair = max(np.iinfo(leaf.dtype).min, -(2**30)), min(np.iinfo(leaf.dtype).max, 2**30)
        return np.tile(pair, (math.prod(leaf.shape), 1))

    low, high = jnp.asarray(
        np.concatenate(list(map(limits, target.point_leaves))), default_float()
    ).T
    if target.domain is None:
        return low, high
    return jnp.maximum(low, ravel(target.domain.low)), jnp.minimum(high, ravel(target.domain.high))


class Space(NamedTuple):
    """A closed box, with a typical point and typical steps."""

    low: Array
    high: Array
    centre: Array
    factor: Array  # maps a standard normal vector to a typical step
    whole: np.ndarray

    @staticmethod
    def around(centre: Array, factor: Array) -> "Space":
        """All real vectors within reach of `centre`."""
        reach = jnp.linalg.norm(factor, axis=1) * 2.0**OCTAVES
        return Space(centre - reach, centre + reach, centre, factor, np.zeros(len(centre), bool))

    @staticmethod
    def of_draws(target: Target, draws: Array) -> "Space":
        """The part of the target's domain within reach of a proposal's flat draws."""
        whole, (low, high) = whole_coordinates(target), ends(target)
        least, lower, centre, upper, most = jnp.sort(draws[:257], axis=0)[::64]
        scale = jnp.where(upper > lower, upper - lower, jnp.where(most > least, most - least, 1))
        centre = jnp.clip(centre, low, high)
        space = Space.around(centre, jnp.diag(scale))
        inner_low = jnp.maximum(step_towards(low, high), low + space.finest)
        inner_high = jnp.minimum(step_towards(high, low), high - space.finest)
        return space._replace(
            low=jnp.maximum(jnp.where(whole, low, inner_low), space.low),
            high=jnp.minimum(jnp.where(whole, high, inner_high), space.high),
            whole=whole,
        )

    @property
    def scale(self) -> Array:
        return jnp.linalg.norm(self.factor, axis=1)

    @property
    def finest(self) -> Array:
        return jnp.maximum(self.scale * _FINEST, np.finfo(self.factor.dtype).tiny)

    def spacing(self, x: Array) -> Array:
        """The least step worth taking from `x` along each axis."""
        step = jnp.maximum(jnp.abs(x) * np.finfo(x.dtype).eps, self.finest)
        return jnp.where(self.whole, jnp.maximum(step, 1), step)

    def rounded(self, x: Array) -> Array:
        return jnp.where(self.whole, jnp.round(x), x) if self.whole.any() else x

    def settle(self, x: Array) -> Array:
        """The nearest point of the space."""
        return jnp.clip(self.rounded(x), self.low, self.high)


Check = tuple[Any, Cause, Array, Any]  # whether it failed, the cause, a flat point, and an amount


def first_fault(target: Target, checks: Sequence[Check]) -> Fault:
    faults = (Fault.when(bad, cause, unravel(x, target.point), y) for bad, cause, x, y in checks)
    return Fault.first(target.domain_fault(), *faults)
