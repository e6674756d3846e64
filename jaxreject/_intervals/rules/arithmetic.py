"""Sums, products and quotients of floats.

Each operation is monotone in each operand, away from a pole, so its extremes lie at the ends of the
operands. Sums and constant factors act on a form exactly, but for rounding. A product is linearised
about the middles of its operands, and the term of second order goes into the radius. The allowances
also cover the ways in which XLA may rewrite the function: regrouping constants, fusing a product
into a sum, and multiplying by a reciprocal.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxreject._intervals.core import floats as fl
from jaxreject._intervals.core import interval as iv
from jaxreject._intervals.core.chords import chord
from jaxreject._intervals.core.floats import INF, Array, where
from jaxreject._intervals.core.interval import (
    ALL_NAN,
    NAN,
    OUT_OF_RANGE,
    AffineForm,
    Interval,
    flag,
)

# The relative error of a product, in epsilons. It needs an allowance only because XLA may fuse it
# into a sum unrounded, or regroup constant factors.
_PRODUCT_ERROR = 2


def negate(x: Interval) -> Interval:
    lo = -x.hi
    form = x.form and AffineForm(iv.scale_slope(x.form.slope, -1.0), -x.form.offset, x.form.radius)
    return x.replace(lo=lo, hi=lo if x.is_constant else -x.lo, form=form)


def add(a: Interval, b: Interval) -> Interval:
    a, b = (b, a) if a.is_constant else (a, b)
    if b.is_constant and b.flags is None and fl.never(b.lo != 0):
        return a
    # Rounding is monotone, so the rounded sums of the ends need no padding.
    lo, hi = a.lo + b.lo, a.hi + b.hi
    lo, hi = _with_true_sum(lo, hi, a.lo, b.lo)
    flags = iv.merge(a.flags, b.flags)
    # Adding a number below this cannot overflow, even to the largest float.
    harmless = float(np.finfo(lo.dtype).max) * fl.epsilon(lo) / 8
    if not (fl.is_static(b.lo, b.hi) and fl.always(b.magnitude < harmless)):
        overflow = iv.overflowed(lo, a.lo, b.lo) | iv.overflowed(hi, a.hi, b.hi)
        opposed = ((a.hi == INF) & (b.lo == -INF)) | ((a.lo == -INF) & (b.hi == INF))
        lo, hi, void = settle_infinities(lo, hi)
        flags = iv.merge(flags, flag(overflow, OUT_OF_RANGE), flag(opposed, NAN), void)
    p, q = iv.form_of(a), iv.form_of(b)
    radius = p.radius if b.is_constant else p.radius + q.radius
    form = AffineForm(iv.add_slopes(p.slope, q.slope), p.offset + q.offset, radius)
    can_tighten = a.can_tighten or b.can_tighten or bool(a.form and b.form)
    total = iv.with_form(Interval(lo, hi, flags=flags, can_tighten=can_tighten), form)
    return _allow_regrouping(total, a.added_size, b.lo) if b.is_constant else total


def _with_true_sum(lo: Array, hi: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """Where the sum of a and b has come to one float, widen it towards their exact sum.

    Otherwise its rounding would not show in the bounds.
    """
    part = lo - a
    lost = where(lo == hi, (a - (lo - part)) + (b - part), 0.0)  # Knuth's two-sum
    step = 8 * fl.epsilon(lo) * abs(lo)  # As wide as the other allowances, to compare with them.
    return where(lost < 0, lo - step, lo), where(lost > 0, hi + step, hi)


def settle_infinities(lo: Array, hi: Array) -> tuple[Array, Array, Array | None]:
    """Replace the NaNs that inf - inf left in a sum's ends, and flag a sum that is always NaN.

    A term that is infinite throughout decides every value that is not NaN.
    """
    lo, hi = fl.unless_nan(lo, INF), fl.unless_nan(hi, -INF)
    return fl.minimum(lo, hi), hi, flag(lo > hi, NAN | ALL_NAN)


def _allow_regrouping(total: Interval, earlier: Array | None, addend: Array) -> Interval:
    """Widen a sum with a constant, since XLA may compute (x + b) + c as x + (b + c).

    `earlier` is the `added_size` of x + b, or None if `addend` is the first constant.
    """
    size = where(fl.finite(addend), abs(addend), 0.0)
    if earlier is None:
        return total.replace(added_size=size.max(initial=0))
    eps = fl.epsilon(addend)
    added = earlier + size.max(initial=0)
    return iv.widen(total, eps, eps * added).replace(added_size=added)


def subtract(a: Interval, b: Interval) -> Interval:
    return add(a, negate(b))


def _holds_zero(x: Interval) -> Array:
    return x.lo == 0 if x.is_constant else (x.lo <= 0) & (x.hi >= 0)


def _is_power_of_two(c: Array) -> Array:
    """Whether |c| is a power of two, so that multiplying by it does not round."""
    if fl.is_static(c):
        return abs(np.frexp(c)[0]) == 0.5
    bits = lax.bitcast_convert_type(c, np.dtype(f"uint{8 * c.dtype.itemsize}"))
    return bits << (1 + jnp.finfo(c.dtype).nexp) == 0


def _scale(x: Interval, factor: Interval, divide: bool) -> Interval:
    """Multiply or divide by a constant."""
    c = factor.lo
    if factor.flags is None and fl.always(c == 1):
        return x

    def apply(value: Array, by: Array = c) -> Array:
        return value / by if divide else value * by

    ends = [apply(x.lo), apply(x.hi)]
    flags = iv.merge(x.flags, factor.flags)
    if not fl.always(abs(c) >= 1 if divide else abs(c) <= 1):
        overflow = iv.overflowed(ends[0], x.lo, c) | iv.overflowed(ends[1], x.hi, c)
        flags = iv.merge(flags, flag(fl.both(overflow, c != 0), OUT_OF_RANGE))
    zero, infinite = c == 0, ~fl.finite(c)
    shrinks, grows = (infinite, zero) if divide else (zero, infinite)
    if not fl.never(fl.either(zero, infinite)):
        undefined = fl.either(fl.both(shrinks, x.magnitude == INF), fl.both(grows, _holds_zero(x)))
        flags = iv.merge(flags, flag(undefined, NAN))
        ends = [fl.unless_nan(end, 0.0) for end in ends]
    error = fl.quotient_error(c) if divide else _PRODUCT_ERROR * fl.epsilon(c)
    is_exact = fl.both(_is_power_of_two(c), np.bool_(not divide or fl.quotient_roundings(c) <= 3))
    pad = where(is_exact, np.zeros((), c.dtype), error)
    flips = fl.module(c).signbit(c)
    lo, hi = fl.down(where(flips, ends[1], ends[0]), pad), fl.up(where(flips, *ends), pad)
    result = Interval(lo, hi, flags=flags, can_tighten=x.can_tighten)
    if x.form is None:
        return result
    # Disguise the constant, or XLA may move it onto a later factor, where it can underflow.
    slope = apply(x.form.slope, where(x.form.radius < 0, 0.0, c))
    form = AffineForm(slope, apply(x.form.offset), apply(x.form.radius, abs(c)))
    return iv.with_form(result, form, fl.quotient_roundings(c) - 1 if divide else 1.5)


def _corners(a: Interval, b: Interval, divide: bool) -> Interval:
    """Bound a b or a / b by its values at the four pairs of ends.

    A corner that is NaN counts as 0, since the values beside it are zeros or those of another
    corner.
    """
    values, overflow = [], np.False_
    for p in (a.lo,) if a.is_constant else (a.lo, a.hi):
        for q in (b.lo, b.hi):
            value = p / q if divide else p * q
            overflowed = iv.overflowed(value, p, q)
            overflow = fl.either(overflow, overflowed & (q != 0) if divide else overflowed)
            values.append(fl.unless_nan(value, 0.0))
    error = fl.quotient_error(a.lo) if divide else _PRODUCT_ERROR * fl.epsilon(a.lo)
    lo, hi = fl.down(fl.minimum(*values), error), fl.up(fl.maximum(*values), error)
    return Interval(lo, hi, flags=iv.merge(a.flags, b.flags, flag(overflow, OUT_OF_RANGE)))


def _product_form(a: Interval, b: Interval) -> AffineForm:
    """Return the form of a b = m b + n (a - m) + (a - m)(b - n), about the middles m and n."""
    (_, m, half_a), (_, n, half_b) = iv.flat_form(a.lo, a.hi), iv.flat_form(b.lo, b.hi)
    p, q = iv.form_of(a), iv.form_of(b)
    slope = iv.add_slopes(iv.scale_slope(q.slope, m), iv.scale_slope(p.slope, n))
    radius = half_a * half_b
    radius = radius + abs(m) * q.radius if b.form else radius + abs(m) * half_b
    radius = radius + abs(n) * p.radius if a.form else radius + abs(n) * half_a
    return AffineForm(slope, m * q.offset + n * (p.offset - m), radius)


def multiply(a: Interval, b: Interval) -> Interval:
    a, b = (b, a) if a.is_constant else (a, b)
    if b.is_constant:
        return _scale(a, b, divide=False)
    a, b = iv.tighten(a), iv.tighten(b)
    undefined = (_holds_zero(a) & (b.magnitude == INF)) | (_holds_zero(b) & (a.magnitude == INF))
    result = _corners(a, b, divide=False).flagged(flag(undefined, NAN)).replace(can_tighten=True)
    return iv.with_best_form(result, _product_form(a, b), 2)


def multiply_add(a: Interval, b: Interval, c: Interval) -> Interval:
    return add(*iv.align(multiply(a, b), c))


def crosses_pole(x: Interval) -> Array:
    """Whether 1 / x takes both signs: the sign of a zero at an end counts."""
    xp = fl.module(x.lo, x.hi)
    return xp.signbit(x.lo) != xp.signbit(x.hi)


def divide(a: Interval, b: Interval) -> Interval:
    if b.is_constant:
        return _scale(a, b, divide=True)
    a, b = iv.tighten(a), iv.tighten(b)
    result = _corners(a, b, divide=True)
    pole = crosses_pole(b)
    undefined = fl.either(
        fl.both(_holds_zero(a), _holds_zero(b)), fl.both(a.magnitude == INF, b.magnitude == INF)
    )
    result = Interval(where(pole, -INF, result.lo), where(pole, INF, result.hi), flags=result.flags)
    result = result.flagged(flag(undefined, NAN))
    if a.is_constant:
        return _reciprocal(a.lo, b, result)
    ends = 1 / b.hi, 1 / b.lo
    error, tiny = fl.quotient_error(b.lo), fl.tiny(b.lo)
    inverse = Interval(fl.down(ends[0], error) - tiny, fl.up(ends[1], error) + tiny)
    form = _product_form(a, _reciprocal(1.0, b, inverse))
    return iv.with_best_form(
        result.replace(can_tighten=True), form, fl.quotient_roundings(a.lo) + 1
    )


def _reciprocal(c: Array, x: Interval, result: Interval) -> Interval:
    """Attach to `result` the form of c / x, whose second derivative is 2 c / x^3."""
    sag = (x.hi - x.lo) / fl.minimum(abs(x.lo), abs(x.hi))
    sag = sag * sag / 4
    below, above = (sag * (fl.maximum(v, 0.0) + fl.tiny(sag)) for v in (result.hi, -result.lo))
    error = fl.quotient_error(sag) * result.magnitude
    return chord(x, (c / x.lo, c / x.hi), result, (below, above), error)


def absolute(x: Interval) -> Interval:
    """Bound |x|, which is farthest below its chord at zero."""
    x = iv.tighten(x)
    result = Interval(x.least_magnitude, abs(x.magnitude), flags=x.flags)
    if x.form is None:
        return result
    sag = 2 * fl.maximum(x.hi, 0.0) * (fl.maximum(-x.lo, 0.0) / (x.hi - x.lo))
    return chord(x, (abs(x.lo), abs(x.hi)), result, (sag, 0.0), 0.0)


def square(x: Interval) -> Interval:
    """Bound x^2, which lies below its chord by at most a quarter of the squared width."""
    x = iv.tighten(x)
    least, most = x.least_magnitude, x.magnitude
    error = _PRODUCT_ERROR * fl.epsilon(most)
    lo, hi = least * least * (1 - error), most * most * (1 + error)
    overflow = iv.overflowed(hi, most) | iv.overflowed(lo, least)
    hi = where(most <= 1, fl.minimum(hi, 1.0), hi)  # So that 1 - x^2 is not negative.
    result = Interval(lo, hi, flags=iv.merge(x.flags, flag(overflow, OUT_OF_RANGE)))
    if x.form is None:
        return result
    gradient, width = x.lo + x.hi, x.hi - x.lo
    half_sag = 0.125 * width * width
    offset = x.lo * x.lo + (gradient * (x.form.offset - x.lo) - half_sag)
    form = AffineForm(gradient * x.form.slope, offset, abs(gradient) * x.form.radius + half_sag)
    return iv.with_best_form(result, form, 2)


def same_value(for_interval: Interval, for_form: Interval) -> Interval:
    """Take the interval from one way to compute a product, and the form from another.

    The two differ by a few roundings.
    """
    if for_form.form is None:
        return for_interval
    result = for_interval.replace(can_tighten=False)
    return iv.with_best_form(result, for_form.form, 2)
