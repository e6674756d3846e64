"""Look-ups in a constant table: `searchsorted`, `interp` and `map_coordinates`, each as a whole."""

import functools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import jax.scipy.ndimage
import numpy as np

from jaxreject._intervals.core import floats as fl
from jaxreject._intervals.core import interval as iv
from jaxreject._intervals.core.floats import INF, Array, where
from jaxreject._intervals.core.interval import NAN, AffineForm, Interval, flag
from jaxreject._intervals.rules import arithmetic as ar
from jaxreject._intervals.rules import elementary as el
from jaxreject._intervals.rules.table_ranges import over_box, over_range
from jaxreject._jax.arrays import take

_FEW_KNOTS = 32  # up to which comparing with all compiles faster than a search
_MOST_OVERHANG = 2.0**-8  # a cut meant for a pixel's edge may miss it by a rounding


def searchsorted(table: Array, x: Interval, side: str) -> Interval:
    """Bisection is monotone in x even when the table is not sorted. NaN goes last."""
    x = iv.tighten(x)
    lo, hi = jnp.searchsorted(table, jnp.stack([x.lo, x.hi]), side=side)
    if fl.is_float(x.lo):
        return Interval(lo, where(x.has(NAN), len(table), hi))
    return Interval(lo, hi, flags=x.flags)


def interp(
    x: Interval, knots: Array, values: Array, left: Array | None, right: Array | None
) -> Interval:
    """The extremes lie at the ends or at knots, and the segments' slopes bound the bend."""
    x = iv.tighten(x)
    knots, values = (jnp.asarray(v, x.lo.dtype) for v in (knots, values))
    outside = [
        jnp.broadcast_to(jnp.asarray(default if v is None else v, x.lo.dtype), (1,))
        for v, default in ((left, values[0]), (right, values[-1]))
    ]
    # A segment of no length at each end joins the outside. Segment i runs from height i to i + 1.
    heights = jnp.concatenate([outside[0], values, outside[1]])
    rises, lengths = jnp.diff(heights), jnp.diff(knots, prepend=knots[:1], append=knots[-1:])
    eps = fl.epsilon(knots)
    is_jump = (lengths <= eps * eps) & (rises != 0)
    slopes = where(rises == 0, 0.0, rises / lengths)

    method = "compare_all" if len(knots) <= _FEW_KNOTS else "scan"
    first, last = (
        jnp.searchsorted(knots, end, side, method=method)
        for end, side in ((x.lo, "left"), (x.hi, "right"))
    )
    # On a knot, the segment beyond it counts only if it is a jump.
    starts, stops = jnp.append(-INF, knots), jnp.append(knots, INF)
    inner = first + ((x.lo == take(stops, first)) & ~take(is_jump, first))
    outer = last - ((x.hi == take(starts, last)) & ~take(is_jump, last))
    inner, outer = jnp.minimum(inner, outer), jnp.maximum(inner, outer)

    def extremes(lows: Array, highs: Array, a: Array, b: Array) -> tuple[Array, Array]:
        return over_range(jnp.minimum, lows, a, b), over_range(jnp.maximum, highs, a, b)

    ends = el.at_ends(lambda at: jnp.interp(at, knots, values, *(v[0] for v in outside)), x)
    numbers = fl.unless_nan(heights, -INF), fl.unless_nan(heights, INF)
    floor, ceiling = extremes(*numbers, first, last + 1)
    least, most = extremes(*numbers, jnp.minimum(first + 1, last), last)
    is_broken = ~fl.finite(ceiling - floor)
    error = where(is_broken, 0.0, 6 * eps * fl.maximum(-floor, ceiling))
    lo = fl.minimum(*ends, where(last > first, least, INF)) - error
    hi = fl.maximum(*ends, where(last > first, most, -INF)) + error
    lo = where(is_broken, floor, where(floor >= 0, fl.maximum(lo, 0.0), lo))
    hi = where(is_broken, ceiling, where(ceiling == 0, 0.0, hi))
    # Wholly beyond an end, the value is the one given for there, even if that is infinite.
    for is_beyond, (value,) in zip((x.hi < knots[0], x.lo > knots[-1]), outside, strict=True):
        is_beyond &= is_broken & ~jnp.isnan(value)
        lo, hi = where(is_beyond, value, lo), where(is_beyond, value, hi)
    is_sorted = jnp.all(lengths >= 0)
    # A NaN falls in the last segment, and comes out as a number if that segment is empty.
    unknown = fl.both(x.has(NAN), lengths[-2] <= eps * eps) | ~is_sorted
    flags = None if x.flags is None else where(unknown, x.flags & ~iv.VOID, x.flags)
    result = Interval(where(unknown, -INF, lo), where(unknown, INF, hi), flags=flags)
    is_undefined = _is_undefined(heights, lengths <= eps * eps)
    result = result.flagged(
        flag(over_range(jnp.maximum, is_undefined, first, last) | ~is_sorted, NAN)
    )
    if x.form is None:
        return result
    gentlest, steepest = extremes(
        where(is_jump, -INF, slopes), where(is_jump, INF, slopes), inner, outer
    )
    sag = where(is_broken | unknown, INF, 0.2501 * (steepest - gentlest) * (x.hi - x.lo))
    return ar.chord(x, ends, result, (sag, sag), 2 * error)


def _is_undefined(heights: Array, is_empty: Array) -> Array:
    """Whether each segment may give NaN."""
    is_nan = jnp.isnan(heights)
    return is_nan[:-1] | is_nan[1:] | ~is_empty & ~fl.finite(jnp.diff(heights))


def multilinear(table: Array, at: Sequence[Interval], mode: str, cval: float) -> Interval:
    """`map_coordinates` of order 1, whose value is a weighted mean of the entries around it.

    Between neighbouring entries it is linear along each axis, so the box's corners tell all.
    """
    at, table = iv.align(*map(iv.tighten, at)), jnp.asarray(table)
    shape = np.broadcast_shapes(*(x.shape for x in at))
    ends = [[fl.broadcast(end, shape) for end in (x.lo, x.hi)] for x in at]
    first, last = [], []
    is_outside: Array = np.False_
    overhang: Array = 0.0  # how far the box reaches out of the square that holds its middle
    for (lo, hi), size in zip(ends, table.shape, strict=True):
        square = jnp.floor(lo / 2 + hi / 2)
        overhang += fl.maximum(square - lo, 0.0) + fl.maximum(hi - (square + 1), 0.0)
        lo, hi = jnp.floor(lo), jnp.ceil(hi)
        leaves = (lo < 0) | (hi > size - 1)
        comes_back = fl.both(leaves, np.bool_(mode not in ("constant", "nearest")))
        first.append(jnp.clip(where(comes_back, 0.0, lo), 0, size - 1).astype(np.int32))
        last.append(jnp.clip(where(comes_back, INF, hi), 0, size - 1).astype(np.int32))
        is_outside = is_outside | leaves
    lo = over_box(jnp.minimum, fl.unless_nan(table, -INF), first, last)
    hi = over_box(jnp.maximum, fl.unless_nan(table, INF), first, last)
    is_undefined = ~fl.finite(hi - lo)
    if mode == "constant":
        beyond = [(hi <= -1) | (lo >= n) for (lo, hi), n in zip(ends, table.shape, strict=True)]
        is_beyond = functools.reduce(fl.either, beyond)
        lo = where(is_beyond, cval, where(is_outside, jnp.fmin(lo, cval), lo))
        hi = where(is_beyond, cval, where(is_outside, jnp.fmax(hi, cval), hi))
        is_undefined = (is_undefined & ~is_beyond) | (is_outside & (not math.isfinite(cval)))
    # A weight of zero times an infinite entry is NaN, also just past the box's high face.
    is_undefined |= jnp.any(~fl.finite(table))

    picks = np.indices((2,) * len(at)).reshape(len(at), -1)
    corners = [jnp.stack([pair[i] for i in row]) for pair, row in zip(ends, picks, strict=True)]
    values = jax.scipy.ndimage.map_coordinates(table, corners, 1, mode, cval)
    is_exact = (overhang < _MOST_OVERHANG) & fl.finite(values).all(0) & fl.finite(hi - lo)
    eps = max(fl.epsilon(table), *(fl.epsilon(x.lo) for x in at))
    error = fl.unless_nan(4 * 2 ** len(at) * eps * fl.maximum(-lo, hi), 0.0)
    error = where(fl.finite(error), error, 0.0)
    error += where(is_exact, 5 * overhang.astype(lo.dtype) * (hi - lo), 0.0)
    floor = where(lo >= 0, np.zeros((), lo.dtype), -INF)
    lo, hi = where(is_exact, values.min(0), lo), where(is_exact, values.max(0), hi)
    result = Interval(fl.maximum(lo - error, floor), hi + error, loose=True)
    result = result.flagged(*(x.flags for x in at), flag(is_undefined, NAN))

    slope, offset, radius, rests = None, 0.0, error, values
    for x, pick in zip(at, picks.reshape(*picks.shape, *(1,) * len(shape)), strict=True):
        rise = jnp.mean(values * (4 * pick - 2).astype(values.dtype), 0)
        rests = rests - rise * pick.astype(values.dtype)
        form = iv.AffineForm(*(v if v is None else v.astype(rise.dtype) for v in iv.form_of(x)))
        width, start = (v.astype(rise.dtype) for v in (x.hi - x.lo, iv.form_of(x).offset - x.lo))
        gradient = where(width > 0, rise / width, 0.0)
        slope = iv.add_slopes(slope, iv.scale_slope(form.slope, gradient))
        offset, radius = offset + gradient * start, radius + abs(gradient) * form.radius
    rest = iv.flat_form(rests.min(0), rests.max(0))
    form = AffineForm(slope, offset + rest.offset, where(is_exact, radius + rest.radius, INF))
    return iv.prune(iv.with_form(result, form, 2))
