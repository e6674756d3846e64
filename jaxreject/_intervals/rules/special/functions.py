"""The gamma, beta, scaled Bessel and normal distribution functions."""

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from jax import lax

from jaxreject._intervals.core import floats as fl
from jaxreject._intervals.core import interval as iv
from jaxreject._intervals.core.floats import INF, Array, where
from jaxreject._intervals.core.interval import NAN, OVERFLOW, Interval, flag
from jaxreject._intervals.rules import arithmetic as ar
from jaxreject._intervals.rules import elementary as el
from jaxreject._intervals.rules import piecewise as pw
from jaxreject._jax.xla.device import float32_errors

_LGAMMA_ARGMIN, _LGAMMA_MIN = 1.4616321449683623, -0.1214863


def _to_pole(x: Interval) -> Array:
    """The distance to the nearest of 0, -1, -2, ..., or zero if the interval holds one."""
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
    """Convex between its poles, where it is +inf."""
    x = iv.tighten(x)
    ends = el.at_ends(lax.lgamma, x)
    (error, absolute), gap, positive = _lgamma_errors(x.lo), _to_pole(x), x.lo > 0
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
    overflow = iv.spilled(ends[1], x.hi) & (x.hi > 1)
    result = result.flagged(x.flags, flag(overflow, OVERFLOW))
    return ar.chord(x, ends, result, (sag, 0.0), error * result.magnitude + absolute)


def digamma(x: Interval) -> Interval:
    """Rises between its poles, where it is NaN."""
    x = iv.tighten(x)
    ends = el.at_ends(lax.digamma, x)
    eps, gap, positive = fl.library_epsilon(x.lo), _to_pole(x), x.lo > 0
    smooth = gap > 0
    absolute = eps * where(positive | ~smooth, 32.0, 256 + 16 / gap**2)
    lo = where(smooth, fl.down(ends[0], 16 * eps) - absolute, -INF)
    hi = where(smooth | (x.lo == 0) & (x.hi > 0), fl.up(ends[1], 16 * eps) + absolute, INF)
    result = Interval(lo, hi, flags=iv.merge(x.flags, flag(~smooth, NAN)))
    ratio = (x.hi - x.lo) / gap
    sag = where(positive, 0.1251 * ratio * ratio * (1 + 2 / gap), INF)
    return ar.chord(x, ends, result, (0.0, sag), 16 * eps * result.magnitude + absolute)


# exp(-x) I0(x) is the mean of exp(-x (1 - cos t)), so f'' is at most 3/2 and falls like x^-2.5.
_I0E = el.Monotone(
    lax.bessel_i0e, lambda x, y: (0.0, fl.minimum(2 * y.hi / x.lo**2, 1.5)), 16, rises=False
)


def bessel_i0e(x: Interval) -> Interval:
    return _I0E(ar.absolute(x))


def bessel_i1e(x: Interval) -> Interval:
    """The mean of cos t exp(-|x| (1 - cos t)), given the sign of x: |f''| <= 3/2 on each side."""
    x = iv.tighten(x)
    ends = el.at_ends(lax.bessel_i1e, x)
    error = 48 * fl.library_epsilon(x.lo)
    lo = where((x.lo < -1.54) & (x.hi > -1.56), -0.2192, fl.minimum(*ends))
    hi = where((x.lo < 1.56) & (x.hi > 1.54), 0.2192, fl.maximum(*ends))
    result = Interval(fl.down(lo, error), fl.up(hi, error), flags=x.flags)
    return ar.chord(x, ends, result, el.sags(x, (1.5, 1.5)), error * result.magnitude)


def _log_ndtr_error(x: Array) -> Array:
    # Up to the switch to a series, JAX takes the log of a number near one.
    return 32 + 4 * jnp.clip(x, 0.0, 40.0) ** 2


def log_ndtr(x: Interval) -> Interval:
    """Rising and concave, with f'' in (-1, 0)."""
    x = iv.tighten(x)
    ends = el.at_ends(jax.scipy.special.log_ndtr, x)
    eps = fl.library_epsilon(x.lo)
    errors = [eps * _log_ndtr_error(v) for v in (x.lo, x.hi)]
    # JAX's three-term series is off by 1e-11 relative where float64 switches to it.
    errors = [error + 1e-10 for error in errors]
    absolute = where((x.hi > -1) & (x.lo <= 8), np.asarray(4 * eps, x.lo.dtype), 0.0)
    lo = fl.down(fl.unless_nan(ends[0], -INF), errors[0]) - absolute
    hi = fl.minimum(fl.up(fl.unless_nan(ends[1], -INF), errors[1]) + absolute, 0.0)
    undefined = flag((ends[0] != ends[0]) | (ends[1] != ends[1]), NAN)
    result = Interval(lo, hi).flagged(x.flags, undefined, flag(iv.spilled(lo, x.lo), OVERFLOW))
    bend = lax.exp(-0.25 * fl.maximum(x.lo, 0.0) ** 2)
    error = fl.maximum(*errors) * result.magnitude + absolute
    return ar.chord(x, ends, result, el.sags(x, (bend, 0.0)), error)


def _ndtr_bend(x: Interval, _: Interval) -> el.Pair:
    return el.odd(x, 0.4 * x.magnitude * lax.exp(-0.5 * ar.least_magnitude(x) ** 2))


def _ndtri_bend(_: Interval, y: Interval) -> el.Pair:
    size = 6.3 * y.magnitude * lax.exp(y.magnitude**2)
    return where(y.lo < 0, size, 0.0), where(y.hi > 0, size, 0.0)


def _ndtr_error(x: Array) -> Array:
    return 32 + 3 * jnp.clip(x, -40.0, 0.0) ** 2


NDTR = el.Monotone(jax.scipy.special.ndtr, _ndtr_bend, _ndtr_error, image=(0.0, 1.0))
NDTRI = el.Monotone(jax.scipy.special.ndtri, _ndtri_bend, 32, domain=(0.0, 1.0))


def gamma(x: Interval) -> Interval:
    """By way of lgamma. Left of zero the sign alternates, and the poles are NaN."""
    x = iv.tighten(x)
    size = el.exp(lgamma(x))
    smooth = _to_pole(x) > 0
    odd = jnp.fmod(jnp.floor(x.lo), 2) == -1
    negative = Interval(smooth & odd, where(smooth, odd, jnp.signbit(x.lo)))
    return pw.select(negative, size, ar.negate(size)).flagged(flag(~smooth & (x.lo < 0), NAN))


def betaln(a: Interval, b: Interval) -> Interval:
    """Falls with each positive argument. The three lgammas cancel, so they give only the form."""
    a, b = iv.tighten(a), iv.tighten(b)
    shape = np.broadcast_shapes(a.shape, b.shape)
    corners = [jnp.stack([fl.broadcast(v, shape) for v in (x.hi, x.lo)]) for x in (a, b)]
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
    result = result.flagged(flag(~(a.hi + b.hi < 2.0**-10 * np.finfo(lo.dtype).max), OVERFLOW))
    total = lgamma(ar.add(a, b))
    form = ar.subtract(ar.add(*iv.align(lgamma(a), lgamma(b))), total).form
    if form is None:
        return result
    error = absolute[0] + 16 * eps * (result.magnitude + total.magnitude)
    form = form._replace(radius=form.radius + error)
    return iv.prune(iv.with_form(result.replace(loose=True), form))
