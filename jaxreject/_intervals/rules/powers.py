"""Integer and real powers of floats, polynomials and `hypot`.

|x|^y is monotone in each of |x| and y, so its extremes lie at their ends. The rest is the sign, and
the special cases of `pow` at negative numbers, infinities and NaN. With a constant exponent the
form comes from the chord, and otherwise from exp(y log x).
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxreject._intervals.core import floats as fl
from jaxreject._intervals.core import interval as iv
from jaxreject._intervals.core.chords import chord, sags
from jaxreject._intervals.core.floats import INF, Array, where
from jaxreject._intervals.core.interval import ALL_NAN, NAN, OUT_OF_RANGE, Interval, flag
from jaxreject._intervals.rules import arithmetic, elementary

_POWER_ERROR = 6  # The relative error of two evaluations of `pow`, in library epsilons.


def integer_power(x: Interval, n: int) -> Interval:
    one = iv.constant_like(1, x)
    if n < 0:
        return arithmetic.divide(one, integer_power(x, -n))
    if n < 3:
        return arithmetic.square(x) if n == 2 else x if n == 1 else one
    x = iv.tighten(x)
    error = (n + 1) * fl.epsilon(x.lo)
    ends = x.lo**n, x.hi**n
    lo, hi = ends if n % 2 else (x.least_magnitude**n, fl.maximum(*ends))
    lo, hi = fl.down(lo, error), fl.up(hi, error)
    inside = x.magnitude <= 1
    lo, hi = where(inside, fl.maximum(lo, -1.0), lo), where(inside, fl.minimum(hi, 1.0), hi)
    overflow = iv.overflowed(ends[0], x.lo) | iv.overflowed(ends[1], x.hi)
    result = Interval(lo, hi, flags=iv.merge(x.flags, flag(overflow, OUT_OF_RANGE)))
    factor = float(n * (n - 1))
    if n % 2:
        curvature = -factor * x.lo ** (n - 2), factor * x.hi ** (n - 2)
    else:
        curvature = 0.0, factor * x.magnitude ** (n - 2)
    return chord(x, ends, result, sags(x, curvature), error * result.magnitude)


def power(x: Interval, y: Interval) -> Interval:
    x, y = iv.tighten(x), iv.tighten(y)
    if y.is_constant and y.flags is None and fl.is_static(y.lo) and y.lo.size == 1:
        exponent = float(y.lo.item())
        if exponent.is_integer() and abs(exponent) <= 64:
            return iv.widen(integer_power(x, int(exponent)), fl.allowance("pow", x.lo, 2))
    result = _power_interval(x, y)
    error = fl.allowance("pow", x.lo, _POWER_ERROR) * result.magnitude
    if y.is_constant:
        return _with_chord(x, y.lo, result, error)
    form = elementary.exp(arithmetic.multiply(y, elementary.log(iv.expand(x, result.shape)))).form
    if form is None:
        return result
    form = form._replace(radius=where(x.lo > 0, form.radius + error, INF))
    return iv.with_best_form(result.replace(can_tighten=True), form)


def _power_interval(x: Interval, y: Interval) -> Interval:
    """Bound x^y without a form. A negative base gives NaN unless the exponent is whole."""
    single = np.True_ if y.is_constant else y.lo == y.hi
    rounded = fl.module(y.lo).floor(y.lo)
    whole = fl.both(single, rounded == y.lo)
    fractional = fl.both(single, rounded != y.lo)
    odd = fl.both(whole, abs(fl.module(y.lo).fmod(y.lo, 2)) == 1)
    negative = x.lo < 0
    # Of the negative bases only -inf has fractional powers, and they are those of +inf.
    ignored = fl.both(fractional, x.lo > -INF)
    least = x.least_magnitude
    most = abs(where(ignored, fl.maximum(x.hi, 0.0), x.magnitude))
    exponents = (y.lo,) if y.is_constant else (y.lo, y.hi)
    corners = [(jnp.power(p, q), p, q) for p in (least, most) for q in exponents]
    values = [value for value, _, _ in corners]
    error = fl.allowance("pow", x.lo, _POWER_ERROR)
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
        inherited = where(one, inherited & ~ALL_NAN, inherited)
    overflows = [
        flag(iv.overflowed(value, p, q) & (p != 0), OUT_OF_RANGE) for value, p, q in corners
    ]
    undefined = flag(fl.both(negative, ~whole), NAN)
    void = flag(fl.both(fl.both(ignored, ~y.has(NAN)), x.hi < 0), ALL_NAN)
    return Interval(lo, hi, flags=iv.merge(inherited, undefined, void, *overflows))


def _with_chord(x: Interval, c: Array, result: Interval, error: Array) -> Interval:
    """Attach to `result` the form of f = x^c, for a constant c.

    On one side of zero, f'' = c (c - 1) f / x^2 is greatest in magnitude at an end.
    """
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
    return chord(x, ends, result, (where(convex, sag, 0.0), where(convex, 0.0, sag)), error)


def polynomial(x: Interval, *coefficients: Interval) -> Interval:
    """Bound a polynomial by Horner's rule. The constant term comes first."""
    result = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        result = arithmetic.multiply_add(*iv.align(result, x, coefficient))
    return result


def one_minus_square(x: Interval) -> Interval:
    difference = arithmetic.subtract(iv.constant_like(1, x), arithmetic.square(x))
    return iv.widen(difference, 2 * fl.epsilon(x.lo))


def hypot(root: Interval, x: Interval, y: Interval) -> Interval:
    """Bound hypot(x, y), given `root`, the bounds on sqrt(x^2 + y^2) step by step.

    JAX scales first, so its result is right even where a square leaves the float range. There
    `root` is replaced by the values at the least and greatest magnitudes.
    """
    x, y = iv.tighten(x), iv.tighten(y)
    error, least_size = 8 * fl.library_epsilon(x.lo), 4 * fl.tiny(x.lo) ** 0.5
    lo = fl.down(jnp.hypot(x.least_magnitude, y.least_magnitude), error)
    hi = fl.up(jnp.hypot(x.magnitude, y.magnitude), error)
    is_out = (hi > 1 / least_size) | (hi < least_size / fl.epsilon(hi))
    overflow = iv.overflowed(hi, x.magnitude, y.magnitude)
    own = Interval(lo, hi).flagged(x.flags, y.flags, flag(overflow, OUT_OF_RANGE))
    form = root.form and root.form._replace(radius=where(is_out, INF, root.form.radius))
    flags = where(is_out, iv.full_flags(own), iv.full_flags(root))
    lo, hi = where(is_out, lo, root.lo), where(is_out, hi, root.hi)
    return root.replace(lo=lo, hi=hi, form=form, flags=flags)
