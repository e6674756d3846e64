"""Comparisons, choices and functions with jumps."""

import functools
import operator
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np

from jaxreject._intervals.core import floats as fl
from jaxreject._intervals.core import interval as iv
from jaxreject._intervals.core.floats import INF, Array, where
from jaxreject._intervals.core.interval import NAN, VOID, Interval, flag
from jaxreject._intervals.rules import arithmetic as ar


def _verdict(surely: Array, possibly: Array, *operands: Interval) -> Interval:
    """A comparison with NaN is false. Integers have no NaN, so their flags travel on."""
    if not fl.is_float(operands[0].lo):
        return Interval(surely, possibly, flags=iv.merge(*(x.flags for x in operands)))
    for x in operands:
        surely, possibly = fl.both(surely, ~x.has(NAN)), fl.both(possibly, ~x.has(VOID))
    return Interval(surely, possibly)


def _ordered(holds: Callable[[Array, Array], Array], a: Interval, b: Interval) -> Interval:
    a, b = iv.tighten(a), iv.tighten(b)
    return _verdict(holds(a.hi, b.lo), holds(a.lo, b.hi), a, b)


def less(a: Interval, b: Interval) -> Interval:
    return _ordered(operator.lt, a, b)


def less_equal(a: Interval, b: Interval) -> Interval:
    return _ordered(operator.le, a, b)


def equal(a: Interval, b: Interval) -> Interval:
    a, b = iv.tighten(a), iv.tighten(b)
    return _verdict((a.hi <= b.lo) & (b.hi <= a.lo), (a.lo <= b.hi) & (b.lo <= a.hi), a, b)


def total_order(
    compare: Callable[[Interval, Interval], Interval], a: Interval, b: Interval
) -> Interval:
    """As in sorting, where NaN and the sign of zero take part: leave those cases open."""
    plain = compare(a, b)
    zeros = (a.lo <= 0) & (a.hi >= 0) & (b.lo <= 0) & (b.hi >= 0)
    unsure = zeros | a.has(NAN) | b.has(NAN)
    return Interval(plain.lo & ~unsure, plain.hi | unsure, flags=plain.flags)


def is_nan(x: Interval) -> Interval:
    return Interval(np.array(False) | x.has(VOID), np.array(False) | x.has(NAN))


def is_finite(x: Interval) -> Interval:
    return _verdict(x.magnitude < INF, (x.lo < INF) & (x.hi > -INF), x)


def signbit(x: Interval) -> Interval:
    unsure = x.has(NAN)
    return Interval(jnp.signbit(x.hi) & ~unsure, jnp.signbit(x.lo) | unsure)


def either_zero(x: Interval) -> Interval:
    """A zero at an end may have either sign."""
    return x.replace(lo=where(x.lo == 0, -0.0, x.lo), hi=where(x.hi == 0, 0.0, x.hi))


def bounded(x: Interval, size: Interval) -> Interval:
    """`x`, given that it is no larger than `size`. The margin is for the rounding of both."""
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
    """The least and greatest values of an array's dtype."""
    if fl.is_integer(value):
        info = np.iinfo(value.dtype)
        return np.asarray(info.min, value.dtype), np.asarray(info.max, value.dtype)
    ends = (-INF, INF) if fl.is_float(value) else (False, True)
    return np.asarray(ends[0], value.dtype), np.asarray(ends[1], value.dtype)


def hull(possible: Sequence[Array], cases: Sequence[Interval], decided: Array) -> Interval:
    """A value that is one of the cases. Where only one is possible, it keeps its form."""
    bottom, top = extremes(cases[0].lo)
    counted = [fl.both(p, ~x.has(VOID)) for p, x in zip(possible, cases, strict=True)]
    hi = fl.maximum(*(where(p, x.hi, bottom) for p, x in zip(counted, cases, strict=True)))
    lo = fl.minimum(*(where(p, x.lo, top) for p, x in zip(counted, cases, strict=True)))
    pairs = list(zip(possible, cases, strict=True))
    flags = iv.merge(*(where(p, x.flags & ~VOID, 0) for p, x in pairs if x.flags is not None))
    if flags is not None:
        lo = fl.minimum(lo, hi)
        flags = iv.merge(flags, flag(~functools.reduce(fl.either, counted), VOID))
    form = real = None
    if any(x.form for x in cases):
        form = iv.flat_form(lo, hi)
        for p, x in pairs:
            if x.form is not None:
                form = iv.pick_form(fl.both(p, decided), x.form, form)
    if reals := [x.real for x in cases if x.real]:
        real = hull(possible, [iv.as_real(x, reals[0].lo.dtype) for x in cases], decided)
    return Interval(lo, hi, form, flags, any(x.loose for x in cases), real=real)


def select(which: Interval, *cases: Interval) -> Interval:
    if len(cases) == 1:
        return cases[0]
    if which.lo.dtype == bool:
        possible = [~which.lo, which.hi]
    else:
        lo, hi = (jnp.clip(v, 0, len(cases) - 1) for v in (which.lo, which.hi))
        possible = [(lo <= i) & (i <= hi) for i in range(len(cases))]
    decided = np.True_ if which.is_constant else which.lo == which.hi
    return hull(possible, cases, decided).flagged(which.flags)


def provided_equal(x: Interval, *pairs: Interval) -> Interval:
    """`x` if each pair of constants is equal, and otherwise nothing is known."""
    tests = [(a.lo == b.lo).all() for a, b in zip(pairs[::2], pairs[1::2], strict=True)]
    unknown = iv.expand(Interval(*extremes(x.lo), flags=np.int32(NAN)), x.shape)
    return select(iv.constant(functools.reduce(fl.both, tests)), unknown, x)


def if_whole(test: Interval, *constants: Interval, answer: bool) -> Interval:
    """The answer to a test that is settled if these constants are whole numbers."""
    wholes = [fl.both((c.lo % 1 == 0).all(), ~c.has(NAN).any()) for c in constants]
    settled = functools.reduce(fl.both, wholes, np.True_)
    return Interval(*(where(settled, np.bool_(answer), end) for end in (test.lo, test.hi)))


def _extreme(a: Interval, b: Interval, greatest: bool) -> Interval:
    a, b = iv.tighten(a), iv.tighten(b)
    pick = fl.maximum if greatest else fl.minimum
    result = Interval(pick(a.lo, b.lo), pick(a.hi, b.hi), flags=iv.merge(a.flags, b.flags))
    if reals := [x.real for x in (a, b) if x.real]:
        p, q = (iv.as_real(x, reals[0].lo.dtype) for x in (a, b))
        return result.replace(real=_extreme(p, q, greatest))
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


def staircase(function: Callable[[Array], Array], x: Interval) -> Interval:
    """A function that never falls and is computed exactly."""
    x = iv.tighten(x)
    return Interval(function(x.lo), function(x.hi), flags=x.flags)


def rounding(function: Callable[[Array], Array], x: Interval) -> Interval:
    """Floor, ceiling or round. Across many steps the result still follows x to within one."""
    result = staircase(function, x)
    if x.form is None:
        return result
    form = x.form._replace(radius=x.form.radius + 1)
    return iv.prune(iv.with_form(result, form))


def remainder(a: Interval, b: Interval) -> Interval:
    """The exact remainder, with the sign of a. Between jumps it is a minus a constant."""
    a, b = iv.tighten(a), iv.tighten(b)
    ends = jnp.fmod(a.lo, b.lo), jnp.fmod(a.hi, b.lo)
    one_sign = (a.lo >= 0) | (a.hi <= 0)
    smooth = (b.lo == b.hi) & one_sign & (a.hi - a.lo < 0.5 * abs(b.lo)) & (ends[0] <= ends[1])
    untouched = a.magnitude < ar.least_magnitude(b)
    reach = fl.minimum(a.magnitude, b.magnitude)
    lo = where(untouched, a.lo, where(smooth, ends[0], where(jnp.signbit(a.lo), -reach, 0.0)))
    hi = where(untouched, a.hi, where(smooth, ends[1], where(a.hi < 0, -0.0, reach)))
    undefined = (a.magnitude == INF) | (ar.least_magnitude(b) == 0)
    result = Interval(lo, hi, flags=iv.merge(a.flags, b.flags, flag(undefined, NAN)))
    jump = where(smooth | untouched, np.zeros((), lo.dtype), INF)
    return ar.chord(a, (lo, hi), result, (0.0, 0.0), jump)
