"""What is known about one array over the box: an interval, a first-order form and flags.

An interval alone forgets that two values move together: on [0, 1] it bounds x - x by [-1, 1]. So
each value also has a first-order form, which is a plane over the box and a radius within which the
value stays. Slopes cancel in sums, and `tighten` uses that to narrow the interval. In turn the
interval keeps the bounds finite on a wide box, where the radius is useless. Each is valid without
the other, so a rule may always drop the form. The flags record NaN and overflow, which bounds
cannot express.

All three describe the floats that XLA computes, rounding included.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxreject._intervals.core import floats as fl
from jaxreject._intervals.core.floats import INF, Array, where
from jaxreject._jax.aliases import DType
from jaxreject._jax.xla.fences import materialize_by_division

# The bits of `Interval.flags`.
NAN = 1  # The value may be NaN somewhere in the box.
OUT_OF_RANGE = 2  # An infinity, a NaN or a zero may be due only to an overflow or an underflow.
ALL_NAN = 4  # The value is NaN throughout the box. NAN is then set too.


class AffineForm(NamedTuple):
    """A plane over the box, and how far an array may lie from it.

        |value - offset - slope . s| <= radius, with s = (x - low) / (high - low) in [0, 1]^d

    The offset is taken at a corner because a box's centre is not a float. A slope of None means
    zero. A form says nothing about an element whose radius is not finite or whose NAN flag is set.
    """

    slope: Array | None  # (d, *shape): the rise across the box along each coordinate
    offset: Array  # shape: the plane's height at the corner x = low
    radius: Array  # shape: how far the value may lie from the plane


@dataclasses.dataclass(frozen=True, eq=False)
class Interval:
    """Bounds on each element of an array, over the whole box.

    Every value but NaN lies in [lo, hi], with -0 below +0 and False below True. So for booleans
    `lo` means "surely true" and `hi` means "possibly true". Inside a rule, a field may have any
    shape that broadcasts to the array's: see `expand`.
    """

    lo: Array  # shape: the lower bound of each element
    hi: Array  # shape: the upper bound of each element
    form: AffineForm | None = None  # None if no slope is known
    flags: Array | None = None  # shape, int32: the bits above, or None if none can be set
    # Whether the form's range may be narrower than [lo, hi]: see `tighten`.
    can_tighten: bool = False
    # (): the total magnitude of the constants that were just added, which XLA may regroup.
    added_size: Array | None = None
    # For integers: the same value as a float that never wraps. It holds the integer's form.
    unwrapped: "Interval | None" = None

    @property
    def is_constant(self) -> bool:
        """Whether it does not depend on the point, which is marked by ends that are one object."""
        return self.lo is self.hi

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.lo)

    @functools.cached_property
    def magnitude(self) -> Array:
        """The greatest absolute value in the interval."""
        return abs(self.lo) if self.is_constant else fl.maximum(-self.lo, self.hi)

    @property
    def least_magnitude(self) -> Array:
        """The least absolute value in the interval, which is 0 if it holds zero."""
        return abs(fl.maximum(self.lo, -self.hi, 0.0))

    def replace(self, **changes: Any) -> "Interval":
        return dataclasses.replace(self, **changes)

    def flagged(self, *flags: Array | None) -> "Interval":
        """Return a copy with these flags set as well."""
        return self.replace(flags=merge(self.flags, *flags))

    def has(self, bit: int) -> Array:
        """Return where this flag is set."""
        return np.False_ if self.flags is None else (self.flags & bit) != 0


BinaryRule = Callable[[Interval, Interval], Interval]


def flag(condition: Array, bits: int) -> Array | None:
    """Return flags with `bits` set where the condition holds, or None if it never can."""
    return None if fl.never(condition) else where(condition, np.int32(bits), np.int32(0))


def merge(*flags: Array | None) -> Array | None:
    """Return the union of the flags."""
    present = [f for f in flags if f is not None]
    return functools.reduce(operator.or_, present) if present else None


def overflowed(result: Array, *operands: Array) -> Array:
    """Whether finite operands gave a result that is not."""
    return functools.reduce(fl.both, map(fl.finite, operands), ~fl.finite(result))


def constant(value: Array) -> Interval:
    """Return the interval of a value that is independent of the point. NaN becomes a flagged 0."""
    if not fl.is_float(value):
        return Interval(value, value)
    if fl.is_static(value):
        value = np.where(abs(value) < fl.tiny(value), value * 0, value)  # XLA flushes denormals.
    is_nan = value != value
    number = fl.broadcast(where(is_nan, 0.0, value), value.shape)
    return Interval(number, number, flags=flag(is_nan, NAN | ALL_NAN))


def constant_like(number: float, x: Interval) -> Interval:
    """Return a scalar constant with the dtype of x."""
    return constant(np.asarray(number, x.lo.dtype))


def value_of(x: Interval) -> Array:
    """Return the array that `constant` was given, with its NaNs restored."""
    return x.lo if x.flags is None else fl.module(x.lo).where(x.has(NAN), np.nan, x.lo)


def flat_form(lo: Array, hi: Array) -> AffineForm:
    """Return the form with no slope that covers [lo, hi]: its middle and half its width."""
    if lo is hi:
        return AffineForm(None, lo, np.zeros((), lo.dtype))
    middle = 0.5 * lo + 0.5 * hi
    radius = fl.maximum(hi - middle, middle - lo) * (1 + 2 * fl.epsilon(lo)) + fl.tiny(lo)
    return AffineForm(None, middle, radius)


def form_of(x: Interval) -> AffineForm:
    """Return the form of x, or a flat one if it has none."""
    return x.form or flat_form(x.lo, x.hi)


def add_slopes(*slopes: Array | None) -> Array | None:
    present = [slope for slope in slopes if slope is not None]
    return functools.reduce(operator.add, present) if present else None


def scale_slope(slope: Array | None, factor: Array) -> Array | None:
    return None if slope is None else slope * factor


def pick_form(condition: Array, yes: AffineForm, no: AffineForm) -> AffineForm:
    """Take each element's form from `yes` where the condition holds, and from `no` elsewhere."""
    # Copies of the condition could round differently, and mix the parts of the two forms.
    condition = materialize_by_division(condition)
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
        return x.replace(form=None, can_tighten=False)
    eps = fl.epsilon(x.lo) * roundings
    flushed = (len(form.slope) + 4) * fl.tiny(x.lo)
    rounding = eps * (x.magnitude + 4 * (x.hi - x.lo)) + flushed
    return x.replace(form=form._replace(radius=form.radius * (1 + 8 * eps) + rounding))


def with_best_form(x: Interval, form: AffineForm, roundings: float = 1) -> Interval:
    """As `with_form`, but take the flat form for each element where its radius is no larger."""
    x = with_form(x, form, roundings)
    if x.form is None:
        return x
    flat = flat_form(x.lo, x.hi)
    return x.replace(form=pick_form(x.form.radius < flat.radius, x.form, flat))


def _sum_over_coordinates(slope: Array) -> Array:
    # A few slices fuse with their neighbours; a reduction does not.
    return add_slopes(*(slope[i] for i in range(len(slope)))) if len(slope) < 7 else slope.sum(0)


def form_range(form: AffineForm) -> tuple[Array, Array, Array]:
    """Return how far the plane falls and rises from the offset, and the radius with rounding."""
    assert form.slope is not None
    fall = _sum_over_coordinates(fl.minimum(form.slope, 0.0))
    rise = _sum_over_coordinates(fl.maximum(form.slope, 0.0))
    size = abs(form.offset) + (len(form.slope) + 2) * (rise - fall + form.radius)
    return fall, rise, form.radius + fl.epsilon(rise) * size


def tighten(x: Interval) -> Interval:
    """Narrow the interval to the range of the form.

    That takes a pass over the slopes, so it is left until a rule needs the ends.
    """
    if x.form is None or not x.can_tighten:
        return x
    fall, rise, radius = form_range(x.form)
    lo, hi = x.form.offset + (fall - radius), x.form.offset + (rise + radius)
    valid = fl.both(radius < INF, ~x.has(NAN))
    lo, hi = where(valid & (lo > x.lo), lo, x.lo), where(valid & (hi < x.hi), hi, x.hi)
    return x.replace(lo=lo, hi=hi, can_tighten=False)


def widen(x: Interval, relative: Array, absolute: Array = 0.0) -> Interval:
    """Allow for a further error in the computed value, in both the interval and the form."""
    lo, hi = fl.down(x.lo, relative), fl.up(x.hi, relative)
    if not fl.never(absolute != 0):
        lo, hi = lo - absolute, hi + absolute
    form = x.form and x.form._replace(radius=x.form.radius + (relative * x.magnitude + absolute))
    return x.replace(lo=lo, hi=hi, form=form)


def expand(x: Interval, shape: tuple[int, ...]) -> Interval:
    """Broadcast every field of an interval to the shape."""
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
    unwrapped = x.unwrapped and expand(x.unwrapped, shape)
    return x.replace(lo=lo, hi=hi, form=form, flags=flags, unwrapped=unwrapped)


def align(*operands: Interval) -> list[Interval]:
    """Broadcast the operands of an elementwise rule. Constants broadcast by themselves."""
    shape = np.broadcast_shapes(*(x.shape for x in operands))
    return [x if x.is_constant else expand(x, shape) for x in operands]


def full_flags(x: Interval) -> Array:
    """Return the flags as an array of the interval's shape, even if it has none."""
    return fl.broadcast(np.int32(0) if x.flags is None else x.flags, x.shape)


def full_form(x: Interval, coordinates: int) -> AffineForm:
    """Return the form with arrays of full shape, even if the interval has none."""
    slope, offset, radius = form_of(x)
    slope = np.zeros((), x.lo.dtype) if slope is None else slope
    slope = fl.broadcast(slope, (coordinates, *x.shape))
    return AffineForm(slope, fl.broadcast(offset, x.shape), fl.broadcast(radius, x.shape))


def count_coordinates(operands: Sequence[Interval]) -> int:
    """Return the length of the slopes, or 0 where there are none."""
    forms = [(x.unwrapped or x).form for x in operands]
    return max((len(f.slope) for f in forms if f and f.slope is not None), default=0)


def as_float(x: Interval, dtype: DType) -> Interval:
    """Return an integer interval as floats: its `unwrapped` copy, or its ends rounded outwards."""
    if x.unwrapped is not None:
        return x.unwrapped
    lo = x.lo.astype(dtype)
    exact = 1 / fl.epsilon(lo)
    if x.is_constant and fl.always(abs(lo) <= exact):
        return Interval(lo, lo)
    hi = x.hi.astype(dtype)
    lo = where(abs(lo) <= exact, lo, fl.down(lo, fl.epsilon(lo)))
    return Interval(lo, where(abs(hi) <= exact, hi, fl.up(hi, fl.epsilon(hi))))


def rearrange(move: Callable[..., Array], *operands: Interval) -> Interval:
    """Apply a function that only copies elements from its operands, whatever their dtype."""
    operands = tuple(expand(x, x.shape) for x in operands)
    lo = move(*(x.lo for x in operands))
    hi = lo if all(x.is_constant for x in operands) else move(*(x.hi for x in operands))
    form = flags = unwrapped = None
    if any(x.flags is not None for x in operands):
        flags = move(*map(full_flags, operands))
    if any(x.form for x in operands):
        forms = [full_form(x, count_coordinates(operands)) for x in operands]
        slopes, offsets, radii = zip(*forms, strict=True)
        form = AffineForm(jax.vmap(move)(*slopes), move(*offsets), move(*radii))
    if copies := [x.unwrapped for x in operands if x.unwrapped]:
        unwrapped = rearrange(move, *(as_float(x, copies[0].lo.dtype) for x in operands))
    return Interval(lo, hi, form, flags, any(x.can_tighten for x in operands), unwrapped=unwrapped)
