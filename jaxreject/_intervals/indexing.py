"""Reading and writing elements, at indices that may depend on the point."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxreject._intervals import floats as fl
from jaxreject._intervals import piecewise as pw
from jaxreject._intervals import reductions as rd
from jaxreject._intervals import span as sp
from jaxreject._intervals.floats import Array
from jaxreject._intervals.ranges import Combine, over_box
from jaxreject._intervals.span import VOID, Span

_Mode = lax.GatherScatterMode


def _read(
    x: Span, axes: Sequence[int], read: Callable[..., Array], indices: Sequence[Span]
) -> Span:
    """Bound `read(x, *indices)`, where the indices clamp and vary along `axes` of x only."""
    if all(index.is_constant for index in indices):
        return sp.rearrange(lambda v: read(v, *(index.lo for index in indices)), x)
    order = [axis for axis in range(len(x.shape)) if axis not in axes] + list(axes)
    table = sp.rearrange(lambda v: jnp.transpose(v, order), sp.tighten(x))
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
    result = Span(lo, hi, flags=flags).flagged(*map(_all_flags, indices))
    if table.form is None:
        return result
    single = sp.form_of(sp.rearrange(lambda v: v[tuple(first)], table))
    return result.replace(form=sp.pick_form(is_single, single, sp.flat_form(lo, hi)))


def _all_flags(x: Span) -> Array | None:
    return rd.any_flags(x, tuple(range(len(x.shape))))


def dynamic_slice(x: Span, *starts: Span, slice_sizes: tuple[int, ...]) -> Span:
    def read(value: Array, *at: Array) -> Array:
        return lax.dynamic_slice(value, at, slice_sizes, allow_negative_indices=False)

    return _read(x, [i for i, start in enumerate(starts) if not start.is_constant], read, starts)


def gather(x: Span, indices: Span, **params: Any) -> Span:
    numbers, sizes = params["dimension_numbers"], params["slice_sizes"]

    def read(value: Array, at: Array) -> Array:
        return lax.gather(value, at, numbers, sizes, mode=_Mode.CLIP)

    result = _read(x, numbers.start_index_map, read, [indices])
    if params["mode"] != _Mode.FILL_OR_DROP:
        return result

    def inside(at: Array) -> Array:
        ones = jnp.ones(x.shape, bool)
        return lax.gather(ones, at, numbers, sizes, mode=_Mode.FILL_OR_DROP, fill_value=False)

    fill = sp.constant(np.asarray(params["fill_value"], x.lo.dtype))
    surely = inside(indices.lo) & inside(indices.hi)
    possibly = inside(jnp.clip(0, indices.lo, indices.hi))
    return pw.select(Span(surely, possibly), fill, result)


def _anywhere(exact: Span, x: Span, updates: Span, indices: Sequence[Span], adds: bool) -> Span:
    """Where the indices are undecided, any element may receive any of the updates."""
    if all(index.is_constant for index in indices):
        return exact
    if adds:
        zero = sp.constant(np.zeros((), x.lo.dtype))
        maybe = pw.hull([np.True_, np.True_], [updates, zero], np.False_)
        maybe = sp.expand(Span(maybe.lo, maybe.hi, flags=maybe.flags), updates.shape)
        error = math.prod(updates.shape)
        blurred = rd.accumulate([x, maybe], lambda v, u: v + u.sum(dtype=u.dtype), error)
    else:
        flags = _all_flags(updates)
        flags = None if flags is None else flags & ~VOID
        some = Span(jnp.min(updates.lo), jnp.max(updates.hi), flags=flags)
        blurred = pw.hull([np.True_, np.True_], [x, some], np.False_)
    decided = fl.minimum(*(jnp.all(index.lo == index.hi) for index in indices))
    result = pw.select(Span(decided, decided), sp.expand(blurred, x.shape), exact)
    return result.flagged(*map(_all_flags, indices))


def dynamic_update_slice(x: Span, update: Span, *starts: Span) -> Span:
    at = [start.lo for start in starts]

    def write(value: Array, new: Array) -> Array:
        return lax.dynamic_update_slice(value, new, at, allow_negative_indices=False)

    return _anywhere(sp.rearrange(write, x, update), x, update, starts, adds=False)


def scatter(x: Span, indices: Span, updates: Span, **params: Any) -> Span:
    def write(value: Array, new: Array) -> Array:
        return lax.scatter(value, indices.lo, new, params["dimension_numbers"], mode=params["mode"])

    return _anywhere(sp.rearrange(write, x, updates), x, updates, [indices], adds=False)


def scatter_add(x: Span, indices: Span, updates: Span, **params: Any) -> Span:
    def total(value: Array, new: Array) -> Array:
        numbers = params["dimension_numbers"]
        return lax.scatter_add(value, indices.lo, new, numbers, mode=params["mode"])

    terms = 1 if params["unique_indices"] else math.prod(indices.shape[:-1])
    exact = rd.accumulate([x, updates], total, terms)
    return _anywhere(exact, x, updates, [indices], adds=True)
