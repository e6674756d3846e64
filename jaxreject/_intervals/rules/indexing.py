"""Reading and writing elements, at indices that may depend on the point."""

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
from jaxreject._intervals.core.interval import VOID, Interval
from jaxreject._intervals.rules import piecewise as pw
from jaxreject._intervals.rules import reductions as rd
from jaxreject._intervals.rules.table_ranges import Combine, over_box

_Mode = lax.GatherScatterMode


def _read(
    x: Interval, axes: Sequence[int], read: Callable[..., Array], indices: Sequence[Interval]
) -> Interval:
    """Bound `read(x, *indices)`, where the indices clamp and vary along `axes` of x only."""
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
        flags = jnp.where(is_single, flags, flags & ~VOID)
    result = Interval(lo, hi, flags=flags).flagged(*map(_all_flags, indices))
    if table.form is None:
        return result
    single = iv.form_of(iv.rearrange(lambda v: v[tuple(first)], table))
    return result.replace(form=iv.pick_form(is_single, single, iv.flat_form(lo, hi)))


def _all_flags(x: Interval) -> Array | None:
    return rd.any_flags(x, tuple(range(len(x.shape))))


def dynamic_slice(x: Interval, *starts: Interval, slice_sizes: tuple[int, ...]) -> Interval:
    def read(value: Array, *at: Array) -> Array:
        return lax.dynamic_slice(value, at, slice_sizes, allow_negative_indices=False)

    return _read(x, [i for i, start in enumerate(starts) if not start.is_constant], read, starts)


def gather(x: Interval, indices: Interval, **params: Any) -> Interval:
    numbers, sizes = params["dimension_numbers"], params["slice_sizes"]

    def read(value: Array, at: Array) -> Array:
        return lax.gather(value, at, numbers, sizes, mode=_Mode.CLIP)

    result = _read(x, numbers.start_index_map, read, [indices])
    if params["mode"] != _Mode.FILL_OR_DROP:
        return result

    def inside(at: Array) -> Array:
        ones = jnp.ones(x.shape, bool)
        return lax.gather(ones, at, numbers, sizes, mode=_Mode.FILL_OR_DROP, fill_value=False)

    fill = iv.constant(np.asarray(params["fill_value"], x.lo.dtype))
    surely = inside(indices.lo) & inside(indices.hi)
    possibly = inside(jnp.clip(0, indices.lo, indices.hi))
    return pw.select(Interval(surely, possibly), fill, result)


def _anywhere(
    exact: Interval, x: Interval, updates: Interval, indices: Sequence[Interval], adds: bool
) -> Interval:
    """Where the indices are undecided, any element may receive any of the updates."""
    if all(index.is_constant for index in indices):
        return exact
    if adds:
        zero = iv.constant(np.zeros((), x.lo.dtype))
        maybe = pw.hull([np.True_, np.True_], [updates, zero], np.False_)
        maybe = iv.expand(Interval(maybe.lo, maybe.hi, flags=maybe.flags), updates.shape)
        error = math.prod(updates.shape)
        blurred = rd.accumulate([x, maybe], lambda v, u: v + u.sum(dtype=u.dtype), error)
    else:
        flags = _all_flags(updates)
        flags = None if flags is None else flags & ~VOID
        some = Interval(jnp.min(updates.lo), jnp.max(updates.hi), flags=flags)
        blurred = pw.hull([np.True_, np.True_], [x, some], np.False_)
    decided = fl.minimum(*(jnp.all(index.lo == index.hi) for index in indices))
    result = pw.select(Interval(decided, decided), iv.expand(blurred, x.shape), exact)
    return result.flagged(*map(_all_flags, indices))


def dynamic_update_slice(x: Interval, update: Interval, *starts: Interval) -> Interval:
    at = [start.lo for start in starts]

    def write(value: Array, new: Array) -> Array:
        return lax.dynamic_update_slice(value, new, at, allow_negative_indices=False)

    return _anywhere(iv.rearrange(write, x, update), x, update, starts, adds=False)


def scatter(x: Interval, indices: Interval, updates: Interval, **params: Any) -> Interval:
    def write(value: Array, new: Array) -> Array:
        return lax.scatter(value, indices.lo, new, params["dimension_numbers"], mode=params["mode"])

    return _anywhere(iv.rearrange(write, x, updates), x, updates, [indices], adds=False)


def scatter_add(x: Interval, indices: Interval, updates: Interval, **params: Any) -> Interval:
    def total(value: Array, new: Array) -> Array:
        numbers = params["dimension_numbers"]
        return lax.scatter_add(value, indices.lo, new, numbers, mode=params["mode"])

    terms = 1 if params["unique_indices"] else math.prod(indices.shape[:-1])
    exact = rd.accumulate([x, updates], total, terms)
    return _anywhere(exact, x, updates, [indices], adds=True)
