"""Exponentials, logarithms and the other smooth functions of one float.

Each `error` is in library epsilons, and covers two evaluations: ours at an end of the interval
and the function's own inside it.
"""

import dataclasses
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxreject._intervals.core import floats as fl
from jaxreject._intervals.core import interval as iv
from jaxreject._intervals.core.floats import INF, Array, where
from jaxreject._intervals.core.interval import NAN, OVERFLOW, VOID, Interval, flag
from jaxreject._intervals.rules import arithmetic as ar

Pair = tuple[Array, Array]


def at_ends(function: Callable[[Array], Array], x: Interval) -> Pair:
    """Evaluate a long function at both ends, compiling it once."""
    values = function(jnp.stack([x.lo, x.hi]))
    return values[0], values[1]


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
    return x.replace(lo=lo, hi=hi).flagged(flag(some, NAN), flag(every, VOID))


def _exponential(
    x: Interval, function: Callable[[Array], Array], rate: float, base: float
) -> Interval:
    """exp(rate x) + base - 1."""
    x = iv.tighten(x)
    ends = function(x.lo), function(x.hi)
    # XLA may compute exp(a) exp(b) as exp(a + b), and so round the exponent.
    errors = [
        (fl.allowance("exp", v, 4) if base else fl.allowance("expm1", v, 8))
        + fl.epsilon(v) * fl.minimum(abs(v), 1100.0)
        for v in (x.lo, x.hi)
    ]
    lo, hi = fl.down(ends[0], errors[0]), fl.up(ends[1], errors[1])
    if base and not fl.is_coarse(lo):
        hi = where(x.hi <= 0, fl.minimum(hi, 1.0), hi)
        lo = where(x.lo >= 0, fl.maximum(lo, 1.0), lo)
    elif not fl.is_coarse(lo):
        lo = fl.maximum(lo, -1.0)
    overflow = iv.spilled(hi, x.hi) | iv.spilled(lo, x.lo)
    result = Interval(lo, hi, flags=iv.merge(x.flags, flag(overflow, OVERFLOW)))
    sag = (hi - lo) * fl.minimum((x.hi - x.lo) * (rate / 8), 1.0)
    return ar.chord(x, ends, result, (sag, 0.0), fl.maximum(*errors) * result.magnitude)


def exp(x: Interval) -> Interval:
    return _exponential(x, lax.exp, 1.0, 1.0)


def exp2(x: Interval) -> Interval:
    return _exponential(x, lax.exp2, 0.7, 1.0)


def expm1(x: Interval) -> Interval:
    return _exponential(x, lax.expm1, 1.0, 0.0)


def _logarithm(x: Interval, function: Callable[[Array], Array], error: float) -> Interval:
    ends = function(x.lo), function(x.hi)
    result = Interval(fl.down(ends[0], error), fl.up(ends[1], error), flags=x.flags)
    rise = result.hi - result.lo
    # The sag is Hoeffding's lemma.
    return ar.chord(x, ends, result, (0.0, 0.125 * rise * rise), error * result.magnitude)


def log(x: Interval) -> Interval:
    return _logarithm(restrict(x, 0.0), lax.log, fl.allowance("log", x.lo, 3))


def log1p(x: Interval) -> Interval:
    return _logarithm(restrict(x, -1.0), lax.log1p, fl.allowance("log1p", x.lo, 6))


@dataclasses.dataclass(frozen=True)
class Monotone:
    """A monotone function. `bend(x, y)` bounds -f'' and f'' from above, given y = f(x)."""

    function: Callable[[Array], Array]
    bend: Callable[[Interval, Interval], Pair]
    error: Callable[[Array], Array] | float
    domain: tuple[float, float] = (-INF, INF)
    image: tuple[float, float] = (-INF, INF)
    rises: bool = True
    overflows: bool = False

    def __call__(self, x: Interval) -> Interval:
        x = restrict(x, *self.domain)
        ends = at_ends(self.function, x)
        errors = [
            fl.allowance(
                self.function.__name__, v, self.error(v) if callable(self.error) else self.error
            )
            for v in (x.lo, x.hi)
        ]
        first, last = (0, 1) if self.rises else (1, 0)
        lo, hi = fl.down(ends[first], errors[first]), fl.up(ends[last], errors[last])
        if self.image != (-INF, INF):
            lo, hi = fl.maximum(lo, self.image[0]), fl.minimum(hi, self.image[1])
        result = Interval(lo, hi, flags=x.flags)
        if self.overflows:
            result = result.flagged(flag(iv.spilled(result.magnitude, x.magnitude), OVERFLOW))
        error = fl.maximum(*errors) * result.magnitude
        return ar.chord(x, ends, result, sags(x, self.bend(x, result)), error)


def sags(x: Interval, bend: Pair) -> Pair:
    """Distances below and above the chord, from upper bounds on -f'' and f''."""
    width = x.hi - x.lo
    # The margins cover the rounding and underflow of `bend` itself.
    above, below = ((fl.maximum(b, 0.0) + fl.tiny(width)) * width * width * 0.1251 for b in bend)
    return below, above


def odd(x: Interval, size: Array) -> Pair:
    """For a function that is convex left of zero and concave right of it."""
    return where(x.hi > 0, size, 0.0), where(x.lo < 0, size, 0.0)


def _to_edge(x: Interval) -> Array:
    return (1 - x.magnitude) * (1 + x.magnitude)


def _gaussian_bend(x: Interval, _: Interval) -> Pair:
    return odd(x, 2.26 * x.magnitude * lax.exp(-(ar.least_magnitude(x) ** 2)))


def _arcsine_bend(x: Interval, _: Interval) -> Pair:
    return odd(x, x.magnitude / _to_edge(x) ** 1.5)


def _logistic_bend(x: Interval, _: Interval) -> Pair:
    return odd(x, fl.minimum(lax.exp(-ar.least_magnitude(x)), 0.0963))


def _tanh_bend(x: Interval, _: Interval) -> Pair:
    return odd(x, fl.minimum(8 * lax.exp(-2 * ar.least_magnitude(x)), 0.77))


def _atan_bend(x: Interval, _: Interval) -> Pair:
    return odd(x, fl.minimum(2 / ar.least_magnitude(x) ** 3, 0.65))


def _asinh_bend(x: Interval, _: Interval) -> Pair:
    return odd(x, fl.minimum(1 / ar.least_magnitude(x) ** 2, 0.385))


def _erf_inv_bend(x: Interval, y: Interval) -> Pair:
    return odd(x, 1.58 * y.magnitude * lax.exp(2 * y.magnitude**2))[::-1]


def _cbrt_bend(x: Interval, _: Interval) -> Pair:
    return odd(x, 0.223 * ar.least_magnitude(x) ** (-5 / 3))


def _growing_error(x: Array) -> Array:
    return 8 + 2 * fl.minimum(abs(x), 720.0)


def _erfc_error(x: Array) -> Array:
    return 32 + 2 * jnp.clip(x, 0.0, 28.0) ** 2


def _erf_inv_error(x: Array) -> Array:
    # XLA forms 1 - x^2, which loses its digits near the ends.
    return 32 + fl.minimum(1 / (1 - abs(x)), 1 / (64 * fl.library_epsilon(x)))


_UNIT = (-1.0, 1.0)
_POSITIVE = (0.0, INF)
MONOTONE = {
    "sqrt": Monotone(lax.sqrt, lambda x, y: (0.25 / x.lo / y.lo, 0.0), 3, _POSITIVE),
    "cbrt": Monotone(lax.cbrt, _cbrt_bend, 8),
    "logistic": Monotone(lax.logistic, _logistic_bend, 6, image=(0.0, 1.0)),
    "tanh": Monotone(lax.tanh, _tanh_bend, 12, image=_UNIT),
    "sinh": Monotone(lax.sinh, lambda x, y: (-y.lo, y.hi), _growing_error, overflows=True),
    "asin": Monotone(lax.asin, lambda x, y: _arcsine_bend(x, y)[::-1], 8, _UNIT),
    "acos": Monotone(lax.acos, _arcsine_bend, 8, _UNIT, rises=False),
    "atan": Monotone(lax.atan, _atan_bend, 4),
    "asinh": Monotone(lax.asinh, _asinh_bend, 8),
    "acosh": Monotone(
        lax.acosh,
        lambda x, y: ((x.lo - 1) ** -1.5 * lax.rsqrt(x.lo + 1), 0.0),
        8,
        (1.0, INF),
    ),
    "atanh": Monotone(lax.atanh, lambda x, y: odd(x, 2 / _to_edge(x) ** 2)[::-1], 8, _UNIT),
    "erf": Monotone(lax.erf, _gaussian_bend, 12, image=_UNIT),
    "erfc": Monotone(
        lax.erfc, lambda x, y: _gaussian_bend(x, y)[::-1], _erfc_error, image=(0, 2), rises=False
    ),
    "erf_inv": Monotone(lax.erf_inv, _erf_inv_bend, _erf_inv_error, _UNIT),
}
_COSH = Monotone(
    lax.cosh, lambda x, y: (0.0, y.hi), _growing_error, image=(0.99999, INF), overflows=True
)


def cosh(x: Interval) -> Interval:
    return _COSH(ar.absolute(x))


def rsqrt(x: Interval) -> Interval:
    one = iv.constant(np.ones((), x.lo.dtype))
    return ar.divide(one, MONOTONE["sqrt"](x))


def _wave(
    x: Interval, value: Callable[[Array], Array], gradient: Callable[[Array], Array]
) -> Interval:
    """Sine or cosine. Under half a period, the gradient's signs at the ends find any turn."""
    x = iv.tighten(x)
    ends, (left, right) = at_ends(value, x), at_ends(gradient, x)
    error = 4 * fl.library_epsilon(x.lo)
    wide = ~(x.hi - x.lo < 3)
    lo = where(wide | ((left <= 0) & (right >= 0)) & (x.lo < x.hi), -1.0, fl.minimum(*ends))
    hi = where(wide | ((left >= 0) & (right <= 0)) & (x.lo < x.hi), 1.0, fl.maximum(*ends))
    lo, hi = fl.maximum(fl.down(lo, error), -1.0), fl.minimum(fl.up(hi, error), 1.0)
    result = Interval(lo, hi, flags=iv.merge(x.flags, flag(x.magnitude == INF, NAN)))
    return ar.chord(x, ends, result, sags(x, (hi, -lo)), error * result.magnitude)


def sin(x: Interval) -> Interval:
    return _wave(x, lax.sin, lax.cos)


def cos(x: Interval) -> Interval:
    return _wave(x, lax.cos, lambda v: -lax.sin(v))


def in_units(x: Interval, factor: float) -> Interval:
    """Multiply by a real number, for functions that never round it or the product."""
    scaled = ar.multiply(x, iv.constant(np.asarray(factor, x.lo.dtype)))
    return iv.widen(scaled, 2 * fl.library_epsilon(x.lo))


def tan(x: Interval) -> Interval:
    x = iv.tighten(x)
    ends, (left, right) = at_ends(lax.tan, x), at_ends(lax.cos, x)
    error = 4 * fl.library_epsilon(x.lo)
    smooth = (x.hi - x.lo < 3) & ((left > 0) == (right > 0))
    largest = 1 / fl.epsilon(x.lo) ** 2  # No float is close enough to a pole to give more.
    lo = where(smooth, fl.down(ends[0], error), -largest)
    hi = where(smooth, fl.up(ends[1], error), largest)
    result = Interval(lo, hi, flags=iv.merge(x.flags, flag(x.magnitude == INF, NAN)))
    bend = (where(smooth, 2 * v * (1 + v * v), INF) for v in (-lo, hi))
    return ar.chord(x, ends, result, sags(x, tuple(bend)), error * result.magnitude)


def atan2(y: Interval, x: Interval) -> Interval:
    """Away from the origin and the cut along negative x, the extremes are at corners."""
    y, x = iv.tighten(y), iv.tighten(x)
    corners = [jnp.arctan2(p, q) for p in (y.lo, y.hi) for q in (x.lo, x.hi)]
    cut = ar.crosses_pole(y) & (x.lo <= 0)
    error = 8 * fl.library_epsilon(x.lo)
    lo = fl.down(where(cut, -math.pi, fl.minimum(*corners)), error)
    hi = fl.up(where(cut, math.pi, fl.maximum(*corners)), error)
    result = Interval(lo, hi, flags=iv.merge(x.flags, y.flags))
    # Taylor's theorem about the middle: the Hessian's norm is 1 / r^2.
    (_, m, reach_y), (_, n, reach_x) = iv.flat_form(y.lo, y.hi), iv.flat_form(x.lo, x.hi)
    p, q = iv.form_of(y), iv.form_of(x)
    norm, nearest = jnp.hypot(m, n), jnp.hypot(ar.least_magnitude(y), ar.least_magnitude(x))
    by_y, by_x = n / norm * (1 / norm), -m / norm * (1 / norm)  # The square may overflow.
    reach = jnp.hypot(reach_y, reach_x)
    radius = abs(by_y) * p.radius + abs(by_x) * q.radius + 0.51 * (reach / nearest) ** 2
    radius += error * (result.magnitude + 4 * reach / nearest) + 2 * fl.tiny(reach) * reach
    slope = iv.add_slopes(iv.scale_slope(p.slope, by_y), iv.scale_slope(q.slope, by_x))
    offset = jnp.arctan2(m, n) + (by_y * (p.offset - m) + by_x * (q.offset - n))
    form = iv.AffineForm(slope, offset, where(cut | (norm == INF), INF, radius))
    return iv.prune(iv.with_form(result, form))
