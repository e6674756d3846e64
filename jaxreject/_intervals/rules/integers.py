"""Integer arithmetic, and conversions between dtypes.

Integer operations do not round, but they can wrap. So each is done twice: exactly on the integer
ends, and on a float copy (`Interval.unwrapped`), which holds the form and the size that the value
would have had without wrapping. Where the copy leaves the dtype's range, the result is flagged NAN
and OUT_OF_RANGE, and its ends saturate. Converting it to a float then gives the copy's bounds.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxreject._intervals.core import floats as fl
from jaxreject._intervals.core import interval as iv
from jaxreject._intervals.core.errors import UnsupportedPrimitive
from jaxreject._intervals.core.floats import Array, where
from jaxreject._intervals.core.interval import NAN, OUT_OF_RANGE, AffineForm, Interval, flag
from jaxreject._intervals.rules import arithmetic, piecewise
from jaxreject._jax.aliases import DType

_WRAPPED = NAN | OUT_OF_RANGE  # The flags of an integer that may have wrapped.


def unwrapped(x: Interval) -> Interval:
    """Return the float copy of an integer interval, making one in the widest float if need be."""
    return iv.as_float(x, jax.dtypes.canonicalize_dtype(np.float64))


def check_wrapping(lo: Array, hi: Array, copy: Interval, *operands: Interval) -> Interval:
    """Return the result of an operation, from its integer ends and its float copy.

    The ends are kept, unless the copy shows that they may have wrapped.
    """
    info = np.iinfo(lo.dtype)
    flags = iv.merge(*(x.flags for x in operands))
    margin = 1 - 2 * fl.epsilon(copy.lo)
    wraps = (copy.lo < float(info.min) * margin - 0.5) | (copy.hi > float(info.max) * margin + 0.5)
    result = Interval(lo, hi, flags=iv.merge(flags, flag(wraps, _WRAPPED)))
    wraps = result.has(OUT_OF_RANGE)
    exact = unwrapped(result)
    copy = copy.replace(lo=where(wraps, copy.lo, exact.lo), hi=where(wraps, copy.hi, exact.hi))
    lo = where(wraps, jnp.ceil(copy.lo).astype(lo.dtype), lo)  # The conversion saturates.
    hi = where(wraps, jnp.floor(copy.hi).astype(hi.dtype), hi)
    return Interval(lo, hi, flags=result.flags, unwrapped=copy.replace(flags=None, added_size=None))


def _in_floats(rule: Callable[..., Interval], a: Interval, b: Interval) -> Interval:
    """Apply a rule for floats to the float copies of a and b."""
    return rule(*iv.align(unwrapped(a), unwrapped(b)))


def add(a: Interval, b: Interval) -> Interval:
    return check_wrapping(a.lo + b.lo, a.hi + b.hi, _in_floats(arithmetic.add, a, b), a, b)


def subtract(a: Interval, b: Interval) -> Interval:
    return check_wrapping(a.lo - b.hi, a.hi - b.lo, _in_floats(arithmetic.subtract, a, b), a, b)


def negate(x: Interval) -> Interval:
    return check_wrapping(-x.hi, -x.lo, arithmetic.negate(unwrapped(x)), x)


def multiply(a: Interval, b: Interval) -> Interval:
    corners = [p * q for p in (a.lo, a.hi) for q in (b.lo, b.hi)]
    copy = _in_floats(arithmetic.multiply, a, b)
    return check_wrapping(fl.minimum(*corners), fl.maximum(*corners), copy, a, b)


def absolute(x: Interval) -> Interval:
    lo = where(x.lo > 0, x.lo, where(x.hi < 0, -x.hi, 0))
    hi = fl.maximum(abs(x.lo), abs(x.hi))
    return check_wrapping(lo, hi, arithmetic.absolute(unwrapped(x)), x)


def square(x: Interval) -> Interval:
    size = absolute(x)
    return check_wrapping(size.lo * size.lo, size.hi * size.hi, arithmetic.square(unwrapped(x)), x)


def power(x: Interval, n: int) -> Interval:
    if n < 2:
        return x if n else iv.constant_like(1, x)
    even = square(power(x, n // 2))
    return multiply(even, x) if n % 2 else even


def _unbounded_where(unknown: Array, x: Interval) -> Interval:
    """Widen x to the whole range of its dtype where `unknown` holds."""
    bottom, top = piecewise.extremes(x.lo)
    return Interval(where(unknown, bottom, x.lo), where(unknown, top, x.hi), flags=x.flags)


def _broadcasting(function: Callable[[Array, Array], Array], a: Array, b: Array) -> Array:
    return function(*jnp.broadcast_arrays(a, b))


def divide(a: Interval, b: Interval) -> Interval:
    """Bound a truncated quotient. It is unknown if b may be zero, or if it may wrap."""
    corners = [_broadcasting(lax.div, p, q) for p in (a.lo, a.hi) for q in (b.lo, b.hi)]
    result = Interval(fl.minimum(*corners), fl.maximum(*corners), flags=iv.merge(a.flags, b.flags))
    wraps = (a.lo == piecewise.extremes(a.lo)[0]) & (a.lo < 0) & (b.lo < 0) & (b.hi + 1 >= 0)
    return _unbounded_where(wraps | (b.lo <= 0) & (b.hi >= 0), result)


def remainder(a: Interval, b: Interval) -> Interval:
    """Bound a remainder, which has the sign of a. Between its jumps it rises with a."""
    quotients = [_broadcasting(lax.div, v, b.lo) for v in (a.lo, a.hi)]
    smooth = (b.lo == b.hi) & (b.lo > 0) & (quotients[0] == quotients[1])
    smooth = smooth | (b.lo == b.hi) & (a.lo == a.hi)
    # XLA leaves a as it is when b is zero.
    limit = where(b.lo > 0, b.hi - 1, piecewise.extremes(a.lo)[1])
    lo = where(a.lo < 0, where(b.lo > 0, fl.maximum(a.lo, -limit), a.lo), 0)
    hi = where(a.hi > 0, fl.minimum(a.hi, limit), 0)
    lo = where(smooth, _broadcasting(lax.rem, a.lo, b.lo), lo)
    hi = where(smooth, _broadcasting(lax.rem, a.hi, b.lo), hi)
    return Interval(lo, hi, flags=iv.merge(a.flags, b.flags))


def bitwise(function: Callable[..., Array], *operands: Interval) -> Interval:
    """Bound an operation on bits: exactly where each operand is one number, and else not at all."""
    value = function(*jnp.broadcast_arrays(*(x.lo for x in operands)))
    varies = fl.maximum(*(x.lo != x.hi for x in operands))
    return _unbounded_where(varies, Interval(value, value).flagged(*(x.flags for x in operands)))


def bitwise_and(a: Interval, b: Interval) -> Interval:
    """Bound a & b, which lies between zero and any operand that is not negative."""
    result = bitwise(lax.bitwise_and, a, b)
    for mask in (a, b):
        lo = where(mask.lo >= 0, fl.maximum(result.lo, 0), result.lo)
        hi = where(mask.lo >= 0, fl.minimum(result.hi, mask.hi), result.hi)
        result = result.replace(lo=lo, hi=hi)
    return result


def _change_precision(x: Interval, dtype: DType) -> Interval:
    if x.lo.dtype == dtype:
        return x
    lo, hi = x.lo.astype(dtype), x.hi.astype(dtype)
    overflow = flag(iv.overflowed(lo, x.lo) | iv.overflowed(hi, x.hi), OUT_OF_RANGE)
    # XLA may skip a rounding to lower precision.
    result = iv.widen(Interval(lo, hi, flags=iv.merge(x.flags, overflow)), fl.epsilon(lo))
    if x.form is None:
        return result
    form = AffineForm(*(jnp.asarray(part).astype(dtype) for part in x.form))
    return iv.with_form(result.replace(can_tighten=x.can_tighten), form)


def _integer_to_float(x: Interval, dtype: DType) -> Interval:
    result = Interval(x.lo.astype(dtype), x.hi.astype(dtype), flags=x.flags)
    if x.unwrapped is None:
        return result
    copy, wraps = _change_precision(x.unwrapped, dtype), x.has(OUT_OF_RANGE)
    lo, hi = where(wraps, copy.lo, result.lo), where(wraps, copy.hi, result.hi)
    result = result.replace(lo=lo, hi=hi, can_tighten=copy.can_tighten)
    return iv.with_form(result, copy.form) if copy.form else result


def _float_to_integer(x: Interval, dtype: DType) -> Interval:
    """Bound the conversion as XLA makes it: it truncates, saturates, and turns NaN into zero."""
    x = iv.tighten(x)
    lo, hi = x.lo.astype(dtype), x.hi.astype(dtype)
    nan = x.has(NAN)
    return Interval(where(nan, fl.minimum(lo, 0), lo), where(nan, fl.maximum(hi, 0), hi))


def convert(x: Interval, dtype: DType) -> Interval:
    """Bound `convert_element_type`, to a boolean, an integer, float32 or float64."""
    if x.lo.dtype == dtype:
        return x
    if dtype == np.bool_:
        return piecewise.logical_not(piecewise.equal(x, iv.constant_like(0, x)))
    if dtype in (np.float32, np.float64):
        return _change_precision(x, dtype) if fl.is_float(x.lo) else _integer_to_float(x, dtype)
    if not jnp.issubdtype(dtype, jnp.integer):
        raise UnsupportedPrimitive("convert_element_type", f"to {dtype}")
    if fl.is_float(x.lo):
        return _float_to_integer(x, dtype)
    if np.can_cast(x.lo.dtype, dtype):
        return x.replace(lo=x.lo.astype(dtype), hi=x.hi.astype(dtype))
    return check_wrapping(x.lo.astype(dtype), x.hi.astype(dtype), unwrapped(x), x)
