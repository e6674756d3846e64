"""Flat and tilted bounds of a function on one box.

An envelope needs bounds that hold at every point of a cell, which no sample of values can give. So
the function is traced, and its jaxpr is run on intervals in place of numbers. Each operation's rule
holds for all values of its operands, rounding included, so the last interval holds for the whole
function. Beside each interval goes a first-order form: a plane and a remainder. It gives the tilted
bounds, whose gap shrinks with the square of the box's width where the function is smooth.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxreject._intervals.core import floats as fl
from jaxreject._intervals.core import interval as iv
from jaxreject._intervals.core.floats import INF, where
from jaxreject._intervals.core.interval import ALL_NAN, NAN, OUT_OF_RANGE, AffineForm, Interval
from jaxreject._intervals.evaluate import as_interval, evaluate
from jaxreject._intervals.rules import integers
from jaxreject._jax.arrays import PyTree
from jaxreject._jax.xla.fences import materialize_by_division


class Enclosure(NamedTuple):
    """Bounds on every value, other than NaN, that a function computes in a closed box.

    With t = (x - low) / (high - low) - 1/2, taken as 0 where low == high:

        lower <= fn(x) <= upper
        tilted_lower <= fn(x) - sum(slope * t) <= tilted_upper

    No field is NaN, and `slope` is finite.
    """

    lower: jax.Array  # (): the flat lower bound
    upper: jax.Array  # (): the flat upper bound, -inf if the function is NaN throughout
    slope: jax.Array  # shaped like the point: the plane's rise across the box, along each axis
    tilted_lower: jax.Array  # (): the lower plane's height at the centre of the box
    tilted_upper: jax.Array  # (): the upper plane's height at the centre of the box
    may_be_nan: jax.Array  # (): whether the function may be NaN somewhere in the box
    may_overflow: jax.Array  # (): whether overflow or underflow may have made an inf, NaN or 0


def enclose(fn: Callable[[PyTree], jax.Array], low: PyTree, high: PyTree) -> Enclosure:
    """Bound `fn`, which maps one point to a float scalar, on the box low <= x <= high.

    The ends are finite and have the shape and dtype of the point. That is an array, or a tuple of
    pytrees, over all of whose numbers `slope` then runs in turn.

    Raises:
        UnsupportedPrimitive: while tracing, if an operation on the point has no rule.
    """
    is_tuple = isinstance(low, tuple)
    low, high = (jax.tree.map(jnp.asarray, e) if is_tuple else jnp.asarray(e) for e in (low, high))
    # Casting gives both ends the same dtype, and one that is not weak.
    low, high = (jax.tree.map(lambda x, y: x.astype(y.dtype), e, low) for e in (low, high))
    # A new function each time, since JAX would reuse the trace of one whose closure has changed.
    closed = jax.make_jaxpr(lambda x: fn(x))(low)
    if [aval.shape for aval in closed.out_avals] != [()] or not fl.is_float(closed.out_avals[0]):
        raise TypeError(f"the function must return one float scalar, not {closed.out_avals}")
    lows, highs = jax.tree.leaves(low), jax.tree.leaves(high)
    *firsts, count = np.cumsum([0, *(leaf.size for leaf in lows)]).tolist()
    with bounding_context():
        boxes = [
            box_interval(a, b, np.eye(count, a.size, -first, dtype=bool).reshape(count, *a.shape))
            for a, b, first in zip(lows, highs, firsts, strict=True)
        ]
        (result,) = evaluate(closed, boxes, count)
        return summarise(as_interval(result), (count,) if is_tuple else low.shape)


@contextlib.contextmanager
def bounding_context() -> Iterator[None]:
    """Let rules broadcast, mix dtypes and overflow in NumPy, whatever the user's settings."""
    with (
        np.errstate(all="ignore"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def box_interval(low: jax.Array, high: jax.Array, is_own: np.ndarray) -> Interval:
    """Return the `Interval` of the point itself, whose slopes are the widths of the box.

    `is_own` has shape (d, *low.shape), and marks which of a slope's d entries each number belongs
    to.
    """
    # Ends that are the same object would mark the interval as a constant.
    box = Interval(low, high + 0 if high is low else high)
    ends = box if fl.is_float(low) else integers.unwrapped(box)
    width = ends.hi - ends.lo
    slope = where(is_own, width[None], 0.0)
    radius = fl.epsilon(width) * width + 2 * fl.tiny(width)
    if fl.is_float(low):
        return box.replace(form=AffineForm(slope, low, radius))
    rounding = 4 * fl.epsilon(width) * ends.magnitude
    radius += where(rounding < 4, 0.0, rounding)  # Small integers convert exactly.
    return box.replace(unwrapped=ends.replace(form=AffineForm(slope, ends.lo, radius)))


def summarise(x: Interval, shape: tuple[int, ...]) -> Enclosure:
    """Turn a function's `Interval` into an `Enclosure` whose slope has this shape.

    The tilted bounds are the flat ones, with no slope, unless they are narrower and there is no
    NaN.
    """
    x = iv.tighten(x)
    lower, upper = (where(x.has(ALL_NAN), -INF, end) for end in (x.lo, x.hi))
    slope, tilted_lower, tilted_upper = np.zeros(shape, x.lo.dtype), lower, upper
    if x.form is not None and x.form.slope is not None:
        fall, rise, radius = iv.form_range(x.form)
        middle = 0.5 * (fall + rise)  # moves the offset from the low corner to the centre
        below, above = x.form.offset + (middle - radius), x.form.offset + (middle + radius)
        # Computed once, so that the slope and both heights agree on the choice.
        useful = materialize_by_division(fl.both(above - below < upper - lower, ~x.has(NAN)))
        slope = where(useful, x.form.slope.reshape(shape), 0.0)
        tilted_lower, tilted_upper = where(useful, below, lower), where(useful, above, upper)
    fields = lower, upper, slope, tilted_lower, tilted_upper, x.has(NAN), x.has(OUT_OF_RANGE)
    return Enclosure(*map(jnp.asarray, fields))
