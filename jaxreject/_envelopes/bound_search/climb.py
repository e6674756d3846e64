"""Local maximisation from many starts at once, for functions with kinks, jumps and holes.

Each lane runs the BFGS quasi-Newton method. In place of a line search, a step tries a fixed set of
lengths along the BFGS direction and a few random moves along single axes, and keeps the best. The
random moves make progress where the gradient is missing or misleading. A lane moves only to a
higher value, so it never ends below its start, but nothing shows that it ends at the global
maximum.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._envelopes.bound_search.space import SearchSpace
from jaxreject._jax.arrays import tree_where
from jaxreject._jax.random import HashKey, RandomWords
from jaxreject._jax.xla.fences import fenced, fenced_vmap
from jaxreject._jax.xla.loops import while_loop

ScalarFunction = Callable[[Array], Array]

_STEP_LENGTHS = (1 / 64, 1 / 16, 1 / 4, 1 / 2, 1.0, 2.0, 4.0, 16.0)  # in units of the BFGS step
_RANDOM_MOVES = 2  # tried in each step
_MOST_IDLE_STEPS = 6  # this many steps in a row without a gain end a climb
_LEAST_GAIN = 1e-4  # a smaller rise in the value counts as no gain


class _Climber(NamedTuple):
    """The state of one climb. A batch of them has a leading axis of lanes."""

    x: Array  # (d,): the best point so far
    value: Array  # (): the function there, or -inf before the first step
    last_x: Array  # (d,): where the last step started
    last_slope: Array  # (d,): the gradient there
    # (d, d): estimates the inverse of minus the Hessian, in units of the space's factor.
    metric: Array
    idle_steps: Array  # (): steps since the last gain


def gradient_of(function: ScalarFunction, space: SearchSpace) -> ScalarFunction:
    """Return the gradient of `function`, with zero for entries that are not finite.

    It uses reverse mode if that can be traced, else forward mode, else central differences. A space
    with integer coordinates always uses differences.
    """

    def differences(x: Array) -> Array:
        relative = float(np.finfo(x.dtype).eps) ** (1 / 3)
        step = jnp.maximum(relative * space.scale, space.spacing(x))
        offsets = jnp.stack([jnp.diag(step), -jnp.diag(step)])
        above, below = jax.vmap(jax.vmap(lambda offset: function(x + offset)))(offsets)
        return (above - below) / (2 * step)

    def can_trace(derivative: ScalarFunction) -> bool:
        try:
            jax.eval_shape(derivative, space.centre)
        except (TypeError, ValueError, NotImplementedError):
            return False
        return True

    modes = () if space.is_integer.any() else (jax.grad, jax.jacfwd)
    slope = next(filter(can_trace, (jax.jit(mode(function)) for mode in modes)), differences)
    return lambda x: jnp.nan_to_num(slope(x), posinf=0, neginf=0)


def finite_or_lowest(value: Array) -> Array:
    """Replace NaN and +inf by -inf, so that a maximum ignores them."""
    return jnp.where(jnp.isfinite(value), value, -jnp.inf)


def climb(
    source: HashKey, function: ScalarFunction, space: SearchSpace, starts: Array
) -> tuple[Array, Array]:
    """Return the local maximum reached from each row of `starts`, and its value.

    Values that are not finite count as -inf.
    """
    lanes, dimension = starts.shape
    slope, inverse = gradient_of(function, space), jnp.linalg.inv(space.factor)
    # Integers have no true gradient, so each coordinate may have to wait for its own random move.
    most_idle = _MOST_IDLE_STEPS + (4 * min(dimension, 16) if space.is_integer.any() else 0)
    heights = fenced_vmap(lambda x: finite_or_lowest(function(x)))
    aim = functools.partial(_search_direction, space, inverse)
    most_steps = min(100 + 5 * dimension, 500)

    def advance(carry: tuple[Array, _Climber]) -> tuple[Array, _Climber]:
        count, climbers = carry
        moves = _random_moves(RandomWords(source, jnp.arange(lanes), count), space)
        slopes = fenced_vmap(slope)(climbers.x)
        metrics, directions = jax.vmap(aim)(climbers, slopes)
        trials = fenced_vmap(lambda *a: _trial_points(space, *a))(climbers, directions, moves)
        values = heights(trials.reshape(-1, dimension)).reshape(lanes, -1)
        updated = climbers._replace(last_x=climbers.x, last_slope=slopes, metric=metrics)
        is_active = climbers.idle_steps < most_idle
        moved = jax.vmap(_take_best)(updated, trials, values)
        return count + 1, tree_where(is_active, moved, climbers)

    def unfinished(carry: tuple[Array, _Climber]) -> Array:
        return (carry[0] < most_steps) & jnp.any(carry[1].idle_steps < most_idle)

    unknown = jnp.full(lanes, -jnp.inf, starts.dtype)
    unset = jnp.zeros((lanes, dimension, dimension), starts.dtype)
    start = _Climber(starts, unknown, starts, jnp.zeros_like(starts), unset, jnp.zeros(lanes, int))
    end = while_loop(unfinished, advance, (jnp.int32(0), start))[1]
    return end.x, end.value


def _search_direction(
    space: SearchSpace, inverse: Array, climber: _Climber, slope: Array
) -> tuple[Array, Array]:
    """Return the updated metric and the direction to search, along any face that blocks the way.

    `inverse` is that of the space's factor. A metric that gives no ascent is reset to a multiple of
    the identity.
    """
    x, factor = climber.x, space.factor
    blocked = ((x <= space.low) & (slope < 0)) | ((x >= space.high) & (slope > 0))
    gradient = jnp.where(blocked, 0, slope) @ factor
    step = inverse @ (x - climber.last_x)
    metric = _bfgs(climber.metric, step, jnp.where(blocked, 0, climber.last_slope - slope) @ factor)
    ascent = gradient @ metric @ gradient
    fresh = jnp.eye(len(x), dtype=x.dtype) / jnp.maximum(jnp.max(jnp.abs(gradient)), 1e-12)
    metric = jnp.where((ascent > 0) & (ascent < jnp.inf), metric, fresh)
    return metric, jnp.where(blocked, 0, factor @ (metric @ gradient))


def _bfgs(metric: Array, step: Array, change: Array) -> Array:
    """Update the inverse Hessian, unless the step shows no positive curvature or overflows."""
    curvature, image = step @ change, metric @ change
    unit = step / curvature
    cross = jnp.outer(unit, image)
    updated = metric - cross - cross.T + (curvature + change @ image) * jnp.outer(unit, unit)
    return jnp.where((curvature > 0) & jnp.all(jnp.isfinite(updated)), updated, metric)


def _random_moves(words: RandomWords, space: SearchSpace) -> Array:
    """Return random steps of widely varying size along single axes, as (lanes, moves, d)."""
    dimension = len(space.centre)
    axis, signed, depth = jnp.moveaxis(fenced(words.uniform)((3, _RANDOM_MOVES)), 1, 0)
    axes = jax.nn.one_hot((axis * dimension).astype(int), dimension, dtype=axis.dtype)
    sizes = (signed - 0.5) * jnp.exp2(4 - 18 * depth**2)
    moves = axes * sizes[..., None] * space.scale[None, None]
    return jnp.where(space.is_integer[None, None], moves + jnp.sign(moves), moves)


def _trial_points(space: SearchSpace, climber: _Climber, direction: Array, moves: Array) -> Array:
    """Return the points that one climber tries: first along `direction`, then the random moves."""
    along_direction = jnp.outer(jnp.asarray(_STEP_LENGTHS, direction.dtype), direction)
    # A climber with no value yet spends its last trial on the point where it stands.
    moves = moves.at[-1].multiply((climber.value > -jnp.inf).astype(moves.dtype))
    steps = jnp.concatenate([along_direction, moves])
    return jax.vmap(lambda step: space.project(climber.x + step))(steps)


def _take_best(climber: _Climber, trials: Array, values: Array) -> _Climber:
    """Move to the best trial point if it is higher, and rescale the metric for the next step."""
    best, index = jnp.argmax(values), jnp.argmax(values[: len(_STEP_LENGTHS)])
    noise = 4 * float(np.finfo(values.dtype).eps) * jnp.abs(values[best])
    gain = values[best] - climber.value
    # If the best length is the shortest or the longest, the next step's lengths centre on it.
    length = jnp.asarray(_STEP_LENGTHS, values.dtype)[index]
    rescale = jnp.where((index == 0) | (index == len(_STEP_LENGTHS) - 1), length, 1)
    # If no length gained, they shrink, unless even the longest was too short to change the value.
    too_short = jnp.abs(values[len(_STEP_LENGTHS) - 1] - climber.value) <= noise
    rescale = jnp.where(values[index] > climber.value, rescale, jnp.where(too_short, 64, 1 / 256))
    return climber._replace(
        x=jnp.where(gain > 0, trials[best], climber.x),
        value=jnp.maximum(values[best], climber.value),
        metric=climber.metric * rescale,
        idle_steps=jnp.where(gain > _LEAST_GAIN + noise, 0, climber.idle_steps + 1),
    )
