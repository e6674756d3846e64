"""Comparisons, choices and functions with jumps."""

import functools
import operator
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np

from jaxreject._intervals import arithmetic as ar
from jaxreject._intervals import floats as fl
from jaxreject._intervals import span as sp
from jaxreject._intervals.floats import INF, Array, where
from jaxreject._intervals.span import NAN, VOID, Span, flag


def _verdict(surely: Array, possibly: Array, *operands: Span) -> Span:
    """A comparison with NaN is false. Integers have no NaN, so their flags travel on."""
    if not fl.is_float(operands[0].lo):
        return Span(surely, possibly, flags=sp.merge(*(x.flags for x in operands)))
    for x in operands:
        surely, possibly = fl.both(surely, ~x.has(NAN)), fl.both(possibly, ~x.has(VOID))
    return Span(surely, possibly)


def _ordered(holds: Callable[[Array, Array], Array], a: Span, b: Span) -> Span:
    a, b = sp.tighten(a), sp.tighten(b)
    return _verdict(holds(a.hi, b.lo), holds(a.lo, b.hi), a, b)


def less(a: Span, b: Span) -> Span:
    return _ordered(operator.lt, a, b)


def less_equal(a: Span, b: Span) -> Span:
    return _ordered(operator.le, a, b)


def equal(a: Span, b: Span) -> Span:
    a, b = sp.tighten(a), sp.tighten(b)
    return _verdict((a.hi <= b.lo) & (b.hi <= a.lo), (a.lo <= b.hi) & (b.lo <= a.hi), a, b)


def total_order(compare: Callable[[Span, Span], Span], a: Span, b: Span) -> Span:
    """As in sorting, where NaN and the sign of zero take part: leave those cases open."""
    plain = compare(a, b)
    zeros = (a.lo <= 0) & (a.hi >= 0) & (b.lo <= 0) & (b.hi >= 0)
    unsure = zeros | a.has(NAN) | b.has(NAN)
    return Span(plain.lo & ~unsure, plain.hi | unsure, flags=plain.flags)


def is_nan(x: Span) -> Span:
    return Span(np.array(False) | x.has(VOID), np.array(False) | x.has(NAN))


def is_finite(x: Span) -> Span:
    return _verdict(x.magnitude < INF, (x.lo < INF) & (x.hi > -INF), x)


def signbit(x: Span) -> Span:
    unsure = x.has(NAN)
    return Span(jnp.signbit(x.hi) & ~unsure, jnp.signbit(x.lo) | unsure)


def either_zero(x: Span) -> Span:
    """A zero at an end may have either sign."""
    return x.replace(lo=where(x.lo == 0, -0.0, x.lo), hi=where(x.hi == 0, 0.0, x.hi))


def bounded(x: Span, size: Span) -> Span:
    """`x`, given that it is no larger than `size`. The margin is for the rounding of both."""
    limit = where(size.has(NAN), INF, sp.tighten(size).hi * (1 + 1e-4))
    return x.replace(lo=jnp.clip(x.lo, -limit, limit), hi=jnp.clip(x.hi, -limit, limit))


def logical_not(x: Span) -> Span:
    return Span(~x.hi, ~x.lo, flags=x.flags)


def logical_and(a: Span, b: Span) -> Span:
    return Span(fl.both(a.lo, b.lo), fl.both(a.hi, b.hi), flags=sp.merge(a.flags, b.flags))


def logical_or(a: Span, b: Span) -> Span:
    return Span(fl.either(a.lo, b.lo), fl.either(a.hi, b.hi), flags=sp.merge(a.flags, b.flags))


def logical_xor(a: Span, b: Span) -> Span:
    return logical_and(logical_or(a, b), logical_not(logical_and(a, b)))


def extremes(value: Array) -> tuple[Array, Array]:
    """The least and greatest values of an array's dtype."""
    if fl.is_integer(value):
        info = np.iinfo(value.dtype)
        return np.asarray(info.min, value.dtype), np.asarray(info.max, value.dtype)
    ends = (-INF, INF) if fl.is_float(value) else (False, True)
    return np.asarray(ends[0], value.dtype), np.asarray(ends[1], value.dtype)


def hull(possible: Sequence[Array], cases: Sequence[Span], decided: Array) -> Span:
    """A value that is one of the cases. Where only one is possible, it keeps its form."""
    bottom, top = extremes(cases[0].lo)
    counted = [fl.both(p, ~x.has(VOID)) for p, x in zip(possible, cases, strict=True)]
    hi = fl.maximum(*(where(p, x.hi, bottom) for p, x in zip(counted, cases, strict=True)))
    lo = fl.minimum(*(where(p, x.lo, top) for p, x in zip(counted, cases, strict=True)))
    pairs = list(zip(possible, cases, strict=True))
    flags = sp.merge(*(where(p, x.flags & ~VOID, 0) for p, x in pairs if x.flags is not None))
    if flags is not None:
        lo = fl.minimum(lo, hi)
        flags = sp.merge(flags, flag(~functools.reduce(fl.either, counted), VOID))
    form = real = None
    if any(x.form for x in cases):
        form = sp.flat_form(lo, hi)
        for p, x in pairs:
            if x.form is not None:
                form = sp.pick_form(fl.both(p, decided), x.form, form)
    if reals := [x.real for x in cases if x.real]:
        real = hull(possible, [sp.as_real(x, reals[0].lo.dtype) for x in cases], decided)
    return Span(lo, hi, form, flags, any(x.loose for x in cases), real=real)


def select(which: Span, *cases: Span) -> Span:
    if len(cases) == 1:
        return cases[0]
    if which.lo.dtype == bool:
        possible = [~which.lo, which.hi]
    else:
        lo, hi = (jnp.clip(v, 0, len(cases) - 1) for v in (which.lo, which.hi))
        possible = [(lo <= i) & (i <= hi) for i in range(len(cases))]
    decided = np.True_ if which.is_constant else which.lo == which.hi
    return hull(possible, cases, decided).flagged(which.flags)


def provided_equal(x: Span, *pairs: Span) -> Span:
    """`x` if each pair of constants is equal, and otherwise nothing is known."""
    tests = [(a.lo == b.lo).all() for a, b in zip(pairs[::2], pairs[1::2], strict=True)]
    unknown = sp.expand(Span(*extremes(x.lo), flags=np.int32(NAN)), x.shape)
    return select(sp.constant(functools.reduce(fl.both, tests)), unknown, x)


def if_whole(test: Span, *constants: Span, answer: bool) -> Span:
    """The answer to a test that is settled if these constants are whole numbers."""
    wholes = [fl.both((c.lo % 1 == 0).all(), ~c.has(NAN).any()) for c in constants]
    settled = functools.reduce(fl.both, wholes, np.True_)
    return Span(*(where(settled, np.bool_(answer), end) for end in (test.lo, test.hi)))


def _extreme(a: Span, b: Span, greatest: bool) -> Span:
    a, b = sp.tighten(a), sp.tighten(b)
    pick = fl.maximum if greatest else fl.minimum
    result = Span(pick(a.lo, b.lo), pick(a.hi, b.hi), flags=sp.merge(a.flags, b.flags))
    if reals := [x.real for x in (a, b) if x.real]:
        p, q = (sp.as_real(x, reals[0].lo.dtype) for x in (a, b))
        return result.replace(real=_extreme(p, q, greatest))
    if not (a.form or b.form):
        return result
    form = sp.flat_form(result.lo, result.hi)
    for x, other in ((a, b), (b, a)):
        if x.form is not None:
            form = sp.pick_form(x.lo >= other.hi if greatest else x.hi <= other.lo, x.form, form)
    return result.replace(form=form)


def maximum(a: Span, b: Span) -> Span:
    return _extreme(a, b, greatest=True)


def minimum(a: Span, b: Span) -> Span:
    return _extreme(a, b, greatest=False)


def clamp(low: Span, x: Span, high: Span) -> Span:
    return minimum(maximum(x, low), high)


def staircase(function: Callable[[Array], Array], x: Span) -> Span:
    """A function that never falls and is computed exactly."""
    x = sp.tighten(x)
    return Span(function(x.lo), function(x.hi), flags=x.flags)


def rounding(function: Callable[[Array], Array], x: Span) -> Span:
    """Floor, ceiling or round. Across many steps the result still follows x to within one."""
    result = staircase(function, x)
    if x.form is None:
        return result
    form = x.form._replace(radius=x.form.radius + 1)
    return sp.prune(sp.with_form(result, form))


def remainder(a: Span, b: Span) -> Span:
    """The exact remainder, with the sign of a. Between jumps it is a minus a constant."""
    a, b = sp.tighten(a), sp.tighten(b)
    ends = jnp.fmod(a.lo, b.lo), jnp.fmod(a.hi, b.lo)
    one_sign = (a.lo >= 0) | (a.hi <= 0)
    smooth = (b.lo == b.hi) & one_sign & (a.hi - a.lo < 0.5 * abs(b.lo)) & (ends[0] <= ends[1])
    untouched = a.magnitude < ar.least_magnitude(b)
    reach = fl.minimum(a.magnitude, b.magnitude)
    lo = where(untouched, a.lo, where(smooth, ends[0], where(jnp.signbit(a.lo), -reach, 0.0)))
    hi = where(untouched, a.hi, where(smooth, ends[1], where(a.hi < 0, -0.0, reach)))
    undefined = (a.magnitude == INF) | (ar.least_magnitude(b) == 0)
    result = Span(lo, hi, flags=sp.merge(a.flags, b.flags, flag(undefined, NAN)))
    jump = where(smooth | untouched, np.zeros((), lo.dtype), INF)
    return ar.chord(a, (lo, hi), result, (0.0, 0.0), jump)
