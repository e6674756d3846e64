"""Convex functions, which need no formula for their second derivative.

A convex function lies below its chord, and by at most twice as much as it does in the middle. So
its values at the ends and the middle of an interval give its bounds, and its *sag*: the greatest
gap below the chord.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxreject._intervals.core import floats as fl
from jaxreject._intervals.core import interval as iv
from jaxreject._intervals.core.chords import Function, chord, restrict
from jaxreject._intervals.core.errors import UnsupportedPrimitive
from jaxreject._intervals.core.floats import INF, Array, where
from jaxreject._intervals.core.interval import NAN, OUT_OF_RANGE, Interval, flag
from jaxreject._intervals.rules import arithmetic, piecewise
from jaxreject._intervals.rules.special import functions


def _convex(
    function: Function, x: Interval, error: Array, is_monotone: Array = np.True_
) -> Interval:
    """Bound a positive convex function, taken to be monotone unless `is_monotone` is false.

    `error` is relative, and x has been tightened.
    """
    middle = 0.5 * x.lo + 0.5 * x.hi
    first, centre, last = function(jnp.stack([x.lo, middle, x.hi]))
    hi = fl.unless_nan(fl.maximum(first, last), INF) * (1 + error)
    shorter_share = fl.minimum(middle - x.lo, x.hi - middle) / (x.hi - x.lo)
    on_chord = first + (last - first) * ((middle - x.lo) / (x.hi - x.lo))
    sag = (fl.maximum(on_chord - centre, 0.0) + error * hi) / shorter_share
    lo = fl.minimum(first, last) * (1 - error) - where(is_monotone | (x.lo == x.hi), 0.0, sag)
    lo = fl.maximum(fl.unless_nan(lo, 0.0), 0.0)
    is_lost = (lo < fl.tiny(lo)) | (hi == INF) & (x.lo != 0)
    undefined = (first != first) | (last != last)
    result = Interval(lo, hi).flagged(x.flags, flag(is_lost, OUT_OF_RANGE), flag(undefined, NAN))
    return chord(x, (first, last), result, (sag, 0.0), error * hi)


def _unknown_where(is_outside: Array, x: Interval) -> Interval:
    """Replace x by bounds that allow any value where `is_outside` holds."""
    return piecewise.select(Interval(is_outside, is_outside), x, piecewise.unknown_like(x))


def _exponential_error(x: Interval) -> Array:
    """Return the relative error of a function that grows or decays as exp does."""
    return fl.library_epsilon(x.lo) * (64 + 2 * fl.minimum(x.magnitude, 750.0))


def erfcx(function: Function, x: Interval) -> Interval:
    x = iv.tighten(x)
    error = fl.library_epsilon(x.lo) * (32 + 2 * fl.minimum(x.magnitude, 28.0) ** 2)
    return _convex(function, x, error)


def decaying(function: Function, x: Interval) -> Interval:
    """Bound an exponential integral or a Bessel function K. Both fall, and are NaN left of zero."""
    x = restrict(x, 0.0)
    return _convex(function, x, _exponential_error(x))


def bessel_i(function: Function, x: Interval) -> Interval:
    """Bound a Bessel function I, which is convex right of zero, and odd or even as its order is."""
    x = iv.tighten(x)
    size = _convex(function, arithmetic.absolute(x), _exponential_error(x))
    is_odd = jnp.signbit(function(jnp.full((1, *x.shape), -1, x.lo.dtype))[0])
    return piecewise.negate_where(Interval(is_odd & (x.hi < 0), is_odd & (x.lo < 0)), size)


def polygamma(order: Interval, x: Interval) -> Interval:
    """Bound polygamma. From order 1 on, and right of zero, its magnitude is convex and falls."""
    if not order.is_constant:
        raise UnsupportedPrimitive("polygamma", "of an order that depends on the point")
    x, is_even = iv.tighten(x), order.lo % 2 == 0

    def function(at: Array) -> Array:
        return abs(lax.polygamma(jnp.broadcast_to(order.lo, at.shape), at))

    size = _convex(function, x, fl.library_epsilon(x.lo) * (64 + 16 * order.lo))
    signed = _unknown_where(x.lo <= 0, piecewise.negate_where(iv.constant(is_even), size))
    return piecewise.select(iv.constant(order.lo == 0), signed, functions.digamma(x))


def zeta(s: Interval, q: Interval) -> Interval:
    """Bound Hurwitz's zeta, a sum of terms (k + q)^-s that are convex in either argument."""
    if not (s.is_constant or q.is_constant):
        raise UnsupportedPrimitive("zeta", "when both of its arguments depend on the point")
    s, q = iv.tighten(s), iv.tighten(q)
    s = s if s.is_constant else restrict(s, 1.0)

    def function(at: Array) -> Array:
        return lax.zeta(*jnp.broadcast_arrays(*((s.lo, at) if s.is_constant else (at, q.lo))))

    error = 64 * fl.library_epsilon(s.lo)
    size = _convex(function, q if s.is_constant else s, error, (q.lo >= 1) | s.is_constant)
    return _unknown_where(fl.broadcast(q.lo <= 0, size.shape), size.flagged(s.flags, q.flags))
