"""Integer and real powers of floats."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxreject._intervals.core import floats as fl
from jaxreject._intervals.core import interval as iv
from jaxreject._intervals.core.floats import INF, Array, where
from jaxreject._intervals.core.interval import NAN, OVERFLOW, VOID, Interval, flag
from jaxreject._intervals.rules import arithmetic as ar
from jaxreject._intervals.rules import elementary as el

POWER_ERROR = 6  # In library epsilons.


def integer_power(x: Interval, n: int) -> Interval:
    one = iv.constant(np.ones((), x.lo.dtype))
    if n < 0:
        return ar.divide(one, integer_power(x, -n))
    if n < 3:
        return ar.square(x) if n == 2 else x if n == 1 else one
    x = iv.tighten(x)
    error = (n + 1) * fl.epsilon(x.lo)
    ends = x.lo**n, x.hi**n
    lo, hi = ends if n % 2 else (ar.least_magnitude(x) ** n, fl.maximum(*ends))
    lo, hi = fl.down(lo, error), fl.up(hi, error)
    inside = x.magnitude <= 1
    lo, hi = where(inside, fl.maximum(lo, -1.0), lo), where(inside, fl.minimum(hi, 1.0), hi)
    overflow = iv.spilled(ends[0], x.lo) | iv.spilled(ends[1], x.hi)
    result = Interval(lo, hi, flags=iv.merge(x.flags, flag(overflow, OVERFLOW)))
    factor = float(n * (n - 1))
    if n % 2:
        bend = -factor * x.lo ** (n - 2), factor * x.hi ** (n - 2)
    else:
        bend = 0.0, factor * x.magnitude ** (n - 2)
    return ar.chord(x, ends, result, el.sags(x, bend), error * result.magnitude)


def power(x: Interval, y: Interval) -> Interval:
    x, y = iv.tighten(x), iv.tighten(y)
    if y.is_constant and y.flags is None and fl.is_static(y.lo) and y.lo.size == 1:
        exponent = float(y.lo.item())
        if exponent.is_integer() and abs(exponent) <= 64:
            return iv.widen(integer_power(x, int(exponent)), fl.allowance("pow", x.lo, 2))
    result = _power_interval(x, y)
    error = fl.allowance("pow", x.lo, POWER_ERROR) * result.magnitude
    if y.is_constant:
        return _with_chord(x, y.lo, result, error)
    form = el.exp(ar.multiply(y, el.log(iv.expand(x, result.shape)))).form
    if form is None:
        return result
    form = form._replace(radius=where(x.lo > 0, form.radius + error, INF))
    return iv.prune(iv.with_form(result.replace(loose=True), form))


def _power_interval(x: Interval, y: Interval) -> Interval:
    """|x|^y is monotone in each operand. A negative base needs a whole exponent."""
    single = np.True_ if y.is_constant else y.lo == y.hi
    rounded = fl.module(y.lo).floor(y.lo)
    whole = fl.both(single, rounded == y.lo)
    fractional = fl.both(single, rounded != y.lo)
    odd = fl.both(whole, abs(fl.module(y.lo).fmod(y.lo, 2)) == 1)
    negative = x.lo < 0
    # Of the negative bases only -inf has fractional powers, and they are those of +inf.
    ignored = fl.both(fractional, x.lo > -INF)
    least = ar.least_magnitude(x)
    most = abs(where(ignored, fl.maximum(x.hi, 0.0), x.magnitude))
    exponents = (y.lo,) if y.is_constant else (y.lo, y.hi)
    corners = [(jnp.power(p, q), p, q) for p in (least, most) for q in exponents]
    values = [value for value, _, _ in corners]
    error = fl.allowance("pow", x.lo, POWER_ERROR)
    lo, hi = fl.minimum(*values) * (1 - error), fl.maximum(*values) * (1 + error)
    if not fl.is_coarse(hi):
        hi = where(fl.both(most <= 1, y.lo >= 0), fl.minimum(hi, 1.0), hi)
    signed = fl.both(fl.either(odd, ~single), jnp.signbit(x.lo))
    lo, hi = where(signed, -hi, lo), where(fl.both(odd, x.hi < 0), -lo, hi)

    inherited = iv.merge(x.flags, y.flags)
    if inherited is not None:  # NaN^0 and 1^NaN are 1.
        one = fl.either(
            fl.both(x.has(NAN), (y.lo <= 0) & (y.hi >= 0)),
            fl.both(y.has(NAN), (x.lo <= 1) & (x.hi >= 1)),
        )
        lo, hi = where(one, fl.minimum(lo, 1.0), lo), where(one, fl.maximum(hi, 1.0), hi)
        inherited = where(one, inherited & ~VOID, inherited)
    overflows = [flag(iv.spilled(value, p, q) & (p != 0), OVERFLOW) for value, p, q in corners]
    undefined = flag(fl.both(negative, ~whole), NAN)
    void = flag(fl.both(fl.both(ignored, ~y.has(NAN)), x.hi < 0), VOID)
    return Interval(lo, hi, flags=iv.merge(inherited, undefined, void, *overflows))


def _with_chord(x: Interval, c: Array, result: Interval, error: Array) -> Interval:
    """On one side of zero, f'' = c (c - 1) f / x^2 is greatest in size at an end."""
    if x.form is None:
        return result
    ends = lax.pow(x.lo, fl.broadcast(c, x.shape)), lax.pow(x.hi, fl.broadcast(c, x.shape))
    width = x.hi - x.lo
    sizes = [
        (abs(end) + fl.tiny(end)) * (width / v) ** 2
        for end, v in zip(ends, (x.lo, x.hi), strict=True)
    ]
    curvature = c * (c - 1)
    sag = where((x.lo > 0) | (x.hi < 0), 0.1251 * abs(curvature) * fl.maximum(*sizes), INF)
    convex = (curvature > 0) != jnp.signbit(ends[0])
    return ar.chord(x, ends, result, (where(convex, sag, 0.0), where(convex, 0.0, sag)), error)


def polynomial(x: Interval, *coefficients: Interval) -> Interval:
    """Horner's rule, with the constant term first."""
    result = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        result = ar.multiply_add(*iv.align(result, x, coefficient))
    return result


def one_minus_square(x: Interval) -> Interval:
    one = iv.constant(np.ones((), x.lo.dtype))
    return iv.widen(ar.subtract(one, ar.square(x)), 2 * fl.epsilon(x.lo))


def hypot(root: Interval, x: Interval, y: Interval) -> Interval:
    """`root` is sqrt(x^2 + y^2). JAX scales first, so a square may leave the range."""
    x, y = iv.tighten(x), iv.tighten(y)
    error, least_size = 8 * fl.library_epsilon(x.lo), 4 * fl.tiny(x.lo) ** 0.5
    lo = fl.down(jnp.hypot(ar.least_magnitude(x), ar.least_magnitude(y)), error)
    hi = fl.up(jnp.hypot(x.magnitude, y.magnitude), error)
    is_out = (hi > 1 / least_size) | (hi < least_size / fl.epsilon(hi))
    own = Interval(lo, hi).flagged(
        x.flags, y.flags, flag(iv.spilled(hi, x.magnitude, y.magnitude), OVERFLOW)
    )
    form = root.form and root.form._replace(radius=where(is_out, INF, root.form.radius))
    flags = where(is_out, iv.full_flags(own), iv.full_flags(root))
    return root.replace(
        lo=where(is_out, lo, root.lo), hi=where(is_out, hi, root.hi), form=form, flags=flags
    )
