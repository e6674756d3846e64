"""Exponentials, logarithms and the other smooth functions of floats.

A monotone function has its extremes at the ends of an interval, and the others are split into cases
in which their extremes are known. The form comes from the chord (see `core.chords`), with a sag
from a bound on the second derivative.

Each relative error is counted in library epsilons (see `fl.library_epsilon`). It covers two
evaluations: the rule's at an end of the interval, and the function's own inside it.
"""

import dataclasses
import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from jaxreject._intervals.core import floats as fl
from jaxreject._intervals.core import interval as iv
from jaxreject._intervals.core.chords import Function, Pair, at_ends, chord, restrict, sags
from jaxreject._intervals.core.floats import INF, Array, where
from jaxreject._intervals.core.interval import NAN, OUT_OF_RANGE, Interval, flag
from jaxreject._intervals.rules import arithmetic


def _exponential(x: Interval, function: Function, rate: float = 1.0) -> Interval:
    """Bound exp, exp2 or expm1. `rate` is an upper bound on the logarithm of the base."""
    x, is_exp = iv.tighten(x), function is not lax.expm1
    ends = function(x.lo), function(x.hi)
    # XLA may compute exp(a) exp(b) as exp(a + b), and so round the exponent.
    errors = [
        (fl.allowance("exp", v, 4) if is_exp else fl.allowance("expm1", v, 8))
        + fl.epsilon(v) * fl.minimum(abs(v), 1100.0)
        for v in (x.lo, x.hi)
    ]
    lo, hi = fl.down(ends[0], errors[0]), fl.up(ends[1], errors[1])
    if is_exp and not fl.is_coarse(lo):
        hi = where(x.hi <= 0, fl.minimum(hi, 1.0), hi)
        lo = where(x.lo >= 0, fl.maximum(lo, 1.0), lo)
    elif not fl.is_coarse(lo):
        lo = fl.maximum(lo, -1.0)
    overflow = iv.overflowed(hi, x.hi) | iv.overflowed(lo, x.lo)
    result = Interval(lo, hi, flags=iv.merge(x.flags, flag(overflow, OUT_OF_RANGE)))
    sag = (hi - lo) * fl.minimum((x.hi - x.lo) * (rate / 8), 1.0)
    return chord(x, ends, result, (sag, 0.0), fl.maximum(*errors) * result.magnitude)


def exp(x: Interval) -> Interval:
    return _exponential(x, lax.exp)


def exp2(x: Interval) -> Interval:
    return _exponential(x, lax.exp2, rate=0.7)


def expm1(x: Interval) -> Interval:
    return _exponential(x, lax.expm1)


def _logarithm(x: Interval, function: Function, error: float) -> Interval:
    ends = function(x.lo), function(x.hi)
    result = Interval(fl.down(ends[0], error), fl.up(ends[1], error), flags=x.flags)
    rise = result.hi - result.lo
    # By Hoeffding's lemma, a logarithm lies above its chord by at most rise^2 / 8.
    return chord(x, ends, result, (0.0, 0.125 * rise * rise), error * result.magnitude)


def log(x: Interval) -> Interval:
    return _logarithm(restrict(x, 0.0), lax.log, fl.allowance("log", x.lo, 3))


def log1p(x: Interval) -> Interval:
    return _logarithm(restrict(x, -1.0), lax.log1p, fl.allowance("log1p", x.lo, 6))


@dataclasses.dataclass(frozen=True)
class Monotone:
    """The rule for a monotone function f of one float, made from what is known about f."""

    function: Function  # Its `__name__` picks the allowance on a TPU.
    curvature: Callable[[Interval, Interval], Pair]  # Bounds -f'' and f'' above, from x and f(x).
    error: Function | float  # The relative error in library epsilons, which may depend on x.
    domain: tuple[float, float] = (-INF, INF)  # Outside it the function is NaN.
    image: tuple[float, float] = (-INF, INF)  # No computed value lies outside it.
    rises: bool = True
    overflows: bool = False  # Whether a finite x can give an infinite value.

    def __call__(self, x: Interval) -> Interval:
        x = restrict(x, *self.domain)
        ends = at_ends(self.function, x)
        on_cpu = self.error if callable(self.error) else lambda _: self.error
        errors = [fl.allowance(self.function.__name__, v, on_cpu(v)) for v in (x.lo, x.hi)]
        first, last = (0, 1) if self.rises else (1, 0)
        lo, hi = fl.down(ends[first], errors[first]), fl.up(ends[last], errors[last])
        if self.image != (-INF, INF):
            lo, hi = fl.maximum(lo, self.image[0]), fl.minimum(hi, self.image[1])
        result = Interval(lo, hi, flags=x.flags)
        if self.overflows:
            result = result.flagged(
                flag(iv.overflowed(result.magnitude, x.magnitude), OUT_OF_RANGE)
            )
        error = fl.maximum(*errors) * result.magnitude
        return chord(x, ends, result, sags(x, self.curvature(x, result)), error)


def s_shaped(x: Interval, size: Array) -> Pair:
    """Bound -f'' and f'', if |f''| <= size and f is convex left of zero and concave right of it.

    Reverse the pair for a function that is concave on the left.
    """
    return where(x.hi > 0, size, 0.0), where(x.lo < 0, size, 0.0)


def _one_minus_square(x: Interval) -> Array:
    """Return the least value of 1 - x^2, computed without cancellation."""
    return (1 - x.magnitude) * (1 + x.magnitude)


def _erf_curvature(x: Interval, _: Interval) -> Pair:
    return s_shaped(x, 2.26 * x.magnitude * lax.exp(-(x.least_magnitude**2)))


def _arcsine_curvature(x: Interval, _: Interval) -> Pair:
    return s_shaped(x, x.magnitude / _one_minus_square(x) ** 1.5)


def _logistic_curvature(x: Interval, _: Interval) -> Pair:
    return s_shaped(x, fl.minimum(lax.exp(-x.least_magnitude), 0.0963))


def _tanh_curvature(x: Interval, _: Interval) -> Pair:
    return s_shaped(x, fl.minimum(8 * lax.exp(-2 * x.least_magnitude), 0.77))


def _atan_curvature(x: Interval, _: Interval) -> Pair:
    return s_shaped(x, fl.minimum(2 / x.least_magnitude**3, 0.65))


def _asinh_curvature(x: Interval, _: Interval) -> Pair:
    return s_shaped(x, fl.minimum(1 / x.least_magnitude**2, 0.385))


def _atanh_curvature(x: Interval, _: Interval) -> Pair:
    return s_shaped(x, 2 / _one_minus_square(x) ** 2)[::-1]


def _acosh_curvature(x: Interval, _: Interval) -> Pair:
    return (x.lo - 1) ** -1.5 * lax.rsqrt(x.lo + 1), 0.0


def _erf_inv_curvature(x: Interval, y: Interval) -> Pair:
    return s_shaped(x, 1.58 * y.magnitude * lax.exp(2 * y.magnitude**2))[::-1]


def _cbrt_curvature(x: Interval, _: Interval) -> Pair:
    return s_shaped(x, 0.223 * x.least_magnitude ** (-5 / 3))


def _hyperbolic_error(x: Array) -> Array:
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
    "cbrt": Monotone(lax.cbrt, _cbrt_curvature, 8),
    "logistic": Monotone(lax.logistic, _logistic_curvature, 6, image=(0.0, 1.0)),
    "tanh": Monotone(lax.tanh, _tanh_curvature, 12, image=_UNIT),
    "sinh": Monotone(lax.sinh, lambda x, y: (-y.lo, y.hi), _hyperbolic_error, overflows=True),
    "asin": Monotone(lax.asin, lambda x, y: _arcsine_curvature(x, y)[::-1], 8, _UNIT),
    "acos": Monotone(lax.acos, _arcsine_curvature, 8, _UNIT, rises=False),
    "atan": Monotone(lax.atan, _atan_curvature, 4),
    "asinh": Monotone(lax.asinh, _asinh_curvature, 8),
    "acosh": Monotone(lax.acosh, _acosh_curvature, 8, (1.0, INF)),
    "atanh": Monotone(lax.atanh, _atanh_curvature, 8, _UNIT),
    "erf": Monotone(lax.erf, _erf_curvature, 12, image=_UNIT),
    "erfc": Monotone(
        lax.erfc, lambda x, y: _erf_curvature(x, y)[::-1], _erfc_error, image=(0, 2), rises=False
    ),
    "erf_inv": Monotone(lax.erf_inv, _erf_inv_curvature, _erf_inv_error, _UNIT),
}
_COSH = Monotone(
    lax.cosh, lambda x, y: (0.0, y.hi), _hyperbolic_error, image=(0.99999, INF), overflows=True
)


def cosh(x: Interval) -> Interval:
    return _COSH(arithmetic.absolute(x))


def rsqrt(x: Interval) -> Interval:
    return arithmetic.divide(iv.constant_like(1, x), MONOTONE["sqrt"](x))


def _sinusoid(x: Interval, value: Function, gradient: Function) -> Interval:
    """Bound sine or cosine. Under half a period, the gradient's signs at the ends find any turn."""
    x = iv.tighten(x)
    ends, (left, right) = at_ends(value, x), at_ends(gradient, x)
    error = 4 * fl.library_epsilon(x.lo)
    wide = ~(x.hi - x.lo < 3)
    lo = where(wide | ((left <= 0) & (right >= 0)) & (x.lo < x.hi), -1.0, fl.minimum(*ends))
    hi = where(wide | ((left >= 0) & (right <= 0)) & (x.lo < x.hi), 1.0, fl.maximum(*ends))
    lo, hi = fl.maximum(fl.down(lo, error), -1.0), fl.minimum(fl.up(hi, error), 1.0)
    result = Interval(lo, hi, flags=iv.merge(x.flags, flag(x.magnitude == INF, NAN)))
    return chord(x, ends, result, sags(x, (hi, -lo)), error * result.magnitude)


def sin(x: Interval) -> Interval:
    return _sinusoid(x, lax.sin, lax.cos)


def cos(x: Interval) -> Interval:
    return _sinusoid(x, lax.cos, lambda v: -lax.sin(v))


def times_real(x: Interval, factor: float) -> Interval:
    """Multiply by a real number, for functions like sinpi that never round it or the product."""
    scaled = arithmetic.multiply(x, iv.constant_like(factor, x))
    return iv.widen(scaled, 2 * fl.library_epsilon(x.lo))


def tan(x: Interval) -> Interval:
    """Bound the tangent, which rises between its poles. A pole changes the sign of the cosine."""
    x = iv.tighten(x)
    ends, (left, right) = at_ends(lax.tan, x), at_ends(lax.cos, x)
    error = 4 * fl.library_epsilon(x.lo)
    smooth = (x.hi - x.lo < 3) & ((left > 0) == (right > 0))
    largest = 1 / fl.epsilon(x.lo) ** 2  # No float is close enough to a pole to give more.
    lo = where(smooth, fl.down(ends[0], error), -largest)
    hi = where(smooth, fl.up(ends[1], error), largest)
    result = Interval(lo, hi, flags=iv.merge(x.flags, flag(x.magnitude == INF, NAN)))
    curvature = (where(smooth, 2 * v * (1 + v * v), INF) for v in (-lo, hi))
    return chord(x, ends, result, sags(x, tuple(curvature)), error * result.magnitude)


def atan2(y: Interval, x: Interval) -> Interval:
    """Bound the angle. Away from the origin and the branch cut, its extremes are at corners."""
    y, x = iv.tighten(y), iv.tighten(x)
    corners = [jnp.arctan2(p, q) for p in (y.lo, y.hi) for q in (x.lo, x.hi)]
    cut = arithmetic.crosses_pole(y) & (x.lo <= 0)
    error = 8 * fl.library_epsilon(x.lo)
    lo = fl.down(where(cut, -math.pi, fl.minimum(*corners)), error)
    hi = fl.up(where(cut, math.pi, fl.maximum(*corners)), error)
    result = Interval(lo, hi, flags=iv.merge(x.flags, y.flags))
    # Taylor's theorem about the middle: the Hessian's norm is 1 / r^2.
    (_, m, half_y), (_, n, half_x) = iv.flat_form(y.lo, y.hi), iv.flat_form(x.lo, x.hi)
    p, q = iv.form_of(y), iv.form_of(x)
    norm, nearest = jnp.hypot(m, n), jnp.hypot(y.least_magnitude, x.least_magnitude)
    by_y, by_x = n / norm * (1 / norm), -m / norm * (1 / norm)  # The square may overflow.
    half = jnp.hypot(half_y, half_x)
    radius = abs(by_y) * p.radius + abs(by_x) * q.radius + 0.51 * (half / nearest) ** 2
    radius += error * (result.magnitude + 4 * half / nearest) + 2 * fl.tiny(half) * half
    slope = iv.add_slopes(iv.scale_slope(p.slope, by_y), iv.scale_slope(q.slope, by_x))
    offset = jnp.arctan2(m, n) + (by_y * (p.offset - m) + by_x * (q.offset - n))
    form = iv.AffineForm(slope, offset, where(cut | (norm == INF), INF, radius))
    return iv.with_best_form(result, form)
