"""What is known about one array over the box: an interval, a first-order form and flags."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxreject._intervals.core import floats as fl
from jaxreject._intervals.core.floats import INF, Array, where
from jaxreject._jax.xla.fences import stored

# Bits of `Span.flags`. VOID means NaN throughout the box, and comes with NAN. OVERFLOW means that
# an infinity, a NaN or a zero may be there only because a value left the range, at either end.
NAN, OVERFLOW, VOID = 1, 2, 4


class AffineForm(NamedTuple):
    """|value - offset - slope . s| <= radius, with s = (x - low) / (high - low) in [0, 1]^d.

    The offset is taken at a corner because a box's centre is not a float. The slope's leading
    axis runs over the d coordinates, and None means zero. A form says nothing about an element
    whose radius is not finite or whose NAN flag is set.
    """

    slope: Array | None
    offset: Array
    radius: Array


@dataclasses.dataclass(frozen=True, eq=False)
class Interval:
    """Every non-NaN value lies in [lo, hi], with -0 below +0 and False below True."""

    lo: Array
    hi: Array
    form: AffineForm | None = None
    flags: Array | None = None
    # Whether the form's range may be narrower than the interval.
    loose: bool = False
    # Total size of the constants just added, which XLA may regroup.
    shift: Array | None = None
    # For integers: the same value as a float that never wraps, which holds the form.
    real: "Interval | None" = None

    @property
    def is_constant(self) -> bool:
        return self.lo is self.hi

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.lo)

    @functools.cached_property
    def magnitude(self) -> Array:
        return abs(self.lo) if self.is_constant else fl.maximum(-self.lo, self.hi)

    def replace(self, **changes: Any) -> "Interval":
        return dataclasses.replace(self, **changes)

    def flagged(self, *flags: Array | None) -> "Interval":
        return self.replace(flags=merge(self.flags, *flags))

    def has(self, bit: int) -> Array:
        return np.False_ if self.flags is None else (self.flags & bit) != 0


def flag(condition: Array, bits: int) -> Array | None:
    return None if fl.never(condition) else where(condition, np.int32(bits), np.int32(0))


def merge(*flags: Array | None) -> Array | None:
    present = [f for f in flags if f is not None]
    return functools.reduce(operator.or_, present) if present else None


def spilled(result: Array, *operands: Array) -> Array:
    """Whether finite operands gave a result that is not."""
    return functools.reduce(fl.both, map(fl.finite, operands), ~fl.finite(result))


def constant(value: Array) -> Interval:
    if not fl.is_float(value):
        return Interval(value, value)
    if fl.is_static(value):
        value = np.where(abs(value) < fl.tiny(value), value * 0, value)  # XLA flushes denormals.
    is_nan = value != value
    number = fl.broadcast(where(is_nan, 0.0, value), value.shape)
    return Interval(number, number, flags=flag(is_nan, NAN | VOID))


def raw(x: Interval) -> Array:
    """The array behind a constant."""
    return x.lo if x.flags is None else fl.module(x.lo).where(x.has(NAN), np.nan, x.lo)


def flat_form(lo: Array, hi: Array) -> AffineForm:
    if lo is hi:
        return AffineForm(None, lo, np.zeros((), lo.dtype))
    middle = 0.5 * lo + 0.5 * hi
    radius = fl.maximum(hi - middle, middle - lo) * (1 + 2 * fl.epsilon(lo)) + fl.tiny(lo)
    return AffineForm(None, middle, radius)


def form_of(x: Interval) -> AffineForm:
    return x.form or flat_form(x.lo, x.hi)


def add_slopes(*slopes: Array | None) -> Array | None:
    present = [slope for slope in slopes if slope is not None]
    return functools.reduce(operator.add, present) if present else None


def scale_slope(slope: Array | None, factor: Array) -> Array | None:
    return None if slope is None else slope * factor


def pick_form(condition: Array, yes: AffineForm, no: AffineForm) -> AffineForm:
    # Copies of the condition could round differently, and mix the parts of the two forms.
    condition = stored(condition)
    slopes = [0.0 if form.slope is None else form.slope for form in (yes, no)]
    slope = None if yes.slope is None and no.slope is None else where(condition, *slopes)
    if slope is not None and np.ndim(slope) == 0:
        slope = None
    offset = where(condition, yes.offset, no.offset)
    return AffineForm(slope, offset, where(condition, yes.radius, no.radius))


def with_form(x: Interval, form: AffineForm, roundings: float = 1) -> Interval:
    """Attach a form, widened by the rounding of the operation and of the form's own arithmetic.

    The offset is at most the magnitude, and the slopes add up to at most the width, each give or
    take the radius: so the interval bounds all these errors without a pass over the slopes.
    """
    if form.slope is None:
        return x.replace(form=None, loose=False)
    eps = fl.epsilon(x.lo) * roundings
    flushed = (len(form.slope) + 4) * fl.tiny(x.lo)
    rounding = eps * (x.magnitude + 4 * (x.hi - x.lo)) + flushed
    return x.replace(form=form._replace(radius=form.radius * (1 + 8 * eps) + rounding))


def prune(x: Interval) -> Interval:
    """Fall back to the interval for each element whose form is no better."""
    if x.form is None:
        return x
    flat = flat_form(x.lo, x.hi)
    return x.replace(form=pick_form(x.form.radius < flat.radius, x.form, flat))


def over_coordinates(slope: Array) -> Array:
    # A few slices fuse with their neighbours; a reduction does not.
    return add_slopes(*(slope[i] for i in range(len(slope)))) if len(slope) < 7 else slope.sum(0)


def form_range(form: AffineForm) -> tuple[Array, Array, Array]:
    """How far the linear part falls and rises from the offset, and a radius that covers both."""
    assert form.slope is not None
    fall = over_coordinates(fl.minimum(form.slope, 0.0))
    rise = over_coordinates(fl.maximum(form.slope, 0.0))
    size = abs(form.offset) + (len(form.slope) + 2) * (rise - fall + form.radius)
    return fall, rise, form.radius + fl.epsilon(rise) * size


def tighten(x: Interval) -> Interval:
    """Cut the interval down to the range of the form."""
    if x.form is None or not x.loose:
        return x
    fall, rise, radius = form_range(x.form)
    lo, hi = x.form.offset + (fall - radius), x.form.offset + (rise + radius)
    valid = fl.both(radius < INF, ~x.has(NAN))
    lo, hi = where(valid & (lo > x.lo), lo, x.lo), where(valid & (hi < x.hi), hi, x.hi)
    return x.replace(lo=lo, hi=hi, loose=False)


def widen(x: Interval, relative: Array, absolute: Array = 0.0) -> Interval:
    """Allow for a further error in the computed value."""
    lo, hi = fl.down(x.lo, relative), fl.up(x.hi, relative)
    if not fl.never(absolute != 0):
        lo, hi = lo - absolute, hi + absolute
    form = x.form and x.form._replace(radius=x.form.radius + (relative * x.magnitude + absolute))
    return x.replace(lo=lo, hi=hi, form=form)


def expand(x: Interval, shape: tuple[int, ...]) -> Interval:
    """Broadcast every part of a span to the shape."""
    lo = fl.broadcast(x.lo, shape)
    hi = lo if x.is_constant else fl.broadcast(x.hi, shape)
    form = None
    if x.form is not None and x.form.slope is not None:
        slope, offset, radius = x.form.slope, x.form.offset, x.form.radius
        if missing := len(shape) + 1 - slope.ndim:
            slope = slope.reshape(len(slope), *(1,) * missing, *slope.shape[1:])
        slope = fl.broadcast(slope, (len(slope), *shape))
        form = AffineForm(slope, fl.broadcast(offset, shape), fl.broadcast(radius, shape))
    flags = None if x.flags is None else fl.broadcast(x.flags, shape)
    return x.replace(lo=lo, hi=hi, form=form, flags=flags, real=x.real and expand(x.real, shape))


def align(*spans: Interval) -> list[Interval]:
    """Broadcast the operands of an elementwise rule. Constants broadcast by themselves."""
    shape = np.broadcast_shapes(*(x.shape for x in spans))
    return [x if x.is_constant else expand(x, shape) for x in spans]


def full_flags(x: Interval) -> Array:
    return fl.broadcast(np.int32(0) if x.flags is None else x.flags, x.shape)


def full_form(x: Interval, coordinates: int) -> AffineForm:
    slope, offset, radius = form_of(x)
    slope = np.zeros((), x.lo.dtype) if slope is None else slope
    slope = fl.broadcast(slope, (coordinates, *x.shape))
    return AffineForm(slope, fl.broadcast(offset, x.shape), fl.broadcast(radius, x.shape))


def count_coordinates(spans: Sequence[Interval]) -> int:
    """The length of the slopes, or 0 where there are none."""
    forms = [(x.real or x).form for x in spans]
    return max((len(f.slope) for f in forms if f and f.slope is not None), default=0)


def as_real(x: Interval, dtype: Any) -> Interval:
    """An integer span as floats."""
    if x.real is not None:
        return x.real
    lo = x.lo.astype(dtype)
    exact = 1 / fl.epsilon(lo)
    if x.is_constant and fl.always(abs(lo) <= exact):
        return Interval(lo, lo)
    hi = x.hi.astype(dtype)
    lo = where(abs(lo) <= exact, lo, fl.down(lo, fl.epsilon(lo)))
    return Interval(lo, where(abs(hi) <= exact, hi, fl.up(hi, fl.epsilon(hi))))


def rearrange(move: Callable[..., Array], *spans: Interval) -> Interval:
    """Apply a function that only copies elements from its operands, whatever their dtype."""
    spans = tuple(expand(x, x.shape) for x in spans)
    lo = move(*(x.lo for x in spans))
    hi = lo if all(x.is_constant for x in spans) else move(*(x.hi for x in spans))
    form = flags = real = None
    if any(x.flags is not None for x in spans):
        flags = move(*map(full_flags, spans))
    if any(x.form for x in spans):
        forms = [full_form(x, count_coordinates(spans)) for x in spans]
        slopes, offsets, radii = zip(*forms, strict=True)
        form = AffineForm(jax.vmap(move)(*slopes), move(*offsets), move(*radii))
    if reals := [x.real for x in spans if x.real]:
        real = rearrange(move, *(as_real(x, reals[0].lo.dtype) for x in spans))
    return Interval(lo, hi, form, flags, any(x.loose for x in spans), real=real)
