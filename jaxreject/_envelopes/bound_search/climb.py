"""Local ascent from many starts at once, for functions that may have kinks, jumps and holes.

Each step tries a ladder of lengths along the BFGS direction and a few random moves, and keeps the
best. The random moves carry on where slopes are missing or misleading.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._envelopes.bound_search.space import Space
from jaxreject._jax.arrays import tree_where
from jaxreject._jax.random import HashKey, RandomWords
from jaxreject._jax.xla.fences import fenced, fenced_vmap
from jaxreject._jax.xla.loops import while_loop

Function = Callable[[Array], Array]

_LADDER = (1 / 64, 1 / 16, 1 / 4, 1 / 2, 1.0, 2.0, 4.0, 16.0)
_RANDOM_MOVES = 2
_PATIENCE = 6  # steps without gain that end a climb
_LEAST_GAIN = 1e-4


class _Climber(NamedTuple):
    x: Array
    value: Array
    last_x: Array
    last_slope: Array
    metric: Array  # estimates the inverse of minus the Hessian, in units of the space's factor
    idle: Array


def slope_of(function: Function, space: Space) -> Function:
    """The gradient, by the cheapest means that `function` allows. Undefined entries are zero."""

    def differences(x: Array) -> Array:
        relative = float(np.finfo(x.dtype).eps) ** (1 / 3)
        step = jnp.maximum(relative * space.scale, space.spacing(x))
        offsets = jnp.stack([jnp.diag(step), -jnp.diag(step)])
        above, below = jax.vmap(jax.vmap(lambda offset: function(x + offset)))(offsets)
        return (above - below) / (2 * step)

    def can_trace(derivative: Function) -> bool:
        try:
            jax.eval_shape(derivative, space.centre)
        except (TypeError, ValueError, NotImplementedError):
            return False
        return True

    modes = () if space.whole.any() else (jax.grad, jax.jacfwd)
    slope = next(filter(can_trace, (jax.jit(mode(function)) for mode in modes)), differences)
    return lambda x: jnp.nan_to_num(slope(x), posinf=0, neginf=0)


def finite_or_lowest(value: Array) -> Array:
    return jnp.where(jnp.isfinite(value), value, -jnp.inf)


def climb(source: HashKey, function: Function, space: Space, starts: Array) -> tuple[Array, Array]:
    """The summit above each row of `starts`, and its value. Non-finite values count as -inf."""
    lanes, dimension = starts.shape
    slope, inverse = slope_of(function, space), jnp.linalg.inv(space.factor)
    # Without slopes, each coordinate needs its own lucky move.
    patience = _PATIENCE + (4 * min(dimension, 16) if space.whole.any() else 0)
    heights = fenced_vmap(lambda x: finite_or_lowest(function(x)))
    most_steps = min(100 + 5 * dimension, 500)

    def advance(carry: tuple[Array, _Climber]) -> tuple[Array, _Climber]:
        count, climbers = carry
        moves = _random_moves(RandomWords(source, jnp.arange(lanes), count), space)
        slopes = fenced_vmap(slope)(climbers.x)
        metrics, directions = jax.vmap(lambda c, g: _aim(space, inverse, c, g))(climbers, slopes)
        trials = fenced_vmap(lambda *a: _trials(space, *a))(climbers, directions, moves)
        values = heights(trials.reshape(-1, dimension)).reshape(lanes, -1)
        aimed = climbers._replace(last_x=climbers.x, last_slope=slopes, metric=metrics)
        return count + 1, tree_where(
            climbers.idle < patience, jax.vmap(_take_best)(aimed, trials, values), climbers
        )

    def unfinished(carry: tuple[Array, _Climber]) -> Array:
        return (carry[0] < most_steps) & jnp.any(carry[1].idle < patience)

    unknown = jnp.full(lanes, -jnp.inf, starts.dtype)
    unset = jnp.zeros((lanes, dimension, dimension), starts.dtype)
    start = _Climber(starts, unknown, starts, jnp.zeros_like(starts), unset, jnp.zeros(lanes, int))
    end = while_loop(unfinished, advance, (jnp.int32(0), start))[1]
    return end.x, end.value


def _aim(space: Space, inverse: Array, climber: _Climber, slope: Array) -> tuple[Array, Array]:
    """The updated metric and the direction to search, which slides along any wall in the way."""
    x, factor = climber.x, space.factor
    blocked = ((x <= space.low) & (slope < 0)) | ((x >= space.high) & (slope > 0))
    pull = jnp.where(blocked, 0, slope) @ factor
    step = inverse @ (x - climber.last_x)
    metric = _bfgs(climber.metric, step, jnp.where(blocked, 0, climber.last_slope - slope) @ factor)
    ascent = pull @ metric @ pull
    fresh = jnp.eye(len(x), dtype=x.dtype) / jnp.maximum(jnp.max(jnp.abs(pull)), 1e-12)
    metric = jnp.where((ascent > 0) & (ascent < jnp.inf), metric, fresh)
    return metric, jnp.where(blocked, 0, factor @ (metric @ pull))


def _bfgs(metric: Array, step: Array, change: Array) -> Array:
    curvature, image = step @ change, metric @ change
    unit = step / curvature
    cross = jnp.outer(unit, image)
    updated = metric - cross - cross.T + (curvature + change @ image) * jnp.outer(unit, unit)
    return jnp.where((curvature > 0) & jnp.all(jnp.isfinite(updated)), updated, metric)


def _random_moves(words: RandomWords, space: Space) -> Array:
    """For each lane, steps of any size along single axes."""
    dimension = len(space.centre)
    axis, signed, depth = jnp.moveaxis(fenced(words.uniform)((3, _RANDOM_MOVES)), 1, 0)
    axes = jax.nn.one_hot((axis * dimension).astype(int), dimension, dtype=axis.dtype)
    sizes = (signed - 0.5) * jnp.exp2(4 - 18 * depth**2)
    moves = axes * sizes[..., None] * space.scale[None, None]
    return jnp.where(space.whole[None, None], moves + jnp.sign(moves), moves)


def _trials(space: Space, climber: _Climber, direction: Array, moves: Array) -> Array:
    ladder = jnp.outer(jnp.asarray(_LADDER, direction.dtype), direction)
    # A climber with no value yet spends its last trial on the point where it stands.
    moves = moves.at[-1].multiply((climber.value > -jnp.inf).astype(moves.dtype))
    return jax.vmap(lambda step: space.settle(climber.x + step))(jnp.concatenate([ladder, moves]))


def _take_best(climber: _Climber, trials: Array, values: Array) -> _Climber:
    best, rung = jnp.argmax(values), jnp.argmax(values[: len(_LADDER)])
    noise = 4 * float(np.finfo(values.dtype).eps) * jnp.abs(values[best])
    gain = values[best] - climber.value
    # The ladder follows the best length when that is at one of its ends, or beyond.
    length = jnp.asarray(_LADDER, values.dtype)[rung]
    stretch = jnp.where((rung == 0) | (rung == len(_LADDER) - 1), length, 1)
    too_short = jnp.abs(values[len(_LADDER) - 1] - climber.value) <= noise
    stretch = jnp.where(values[rung] > climber.value, stretch, jnp.where(too_short, 64, 1 / 256))
    return climber._replace(
        x=jnp.where(gain > 0, trials[best], climber.x),
        value=jnp.maximum(values[best], climber.value),
        metric=climber.metric * stretch,
        idle=jnp.where(gain > _LEAST_GAIN + noise, 0, climber.idle + 1),
    )
