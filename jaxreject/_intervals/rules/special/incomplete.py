"""The regularised incomplete gamma and beta functions.

They are monotone in every argument, so two corners of the box give their extremes. With constant
parameters they are distribution functions of x, and the range of their density gives the sag.

XLA computes one tail as the exponential of a sum of large terms, whose size sets the relative
error. The other tail is one minus that, so its error is absolute.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxreject._intervals.core import floats as fl
from jaxreject._intervals.core.chords import chord, restrict, stack_pairs
from jaxreject._intervals.core.floats import INF, Array, where
from jaxreject._intervals.core.interval import NAN, Interval, flag

# The largest parameter that is evaluated, by the bytes in a float. Beyond it few digits are left,
# and the series hardly converge.
_LARGEST_GAMMA = {4: 2.0**12, 8: 2.0**26}
_LARGEST_BETA = {4: 2.0**11, 8: 2.0**17}
# The least parameter that is evaluated, in units of the least normal float.
_LEAST_PARAMETER = 2.0**12


def _clipped(a: Interval, largest: dict[int, float]) -> tuple[Interval, Array]:
    """Clip a parameter to the range that is evaluated, and also return where it goes above that."""
    a, most = restrict(a, 0.0), largest[a.lo.dtype.itemsize]
    lo, hi = (jnp.clip(end, _LEAST_PARAMETER * fl.tiny(end), most) for end in (a.lo, a.hi))
    return Interval(lo, hi).flagged(a.flags, flag((a.lo <= 0) | (a.hi == INF), NAN)), a.hi > most


def _is_least(a: Interval) -> Array:
    """Whether a clipped parameter may be zero, which puts all of the mass at an end."""
    return a.lo <= _LEAST_PARAMETER * fl.tiny(a.lo)


def _error(*parameters: Interval) -> Array:
    """Return the relative error of the tail that XLA computes directly."""
    size: Array = sum(a.hi * (2 + abs(lax.log(a.hi))) + abs(lax.log(a.lo)) for a in parameters)
    return 16 * fl.library_epsilon(size) * (size + math.log(np.finfo(size.dtype).max))


def _widened(
    least: Array, most: Array, error: Array, absolute: Array, *operands: Interval
) -> Interval:
    """Return [least, most] widened by both errors, with the operands' flags."""
    undefined = flag((least != least) | (most != most), NAN)
    lo = fl.unless_nan(least, 0.0) * (1 - error) - absolute
    hi = fl.unless_nan(most, 1.0) * (1 + error) + absolute
    return Interval(lo, hi).flagged(undefined, *(x.flags for x in operands))


def _sag(x: Interval, terms: list[tuple[Array, ...]], constant: Array, error: Array) -> Array:
    """Return a quarter of the width times the range of the derivative, which bounds the sag.

    The derivative's log is `constant` plus monotone `terms`, each given at the two ends of x.
    """
    width = x.hi - x.lo
    least, most = (
        lax.exp(sum(pick(*term) for term in terms) + constant + lax.log(width))
        for pick in (jnp.minimum, jnp.maximum)
    )
    return (most * (1 + error) - least * (1 - error)) / 4 + fl.tiny(width)


def gamma(a: Interval, x: Interval, is_upper: bool) -> Interval:
    """Bound `igamma`, which rises with x and falls with a, or its complement if `is_upper`."""
    is_fixed, x = a.is_constant, restrict(x, 0.0)
    a, is_large = _clipped(a, _LARGEST_GAMMA)
    error = _error(a)
    function = lax.igammac if is_upper else lax.igamma
    first, last = function(*stack_pairs((a.hi, a.lo), (x.lo, x.hi)))
    first, last = where(is_large, float(is_upper), first), where(_is_least(a), 1.0 - is_upper, last)
    absolute = where(x.lo <= fl.maximum(a.hi, 1.0), error, 0.0) if is_upper else 0.0
    result = _widened(*((last, first) if is_upper else (first, last)), error, absolute, a, x)
    if not is_fixed:
        return result
    terms = [tuple((a.lo - 1) * lax.log(end) for end in (x.lo, x.hi)), (-x.lo, -x.hi)]
    sag = where(is_large, INF, _sag(x, terms, -lax.lgamma(a.lo), error))
    return chord(x, (first, last), result, (sag, sag), error * result.hi + absolute)


def beta(a: Interval, b: Interval, x: Interval) -> Interval:
    """Bound `betainc`, which rises with x and b, and falls with a."""
    is_fixed, x = a.is_constant and b.is_constant, restrict(x, 0.0, 1.0)
    (a, is_large_a), (b, is_large_b) = (_clipped(v, _LARGEST_BETA) for v in (a, b))
    error = _error(a, b)
    first, last = lax.betainc(*stack_pairs((a.hi, a.lo), (b.lo, b.hi), (x.lo, x.hi)))
    first = where(is_large_a | _is_least(b), 0.0, first)
    last = where(is_large_b | _is_least(a), 1.0, last)
    absolute = where(x.hi >= 0.99 * (a.lo + 1) / (a.lo + b.hi + 2), error, 0.0)
    result = _widened(first, last, error, absolute, a, b, x)
    if not is_fixed:
        return result
    terms = [
        tuple((a.lo - 1) * lax.log(end) for end in (x.lo, x.hi)),
        tuple((b.lo - 1) * lax.log1p(-end) for end in (x.lo, x.hi)),
    ]
    constant = lax.lgamma(a.lo + b.lo) - lax.lgamma(a.lo) - lax.lgamma(b.lo)
    sag = where(is_large_a | is_large_b, INF, _sag(x, terms, constant, error))
    return chord(x, (first, last), result, (sag, sag), error * result.hi + absolute)
