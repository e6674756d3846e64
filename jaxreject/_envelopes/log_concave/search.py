"""Find a first hull: points on both sides of the mode, or up against an end of the domain.

The envelope has finite mass only once the outermost tangents fall away on each unbounded side. The
search first tries points at every scale until one has a finite density. It then steps outwards
while a tail still rises, and inwards to the heaviest cell while the hull is loose. Each step gains
a constant factor, so the steps are bounded by the range of the floats.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._density.target import Target
from jaxreject._envelopes.log_concave.hull import Hull, Tangent
from jaxreject._jax.arrays import take
from jaxreject._jax.xla.loops import lane_loop
from jaxreject._status import Cause, Fault

FIRST_CAPACITY = 4
# The log of envelope mass over squeeze mass at which a hull is good enough to sample from. A
# user's own points are left alone unless they are so far out that rounding would stall the sampler.
_LOOSENESS = 2.0
_LOOSENESS_FROM_START = 200.0


class Search(NamedTuple):
    """The state of the search. Its arrays are scalars."""

    active: Array
    hull: Hull
    evaluations: Array
    x: Array  # to be evaluated next
    fault: Fault


def find_hull(target: Target, start: Array) -> Search:
    """Evaluate the `start` points, of which there may be none, then as many more as it takes."""
    assert target.domain is not None
    low, high = target.domain
    most_steps = len(start) + 5 * np.finfo(start.dtype).maxexp
    looseness = _LOOSENESS_FROM_START if len(start) > 1 else _LOOSENESS

    def given_or(step: Array, x: Array) -> Array:
        if len(start):
            x = jnp.where(step < len(start), take(start, jnp.minimum(step, len(start) - 1)), x)
        return target.into_domain(x)

    def advance(state: Search, _: None) -> tuple[Search, None]:
        tangent = Tangent.at(target, state.x)
        hull, fault = state.hull.with_point(tangent)
        step, found = state.evaluations + 1, hull.size > 0
        x, rising, excess = _next_point(hull, step)
        x = given_or(step, jnp.where(found, x, _guess(low, high, step)))
        stuck = (step >= most_steps) | (found & (step >= len(start)) & jnp.any(hull.points[0] == x))
        escaped = (
            found & rising & (stuck | (tangent.value == jnp.inf) | ~(jnp.abs(x) < _farthest(x)))
        )
        fault = Fault.when(escaped, Cause.RISING_TAIL, state.x).otherwise(fault)
        fault = fault.otherwise(Fault.when(stuck & ~found, Cause.NO_START, state.x))
        good = found & ~rising & (excess < looseness) & (step >= len(start))
        return Search(~(good | stuck | fault.found), hull, step, x, fault), None

    zero, fault = jnp.int32(0), target.domain_fault()
    first = given_or(zero, _guess(low, high, zero))
    state = Search(~fault.found, Hull.empty(low, high, FIRST_CAPACITY), zero, first, fault)
    return lane_loop(advance, state, None, stragglers=False)[0]


def _greatest(few: Array) -> Array:
    """`max`, unrolled: under `vmap`, a reduction over so short an axis is ten times slower."""
    return functools.reduce(jnp.maximum, few)


def _farthest(like: Array) -> float:
    return float(np.finfo(like.dtype).max) / 16


def _guess(low: Array, high: Array, step: Array) -> Array:
    """Guesses at a point of the support: either side of zero, at scales 1, 1/2, 2, 1/4, 4..."""
    base, turn = jnp.clip(0.0, low, high), step // 2
    exponent = jnp.where(turn % 2 == 0, turn // 2, -(turn + 1) // 2)
    scale = jnp.maximum(0.75, jnp.abs(base) * 2.0**-10)
    offset = jnp.where(step % 2 == 0, scale, -scale) * jnp.exp2(exponent.astype(low.dtype))
    turns = 0.5 + step.astype(low.dtype) * 0.618034
    guess = jnp.where(
        jnp.isfinite(high - low), low + (high - low) * (turns - jnp.floor(turns)), base
    )
    for x in (base - offset, base + offset):
        guess = jnp.where((low < x) & (x < high) & (jnp.abs(x) < _farthest(x)), x, guess)
    return guess


def _next_point(hull: Hull, step: Array) -> tuple[Array, Array, Array]:
    """Where to look next, whether a tail is still rising, and how loose the hull is.

    The median of the heaviest cell is the natural choice. It is held to the middle half of its
    bracket, and to a stride outwards, so that each step gains a constant factor.
    """
    first, last, xs = hull.tangents(0), hull.tangents(-1), hull.points[0]
    middle = 0.5 + 0.01 * (step % 7).astype(xs.dtype)  # varied, to get past a point with no slope
    x, looseness = _heaviest_place(hull, middle)
    rises_left = (hull.low == -jnp.inf) & (first.slope <= 0)
    rises_right = (hull.high == jnp.inf) & (last.slope >= 0)
    x = jnp.where(rises_right, jnp.inf, jnp.where(rises_left, -jnp.inf, x))

    left = _greatest(jnp.where(xs < x, xs, -jnp.inf))
    right = -_greatest(jnp.where(xs >= x, -xs, -jnp.inf))
    margin = (right - left) * (middle / 2)
    stride = jnp.maximum(jnp.maximum(2 * (last.x - first.x), 1), jnp.abs(last.x) * 2.0**-10) * (
        2 * middle
    )
    outermost_left = jnp.maximum(first.x - stride, first.x + (hull.low - first.x) * middle)
    outermost_right = jnp.minimum(last.x + stride, last.x + (hull.high - last.x) * middle)
    x = jnp.where(
        jnp.isfinite(margin),
        jnp.clip(x, left + margin, right - margin),
        jnp.clip(x, outermost_left, outermost_right),
    )
    return x, rises_left | rises_right, looseness


def _heaviest_place(hull: Hull, middle: Array) -> tuple[Array, Array]:
    """About the median of the heaviest cell, and its mass over that of the heaviest chord.

    Height times effective width is close enough here, and far cheaper than the true masses.
    """
    cells, (left, right) = hull.cells(), hull.neighbours()
    reach = cells.diagonal[:, 0] / jnp.maximum(cells.decay[:, 0], 1)
    masses = cells.top + jnp.log(jnp.abs(reach))
    under = (right.x - left.x) / jnp.maximum(jnp.abs(right.value - left.value), 1)
    squeeze = _greatest(jnp.maximum(left.value, right.value) + jnp.log(under))
    heaviest = _greatest(masses)
    places = jnp.where(masses == heaviest, cells.anchor[:, 0] + middle * reach, -jnp.inf)
    return _greatest(places), heaviest - squeeze
