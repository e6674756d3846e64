"""Reading and writing elements, at indices that may depend on the point.

With constant indices these operations only copy or add elements. Otherwise an index is an interval.
A read is then bounded by the extremes of all the entries that it may touch, and a write may land on
any element. Wherever the indices come to single numbers, the exact result and its form are kept.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxreject._intervals.core import floats as fl
from jaxreject._intervals.core import interval as iv
from jaxreject._intervals.core.floats import Array
from jaxreject._intervals.core.interval import ALL_NAN, Interval
from jaxreject._intervals.rules import piecewise, reductions
from jaxreject._intervals.rules.table_ranges import Combine, over_box

_Mode = lax.GatherScatterMode


def _read(
    x: Interval, axes: Sequence[int], read: Callable[..., Array], indices: Sequence[Interval]
) -> Interval:
    """Bound `read(x, *indices)`, where the indices clamp and vary along `axes` of x only.

    Reading arrays of positions, at each end of the indices, shows the first and last entries that
    each element of the result may come from.
    """
    if all(index.is_constant for index in indices):
        return iv.rearrange(lambda v: read(v, *(index.lo for index in indices)), x)
    order = [axis for axis in range(len(x.shape)) if axis not in axes] + list(axes)
    table = iv.rearrange(lambda v: jnp.transpose(v, order), iv.tighten(x))
    places = [lax.broadcasted_iota(np.int32, x.shape, axis) for axis in order]
    first = [read(place, *(index.lo for index in indices)) for place in places]
    last = [read(place, *(index.hi for index in indices)) for place in places]
    is_single = functools.reduce(fl.both, map(operator.eq, first, last))

    def over(combine: Combine, values: Array) -> Array:
        return over_box(combine, values, first, last, len(order) - len(axes))

    lo, hi, flags = over(jnp.minimum, table.lo), over(jnp.maximum, table.hi), None
    if table.flags is not None:
        flags = over(jnp.bitwise_or, table.flags.astype(np.int8)).astype(np.int32)
        flags = jnp.where(is_single, flags, flags & ~ALL_NAN)
    result = Interval(lo, hi, flags=flags).flagged(*map(_all_flags, indices))
    if table.form is None:
        return result
    single = iv.form_of(iv.rearrange(lambda v: v[tuple(first)], table))
    return result.replace(form=iv.pick_form(is_single, single, iv.flat_form(lo, hi)))


def _all_flags(x: Interval) -> Array | None:
    """Return the union of the flags of all the elements."""
    return reductions.any_flags(x, tuple(range(len(x.shape))))


def dynamic_slice(x: Interval, *starts: Interval, slice_sizes: tuple[int, ...]) -> Interval:
    def read(value: Array, *at: Array) -> Array:
        return lax.dynamic_slice(value, at, slice_sizes, allow_negative_indices=False)

    return _read(x, [i for i, start in enumerate(starts) if not start.is_constant], read, starts)


def gather(x: Interval, indices: Interval, **params: Any) -> Interval:
    """Bound a gather with its indices clamped, and then allow for any fill value."""
    numbers, sizes = params["dimension_numbers"], params["slice_sizes"]

    def read(value: Array, at: Array) -> Array:
        return lax.gather(value, at, numbers, sizes, mode=_Mode.CLIP)

    result = _read(x, numbers.start_index_map, read, [indices])
    if params["mode"] != _Mode.FILL_OR_DROP:
        return result

    def inside(at: Array) -> Array:
        ones = jnp.ones(x.shape, bool)
        return lax.gather(ones, at, numbers, sizes, mode=_Mode.FILL_OR_DROP, fill_value=False)

    fill = iv.constant_like(params["fill_value"], x)
    surely = inside(indices.lo) & inside(indices.hi)
    possibly = inside(jnp.clip(0, indices.lo, indices.hi))
    return piecewise.select(Interval(surely, possibly), fill, result)


def _at_any_index(
    exact: Interval, x: Interval, updates: Interval, indices: Sequence[Interval], adds: bool
) -> Interval:
    """Bound a write to x, given the `exact` result for the lower ends of the indices.

    If the indices are undecided, any element may receive any of the updates, or their sum if it
    `adds`.
    """
    if all(index.is_constant for index in indices):
        return exact
    if adds:
        maybe = piecewise.hull([np.True_, np.True_], [updates, iv.constant_like(0, x)], np.False_)
        maybe = iv.expand(Interval(maybe.lo, maybe.hi, flags=maybe.flags), updates.shape)
        error = math.prod(updates.shape)
        anywhere = reductions.accumulate([x, maybe], lambda v, u: v + u.sum(dtype=u.dtype), error)
    else:
        flags = _all_flags(updates)
        flags = None if flags is None else flags & ~ALL_NAN
        some = Interval(jnp.min(updates.lo), jnp.max(updates.hi), flags=flags)
        anywhere = piecewise.hull([np.True_, np.True_], [x, some], np.False_)
    decided = fl.minimum(*(jnp.all(index.lo == index.hi) for index in indices))
    result = piecewise.select(Interval(decided, decided), iv.expand(anywhere, x.shape), exact)
    return result.flagged(*map(_all_flags, indices))


def dynamic_update_slice(x: Interval, update: Interval, *starts: Interval) -> Interval:
    at = [start.lo for start in starts]

    def write(value: Array, new: Array) -> Array:
        return lax.dynamic_update_slice(value, new, at, allow_negative_indices=False)

    return _at_any_index(iv.rearrange(write, x, update), x, update, starts, adds=False)


def scatter(x: Interval, indices: Interval, updates: Interval, **params: Any) -> Interval:
    def write(value: Array, new: Array) -> Array:
        return lax.scatter(value, indices.lo, new, params["dimension_numbers"], mode=params["mode"])

    return _at_any_index(iv.rearrange(write, x, updates), x, updates, [indices], adds=False)


def scatter_add(x: Interval, indices: Interval, updates: Interval, **params: Any) -> Interval:
    def total(value: Array, new: Array) -> Array:
        numbers = params["dimension_numbers"]
        return lax.scatter_add(value, indices.lo, new, numbers, mode=params["mode"])

    terms = 1 if params["unique_indices"] else math.prod(indices.shape[:-1])
    exact = reductions.accumulate([x, updates], total, terms)
    return _at_any_index(exact, x, updates, [indices], adds=True)
