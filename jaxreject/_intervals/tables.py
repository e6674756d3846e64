"""Look-ups in a constant table: `jnp.interp` and `jnp.searchsorted`, as whole functions."""

import jax.numpy as jnp
import numpy as np

from jaxreject._intervals import floats as fl
from jaxreject._intervals import span as sp
from jaxreject._intervals.floats import INF, Array, where
from jaxreject._intervals.span import NAN, Form, Span, flag


def searchsorted(table: Array, x: Span, side: str) -> Span:
    """Bisection is monotone in x even when the table is not sorted. NaN goes last."""
    x = sp.tighten(x)
    lo, hi = jnp.searchsorted(table, jnp.stack([x.lo, x.hi]), side=side)
    if fl.is_float(x.lo):
        return Span(lo, where(x.has(NAN), len(table), hi))
    return Span(lo, hi, flags=x.flags)


def interp(x: Span, knots: Array, values: Array, left: Array | None, right: Array | None) -> Span:
    """Take the extremes over the part of each segment that the interval covers."""
    x = sp.tighten(x)
    knots, values = (jnp.asarray(v, x.lo.dtype) for v in (knots, values))
    before, after = (
        jnp.broadcast_to(jnp.asarray(default if v is None else v, x.lo.dtype), (1,))
        for v, default in ((left, values[0]), (right, values[-1]))
    )
    # A level segment at each end stands for the outside.
    starts, stops = jnp.append(-INF, knots), jnp.append(knots, INF)
    first = jnp.concatenate([before, values[:-1], after])
    last = jnp.concatenate([before, values[1:], after])
    lo, hi = x.lo[..., None], x.hi[..., None]
    index = np.arange(len(starts))
    touched = where(index == 0, lo < stops, lo <= stops)
    touched &= where(index == len(knots), hi > starts, hi >= starts) | (len(knots) == 1)
    eps = fl.epsilon(knots)
    level = (index == 0) | (index == len(knots)) | (stops - starts <= eps * eps)

    def along(at: Array) -> tuple[Array, Array]:
        at = jnp.clip(at, starts, stops)
        return at, where(level, first, first + (at - starts) / (stops - starts) * (last - first))

    def least(value: Array) -> Array:
        return jnp.min(where(touched, value, INF), -1)

    (a, at_a), (b, at_b) = along(lo), along(hi)
    broken = ~level & ~fl.finite(last - first) | (first != first)
    error = where(fl.finite(first) & ~broken, 6 * eps * fl.maximum(abs(first), abs(last)), 0.0)
    floor, ceiling = fl.minimum(first, last), fl.maximum(first, last)
    lows = where(broken, fl.unless_nan(floor, -INF), fl.minimum(at_a, at_b) - error)
    highs = where(broken, fl.unless_nan(ceiling, INF), fl.maximum(at_a, at_b) + error)
    lows = where(floor >= 0, fl.maximum(lows, 0.0), lows)
    ordered = jnp.all(stops >= starts)
    undefined = jnp.any(touched & broken, -1) | ~ordered
    result = Span(where(ordered, least(lows), -INF), where(ordered, -least(-highs), INF))
    # A NaN falls in the last segment, and comes out as a number if that segment is empty.
    unknown = fl.both(x.has(NAN), level[-2])
    flags = None if x.flags is None else where(unknown, x.flags & ~sp.VOID, x.flags)
    result = Span(where(unknown, -INF, result.lo), where(unknown, INF, result.hi), flags=flags)
    result = result.flagged(flag(undefined, NAN))
    if x.form is None:
        return result
    gradient = jnp.sum(where(touched, at_b - at_a, 0.0), -1) / (x.hi - x.lo)
    rests = [value - gradient[..., None] * (at - lo) for at, value in ((a, at_a), (b, at_b))]
    rest = sp.flat_form(least(fl.minimum(*rests) - error), -least(-fl.maximum(*rests) - error))
    offset = rest.offset + gradient * (x.form.offset - x.lo)
    form = Form(gradient * x.form.slope, offset, rest.radius + abs(gradient) * x.form.radius)
    return sp.prune(sp.with_form(result, form, 3))
