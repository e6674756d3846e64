"""Decide, while running, whether a function has a jump or a pole that moves with the parameters.

Differentiating under an integral misses the mass that crosses such a place. It can lie only where
one of the formula's `switches` changes its outcome, or *flips*. So each path on which a switch
flips is bisected down to the flip. There the function is compared at three scales: a continuous one
varies less and less as the scale shrinks, while a jump or a pole does not. Last, the switch's
derivative shows whether the parameters move it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._autodiff.attach import Variation
from jaxreject._autodiff.switches import HiddenSwitchError, PointFunction, Switch, find_switches
from jaxreject._jax.arrays import PyTree, is_float, take, tree_where
from jaxreject._jax.xla.loops import cond, in_every_lane, while_loop

_MOST_HALVINGS = 128
_SCALE_RATIO = 32.0  # between one scale and the next
_MOST_KEPT = 0.25  # the share of its variation that a continuous function keeps at the next scale


class Paths(NamedTuple):
    """A batch of straight paths between points. Integer leaves stay at `start`."""

    start: PyTree  # (paths, *point)
    stop: PyTree  # (paths, *point)
    spread: PyTree  # (*point): a typical length, which sets the rounding of a coordinate near zero

    def at(self, share: float | Array) -> PyTree:
        """Return the points at this share of the way: one number, or one for each path."""

        def between(a: Array, b: Array) -> Array:
            aligned = jnp.reshape(share, (-1,) + (1,) * (a.ndim - 1))
            return a + (b - a) * aligned.astype(a.dtype) if is_float(a) else a

        return jax.tree.map(between, self.start, self.stop)

    def lengths(self, epsilon: float) -> Array:
        """Return each path's length, in units of the smallest step that rounding does not blur."""

        def length(a: Array, b: Array, spread: Array) -> Array:
            least = 4 * max(float(jnp.finfo(a.dtype).eps), epsilon) * (jnp.abs(a) + spread[None])
            return jnp.max((jnp.abs(b - a) / least).reshape(len(a), -1), axis=1, initial=0)

        parts = zip(*map(jax.tree.leaves, self), strict=True)
        return jnp.max(jnp.stack([length(*part) for part in parts if is_float(part[0])]), axis=0)


class CheckedFunction(NamedTuple):
    """A function to be checked for jumps, and how to judge its values."""

    function: PointFunction
    is_log: bool  # whether it is the exponential that must be continuous
    # Whether the target's density at one point is not negligible.
    matters: Callable[[PyTree], Array]
    epsilon: float  # of the user's floats, in which the parameters and `fn` are rounded


def has_moving_jump(checked: CheckedFunction, variation: Variation, paths: Paths) -> bool | Array:
    """Return whether a moving jump or pole lies on any of the paths.

    The answer is a Python bool where the formula alone decides: it has no switch, or has one inside
    a loop.
    """
    point = take(paths.start, 0)
    switches = find_switches(checked.function, variation, point)
    try:
        if not jax.eval_shape(switches, variation.parameters, point):
            return False
    except HiddenSwitchError:
        return True

    def outcomes(points: PyTree) -> list[Array]:
        return [s.outcome for s in jax.vmap(lambda x: switches(variation.parameters, x))(points)]

    def values(points: PyTree) -> Array:
        return jax.vmap(lambda x: checked.function(variation.parameters, x))(points)

    def inspect() -> Array:
        brackets = _bisect(outcomes, values, paths, checked.epsilon)
        near = _SCALE_RATIO / jnp.minimum(2 * brackets.lengths(checked.epsilon), 1)
        shares: list[float | Array] = [-_SCALE_RATIO * near, -near, 0, 1, near, _SCALE_RATIO * near]
        points = _stack(*map(brackets.at, shares))
        beside = take(points, np.array([1, 4]))
        has_mass = jnp.any(jax.vmap(jax.vmap(checked.matters))(beside), axis=0)
        discontinuous = _is_discontinuous(jax.vmap(values)(points), checked)
        return jnp.any(has_mass & discontinuous & _flip_moves(switches, variation, brackets))

    flips = jnp.any(_differ(outcomes(paths.start), outcomes(paths.stop)))
    return cond(in_every_lane(~flips), lambda: jnp.array(False), inspect)


def is_singular_end(
    checked: CheckedFunction, parameters: PyTree, end: Array, inner: Array
) -> Array:
    """Return whether the function has a pole at `end`, or is too steep there for floats."""
    points = end + (inner - end) * jnp.asarray([_SCALE_RATIO**2, _SCALE_RATIO, 1], inner.dtype)
    values = jax.vmap(lambda x: checked.function(parameters, x))(points)
    discontinuous = _is_discontinuous(jnp.append(values, values[::-1])[:, None], checked)[0]
    return jnp.isfinite(end) & discontinuous & checked.matters(points[1])


def _stack(*points: PyTree) -> PyTree:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *points)


def _any_per_row(mask: Array) -> Array:
    return jnp.any(mask, axis=tuple(range(1, mask.ndim)))


def _flipped(first: Array, second: Array) -> Array:
    """Return where two outcomes differ. Two NaNs count as equal."""
    return (first != second) & ((first == first) | (second == second))


def _differ(first: list[Array], second: list[Array]) -> Array:
    """Return, for each path, whether any switch has different outcomes at its two points."""
    pairs = zip(first, second, strict=True)
    return jnp.any(jnp.stack([_any_per_row(_flipped(*pair)) for pair in pairs]), axis=0)


def _bisect(
    outcomes: Callable[[PyTree], list[Array]],
    values: Callable[[PyTree], Array],
    paths: Paths,
    epsilon: float,
) -> Paths:
    """Shrink each path around a flip. If both halves have one, keep that which changes more."""

    def halve(state: tuple[Array, Array, PyTree, PyTree]) -> tuple[Array, Array, PyTree, PyTree]:
        step, _, start, stop = state
        part = paths._replace(start=start, stop=stop)
        middle = part.at(0.5)
        points = _stack(start, middle, stop)
        seen, heights = jax.vmap(outcomes)(points), jax.vmap(values)(points)
        early, late = (_differ(take(seen, i), take(seen, i + 1)) for i in (0, 1))
        changes = jnp.nan_to_num(jnp.abs(jnp.diff(heights, axis=0)))
        first = early & (~late | (changes[0] >= changes[1]))
        going = (early | late) & (part.lengths(epsilon) > 1)
        start = tree_where(going & ~first, middle, start)
        return step + 1, jnp.any(going), start, tree_where(going & first, middle, stop)

    state = (jnp.int32(0), jnp.array(True), paths.start, paths.stop)
    *_, start, stop = while_loop(lambda s: s[1] & (s[0] < _MOST_HALVINGS), halve, state)
    return paths._replace(start=start, stop=stop)


def _noise(size: Array, epsilon: float) -> Array:
    """Return the change in a value of this size that rounding and cancellation could explain."""
    return epsilon**0.5 + 16 * epsilon * jnp.abs(size)


def _is_discontinuous(values: Array, checked: CheckedFunction) -> Array:
    """Return, for each path, whether the function's variation fails to shrink with the scale.

    `values` is (6, paths): far, near and nearest on one side of the flip, then the reverse on the
    other.
    """
    if checked.is_log:
        values = jnp.where(jnp.isnan(values), -jnp.inf, values)
        peak = jnp.max(values[1:5], axis=0)
        values, noise = jnp.exp(values - peak[None]), _noise(peak, checked.epsilon)
    else:
        peak = jnp.max(jnp.abs(values[1:5]), axis=0)
        noise = _noise(jnp.zeros_like(peak), checked.epsilon) * peak
    near = jnp.ptp(values[1:5], axis=0)
    far = jnp.maximum(jnp.abs(values[0] - values[1]), jnp.abs(values[5] - values[4]))
    return (peak == jnp.inf) | (near > jnp.fmax(_MOST_KEPT * far, noise))


def _flip_moves(
    switches: Callable[..., list[Switch]], variation: Variation, brackets: Paths
) -> Array:
    """Return, for each path, whether the parameters move a switch that flips on it.

    They do unless the derivative of the switch's level vanishes at the flip, as it does for x /
    scale > 0.
    """

    def at(point: PyTree) -> tuple[list[Array], list[Array]]:
        tangents = variation.generic_tangents()
        shifts = variation.derivative(lambda p: [s.level for s in switches(p, point)], tangents)
        return [s.outcome for s in switches(variation.parameters, point)], shifts

    points = _stack(brackets.start, brackets.stop, brackets.at(_SCALE_RATIO))
    moving = [
        _any_per_row(_flipped(seen[0], seen[1]) & ~(abs(shift[0]) <= _MOST_KEPT * abs(shift[2])))
        for seen, shift in zip(*jax.vmap(jax.vmap(at))(points), strict=True)
    ]
    return jnp.any(jnp.stack(moving), axis=0)
