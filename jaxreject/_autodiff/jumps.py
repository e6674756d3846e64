"""Decide, while running, whether a function has a jump or a pole that moves.

Differentiating under an integral misses the mass that crosses such a place. Each path on which
a switch flips is bisected down to the flip. There the function is compared across three scales: a
continuous one varies less and less, while a jump or a pole does not.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._autodiff.attach import Variation
from jaxreject._autodiff.switches import HiddenSwitchError, Switch, find_switches
from jaxreject._jax.arrays import PyTree, is_float, take, tree_where
from jaxreject._jax.xla.loops import cond, in_every_lane, while_loop

_MOST_HALVINGS = 128
_ZOOM = 32.0  # between one scale and the next
_FADING = 0.25  # the most that a continuous function keeps of its variation over one zoom


class Paths(NamedTuple):
    """Straight paths between points, on a leading axis. Integer leaves stay at `start`."""

    start: PyTree
    stop: PyTree
    spread: PyTree  # like one point: a length below which only rounding is left to see

    def at(self, share: Any) -> PyTree:
        """`share` is one number, or one for each path."""

        def between(a: Array, b: Array) -> Array:
            aligned = jnp.reshape(share, (-1,) + (1,) * (a.ndim - 1))
            return a + (b - a) * aligned.astype(a.dtype) if is_float(a) else a

        return jax.tree.map(between, self.start, self.stop)

    def lengths(self, epsilon: float) -> Array:
        """In units of the least step that rounding does not blur."""

        def length(a: Array, b: Array, spread: Array) -> Array:
            least = 4 * max(float(jnp.finfo(a.dtype).eps), epsilon) * (jnp.abs(a) + spread[None])
            return jnp.max((jnp.abs(b - a) / least).reshape(len(a), -1), axis=1, initial=0)

        parts = zip(*map(jax.tree.leaves, self), strict=True)
        return jnp.max(jnp.stack([length(*part) for part in parts if is_float(part[0])]), axis=0)


class Subject(NamedTuple):
    """A scalar function of the parameters and a point."""

    function: Callable[[PyTree, PyTree], Array]
    is_log: bool  # whether it is the exponential that must be continuous
    matters: Callable[[PyTree], Array]  # whether there is mass to speak of at one point
    epsilon: float  # of the user's floats, in which the parameters and `fn` are rounded


def has_moving_jump(subject: Subject, variation: Variation, paths: Paths) -> Any:
    """A Python bool where the formula alone decides."""
    point = take(paths.start, 0)
    switches = find_switches(subject.function, variation, point)
    try:
        if not jax.eval_shape(switches, variation.parameters, point):
            return False
    except HiddenSwitchError:
        return True

    def outcomes(points: PyTree) -> list[Array]:
        return [s.outcome for s in jax.vmap(lambda x: switches(variation.parameters, x))(points)]

    def values(points: PyTree) -> Array:
        return jax.vmap(lambda x: subject.function(variation.parameters, x))(points)

    def inspect() -> Array:
        tight = _bisect(outcomes, values, paths, subject.epsilon)
        near = _ZOOM / jnp.minimum(2 * tight.lengths(subject.epsilon), 1)
        shares = [-_ZOOM * near, -near, 0, 1, near, _ZOOM * near]
        points = jax.tree.map(lambda *x: jnp.stack(x), *map(tight.at, shares))
        heavy = jnp.any(jax.vmap(jax.vmap(subject.matters))(take(points, np.array([1, 4]))), axis=0)
        broken = _is_broken(jax.vmap(values)(points), subject)
        return jnp.any(heavy & broken & _moves(switches, variation, tight))

    flips = jnp.any(_differ(outcomes(paths.start), outcomes(paths.stop)))
    return cond(in_every_lane(~flips), lambda: jnp.array(False), inspect)


def is_singular_end(subject: Subject, parameters: PyTree, end: Array, inner: Array) -> Array:
    """Whether the function has a pole at `end`, or leaves it too steeply for floats to follow."""
    points = end + (inner - end) * jnp.asarray([_ZOOM**2, _ZOOM, 1], inner.dtype)
    values = jax.vmap(lambda x: subject.function(parameters, x))(points)
    broken = _is_broken(jnp.append(values, values[::-1])[:, None], subject)[0]
    return jnp.isfinite(end) & broken & subject.matters(points[1])


def _any_per_row(mask: Array) -> Array:
    return jnp.any(mask, axis=tuple(range(1, mask.ndim)))


def _flipped(first: Array, second: Array) -> Array:
    return (first != second) & ((first == first) | (second == second))


def _differ(first: list[Array], second: list[Array]) -> Array:
    pairs = zip(first, second, strict=True)
    return jnp.any(jnp.stack([_any_per_row(_flipped(*pair)) for pair in pairs]), axis=0)


def _bisect(
    outcomes: Callable[..., Any], values: Callable[..., Any], whole: Paths, epsilon: float
) -> Paths:
    """Close in on a flip. Of two halves that both have one, follow the greater change."""

    def halve(state: Any) -> Any:
        step, _, start, stop = state
        part = whole._replace(start=start, stop=stop)
        middle = part.at(0.5)
        points = jax.tree.map(lambda *x: jnp.stack(x), start, middle, stop)
        seen, heights = jax.vmap(outcomes)(points), jax.vmap(values)(points)
        early, late = (_differ(take(seen, i), take(seen, i + 1)) for i in (0, 1))
        changes = jnp.nan_to_num(jnp.abs(jnp.diff(heights, axis=0)))
        first = early & (~late | (changes[0] >= changes[1]))
        going = (early | late) & (part.lengths(epsilon) > 1)
        start, stop = (
            tree_where(going & ~first, middle, start),
            tree_where(going & first, middle, stop),
        )
        return step + 1, jnp.any(going), start, stop

    state = (jnp.int32(0), jnp.array(True), whole.start, whole.stop)
    *_, start, stop = while_loop(lambda s: s[1] & (s[0] < _MOST_HALVINGS), halve, state)
    return whole._replace(start=start, stop=stop)


def _noise(size: Array, epsilon: float) -> Array:
    """A change in a value of this size that rounding could explain, cancellation included."""
    return epsilon**0.5 + 16 * epsilon * jnp.abs(size)


def _is_broken(values: Array, subject: Subject) -> Array:
    """`values` has six rows: far, near and nearest on one side, then the reverse on the other."""
    if subject.is_log:
        values = jnp.where(jnp.isnan(values), -jnp.inf, values)
        peak = jnp.max(values[1:5], axis=0)
        values, noise = jnp.exp(values - peak[None]), _noise(peak, subject.epsilon)
    else:
        peak = jnp.max(jnp.abs(values[1:5]), axis=0)
        noise = _noise(jnp.zeros_like(peak), subject.epsilon) * peak
    near = jnp.ptp(values[1:5], axis=0)
    far = jnp.maximum(jnp.abs(values[0] - values[1]), jnp.abs(values[5] - values[4]))
    return (peak == jnp.inf) | (near > jnp.fmax(_FADING * far, noise))


def _moves(switches: Callable[..., list[Switch]], variation: Variation, tight: Paths) -> Array:
    """Whether a switch that flips is pushed by the parameters. That of x / scale > 0 is not."""

    def at(point: PyTree) -> tuple[list[Array], list[Array]]:
        pushes = variation.derivative(
            lambda p: [s.level for s in switches(p, point)], variation.probe()
        )
        return [s.outcome for s in switches(variation.parameters, point)], pushes

    points = jax.tree.map(lambda *x: jnp.stack(x), tight.start, tight.stop, tight.at(_ZOOM))
    moving = [
        _any_per_row(_flipped(seen[0], seen[1]) & ~(jnp.abs(push[0]) <= _FADING * jnp.abs(push[2])))
        for seen, push in zip(*jax.vmap(jax.vmap(at))(points), strict=True)
    ]
    return jnp.any(jnp.stack(moving), axis=0)
