"""Look-ups in a constant table: `searchsorted`, `interp` and `map_coordinates`.

Step by step, intervals would lose that an interpolation's index and its weight come from the same
point. So each call is bounded as a whole. The ends of the argument give a range of entries, and an
interpolated value lies between the least and the greatest of them, which `table_ranges` finds.
"""

import functools
import math
import operator

import jax.numpy as jnp
import jax.scipy.ndimage
import numpy as np

from jaxreject._intervals.core import floats as fl
from jaxreject._intervals.core import interval as iv
from jaxreject._intervals.core.chords import at_ends, chord
from jaxreject._intervals.core.floats import INF, Array, where
from jaxreject._intervals.core.interval import NAN, AffineForm, Interval, flag
from jaxreject._intervals.rules.table_ranges import over_box, over_range
from jaxreject._jax.arrays import take

_FEW_KNOTS = 32  # Up to this many, comparing with every knot compiles faster than a search.
# How far a box may leave one square of the grid and still be bounded by its corners. A split that
# is meant for a pixel's edge may miss it by a rounding.
_MOST_OVERHANG = 2.0**-8


def searchsorted(constant: Interval, x: Interval, side: str) -> Interval:
    """Bound the index of x in a constant table.

    Bisection is monotone in x even when the table is not sorted. NaN goes last.
    """
    table, x = iv.value_of(constant), iv.tighten(x)
    lo, hi = jnp.searchsorted(table, jnp.stack([x.lo, x.hi]), side=side)
    if fl.is_float(x.lo):
        return Interval(lo, where(x.has(NAN), len(table), hi))
    return Interval(lo, hi, flags=x.flags)


def interp(x: Interval, *constants: Interval, given: tuple[str, ...]) -> Interval:
    """Bound `jnp.interp`. The constants are the knots, the values and those named in `given`.

    `given` may name "left" and "right", the values beyond the ends. The extremes lie at the ends of
    x or at knots. The sag is at most a quarter of the width times the range of the segments'
    slopes.
    """
    knots, values, *fills = map(iv.value_of, constants)
    beyond = dict(zip(given, fills, strict=True))
    x = iv.tighten(x)
    knots, values = (jnp.asarray(v, x.lo.dtype) for v in (knots, values))
    outside = [
        jnp.broadcast_to(jnp.asarray(beyond.get(side, default), x.lo.dtype), (1,))
        for side, default in (("left", values[0]), ("right", values[-1]))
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

    ends = at_ends(lambda at: jnp.interp(at, knots, values, *(v[0] for v in outside)), x)
    numbers = fl.unless_nan(heights, -INF), fl.unless_nan(heights, INF)
    floor, ceiling = extremes(*numbers, first, last + 1)
    least, most = extremes(*numbers, jnp.minimum(first + 1, last), last)
    is_unbounded = ~fl.finite(ceiling - floor)
    error = where(is_unbounded, 0.0, 6 * eps * fl.maximum(-floor, ceiling))
    lo = fl.minimum(*ends, where(last > first, least, INF)) - error
    hi = fl.maximum(*ends, where(last > first, most, -INF)) + error
    lo = where(is_unbounded, floor, where(floor >= 0, fl.maximum(lo, 0.0), lo))
    hi = where(is_unbounded, ceiling, where(ceiling == 0, 0.0, hi))
    # Wholly beyond an end, the value is the one given for there, even if that is infinite.
    for is_beyond, (value,) in zip((x.hi < knots[0], x.lo > knots[-1]), outside, strict=True):
        is_beyond &= is_unbounded & ~jnp.isnan(value)
        lo, hi = where(is_beyond, value, lo), where(is_beyond, value, hi)
    is_sorted = jnp.all(lengths >= 0)
    # A NaN falls in the last segment, and comes out as a number if that segment is empty.
    unknown = fl.both(x.has(NAN), lengths[-2] <= eps * eps) | ~is_sorted
    flags = None if x.flags is None else where(unknown, x.flags & ~iv.ALL_NAN, x.flags)
    result = Interval(where(unknown, -INF, lo), where(unknown, INF, hi), flags=flags)
    gives_nan = _gives_nan(heights, lengths <= eps * eps)
    result = result.flagged(flag(over_range(jnp.maximum, gives_nan, first, last) | ~is_sorted, NAN))
    if x.form is None:
        return result
    slope_bounds = where(is_jump, -INF, slopes), where(is_jump, INF, slopes)
    gentlest, steepest = extremes(*slope_bounds, inner, outer)
    sag = where(is_unbounded | unknown, INF, 0.2501 * (steepest - gentlest) * (x.hi - x.lo))
    return chord(x, ends, result, (sag, sag), 2 * error)


def _gives_nan(heights: Array, is_empty: Array) -> Array:
    """Whether each segment may give NaN."""
    is_nan = jnp.isnan(heights)
    return is_nan[:-1] | is_nan[1:] | ~is_empty & ~fl.finite(jnp.diff(heights))


def multilinear(constant: Interval, *indices: Interval, mode: str, cval: float) -> Interval:
    """Bound `map_coordinates` of order 1, whose value is a weighted mean of the entries around it.

    Between neighbouring entries it is linear along each axis. So a box that lies in one square of
    the grid has its extremes at its corners, and gets a form. Any other is bounded by the entries
    that it covers.
    """
    if len(indices) < (ndim := len(constant.shape)):  # They are stacked in one array.
        indices = tuple(iv.rearrange(operator.itemgetter(i), indices[0]) for i in range(ndim))
    table, at = jnp.asarray(iv.value_of(constant)), iv.align(*map(iv.tighten, indices))
    shape = np.broadcast_shapes(*(x.shape for x in at))
    ends = [[fl.broadcast(end, shape) for end in (x.lo, x.hi)] for x in at]
    first, last = [], []
    is_outside: Array = np.False_
    overhang: Array = 0.0  # How far the box extends out of the square that holds its middle.
    for (lo, hi), size in zip(ends, table.shape, strict=True):
        square = jnp.floor(lo / 2 + hi / 2)
        overhang += fl.maximum(square - lo, 0.0) + fl.maximum(hi - (square + 1), 0.0)
        lo, hi = jnp.floor(lo), jnp.ceil(hi)
        leaves = (lo < 0) | (hi > size - 1)
        wraps = fl.both(leaves, np.bool_(mode not in ("constant", "nearest")))
        first.append(jnp.clip(where(wraps, 0.0, lo), 0, size - 1).astype(np.int32))
        last.append(jnp.clip(where(wraps, INF, hi), 0, size - 1).astype(np.int32))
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
    result = Interval(fl.maximum(lo - error, floor), hi + error, can_tighten=True)
    result = result.flagged(*(x.flags for x in at), flag(is_undefined, NAN))

    # The form is a plane fitted to the corners. What it leaves over there goes into the radius.
    slope, offset, radius, residuals = None, 0.0, error, values
    for x, pick in zip(at, picks.reshape(*picks.shape, *(1,) * len(shape)), strict=True):
        rise = jnp.mean(values * (4 * pick - 2).astype(values.dtype), 0)
        residuals = residuals - rise * pick.astype(values.dtype)
        form = AffineForm(*(v if v is None else v.astype(rise.dtype) for v in iv.form_of(x)))
        width, start = (v.astype(rise.dtype) for v in (x.hi - x.lo, iv.form_of(x).offset - x.lo))
        gradient = where(width > 0, rise / width, 0.0)
        slope = iv.add_slopes(slope, iv.scale_slope(form.slope, gradient))
        offset, radius = offset + gradient * start, radius + abs(gradient) * form.radius
    residual = iv.flat_form(residuals.min(0), residuals.max(0))
    offset, radius = offset + residual.offset, where(is_exact, radius + residual.radius, INF)
    return iv.with_best_form(result, AffineForm(slope, offset, radius), 2)
