"""Flat and tilted bounds of a function on one box."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxreject._intervals.core import floats as fl
from jaxreject._intervals.core import interval as iv
from jaxreject._intervals.core.floats import INF, where
from jaxreject._intervals.core.interval import NAN, OVERFLOW, VOID, AffineForm, Interval
from jaxreject._intervals.evaluate import as_interval, evaluate
from jaxreject._intervals.rules import integers
from jaxreject._jax.xla.fences import stored


class Enclosure(NamedTuple):
    """Bounds on every value, other than NaN, that a function computes in a closed box.

    With t = (x - low) / (high - low) - 1/2, taken as 0 where low == high:

        lower <= fn(x) <= upper
        tilted_lower <= fn(x) - sum(slope * t) <= tilted_upper

    No field is NaN, and `slope` is finite.
    """

    lower: jax.Array
    upper: jax.Array
    slope: jax.Array
    tilted_lower: jax.Array
    tilted_upper: jax.Array
    may_be_nan: jax.Array
    may_overflow: jax.Array


def enclose(fn: Callable[[Any], jax.Array], low: Any, high: Any) -> Enclosure:
    """Bound `fn`, which maps one point to a float scalar, on the box low <= x <= high.

    The ends are finite and have the shape and dtype of the point. If that is a tuple of pytrees,
    `slope` runs over all of their numbers in turn.

    Raises:
        UnsupportedPrimitive: while tracing, if an operation on the point has no rule.
    """
    is_joint = isinstance(low, tuple)
    low, high = (jax.tree.map(jnp.asarray, e) if is_joint else jnp.asarray(e) for e in (low, high))
    low, high = (
        jax.tree.map(lambda x, y: x.astype(y.dtype), e, low) for e in (low, high)
    )  # not weak
    # A new function each time, since JAX would reuse the trace of one whose closure has changed.
    closed = jax.make_jaxpr(lambda x: fn(x))(low)
    if [aval.shape for aval in closed.out_avals] != [()] or not fl.is_float(closed.out_avals[0]):
        raise TypeError(f"the function must return one float scalar, not {closed.out_avals}")
    lows, highs = jax.tree.leaves(low), jax.tree.leaves(high)
    *firsts, count = np.cumsum([0, *(leaf.size for leaf in lows)]).tolist()
    with for_bounding():
        boxes = [
            box_interval(a, b, np.eye(count, a.size, -first, dtype=bool).reshape(count, *a.shape))
            for a, b, first in zip(lows, highs, firsts, strict=True)
        ]
        (result,) = evaluate(closed, boxes, count)
        return summarise(as_interval(result), (count,) if is_joint else low.shape)


@contextlib.contextmanager
def for_bounding() -> Iterator[None]:
    with (
        np.errstate(all="ignore"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def box_interval(low: jax.Array, high: jax.Array, is_own: np.ndarray) -> Interval:
    """`is_own` has a first axis for the entries of a slope, and marks each number's entry."""
    box = Interval(low, high + 0 if high is low else high)
    ends = box if fl.is_float(low) else integers.real(box)
    width = ends.hi - ends.lo
    slope = where(is_own, width[None], 0.0)
    radius = fl.epsilon(width) * width + 2 * fl.tiny(width)
    if fl.is_float(low):
        return box.replace(form=AffineForm(slope, low, radius))
    rounding = 4 * fl.epsilon(width) * ends.magnitude
    radius += where(rounding < 4, 0.0, rounding)  # Small integers convert exactly.
    return box.replace(real=ends.replace(form=AffineForm(slope, ends.lo, radius)))


def summarise(x: Interval, shape: tuple[int, ...]) -> Enclosure:
    """`shape` is that of the slope."""
    x = iv.tighten(x)
    lower, upper = (where(x.has(VOID), -INF, end) for end in (x.lo, x.hi))
    slope, tilted_lower, tilted_upper = np.zeros(shape, x.lo.dtype), lower, upper
    if x.form is not None and x.form.slope is not None:
        fall, rise, radius = iv.form_range(x.form)
        middle = 0.5 * (fall + rise)
        below, above = x.form.offset + (middle - radius), x.form.offset + (middle + radius)
        useful = stored(fl.both(above - below < upper - lower, ~x.has(NAN)))
        slope = where(useful, x.form.slope.reshape(shape), 0.0)
        tilted_lower, tilted_upper = where(useful, below, lower), where(useful, above, upper)
    fields = lower, upper, slope, tilted_lower, tilted_upper, x.has(NAN), x.has(OVERFLOW)
    return Enclosure(*map(jnp.asarray, fields))
