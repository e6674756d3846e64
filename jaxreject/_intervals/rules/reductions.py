"""Sums, products and extremes along axes.

Sums, extremes and sorting never fall when an element rises, so they are applied to the lower ends
and to the upper ends. A sum is linear, so it is applied to the forms too. Its rounding is allowed
for by widening each term first, in proportion to its magnitude. Other reductions are built from an
elementwise rule, in a number of steps that grows with the logarithm of the length.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxreject._intervals.core import floats as fl
from jaxreject._intervals.core import interval as iv
from jaxreject._intervals.core.floats import INF, Array, where
from jaxreject._intervals.core.interval import (
    ALL_NAN,
    NAN,
    OUT_OF_RANGE,
    AffineForm,
    BinaryRule,
    Interval,
    flag,
)
from jaxreject._intervals.rules import arithmetic, integers
from jaxreject._jax.xla.fences import materialize_by_division

Axes = tuple[int, ...]
_INFINITE_TERM = 8  # A further flag bit, used only inside `accumulate`.


def count(x: Interval, axes: Axes) -> int:
    """Return the number of elements that a reduction over the axes combines into each result."""
    return math.prod(x.shape[axis] for axis in axes)


def any_flags(x: Interval, axes: Axes) -> Array | None:
    """Return the union of the flags along the axes."""
    return None if x.flags is None else lax.reduce_or(iv.full_flags(x), axes)


def accumulate(
    terms: Sequence[Interval],
    total: Callable[..., Array],
    error: float,
    union: Callable[..., Array] | None = None,
) -> Interval:
    """Bound `total`, which adds up elements of its operands, with `error` epsilons of rounding.

    The error is that of the function's sum plus that of the rule's. `union`, if given, combines the
    flags of the elements that `total` adds.
    """
    terms = [iv.expand(x, x.shape) for x in terms]
    if fl.is_integer(terms[0].lo):
        copy = accumulate([integers.unwrapped(x) for x in terms], total, error, union)
        ends = total(*(x.lo for x in terms)), total(*(x.hi for x in terms))
        flags = _unite([iv.full_flags(x) for x in terms], total, union)
        return integers.check_wrapping(*ends, copy, Interval(*ends, flags=flags))
    pad = (error + 1) * fl.epsilon(terms[0].lo) if error else 0.0
    lo = total(*(fl.down(x.lo, pad) for x in terms))
    hi = total(*(fl.up(x.hi, pad) for x in terms))
    marked = [x.flagged(flag(x.magnitude == INF, _INFINITE_TERM)) for x in terms]
    flags = _unite([iv.full_flags(x) for x in marked], total, union)
    overflow = ~(fl.finite(lo) & fl.finite(hi)) & ((flags & _INFINITE_TERM) == 0)
    opposed = ~(lo > -INF) & ~(hi < INF)
    lo, hi, void = arithmetic.settle_infinities(lo, hi)
    flags = iv.merge(
        flags & ~_INFINITE_TERM, flag(overflow, OUT_OF_RANGE), flag(opposed, NAN), void
    )
    result = Interval(lo, hi, flags=flags, can_tighten=True)
    if not (coordinates := iv.count_coordinates(terms)):
        return result
    slopes, offsets, radii = zip(*(iv.full_form(x, coordinates) for x in terms), strict=True)
    rounded = [
        radius * (1 + 2 * pad) + (pad * (x.magnitude + (x.hi - x.lo)) + fl.tiny(lo))
        for radius, x in zip(radii, terms, strict=True)
    ]
    form = AffineForm(jax.vmap(total)(*slopes), total(*offsets), total(*rounded))
    return result.replace(form=form)


def _unite(
    flags: Sequence[Array], total: Callable[..., Array], union: Callable[..., Array] | None
) -> Array:
    """Combine the flags of the elements of each sum: by `union`, or else by adding up each bit."""
    if union is not None:
        return union(*flags)
    bits = (NAN, OUT_OF_RANGE, ALL_NAN, _INFINITE_TERM)
    return iv.merge(*(flag(total(*(f & bit for f in flags)) > 0, bit) for bit in bits))


def reduce_sum(x: Interval, axes: Axes, error: Callable[[int], float] = fl.sum_error) -> Interval:
    """Bound a sum. `error` gives the function's rounding, in epsilons, from the number of terms."""
    terms = count(x, axes)
    if terms == 1:
        return iv.rearrange(lambda v: lax.squeeze(v, axes), x)

    def total(value: Array) -> Array:
        if terms > 32 and fl.is_float(value):
            # Hide any product from XLA, which would add it up less accurately.
            value = fl.unless_nan(value, np.nan)
        return lax.reduce_sum(value, axes)

    both_errors = error(terms) + fl.sum_error(terms)
    return accumulate([x], total, both_errors, lambda v: lax.reduce_or(v, axes))


def cumsum(x: Interval, axis: int, reverse: bool) -> Interval:
    terms = x.shape[axis]
    error = min(terms, 4 * fl.sum_error(terms))
    return accumulate([x], lambda v: lax.cumsum(v, axis, reverse), error)


def _part(x: Interval, start: int, stop: int, axis: int) -> Interval:
    return iv.rearrange(lambda v: lax.slice_in_dim(v, start, stop, axis=axis), x)


def _join(a: Interval, b: Interval, axis: int) -> Interval:
    return iv.rearrange(lambda *parts: lax.concatenate(parts, axis), a, b)


def fold(combine: BinaryRule, x: Interval, axes: Axes) -> Interval:
    """Reduce with an elementwise rule, by combining one half with the other until one is left."""
    terms = count(x, axes)
    rest = [size for axis, size in enumerate(x.shape) if axis not in axes]
    x = iv.rearrange(lambda v: jnp.moveaxis(v, axes, range(len(axes))).reshape(terms, *rest), x)
    while terms > 1:
        half = terms // 2
        paired = combine(_part(x, 0, half, 0), _part(x, half, 2 * half, 0))
        x = _join(paired, _part(x, 2 * half, terms, 0), 0) if terms % 2 else paired
        terms -= half
    return iv.rearrange(lambda v: v[0], x)


def running(combine: BinaryRule, x: Interval, axis: int, reverse: bool) -> Interval:
    """Bound a cumulative reduction, by combining elements that are 1, 2, 4, ... places apart."""
    terms, step = x.shape[axis], 1
    while step < terms:
        paired = combine(_part(x, 0, terms - step, axis), _part(x, step, terms, axis))
        if reverse:
            x = _join(paired, _part(x, terms - step, terms, axis), axis)
        else:
            x = _join(_part(x, 0, step, axis), paired, axis)
        step *= 2
    return x


def reduce_extreme(x: Interval, axes: Axes, greatest: bool) -> Interval:
    """Bound a maximum or minimum. It keeps the form of an element that wins throughout the box."""
    x = iv.tighten(x)
    pick = jnp.max if greatest else jnp.min
    result = Interval(pick(x.lo, axes), pick(x.hi, axes), flags=any_flags(x, axes))
    if x.form is None:
        return result
    contends = materialize_by_division(_contenders(x, axes, greatest))

    def of_winner(part: Array) -> Array:
        return lax.reduce_sum(where(contends, part, 0.0), axes)

    form = AffineForm(jax.vmap(of_winner)(x.form.slope), *map(of_winner, x.form[1:]))
    flat = iv.flat_form(result.lo, result.hi)
    return result.replace(form=iv.pick_form(contends.sum(axes) == 1, form, flat))


def _contenders(x: Interval, axes: Axes, greatest: bool) -> Array:
    """Return which elements may be the greatest, or the least, somewhere in the box."""
    if greatest:
        return x.hi >= jnp.max(x.lo, axes, keepdims=True)
    return x.lo <= jnp.min(x.hi, axes, keepdims=True)


def arg_extreme(x: Interval, axis: int, dtype: np.dtype, greatest: bool) -> Interval:
    """Bound argmax or argmin by the first and last indices that may win. With a NaN, any may."""
    x = iv.tighten(x)
    doubtful = jnp.any(fl.broadcast(x.has(NAN), x.shape), axis, keepdims=True)
    contends = _contenders(x, (axis,), greatest) | doubtful
    index = lax.broadcasted_iota(dtype, x.shape, axis)
    lo = jnp.min(where(contends, index, x.shape[axis]), axis)
    hi = jnp.max(where(contends, index, 0), axis)
    # A tie between exact values goes to the first.
    exact = jnp.all((~contends | (x.lo == x.hi)) & ~doubtful, axis)
    return Interval(lo, where(exact, lo, hi))


def sort(x: Interval, axis: int) -> Interval:
    """Sort each end, since an order statistic rises with every element. NaN sorts as +inf."""
    x = iv.tighten(x)
    flags = any_flags(x, (axis,))
    flags = None if flags is None else jnp.expand_dims(flags & ~ALL_NAN, axis)
    hi = where(x.has(NAN), INF, x.hi) if fl.is_float(x.hi) else x.hi
    return Interval(jnp.sort(x.lo, axis), jnp.sort(hi, axis), flags=flags)


def share(quotient: Interval, x: Interval, axes: Axes) -> Interval:
    """Narrow `quotient`, the bounds on x / sum(x), where no term is negative.

    It rises with its own term, and falls with the others. Bounded step by step, a recursion that
    normalises would widen by a factor at every step.
    """
    x = iv.expand(iv.tighten(x), quotient.shape)
    error = (2 * fl.sum_error(count(x, axes)) + 4) * fl.epsilon(x.lo) + 2 * fl.quotient_error(x.lo)
    least, most = (jnp.sum(end, axes, keepdims=True) for end in (x.lo, x.hi))
    lo = fl.down(x.lo / (x.lo + (fl.up(most, error) - x.hi)), error)
    hi = fl.up(x.hi / (x.hi + fl.maximum(fl.down(least, error) - x.lo, 0.0)), error)
    holds = jnp.all(x.lo >= 0, axes, keepdims=True) & (most < 0.25 / fl.tiny(most))
    lo = where(holds & (lo > quotient.lo), lo, quotient.lo)
    return quotient.replace(lo=lo, hi=where(holds & (hi < quotient.hi), hi, quotient.hi))
