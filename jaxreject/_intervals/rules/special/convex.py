"""Convex functions, which need no formula for their bend: a third value shows it.

A convex function lies below its chord, and by at most twice as much as it does in the middle.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxreject._intervals.core import floats as fl
from jaxreject._intervals.core import interval as iv
from jaxreject._intervals.core.errors import UnsupportedPrimitive
from jaxreject._intervals.core.floats import INF, Array, where
from jaxreject._intervals.core.interval import NAN, OVERFLOW, Interval, flag
from jaxreject._intervals.rules import arithmetic as ar
from jaxreject._intervals.rules import elementary as el
from jaxreject._intervals.rules import piecewise as pw
from jaxreject._intervals.rules.special import functions

Function = Callable[[Array], Array]


def _convex(
    function: Function, x: Interval, error: Array, is_monotone: Array = np.True_
) -> Interval:
    """For one that is positive. `error` is relative, and x has been tightened."""
    middle = 0.5 * x.lo + 0.5 * x.hi
    first, centre, last = function(jnp.stack([x.lo, middle, x.hi]))
    hi = fl.unless_nan(fl.maximum(first, last), INF) * (1 + error)
    shorter = fl.minimum(middle - x.lo, x.hi - middle) / (x.hi - x.lo)
    on_chord = first + (last - first) * ((middle - x.lo) / (x.hi - x.lo))
    sag = (fl.maximum(on_chord - centre, 0.0) + error * hi) / shorter
    lo = fl.minimum(first, last) * (1 - error) - where(is_monotone | (x.lo == x.hi), 0.0, sag)
    lo = fl.maximum(fl.unless_nan(lo, 0.0), 0.0)
    is_lost = (lo < fl.tiny(lo)) | (hi == INF) & (x.lo != 0)
    undefined = (first != first) | (last != last)
    result = Interval(lo, hi).flagged(x.flags, flag(is_lost, OVERFLOW), flag(undefined, NAN))
    return ar.chord(x, (first, last), result, (sag, 0.0), error * hi)


def _unknown_where(is_outside: Array, x: Interval) -> Interval:
    unknown = iv.expand(Interval(*pw.extremes(x.lo), flags=np.int32(NAN)), x.shape)
    return pw.select(Interval(is_outside, is_outside), x, unknown)


def _exponential_error(x: Interval) -> Array:
    return fl.library_epsilon(x.lo) * (64 + 2 * fl.minimum(x.magnitude, 750.0))


def erfcx(function: Function, x: Interval) -> Interval:
    x = iv.tighten(x)
    error = fl.library_epsilon(x.lo) * (32 + 2 * fl.minimum(x.magnitude, 28.0) ** 2)
    return _convex(function, x, error)


def decaying(function: Function, x: Interval) -> Interval:
    """The exponential integrals, and the Bessel functions K."""
    x = el.restrict(x, 0.0)
    return _convex(function, x, _exponential_error(x))


def bessel_i(function: Function, x: Interval) -> Interval:
    """It is odd or even, as its order is."""
    x = iv.tighten(x)
    size = _convex(function, ar.absolute(x), _exponential_error(x))
    is_odd = jnp.signbit(function(jnp.full((1, *x.shape), -1, x.lo.dtype))[0])
    return pw.select(Interval(is_odd & (x.hi < 0), is_odd & (x.lo < 0)), size, ar.negate(size))


def polygamma(order: Interval, x: Interval) -> Interval:
    """From order 1 on, and right of zero, it or its negative is convex and falls."""
    if not order.is_constant:
        raise UnsupportedPrimitive("polygamma", "of an order that depends on the point")
    x, is_even = iv.tighten(x), order.lo % 2 == 0

    def function(at: Array) -> Array:
        return abs(lax.polygamma(jnp.broadcast_to(order.lo, at.shape), at))

    size = _convex(function, x, fl.library_epsilon(x.lo) * (64 + 16 * order.lo))
    signed = _unknown_where(x.lo <= 0, pw.select(iv.constant(is_even), size, ar.negate(size)))
    return pw.select(iv.constant(order.lo == 0), signed, functions.digamma(x))


def zeta(s: Interval, q: Interval) -> Interval:
    """A sum of terms (k + q)^-s, each convex in either argument."""
    if not (s.is_constant or q.is_constant):
        raise UnsupportedPrimitive("zeta", "when both of its arguments depend on the point")
    s, q = iv.tighten(s), iv.tighten(q)
    s = s if s.is_constant else el.restrict(s, 1.0)

    def function(at: Array) -> Array:
        return lax.zeta(*jnp.broadcast_arrays(*((s.lo, at) if s.is_constant else (at, q.lo))))

    error = 64 * fl.library_epsilon(s.lo)
    size = _convex(function, q if s.is_constant else s, error, (q.lo >= 1) | s.is_constant)
    return _unknown_where(fl.broadcast(q.lo <= 0, size.shape), size.flagged(s.flags, q.flags))
