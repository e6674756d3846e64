"""Points as flat vectors of length d, and the region in which a search moves them."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._density.target import Target
from jaxreject._jax.arrays import PyTree, default_float, is_float, step_towards
from jaxreject._jax.pytrees import flatten
from jaxreject._status import Fault

# A search goes up to 2^40 scales from the centre, where squares still fit in float32.
REACH_OCTAVES = 40
_FINEST_STEP = 2.0**-50  # in scales: the smallest step, and so the nearest approach to zero


def ravel(point: PyTree, dtype: np.dtype | None = None) -> Array:
    """Join a point's leaves into one vector, by default of the default float type."""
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


def flat_domain(target: Target) -> tuple[Array, Array]:
    """Return the domain's ends as flat vectors, narrowed to fit each integer or boolean type."""

    def limits(leaf: jax.ShapeDtypeStruct) -> np.ndarray:
        pair: tuple[float, float] = (-np.inf, np.inf) if is_float(leaf) else (0, 1)
        if jnp.issubdtype(leaf.dtype, jnp.integer):
            pair = max(np.iinfo(leaf.dtype).min, -(2**30)), min(np.iinfo(leaf.dtype).max, 2**30)
        return np.tile(pair, (math.prod(leaf.shape), 1))

    pairs = np.concatenate([limits(leaf) for leaf in target.point_leaves])
    low, high = jnp.asarray(pairs, default_float()).T
    if target.domain is None:
        return low, high
    return jnp.maximum(low, ravel(target.domain.low)), jnp.minimum(high, ravel(target.domain.high))


class SearchSpace(NamedTuple):
    """The closed box that a search stays in, with a typical point and typical steps."""

    low: Array  # (d,)
    high: Array  # (d,)
    centre: Array  # (d,): a typical point
    factor: Array  # (d, d): maps a standard normal vector to a typical step
    is_integer: np.ndarray  # (d,): which coordinates take only whole values

    @staticmethod
    def around(centre: Array, factor: Array) -> "SearchSpace":
        """Return the box of all real vectors within reach of `centre`."""
        reach = jnp.linalg.norm(factor, axis=1) * 2.0**REACH_OCTAVES
        return SearchSpace(
            centre - reach, centre + reach, centre, factor, np.zeros(len(centre), bool)
        )

    @staticmethod
    def of_draws(target: Target, draws: Array) -> "SearchSpace":
        """Return the part of the target's domain within reach of a proposal's flat draws.

        The centre is their median, and the scale of each axis is their interquartile range.
        """
        flags = [np.full(leaf.size, not is_float(leaf)) for leaf in target.point_leaves]
        is_integer, (low, high) = np.concatenate(flags), flat_domain(target)
        least, lower, centre, upper, most = jnp.sort(draws[:257], axis=0)[::64]
        scale = jnp.where(upper > lower, upper - lower, jnp.where(most > least, most - least, 1))
        centre = jnp.clip(centre, low, high)
        space = SearchSpace.around(centre, jnp.diag(scale))
        # A domain of floats is open, so the box ends just inside it.
        inner_low = jnp.maximum(step_towards(low, high), low + space.finest)
        inner_high = jnp.minimum(step_towards(high, low), high - space.finest)
        return space._replace(
            low=jnp.maximum(jnp.where(is_integer, low, inner_low), space.low),
            high=jnp.minimum(jnp.where(is_integer, high, inner_high), space.high),
            is_integer=is_integer,
        )

    @property
    def scale(self) -> Array:
        """The length of a typical step along each axis."""
        return jnp.linalg.norm(self.factor, axis=1)

    @property
    def finest(self) -> Array:
        """The smallest step along each axis, which applies near zero."""
        return jnp.maximum(self.scale * _FINEST_STEP, np.finfo(self.factor.dtype).tiny)

    def spacing(self, x: Array) -> Array:
        """Return the smallest step worth taking from `x` along each axis."""
        step = jnp.maximum(jnp.abs(x) * np.finfo(x.dtype).eps, self.finest)
        return jnp.where(self.is_integer, jnp.maximum(step, 1), step)

    def rounded(self, x: Array) -> Array:
        """Round the integer coordinates of `x`."""
        return jnp.where(self.is_integer, jnp.round(x), x) if self.is_integer.any() else x

    def project(self, x: Array) -> Array:
        """Return the point of the space that is nearest to `x`."""
        return jnp.clip(self.rounded(x), self.low, self.high)


def first_fault(target: Target, *faults: Fault) -> Fault:
    """Return the domain's fault, or else the first of `faults`, whose points are flat vectors."""
    fault = Fault.first(*faults)
    return target.domain_fault().otherwise(fault._replace(point=unravel(fault.point, target.point)))
