"""Comparisons, choices and functions with jumps.

A comparison gives a boolean interval, whose `lo` says that it holds throughout the box and whose
`hi` says that it may hold somewhere. A choice is bounded by the hull of the cases that may be
chosen. It keeps a case's form only where that case is chosen throughout, so a jump has no slope.
"""

import functools
import operator
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np

from jaxreject._intervals.core import floats as fl
from jaxreject._intervals.core import interval as iv
from jaxreject._intervals.core.chords import Function, chord
from jaxreject._intervals.core.floats import INF, Array, where
from jaxreject._intervals.core.interval import ALL_NAN, NAN, BinaryRule, Interval, flag
from jaxreject._intervals.rules import arithmetic


def _comparison(surely: Array, possibly: Array, *operands: Interval) -> Interval:
    """Return a test's result, given where it surely and possibly holds for operands other than NaN.

    A comparison with NaN is false. Integers have no NaN, so their flags are passed on.
    """
    if not fl.is_float(operands[0].lo):
        return Interval(surely, possibly, flags=iv.merge(*(x.flags for x in operands)))
    for x in operands:
        surely, possibly = fl.both(surely, ~x.has(NAN)), fl.both(possibly, ~x.has(ALL_NAN))
    return Interval(surely, possibly)


def _ordered(holds: Callable[[Array, Array], Array], a: Interval, b: Interval) -> Interval:
    """Bound the comparison `holds`, which is < or <=."""
    a, b = iv.tighten(a), iv.tighten(b)
    return _comparison(holds(a.hi, b.lo), holds(a.lo, b.hi), a, b)


def less(a: Interval, b: Interval) -> Interval:
    return _ordered(operator.lt, a, b)


def less_equal(a: Interval, b: Interval) -> Interval:
    return _ordered(operator.le, a, b)


def equal(a: Interval, b: Interval) -> Interval:
    a, b = iv.tighten(a), iv.tighten(b)
    return _comparison((a.hi <= b.lo) & (b.hi <= a.lo), (a.lo <= b.hi) & (b.lo <= a.hi), a, b)


def total_order(compare: BinaryRule, a: Interval, b: Interval) -> Interval:
    """Compare as sorting does. NaN and the sign of zero count, so those cases are undecided."""
    plain = compare(a, b)
    zeros = (a.lo <= 0) & (a.hi >= 0) & (b.lo <= 0) & (b.hi >= 0)
    unsure = zeros | a.has(NAN) | b.has(NAN)
    return Interval(plain.lo & ~unsure, plain.hi | unsure, flags=plain.flags)


def is_nan(x: Interval) -> Interval:
    return Interval(np.array(False) | x.has(ALL_NAN), np.array(False) | x.has(NAN))


def is_finite(x: Interval) -> Interval:
    return _comparison(x.magnitude < INF, (x.lo < INF) & (x.hi > -INF), x)


def signbit(x: Interval) -> Interval:
    unsure = x.has(NAN)
    return Interval(jnp.signbit(x.hi) & ~unsure, jnp.signbit(x.lo) | unsure)


def either_zero(x: Interval) -> Interval:
    """Widen x so that a zero at an end may have either sign."""
    return x.replace(lo=where(x.lo == 0, -0.0, x.lo), hi=where(x.hi == 0, 0.0, x.hi))


def bounded(x: Interval, size: Interval) -> Interval:
    """Narrow x, given that |x| <= size. The margin is for the rounding of both."""
    limit = where(size.has(NAN), INF, iv.tighten(size).hi * (1 + 1e-4))
    return x.replace(lo=jnp.clip(x.lo, -limit, limit), hi=jnp.clip(x.hi, -limit, limit))


def logical_not(x: Interval) -> Interval:
    return Interval(~x.hi, ~x.lo, flags=x.flags)


def logical_and(a: Interval, b: Interval) -> Interval:
    return Interval(fl.both(a.lo, b.lo), fl.both(a.hi, b.hi), flags=iv.merge(a.flags, b.flags))


def logical_or(a: Interval, b: Interval) -> Interval:
    return Interval(fl.either(a.lo, b.lo), fl.either(a.hi, b.hi), flags=iv.merge(a.flags, b.flags))


def logical_xor(a: Interval, b: Interval) -> Interval:
    return logical_and(logical_or(a, b), logical_not(logical_and(a, b)))


def extremes(value: Array) -> tuple[Array, Array]:
    """Return the least and greatest values of an array's dtype."""
    if fl.is_integer(value):
        info = np.iinfo(value.dtype)
        return np.asarray(info.min, value.dtype), np.asarray(info.max, value.dtype)
    ends = (-INF, INF) if fl.is_float(value) else (False, True)
    return np.asarray(ends[0], value.dtype), np.asarray(ends[1], value.dtype)


def hull(possible: Sequence[Array], cases: Sequence[Interval], decided: Array) -> Interval:
    """Bound a value that is one of the cases.

    `possible` says where each case may be chosen. `decided` says where only one may, and there it
    keeps its form.
    """
    bottom, top = extremes(cases[0].lo)
    counted = [fl.both(p, ~x.has(ALL_NAN)) for p, x in zip(possible, cases, strict=True)]
    hi = fl.maximum(*(where(p, x.hi, bottom) for p, x in zip(counted, cases, strict=True)))
    lo = fl.minimum(*(where(p, x.lo, top) for p, x in zip(counted, cases, strict=True)))
    pairs = list(zip(possible, cases, strict=True))
    flags = iv.merge(*(where(p, x.flags & ~ALL_NAN, 0) for p, x in pairs if x.flags is not None))
    if flags is not None:
        lo = fl.minimum(lo, hi)
        flags = iv.merge(flags, flag(~functools.reduce(fl.either, counted), ALL_NAN))
    form = unwrapped = None
    if any(x.form for x in cases):
        form = iv.flat_form(lo, hi)
        for p, x in pairs:
            if x.form is not None:
                form = iv.pick_form(fl.both(p, decided), x.form, form)
    if copies := [x.unwrapped for x in cases if x.unwrapped]:
        unwrapped = hull(possible, [iv.as_float(x, copies[0].lo.dtype) for x in cases], decided)
    return Interval(lo, hi, form, flags, any(x.can_tighten for x in cases), unwrapped=unwrapped)


def select(which: Interval, *cases: Interval) -> Interval:
    """Bound `lax.select_n`: for a boolean, the false case comes first."""
    if len(cases) == 1:
        return cases[0]
    if which.lo.dtype == bool:
        possible = [~which.lo, which.hi]
    else:
        lo, hi = (jnp.clip(v, 0, len(cases) - 1) for v in (which.lo, which.hi))
        possible = [(lo <= i) & (i <= hi) for i in range(len(cases))]
    decided = np.True_ if which.is_constant else which.lo == which.hi
    return hull(possible, cases, decided).flagged(which.flags)


def negate_where(is_negative: Interval, size: Interval) -> Interval:
    """Bound a value that is -size where the condition holds, and size elsewhere."""
    return select(is_negative, size, arithmetic.negate(size))


def unknown_like(x: Interval) -> Interval:
    """Return bounds that allow any value, NaN included."""
    return iv.expand(Interval(*extremes(x.lo), flags=np.int32(NAN)), x.shape)


def provided_equal(x: Interval, *pairs: Interval) -> Interval:
    """Return x if each pair of constants is equal. Otherwise nothing is known."""
    tests = [(a.lo == b.lo).all() for a, b in zip(pairs[::2], pairs[1::2], strict=True)]
    return select(iv.constant(functools.reduce(fl.both, tests)), unknown_like(x), x)


def if_whole(test: Interval, *constants: Interval, answer: bool) -> Interval:
    """Return `answer` if all the constants are whole numbers, and otherwise the bounds `test`.

    This settles tests such as floor(k) == k, for a k made of integers and these constants.
    """
    wholes = [fl.both((c.lo % 1 == 0).all(), ~c.has(NAN).any()) for c in constants]
    settled = functools.reduce(fl.both, wholes, np.True_)
    return Interval(*(where(settled, np.bool_(answer), end) for end in (test.lo, test.hi)))


def _extreme(a: Interval, b: Interval, greatest: bool) -> Interval:
    """Bound a maximum or minimum. It keeps the form of an operand that wins throughout the box."""
    a, b = iv.tighten(a), iv.tighten(b)
    pick = fl.maximum if greatest else fl.minimum
    result = Interval(pick(a.lo, b.lo), pick(a.hi, b.hi), flags=iv.merge(a.flags, b.flags))
    if copies := [x.unwrapped for x in (a, b) if x.unwrapped]:
        p, q = (iv.as_float(x, copies[0].lo.dtype) for x in (a, b))
        return result.replace(unwrapped=_extreme(p, q, greatest))
    if not (a.form or b.form):
        return result
    form = iv.flat_form(result.lo, result.hi)
    for x, other in ((a, b), (b, a)):
        if x.form is not None:
            form = iv.pick_form(x.lo >= other.hi if greatest else x.hi <= other.lo, x.form, form)
    return result.replace(form=form)


def maximum(a: Interval, b: Interval) -> Interval:
    return _extreme(a, b, greatest=True)


def minimum(a: Interval, b: Interval) -> Interval:
    return _extreme(a, b, greatest=False)


def clamp(low: Interval, x: Interval, high: Interval) -> Interval:
    return minimum(maximum(x, low), high)


def staircase(function: Function, x: Interval) -> Interval:
    """Bound a function that never falls and is computed exactly. The result has no form."""
    x = iv.tighten(x)
    return Interval(function(x.lo), function(x.hi), flags=x.flags)


def rounding(function: Function, x: Interval) -> Interval:
    """Bound floor, ceiling or round. Across many steps the result still follows x to within one."""
    result = staircase(function, x)
    if x.form is None:
        return result
    form = x.form._replace(radius=x.form.radius + 1)
    return iv.with_best_form(result, form)


def remainder(a: Interval, b: Interval) -> Interval:
    """Bound the remainder, which is exact and has the sign of a.

    Between its jumps it is a minus a constant, and so keeps the slope of a.
    """
    a, b = iv.tighten(a), iv.tighten(b)
    ends = jnp.fmod(a.lo, b.lo), jnp.fmod(a.hi, b.lo)
    one_sign = (a.lo >= 0) | (a.hi <= 0)
    smooth = (b.lo == b.hi) & one_sign & (a.hi - a.lo < 0.5 * abs(b.lo)) & (ends[0] <= ends[1])
    untouched = a.magnitude < b.least_magnitude
    limit = fl.minimum(a.magnitude, b.magnitude)
    lo = where(untouched, a.lo, where(smooth, ends[0], where(jnp.signbit(a.lo), -limit, 0.0)))
    hi = where(untouched, a.hi, where(smooth, ends[1], where(a.hi < 0, -0.0, limit)))
    undefined = (a.magnitude == INF) | (b.least_magnitude == 0)
    result = Interval(lo, hi, flags=iv.merge(a.flags, b.flags, flag(undefined, NAN)))
    jump = where(smooth | untouched, np.zeros((), lo.dtype), INF)
    return chord(a, (lo, hi), result, (0.0, 0.0), jump)
