"""First-order forms for functions of one argument, from chords.

The chord of f over an interval is the line through its values at the ends. Its *sag* is how far f
may lie below or above that line. Since the chord is linear, it maps the form of x to a form of
f(x), and the sag goes into the radius. For a smooth f on an interval of width w, the sag is at most
w^2 / 8 times the greatest |f''|. No derivative is taken by autodiff, so a custom derivative cannot
mislead the bounds, and a jump only makes the sag large.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from jaxreject._intervals.core import floats as fl
from jaxreject._intervals.core import interval as iv
from jaxreject._intervals.core.floats import INF, Array, where
from jaxreject._intervals.core.interval import ALL_NAN, NAN, AffineForm, Interval, flag

Pair = tuple[Array, Array]
Function = Callable[[Array], Array]


def chord(x: Interval, ends: Pair, result: Interval, sag: Pair, error: Array) -> Interval:
    """Attach to `result`, the interval of f(x), the form that f's chord gives.

    `ends` holds f(x.lo) and f(x.hi). `sag` bounds how far f lies below and above the chord. `error`
    bounds the absolute error of `ends` plus that of the computed f(x).
    """
    if x.form is None:
        return result
    below, above = sag
    width = x.hi - x.lo
    gradient = (ends[1] - ends[0]) / width  # NaN on a point, which then gets a flat form.
    offset = ends[0] + (gradient * (x.form.offset - x.lo) + 0.5 * (above - below))
    flushed = fl.tiny(width) * width
    if fl.quotient_roundings(width) > 3:  # more than `with_form` allows for the gradient's division
        error = error + fl.quotient_error(width) * abs(ends[1] - ends[0])
    radius = abs(gradient) * x.form.radius + 0.5 * (above + below) + (error + flushed)
    return iv.with_best_form(result, AffineForm(gradient * x.form.slope, offset, radius))


def sags(x: Interval, bounds: Pair) -> Pair:
    """Return how far f may lie below and above its chord, from upper bounds on -f'' and f''."""
    width = x.hi - x.lo
    # The margins cover the rounding and underflow of the bounds themselves.
    above, below = ((fl.maximum(b, 0.0) + fl.tiny(width)) * width * width * 0.1251 for b in bounds)
    return below, above


def at_ends(function: Function, x: Interval) -> Pair:
    """Evaluate a long function at both ends, compiling it once."""
    values = function(jnp.stack([x.lo, x.hi]))
    return values[0], values[1]


def stack_pairs(*pairs: Pair) -> list[Array]:
    """Broadcast all the ends together and stack each pair, so that one call evaluates both."""
    shape = np.broadcast_shapes(*(np.shape(end) for pair in pairs for end in pair))
    return [jnp.stack([fl.broadcast(end, shape) for end in pair]) for pair in pairs]


def restrict(x: Interval, low: float, high: float = INF) -> Interval:
    """Tighten x and clip it to a function's domain, outside which the result is NaN."""
    x = iv.tighten(x)
    lo, hi, some, every = x.lo, x.hi, np.False_, np.False_
    if low > -INF:
        some, every = x.lo < low, x.hi < low
        lo, hi = where(some, low, lo), where(every, low, hi)
    if high < INF:
        some, every = fl.either(some, x.hi > high), fl.either(every, x.lo > high)
        lo, hi = fl.minimum(lo, high), fl.minimum(hi, high)
    return x.replace(lo=lo, hi=hi).flagged(flag(some, NAN), flag(every, ALL_NAN))
