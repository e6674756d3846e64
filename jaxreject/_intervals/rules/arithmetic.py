"""Sums, products and quotients of floats."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxreject._intervals.core import floats as fl
from jaxreject._intervals.core import interval as iv
from jaxreject._intervals.core.floats import INF, Array, where
from jaxreject._intervals.core.interval import NAN, OVERFLOW, VOID, AffineForm, Interval, flag

# In epsilons. A product needs padding only because XLA may fuse it into a sum unrounded, or
# regroup constant factors.
PRODUCT_ERROR = 2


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
    lo, hi = _with_lost_digits(lo, hi, a.lo, b.lo)
    flags = iv.merge(a.flags, b.flags)
    harmless = float(np.finfo(lo.dtype).max) * fl.epsilon(lo) / 8
    if not (fl.is_static(b.lo, b.hi) and fl.always(b.magnitude < harmless)):
        overflow = iv.spilled(lo, a.lo, b.lo) | iv.spilled(hi, a.hi, b.hi)
        opposed = ((a.hi == INF) & (b.lo == -INF)) | ((a.lo == -INF) & (b.hi == INF))
        lo, hi, void = settle_infinities(lo, hi)
        flags = iv.merge(flags, flag(overflow, OVERFLOW), flag(opposed, NAN), void)
    p, q = iv.form_of(a), iv.form_of(b)
    radius = p.radius if b.is_constant else p.radius + q.radius
    form = AffineForm(iv.add_slopes(p.slope, q.slope), p.offset + q.offset, radius)
    loose = a.loose or b.loose or bool(a.form and b.form)
    total = iv.with_form(Interval(lo, hi, flags=flags, loose=loose), form)
    return _allow_regrouping(total, a.shift, b.lo) if b.is_constant else total


def _with_lost_digits(lo: Array, hi: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """A sum that comes to one float takes in the true sum too, so that its rounding shows."""
    part = lo - a
    lost = where(lo == hi, (a - (lo - part)) + (b - part), 0.0)  # Knuth's two-sum
    step = 8 * fl.epsilon(lo) * abs(lo)  # as generous as the other allowances, to compare with them
    return where(lost < 0, lo - step, lo), where(lost > 0, hi + step, hi)


def settle_infinities(lo: Array, hi: Array) -> tuple[Array, Array, Array | None]:
    """Mend the ends of a sum. A term that is infinite throughout decides every non-NaN value."""
    lo, hi = fl.unless_nan(lo, INF), fl.unless_nan(hi, -INF)
    return fl.minimum(lo, hi), hi, flag(lo > hi, NAN | VOID)


def _allow_regrouping(total: Interval, earlier: Array | None, addend: Array) -> Interval:
    """XLA may compute (x + b) + c as x + (b + c)."""
    size = where(fl.finite(addend), abs(addend), 0.0)
    if earlier is None:
        return total.replace(shift=size.max(initial=0))
    eps = fl.epsilon(addend)
    shift = earlier + size.max(initial=0)
    return iv.widen(total, eps, eps * shift).replace(shift=shift)


def subtract(a: Interval, b: Interval) -> Interval:
    return add(a, negate(b))


def _holds_zero(x: Interval) -> Array:
    return x.lo == 0 if x.is_constant else (x.lo <= 0) & (x.hi >= 0)


def _quotient_roundings(like: Array) -> float:
    return fl.quotient_error(like) / fl.epsilon(like)


def _is_exact_factor(c: Array) -> Array:
    """Whether it is a power of two."""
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
        overflow = iv.spilled(ends[0], x.lo, c) | iv.spilled(ends[1], x.hi, c)
        flags = iv.merge(flags, flag(fl.both(overflow, c != 0), OVERFLOW))
    zero, infinite = c == 0, ~fl.finite(c)
    shrinks, grows = (infinite, zero) if divide else (zero, infinite)
    if not fl.never(fl.either(zero, infinite)):
        undefined = fl.either(fl.both(shrinks, x.magnitude == INF), fl.both(grows, _holds_zero(x)))
        flags = iv.merge(flags, flag(undefined, NAN))
        ends = [fl.unless_nan(end, 0.0) for end in ends]
    error = fl.quotient_error(c) if divide else PRODUCT_ERROR * fl.epsilon(c)
    is_exact = fl.both(_is_exact_factor(c), np.bool_(not divide or _quotient_roundings(c) <= 3))
    pad = where(is_exact, np.zeros((), c.dtype), error)
    flips = fl.module(c).signbit(c)
    lo, hi = fl.down(where(flips, ends[1], ends[0]), pad), fl.up(where(flips, *ends), pad)
    result = Interval(lo, hi, flags=flags, loose=x.loose)
    if x.form is None:
        return result
    # Disguise the constant, or XLA may move it onto a later factor, where it can underflow.
    slope = apply(x.form.slope, where(x.form.radius < 0, 0.0, c))
    form = AffineForm(slope, apply(x.form.offset), apply(x.form.radius, abs(c)))
    return iv.with_form(result, form, _quotient_roundings(c) - 1 if divide else 1.5)


def _corners(a: Interval, b: Interval, divide: bool) -> Interval:
    """The hull of the four corners. One that is NaN borders on zeros, or on another corner."""
    values, overflow = [], np.False_
    for p in (a.lo,) if a.is_constant else (a.lo, a.hi):
        for q in (b.lo, b.hi):
            value = p / q if divide else p * q
            spilled = iv.spilled(value, p, q)
            overflow = fl.either(overflow, spilled & (q != 0) if divide else spilled)
            values.append(fl.unless_nan(value, 0.0))
    error = fl.quotient_error(a.lo) if divide else PRODUCT_ERROR * fl.epsilon(a.lo)
    lo, hi = fl.down(fl.minimum(*values), error), fl.up(fl.maximum(*values), error)
    return Interval(lo, hi, flags=iv.merge(a.flags, b.flags, flag(overflow, OVERFLOW)))


def _product_form(a: Interval, b: Interval) -> AffineForm:
    """ab = m b + n (a - m) + (a - m)(b - n), about the middles m and n."""
    (_, m, reach_a), (_, n, reach_b) = iv.flat_form(a.lo, a.hi), iv.flat_form(b.lo, b.hi)
    p, q = iv.form_of(a), iv.form_of(b)
    slope = iv.add_slopes(iv.scale_slope(q.slope, m), iv.scale_slope(p.slope, n))
    radius = reach_a * reach_b
    radius = radius + abs(m) * q.radius if b.form else radius + abs(m) * reach_b
    radius = radius + abs(n) * p.radius if a.form else radius + abs(n) * reach_a
    return AffineForm(slope, m * q.offset + n * (p.offset - m), radius)


def multiply(a: Interval, b: Interval) -> Interval:
    a, b = (b, a) if a.is_constant else (a, b)
    if b.is_constant:
        return _scale(a, b, divide=False)
    a, b = iv.tighten(a), iv.tighten(b)
    undefined = (_holds_zero(a) & (b.magnitude == INF)) | (_holds_zero(b) & (a.magnitude == INF))
    result = _corners(a, b, divide=False).flagged(flag(undefined, NAN)).replace(loose=True)
    return iv.prune(iv.with_form(result, _product_form(a, b), 2))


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
        return _over(a.lo, b, result)
    ends = 1 / b.hi, 1 / b.lo
    error = fl.quotient_error(b.lo)
    inverse = Interval(
        fl.down(ends[0], error) - fl.tiny(b.lo), fl.up(ends[1], error) + fl.tiny(b.lo)
    )
    form = _product_form(a, _over(1.0, b, inverse))
    return iv.prune(iv.with_form(result.replace(loose=True), form, _quotient_roundings(a.lo) + 1))


def _over(c: Array, x: Interval, result: Interval) -> Interval:
    """Attach the form of c / x, whose second derivative is 2 c / x^3."""
    sag = (x.hi - x.lo) / fl.minimum(abs(x.lo), abs(x.hi))
    sag = sag * sag / 4
    below, above = (sag * (fl.maximum(v, 0.0) + fl.tiny(sag)) for v in (result.hi, -result.lo))
    error = fl.quotient_error(sag) * result.magnitude
    return chord(x, (c / x.lo, c / x.hi), result, (below, above), error)


def chord(
    x: Interval, ends: tuple[Array, Array], result: Interval, sag: tuple[Array, Array], error: Array
) -> Interval:
    """Attach to `result` the form of f(x), from the line through f's values at the ends of x.

    `sag` bounds how far f lies below and above its chord: w^2 / 8 times the extremes of f'' and
    -f'' will do. `error` bounds the error of `ends` plus that of the computed f(x).
    """
    if x.form is None:
        return result
    below, above = sag
    width = x.hi - x.lo
    gradient = (ends[1] - ends[0]) / width  # NaN on a point, which `prune` makes flat.
    offset = ends[0] + (gradient * (x.form.offset - x.lo) + 0.5 * (above - below))
    flushed = fl.tiny(width) * width
    if _quotient_roundings(width) > 3:  # more than `with_form` allows for the gradient's division
        error = error + fl.quotient_error(width) * abs(ends[1] - ends[0])
    radius = abs(gradient) * x.form.radius + 0.5 * (above + below) + (error + flushed)
    return iv.prune(iv.with_form(result, AffineForm(gradient * x.form.slope, offset, radius)))


def least_magnitude(x: Interval) -> Array:
    return abs(fl.maximum(x.lo, -x.hi, 0.0))


def absolute(x: Interval) -> Interval:
    x = iv.tighten(x)
    result = Interval(least_magnitude(x), abs(x.magnitude), flags=x.flags)
    if x.form is None:
        return result
    sag = 2 * fl.maximum(x.hi, 0.0) * (fl.maximum(-x.lo, 0.0) / (x.hi - x.lo))
    return chord(x, (abs(x.lo), abs(x.hi)), result, (sag, 0.0), 0.0)


def square(x: Interval) -> Interval:
    x = iv.tighten(x)
    least, most = least_magnitude(x), x.magnitude
    error = PRODUCT_ERROR * fl.epsilon(most)
    lo, hi = least * least * (1 - error), most * most * (1 + error)
    overflow = iv.spilled(hi, most) | iv.spilled(lo, least)
    hi = where(most <= 1, fl.minimum(hi, 1.0), hi)  # So that 1 - x^2 is not negative.
    result = Interval(lo, hi, flags=iv.merge(x.flags, flag(overflow, OVERFLOW)))
    if x.form is None:
        return result
    gradient, width = x.lo + x.hi, x.hi - x.lo
    half_sag = 0.125 * width * width
    offset = x.lo * x.lo + (gradient * (x.form.offset - x.lo) - half_sag)
    form = AffineForm(gradient * x.form.slope, offset, abs(gradient) * x.form.radius + half_sag)
    return iv.prune(iv.with_form(result, form, 2))


def same_value(for_interval: Interval, for_form: Interval) -> Interval:
    """Combine two ways to compute one product, which differ by a few roundings."""
    if for_form.form is None:
        return for_interval
    result = for_interval.replace(loose=False)
    return iv.prune(iv.with_form(result, for_form.form, 2))
