"""Functions that oscillate, or otherwise turn at places that the rules do not locate.

Such a function still lies within its sag of the chord, so its values at the ends and a bound on
|f''| enclose it on a narrow interval. On a wide one a bound on |f|, called `height` here, takes
over. For most of them both bounds shrink with the distance from zero.
"""

import math

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from jax import lax

from jaxreject._intervals.core import floats as fl
from jaxreject._intervals.core import interval as iv
from jaxreject._intervals.core.chords import Function, Pair, at_ends, chord, sags
from jaxreject._intervals.core.floats import INF, Array, where
from jaxreject._intervals.core.interval import NAN, AffineForm, Interval, flag
from jaxreject._intervals.rules import arithmetic


def _near_chord(x: Interval, ends: Pair, sag: Array, height: Array, error: Array) -> Interval:
    """Bound a function that lies within `sag` of its chord, and has |f| <= `height`.

    `error` is absolute.
    """
    lo = fl.maximum(fl.unless_nan(fl.minimum(*ends) - sag - error, -INF), -height - error)
    hi = fl.minimum(fl.unless_nan(fl.maximum(*ends) + sag + error, INF), height + error)
    undefined = flag((ends[0] != ends[0]) | (ends[1] != ends[1]), NAN)
    return chord(x, ends, Interval(lo, hi).flagged(x.flags, undefined), (sag, sag), error)


def _sag(x: Interval, curvature: Array) -> Array:
    """Return how far f may lie from its chord, given |f''| <= `curvature`."""
    return sags(x, (curvature, curvature))[0]


def sinc(x: Interval) -> Interval:
    """Bound sinc as a whole, since the quotient that defines it cannot be bounded around zero."""
    x = iv.tighten(x)
    nearest = x.least_magnitude
    height, curvature = fl.minimum(0.3184 / nearest, 1.0), fl.minimum(7 / nearest, 3.3)
    # Rounding pi x shifts the phase, so the error does not fall with the height until it is all.
    error = fl.minimum(16 * fl.library_epsilon(x.lo), 2 * height)
    return _near_chord(x, at_ends(jnp.sinc, x), _sag(x, curvature), height, error)


def dawson(function: Function, x: Interval) -> Interval:
    x = iv.tighten(x)
    nearest = x.least_magnitude
    height = fl.minimum(0.643 / nearest, 0.5411, x.magnitude)
    curvature = fl.minimum(2.1 / nearest**3, 1.47, 4 * x.magnitude)
    error = 16 * fl.library_epsilon(x.lo) * height
    return _near_chord(x, at_ends(function, x), _sag(x, curvature), height, error)


def bessel_j(function: Function, x: Interval) -> Interval:
    """Bound a Bessel function J.

    At any order |J| <= 0.786 x^(-1/3) (Landau's bound). J'' is a signed mean of other orders, so
    the same bound holds for it.
    """
    x = iv.tighten(x)
    ends, height = at_ends(function, x), fl.minimum(0.786 / lax.cbrt(x.least_magnitude), 1.0)
    size = fl.minimum(height, abs(ends[0]) + abs(ends[1]) + x.magnitude)
    return _near_chord(x, ends, _sag(x, height), height, 16 * fl.library_epsilon(x.lo) * size)


def fresnel(function: Function, x: Interval) -> Interval:
    """Bound either Fresnel integral. Far out it stays within 1 / (pi |x|) of a half."""
    x = iv.tighten(x)
    ripple, eps = 0.7 / x.least_magnitude, 16 * fl.library_epsilon(x.lo)
    sag, error = _sag(x, math.pi * x.magnitude), fl.minimum(eps * x.magnitude, eps + ripple)
    return _near_chord(x, at_ends(function, x), fl.minimum(sag, ripple), 0.78, error)


def sine_integral(function: Function, x: Interval) -> Interval:
    x = iv.tighten(x)
    ripple, height = 2.2 / x.least_magnitude, fl.minimum(x.magnitude, 1.852)
    sag = fl.minimum(_sag(x, fl.minimum(ripple, 0.44)), ripple)
    return _near_chord(x, at_ends(function, x), sag, height, 16 * fl.library_epsilon(x.lo) * height)


def cosine_integral(function: Function, x: Interval) -> Interval:
    """Bound Ci, which rises from -inf at zero to its highest, 0.472, at pi / 2.

    JAX takes it to be even.
    """
    x = arithmetic.absolute(x).flagged(flag(x.lo < 0, NAN))
    ends, ripple = at_ends(function, x), 2.2 / abs(x.lo)
    sag = fl.minimum(_sag(x, (1 + 1 / x.lo) / x.lo), ripple)
    error = 16 * fl.library_epsilon(x.lo) * (fl.minimum(ripple, 1.0) + abs(ends[0]))
    result = _near_chord(x, ends, sag, INF, error)
    return result.replace(hi=fl.minimum(result.hi, 0.473))


def legendre(function: Function, theta: Interval, degree: Array) -> Interval:
    """Bound a spherical harmonic at phi = 0, whose derivatives Bernstein's inequality limits.

    JAX takes the sine from the cosine, which leaves a kink, and half the digits, at each pole.
    """
    theta, degree = iv.tighten(theta), abs(degree).astype(theta.lo.dtype) + 1
    height, width = jnp.sqrt(degree / (2 * math.pi)), theta.hi - theta.lo
    left, right = at_ends(lax.sin, theta)
    is_smooth = (width < 3) & (left * right >= 0)
    sag = where(is_smooth, _sag(theta, degree**2 * height), degree * height * width / 2)
    eps = fl.library_epsilon(width)
    sine = fl.maximum(where(is_smooth, fl.minimum(abs(left), abs(right)), 0.0), math.sqrt(eps))
    error = 4 * eps * height * degree * (degree + 1 / sine)
    return _near_chord(theta, at_ends(function, theta), sag, height, error)


def faddeeva(x: Interval, y: Interval, is_real: bool) -> Interval:
    """Bound the real or imaginary part of w(x + iy) for y >= 0, by the plane through three corners.

    w is analytic there, so its extremes on the real axis hold throughout:

        |w| <= min(1, 0.75 / |z|) and |w''| <= min(2, 2.87 / |z|^3)
    """
    x, y = iv.tighten(x), iv.tighten(y)
    near, far, widths = x.least_magnitude, x.magnitude, (x.hi - x.lo, y.hi - y.lo)
    points = [(x.lo, y.lo), (x.hi, y.lo), (x.lo, y.hi)] + [(near, y.lo), (far, y.hi)] * is_real
    z = lax.complex(*(jnp.stack(jnp.broadcast_arrays(*v)) for v in zip(*points, strict=True)))
    values: Array = jax.scipy.special.wofz(z)
    corner, *others = values.real if is_real else values.imag
    rises = [value - corner for value in others[:2]]
    distance = jnp.hypot(near, y.lo)
    height, curvature = fl.minimum(0.75 / distance, 1.0), fl.minimum(2.87 / distance**3, 2.0)
    error = 64 * fl.library_epsilon(corner) * height
    curvature = curvature + fl.tiny(curvature)
    radius = curvature * ((widths[0] ** 2 + widths[1] ** 2) / 8 + widths[0] * widths[1]) + 3 * error
    lo = corner + sum(fl.minimum(rise, 0.0) for rise in rises) - radius
    hi = corner + sum(fl.maximum(rise, 0.0) for rise in rises) + radius
    lo, hi = jnp.fmax(lo, -height - error), jnp.fmin(hi, height + error)
    if is_real:  # A Voigt profile: it falls with |x|, and changes with y by less than y does.
        ratio = where(y.hi > y.lo, y.hi / abs(y.lo), 1.0)
        lo = jnp.fmax(lo, (others[3] - error) / ratio - error)
        hi = jnp.fmin(hi, (others[2] + error) * ratio + error)
    is_huge = ~(fl.maximum(far, y.hi) < math.sqrt(np.finfo(lo.dtype).max) / 2)
    flags = iv.merge(x.flags, y.flags, flag(is_huge, NAN | iv.OUT_OF_RANGE))
    result = Interval(lo, hi, flags=flags, can_tighten=True)
    slope, offset = None, corner
    for side, rise, width in zip((x, y), rises, widths, strict=True):
        gradient, form = where(width > 0, rise / width, 0.0), iv.form_of(side)
        slope = iv.add_slopes(slope, iv.scale_slope(form.slope, gradient))
        offset = offset + gradient * (form.offset - side.lo)
        radius = radius + abs(gradient) * form.radius
    return iv.with_best_form(result, AffineForm(slope, offset, radius), 2)
