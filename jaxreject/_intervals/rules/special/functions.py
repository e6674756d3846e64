"""The gamma, beta, scaled Bessel and normal distribution functions.

Each is monotone between known turning points and poles, so its extremes lie at those or at the ends
of the interval. The form comes from the chord and a bound on the second derivative. Where XLA's
formula cancels, as near the zeros of lgamma, the error has an absolute part as well as a relative
one.
"""

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from jax import lax

from jaxreject._intervals.core import floats as fl
from jaxreject._intervals.core import interval as iv
from jaxreject._intervals.core.chords import Pair, at_ends, chord, sags, stack_pairs
from jaxreject._intervals.core.floats import INF, Array, where
from jaxreject._intervals.core.interval import NAN, OUT_OF_RANGE, Interval, flag
from jaxreject._intervals.rules import arithmetic, elementary, piecewise
from jaxreject._jax.xla.device import float32_errors

_LGAMMA_ARGMIN = 1.4616321449683623  # Where lgamma is least, right of zero.
_LGAMMA_MIN = -0.1214863  # Its value there, rounded down.


def _pole_distance(x: Interval) -> Array:
    """Return the distance to the nearest of 0, -1, -2, ..., or zero if the interval holds one."""
    below = jnp.floor(x.lo)
    between = fl.maximum(fl.minimum(x.lo - below, (below + 1) - x.hi), 0.0)
    return where(x.lo > 0, x.lo, fl.unless_nan(between, 0.0))


def _lgamma_errors(x: Array) -> tuple[float, float]:
    """The relative and the absolute error of two evaluations.

    XLA computes Lanczos's formula, (x - 1/2 - t / log t) log t + log(sum) with t = x + 13/2. So a
    TPU adds the relative errors of a logarithm and a quotient. Its absolute error is that of
    log(sum), which is under 9, and of the sum's quotients, which are up to 40 times their total.
    """
    if not fl.is_coarse(x):
        return 6 * fl.library_epsilon(x), 64 * fl.library_epsilon(x)
    errors, eps = float32_errors(), fl.epsilon(x)
    log, div = max(errors["log"], errors["log1p"]), errors["div"]
    return (6 + 2.25 * (log + div)) * eps, (64 + 2.25 * (9 * log + 56 * div)) * eps


def lgamma(x: Interval) -> Interval:
    """Bound log |gamma(x)|, which is convex between its poles and +inf at them."""
    x = iv.tighten(x)
    ends = at_ends(lax.lgamma, x)
    (error, absolute), gap, positive = _lgamma_errors(x.lo), _pole_distance(x), x.lo > 0
    ratio = (x.hi - x.lo) / gap
    # The second derivative is under 1/x + 1/x^2, and under (pi / sin(pi x))^2 left of zero.
    sag = 0.1251 * ratio * ratio * where(positive, gap + 1, 2.5)
    # The reflection formula puts lgamma(x) above -z log z, with z = 1 - x.
    z = 1 - fl.minimum(x.lo, 0.0)
    reflected = z * lax.log(z)
    least = fl.minimum(*ends)
    turns = (x.lo < _LGAMMA_ARGMIN) & (x.hi > _LGAMMA_ARGMIN)
    floor = _LGAMMA_MIN - reflected
    left = where(gap > 0, fl.maximum(fl.unless_nan(least - sag, -INF), floor), floor)
    lo = where(x.lo >= 0, where(turns, _LGAMMA_MIN, least), left)
    hi = where(gap > 0, fl.maximum(*ends), INF)
    absolute = absolute + error * (8 / 3) * fl.minimum(reflected, 1e30)
    result = Interval(fl.down(lo, error) - absolute, fl.up(hi, error) + absolute)
    overflow = iv.overflowed(ends[1], x.hi) & (x.hi > 1)
    result = result.flagged(x.flags, flag(overflow, OUT_OF_RANGE))
    return chord(x, ends, result, (sag, 0.0), error * result.magnitude + absolute)


def digamma(x: Interval) -> Interval:
    """Bound digamma, which rises between its poles and is NaN at them."""
    x = iv.tighten(x)
    ends = at_ends(lax.digamma, x)
    eps, gap, positive = fl.library_epsilon(x.lo), _pole_distance(x), x.lo > 0
    smooth = gap > 0
    absolute = eps * where(positive | ~smooth, 32.0, 256 + 16 / gap**2)
    lo = where(smooth, fl.down(ends[0], 16 * eps) - absolute, -INF)
    hi = where(smooth | (x.lo == 0) & (x.hi > 0), fl.up(ends[1], 16 * eps) + absolute, INF)
    result = Interval(lo, hi, flags=iv.merge(x.flags, flag(~smooth, NAN)))
    ratio = (x.hi - x.lo) / gap
    sag = where(positive, 0.1251 * ratio * ratio * (1 + 2 / gap), INF)
    return chord(x, ends, result, (0.0, sag), 16 * eps * result.magnitude + absolute)


# exp(-x) I0(x) is the mean of exp(-x (1 - cos t)), so f'' is at most 3/2 and falls like x^-2.5.
_I0E = elementary.Monotone(
    lax.bessel_i0e, lambda x, y: (0.0, fl.minimum(2 * y.hi / x.lo**2, 1.5)), 16, rises=False
)


def bessel_i0e(x: Interval) -> Interval:
    return _I0E(arithmetic.absolute(x))


def bessel_i1e(x: Interval) -> Interval:
    """Bound exp(-|x|) I1(x), which is odd.

    Right of zero it is the mean of cos t exp(-x (1 - cos t)), so |f''| <= 3/2 on each side.
    """
    x = iv.tighten(x)
    ends = at_ends(lax.bessel_i1e, x)
    error = 48 * fl.library_epsilon(x.lo)
    # Its only extremes are at about -1.55 and 1.55.
    lo = where((x.lo < -1.54) & (x.hi > -1.56), -0.2192, fl.minimum(*ends))
    hi = where((x.lo < 1.56) & (x.hi > 1.54), 0.2192, fl.maximum(*ends))
    result = Interval(fl.down(lo, error), fl.up(hi, error), flags=x.flags)
    return chord(x, ends, result, sags(x, (1.5, 1.5)), error * result.magnitude)


def _log_ndtr_error(x: Array) -> Array:
    # Up to the switch to a series, JAX takes the log of a number near one.
    return 32 + 4 * jnp.clip(x, 0.0, 40.0) ** 2


def log_ndtr(x: Interval) -> Interval:
    """Bound the log of the normal CDF, which rises and is concave, with f'' in (-1, 0)."""
    x = iv.tighten(x)
    ends = at_ends(jax.scipy.special.log_ndtr, x)
    eps = fl.library_epsilon(x.lo)
    errors = [eps * _log_ndtr_error(v) for v in (x.lo, x.hi)]
    # JAX's three-term series is off by 1e-11 relative where float64 switches to it.
    errors = [error + 1e-10 for error in errors]
    absolute = where((x.hi > -1) & (x.lo <= 8), np.asarray(4 * eps, x.lo.dtype), 0.0)
    lo = fl.down(fl.unless_nan(ends[0], -INF), errors[0]) - absolute
    hi = fl.minimum(fl.up(fl.unless_nan(ends[1], -INF), errors[1]) + absolute, 0.0)
    undefined = flag((ends[0] != ends[0]) | (ends[1] != ends[1]), NAN)
    result = Interval(lo, hi).flagged(
        x.flags, undefined, flag(iv.overflowed(lo, x.lo), OUT_OF_RANGE)
    )
    curvature = lax.exp(-0.25 * fl.maximum(x.lo, 0.0) ** 2)
    error = fl.maximum(*errors) * result.magnitude + absolute
    return chord(x, ends, result, sags(x, (curvature, 0.0)), error)


def _ndtr_curvature(x: Interval, _: Interval) -> Pair:
    return elementary.s_shaped(x, 0.4 * x.magnitude * lax.exp(-0.5 * x.least_magnitude**2))


def _ndtri_curvature(_: Interval, y: Interval) -> Pair:
    size = 6.3 * y.magnitude * lax.exp(y.magnitude**2)
    return where(y.lo < 0, size, 0.0), where(y.hi > 0, size, 0.0)


def _ndtr_error(x: Array) -> Array:
    return 32 + 3 * jnp.clip(x, -40.0, 0.0) ** 2


NDTR = elementary.Monotone(jax.scipy.special.ndtr, _ndtr_curvature, _ndtr_error, image=(0.0, 1.0))
NDTRI = elementary.Monotone(jax.scipy.special.ndtri, _ndtri_curvature, 32, domain=(0.0, 1.0))


def gamma(x: Interval) -> Interval:
    """Bound gamma as exp(lgamma). Left of zero the sign alternates, and the poles are NaN."""
    x = iv.tighten(x)
    size = elementary.exp(lgamma(x))
    smooth = _pole_distance(x) > 0
    odd = jnp.fmod(jnp.floor(x.lo), 2) == -1
    negative = Interval(smooth & odd, where(smooth, odd, jnp.signbit(x.lo)))
    return piecewise.negate_where(negative, size).flagged(flag(~smooth & (x.lo < 0), NAN))


def betaln(a: Interval, b: Interval) -> Interval:
    """Bound the log of the beta function, which falls with each positive argument.

    Its three lgammas cancel, so they are used only for the form.
    """
    a, b = iv.tighten(a), iv.tighten(b)
    corners = stack_pairs((a.hi, a.lo), (b.hi, b.lo))
    ends = jax.scipy.special.betaln(*corners)
    smaller = jnp.clip(fl.minimum(*corners), 1.0, 1e30)
    eps = fl.library_epsilon(ends)
    absolute = eps * (256 + 16 * smaller * lax.log(smaller))
    if jax.__version_info__ < (0, 12):
        absolute += 1e-5  # Its series for large arguments is off by up to 1.4e-6.
    negative = (a.lo < 0) | (b.lo < 0)
    lo = where(negative, -INF, fl.unless_nan(fl.down(ends[0], 16 * eps) - absolute[0], -INF))
    hi = where(negative, INF, fl.unless_nan(fl.up(ends[1], 16 * eps) + absolute[1], INF))
    undefined = negative | (ends != ends).any(0)
    result = Interval(lo, hi).flagged(a.flags, b.flags, flag(undefined, NAN))
    result = result.flagged(flag(~(a.hi + b.hi < 2.0**-10 * np.finfo(lo.dtype).max), OUT_OF_RANGE))
    total = lgamma(arithmetic.add(a, b))
    form = arithmetic.subtract(arithmetic.add(*iv.align(lgamma(a), lgamma(b))), total).form
    if form is None:
        return result
    error = absolute[0] + 16 * eps * (result.magnitude + total.magnitude)
    form = form._replace(radius=form.radius + error)
    return iv.with_best_form(result.replace(can_tighten=True), form)
