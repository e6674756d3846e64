"""Integer arithmetic, and conversions between dtypes.

An integer's interval is exact and saturates at the ends of its dtype. A float copy (`Span.real`)
holds its form and its size had it never wrapped.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxreject._intervals.core import floats as fl
from jaxreject._intervals.core import interval as iv
from jaxreject._intervals.core.errors import UnsupportedPrimitive
from jaxreject._intervals.core.floats import Array, where
from jaxreject._intervals.core.interval import NAN, OVERFLOW, AffineForm, Interval, flag
from jaxreject._intervals.rules import arithmetic as ar
from jaxreject._intervals.rules import piecewise as pw

WRAPPED = NAN | OVERFLOW


def real_dtype() -> Any:
    return jax.dtypes.canonicalize_dtype(np.float64)


def real(x: Interval) -> Interval:
    return iv.as_real(x, real_dtype())


def from_real(lo: Array, hi: Array, copy: Interval, *operands: Interval) -> Interval:
    """Keep the integer ends, unless the float copy shows that they may have wrapped."""
    info = np.iinfo(lo.dtype)
    flags = iv.merge(*(x.flags for x in operands))
    margin = 1 - 2 * fl.epsilon(copy.lo)
    wraps = (copy.lo < float(info.min) * margin - 0.5) | (copy.hi > float(info.max) * margin + 0.5)
    result = Interval(lo, hi, flags=iv.merge(flags, flag(wraps, WRAPPED)))
    wraps = result.has(OVERFLOW)
    exact = real(result)
    copy = copy.replace(lo=where(wraps, copy.lo, exact.lo), hi=where(wraps, copy.hi, exact.hi))
    lo = where(wraps, jnp.ceil(copy.lo).astype(lo.dtype), lo)  # The conversion saturates.
    hi = where(wraps, jnp.floor(copy.hi).astype(hi.dtype), hi)
    return Interval(lo, hi, flags=result.flags, real=copy.replace(flags=None, shift=None))


def add(a: Interval, b: Interval) -> Interval:
    return from_real(a.lo + b.lo, a.hi + b.hi, ar.add(*iv.align(real(a), real(b))), a, b)


def subtract(a: Interval, b: Interval) -> Interval:
    return from_real(a.lo - b.hi, a.hi - b.lo, ar.subtract(*iv.align(real(a), real(b))), a, b)


def negate(x: Interval) -> Interval:
    return from_real(-x.hi, -x.lo, ar.negate(real(x)), x)


def multiply(a: Interval, b: Interval) -> Interval:
    corners = [p * q for p in (a.lo, a.hi) for q in (b.lo, b.hi)]
    copy = ar.multiply(*iv.align(real(a), real(b)))
    return from_real(fl.minimum(*corners), fl.maximum(*corners), copy, a, b)


def absolute(x: Interval) -> Interval:
    lo = where(x.lo > 0, x.lo, where(x.hi < 0, -x.hi, 0))
    return from_real(lo, fl.maximum(abs(x.lo), abs(x.hi)), ar.absolute(real(x)), x)


def square(x: Interval) -> Interval:
    size = absolute(x)
    return from_real(size.lo * size.lo, size.hi * size.hi, ar.square(real(x)), x)


def power(x: Interval, n: int) -> Interval:
    if n < 2:
        return x if n else iv.constant(np.ones((), x.lo.dtype))
    even = square(power(x, n // 2))
    return multiply(even, x) if n % 2 else even


def _unbounded_where(unknown: Array, x: Interval) -> Interval:
    bottom, top = pw.extremes(x.lo)
    return Interval(where(unknown, bottom, x.lo), where(unknown, top, x.hi), flags=x.flags)


def _truncated(function: Callable[[Array, Array], Array], a: Array, b: Array) -> Array:
    return function(*jnp.broadcast_arrays(a, b))


def divide(a: Interval, b: Interval) -> Interval:
    corners = [_truncated(lax.div, p, q) for p in (a.lo, a.hi) for q in (b.lo, b.hi)]
    result = Interval(fl.minimum(*corners), fl.maximum(*corners), flags=iv.merge(a.flags, b.flags))
    wraps = (a.lo == pw.extremes(a.lo)[0]) & (a.lo < 0) & (b.lo < 0) & (b.hi + 1 >= 0)
    return _unbounded_where(wraps | (b.lo <= 0) & (b.hi >= 0), result)


def remainder(a: Interval, b: Interval) -> Interval:
    quotients = [_truncated(lax.div, v, b.lo) for v in (a.lo, a.hi)]
    smooth = (b.lo == b.hi) & (b.lo > 0) & (quotients[0] == quotients[1])
    smooth = smooth | (b.lo == b.hi) & (a.lo == a.hi)
    # XLA leaves a as it is when b is zero.
    reach = where(b.lo > 0, b.hi - 1, pw.extremes(a.lo)[1])
    lo = where(a.lo < 0, where(b.lo > 0, fl.maximum(a.lo, -reach), a.lo), 0)
    hi = where(a.hi > 0, fl.minimum(a.hi, reach), 0)
    lo = where(smooth, _truncated(lax.rem, a.lo, b.lo), lo)
    hi = where(smooth, _truncated(lax.rem, a.hi, b.lo), hi)
    return Interval(lo, hi, flags=iv.merge(a.flags, b.flags))


def bitwise(function: Callable[..., Array], *operands: Interval) -> Interval:
    """Exact where every operand is a single number, and unbounded elsewhere."""
    value = function(*jnp.broadcast_arrays(*(x.lo for x in operands)))
    varies = fl.maximum(*(x.lo != x.hi for x in operands))
    return _unbounded_where(
        varies, Interval(value, value, flags=iv.merge(*(x.flags for x in operands)))
    )


def bitwise_and(a: Interval, b: Interval) -> Interval:
    """A mask that is not negative bounds the result."""
    result = bitwise(lax.bitwise_and, a, b)
    for mask in (a, b):
        lo = where(mask.lo >= 0, fl.maximum(result.lo, 0), result.lo)
        result = result.replace(
            lo=lo, hi=where(mask.lo >= 0, fl.minimum(result.hi, mask.hi), result.hi)
        )
    return result


def _change_precision(x: Interval, dtype: Any) -> Interval:
    if x.lo.dtype == dtype:
        return x
    lo, hi = x.lo.astype(dtype), x.hi.astype(dtype)
    overflow = flag(iv.spilled(lo, x.lo) | iv.spilled(hi, x.hi), OVERFLOW)
    # XLA may skip a rounding to lower precision.
    result = iv.widen(Interval(lo, hi, flags=iv.merge(x.flags, overflow)), fl.epsilon(lo))
    if x.form is None:
        return result
    form = AffineForm(*(jnp.asarray(part).astype(dtype) for part in x.form))
    return iv.with_form(result.replace(loose=x.loose), form)


def _integer_to_float(x: Interval, dtype: Any) -> Interval:
    result = Interval(x.lo.astype(dtype), x.hi.astype(dtype), flags=x.flags)
    if x.real is None:
        return result
    copy, wraps = _change_precision(x.real, dtype), x.has(OVERFLOW)
    lo, hi = where(wraps, copy.lo, result.lo), where(wraps, copy.hi, result.hi)
    result = result.replace(lo=lo, hi=hi, loose=copy.loose)
    return iv.with_form(result, copy.form) if copy.form else result


def _float_to_integer(x: Interval, dtype: Any) -> Interval:
    """XLA truncates, saturates, and turns NaN into zero."""
    x = iv.tighten(x)
    lo, hi = x.lo.astype(dtype), x.hi.astype(dtype)
    nan = x.has(NAN)
    return Interval(where(nan, fl.minimum(lo, 0), lo), where(nan, fl.maximum(hi, 0), hi))


def convert(x: Interval, dtype: Any) -> Interval:
    if x.lo.dtype == dtype:
        return x
    if dtype == np.bool_:
        return pw.logical_not(pw.equal(x, iv.constant(np.zeros((), x.lo.dtype))))
    if dtype in (np.float32, np.float64):
        return _change_precision(x, dtype) if fl.is_float(x.lo) else _integer_to_float(x, dtype)
    if not jnp.issubdtype(dtype, jnp.integer):
        raise UnsupportedPrimitive("convert_element_type", f"to {dtype}")
    if fl.is_float(x.lo):
        return _float_to_integer(x, dtype)
    if np.can_cast(x.lo.dtype, dtype):
        return x.replace(lo=x.lo.astype(dtype), hi=x.hi.astype(dtype))
    return from_real(x.lo.astype(dtype), x.hi.astype(dtype), real(x), x)
