"""Logarithms of sums of exponentials, bounded as whole functions.

JAX computes them by subtracting the largest term and adding it back. Step by step, intervals would
lose that the two cancel. As a whole the function rises with every term, so the terms' ends give its
interval. It is also convex, so it lies above a tangent plane, which gives its form.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import lax

from jaxreject._intervals.core import floats as fl
from jaxreject._intervals.core import interval as iv
from jaxreject._intervals.core.chords import chord, sags
from jaxreject._intervals.core.floats import INF, Array, where
from jaxreject._intervals.core.interval import ALL_NAN, NAN, AffineForm, Interval, flag
from jaxreject._intervals.rules import arithmetic, elementary
from jaxreject._intervals.rules.reductions import Axes, any_flags, count
from jaxreject._jax.xla.fences import materialize_by_division


def _with_error(a: Array, b: Array) -> tuple[Array, Array]:
    """Return logaddexp(a, b) and its error, which stays relative when the larger term is zero."""
    distance = fl.minimum(fl.unless_nan(abs(a - b), 0.0), 1000.0)
    tail = lax.log1p(lax.exp(-distance))
    return fl.maximum(a, b) + tail, tail * (10 + distance) * fl.library_epsilon(tail)


def logaddexp(a: Interval, b: Interval) -> Interval:
    a, b = (b, a) if a.is_constant else (a, b)
    a, b = iv.tighten(a), iv.tighten(b)
    (lo, lo_error), (hi, hi_error) = _with_error(a.lo, b.lo), _with_error(a.hi, b.hi)
    eps = fl.epsilon(lo)
    result = Interval(fl.down(lo - lo_error, 2 * eps), fl.up(hi + hi_error, 2 * eps))
    result = result.flagged(a.flags, b.flags)
    if not b.is_constant:
        return _with_tangent([a, b], (), result, 8 * fl.library_epsilon(lo))
    nearest = fl.maximum(a.lo - b.lo, b.lo - a.hi, 0.0)
    curvature = fl.minimum(lax.exp(-nearest), 0.25)
    error = 2 * eps * result.magnitude + 4 * curvature * (10 + nearest) * fl.library_epsilon(lo)
    return chord(a, (lo, hi), result, (sags(a, (0.0, curvature))[0], 0.0), error)


def _shifted_sum(value: Array, axes: Axes) -> Array:
    """Compute logsumexp of an array, as JAX does."""
    top = jnp.max(value, axes, keepdims=True)
    top = where(fl.finite(top), top, 0.0)
    return lax.log(jnp.sum(lax.exp(value - top), axes)) + lax.squeeze(top, axes)


def logsumexp(x: Interval, axes: Axes, guarded: bool) -> Interval:
    """Bound log sum(exp(x)). `guarded` says that the function subtracts no infinite maximum."""
    x = iv.tighten(x)
    terms = count(x, axes)
    error = (6 + 2 * fl.sum_error(terms) + 4 * math.log(terms)) * fl.library_epsilon(x.lo)
    lo, hi = _shifted_sum(x.lo, axes), _shifted_sum(x.hi, axes)
    result = iv.widen(Interval(lo, hi, flags=any_flags(x, axes)), 2 * fl.epsilon(lo), error)
    if not guarded:
        result = result.flagged(flag(result.magnitude == INF, NAN))
    return _with_tangent([x], axes, result, error)


def weighted_logsumexp(x: Interval, weights: Interval, axes: Axes, guarded: bool) -> Interval:
    """Bound log |sum(weights exp(x))|. A weight that may be negative leaves only an upper bound."""
    x, weights = iv.expand(x, x.shape), iv.expand(iv.tighten(weights), x.shape)
    logs = elementary.log(arithmetic.absolute(weights))
    result = logsumexp(iv.widen(arithmetic.add(x, logs), 2 * fl.epsilon(x.lo)), axes, guarded)
    # The function adds the largest x back after the logarithm, where it may cancel.
    sizes = [where(fl.finite(v), abs(v), 0.0) for v in (logs.lo, logs.hi)]
    result = iv.widen(result, 0.0, 4 * fl.library_epsilon(x.lo) * jnp.max(fl.maximum(*sizes), axes))
    cancels = jnp.any(weights.lo < 0, axes)
    form = result.form and result.form._replace(radius=where(cancels, INF, result.form.radius))
    result = result.replace(lo=where(cancels, -INF, result.lo), form=form)
    return result.flagged(flag(cancels & (result.hi == INF), NAN))


def log_softmax(x: Interval, axes: Axes) -> Interval:
    """Bound x - logsumexp(x), which is never positive."""
    total = logsumexp(x, axes, guarded=False)
    total = iv.expand(iv.rearrange(lambda v: jnp.expand_dims(v, axes), total), x.shape)
    result = iv.widen(arithmetic.subtract(x, total), 2 * fl.epsilon(x.lo))
    flags = None if result.flags is None else result.flags & ~ALL_NAN
    return result.replace(lo=fl.minimum(result.lo, 0.0), hi=fl.minimum(result.hi, 0.0), flags=flags)


def _with_tangent(
    terms: Sequence[Interval], axes: Axes, result: Interval, error: float
) -> Interval:
    """Attach to `result` the tangent plane at the middle of the terms' intervals.

    The function lies above the plane by half a variance under softmax weights q. That distance is
    at most the sum of q (1 - q) h^2, where h is half a term's width. So a term that is wide but has
    little weight costs nothing.
    """
    if not any(x.form for x in terms):
        return result

    def total(parts: Sequence[Array], reduce: Callable[..., Array] = jnp.sum) -> Array:
        reduced = [reduce(part, axes, keepdims=True) if axes else part for part in parts]
        return functools.reduce(operator.add if reduce is jnp.sum else fl.maximum, reduced)

    eps = fl.library_epsilon(result.lo)
    floor = jnp.expand_dims(result.lo, axes)
    max_weights = [lax.exp(fl.minimum(x.hi - floor, 0.0)) for x in terms]
    matters = [materialize_by_division(~(q < eps * eps)) for q in max_weights]
    flats = [iv.flat_form(x.lo, x.hi) for x in terms]
    middles = [where(m, flat.offset, -INF) for m, flat in zip(matters, flats, strict=True)]
    top = total(middles, jnp.max)
    scaled = [lax.exp(middle - top) for middle in middles]
    mass, max_total = total(scaled), total(max_weights) * (1 + error)
    slopes, offsets, radii = [], [], []
    for x, flat, q, m, size in zip(terms, flats, max_weights, matters, scaled, strict=True):
        form, weight, half = iv.form_of(x), size / mass, flat.radius
        half_gap = 0.501 * fl.minimum(q, max_total - q, 0.25) * half * half
        radius = weight * (form.radius + (64 * eps + error) * half) + half_gap
        offsets.append(where(m, weight * (form.offset - flat.offset) + half_gap, 0.0))
        radii.append(where(m, radius, 0.0))
        if form.slope is not None:
            slopes.append(where(m, weight * form.slope, 0.0))
    slope = jax.vmap(lambda *parts: lax.squeeze(total(parts), axes))(*slopes)
    offset = lax.squeeze(top + (lax.log(mass) + total(offsets)), axes)
    form = AffineForm(slope, offset, lax.squeeze(total(radii), axes) * (1 + error) + error)
    return iv.with_best_form(result.replace(can_tighten=True), form, 2)
