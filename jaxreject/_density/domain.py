"""The box that a target lives in: open for floats, inclusive for integers.

A user's `(low, high)` is checked here and given the point's structure. With no proposal, it also
decides the point's shape.

A *mixed* point has both integer and real coordinates. It is held in floats: the integer k stands
for the interval of length 1 around it, so the envelopes treat every coordinate as real.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._jax.arrays import PyTree, as_float, default_float, default_int, is_float, is_traced
from jaxreject._jax.pytrees import flatten

Flags = bool | Sequence[bool] | np.ndarray | Array  # one for all coordinates, or one for each


class Domain(NamedTuple):
    """Both ends have the point's structure and shapes. Infinite integer ends are the dtype's."""

    low: PyTree
    high: PyTree

    def contains(self, point: PyTree) -> Array:
        def within(x: Array, low: Array, high: Array) -> Array:
            if is_float(x):
                return jnp.all(~((x <= low.astype(x.dtype)) | (x >= high.astype(x.dtype))))
            return jnp.all((x.astype(low.dtype) >= low) & (x.astype(high.dtype) <= high))

        return jnp.all(jnp.stack(jax.tree.leaves(jax.tree.map(within, point, *self))))

    def is_empty(self) -> Array:
        ordered = jax.tree.map(lambda low, high: jnp.all(_ordered(low, high)), *self)
        return ~jnp.all(jnp.stack(jax.tree.leaves(ordered)))


def point_in(domain: Any, *, discrete: Flags = False) -> jax.ShapeDtypeStruct:
    """The shape and dtype of a point, where only the domain can tell."""
    shapes = [as_float(end, "Each end of domain").shape for end in domain_ends(domain)]
    if shapes[0] != shapes[1] and all(shapes):
        raise ValueError(
            f"The ends of domain must have one shape, got {shapes[0]} and {shapes[1]}."
        )
    return jax.ShapeDtypeStruct(
        max(shapes), default_int() if _flags(discrete).all() else default_float()
    )


def _flags(discrete: Flags) -> np.ndarray:
    flags = np.asarray(False if discrete is None else discrete)
    if flags.dtype.kind not in "biuf" or not flags.size:
        raise TypeError(f"discrete must be True or False, or an array of them, got {discrete!r}.")
    return flags.astype(bool)


def whole_numbers(discrete: Flags) -> tuple[bool, ...]:
    """For a mixed point, which of its flat coordinates are integers. Otherwise empty."""
    flags = _flags(discrete)
    return tuple(flags.ravel().tolist()) if flags.any() and not flags.all() else ()


def real_domain(domain: Any, discrete: Flags) -> Any:
    """For a mixed point, the open box that holds the intervals of its integers."""
    if not whole_numbers(discrete):
        return domain
    flags, shape = _flags(discrete), point_in(domain).shape
    if shape not in ((), flags.shape):
        raise ValueError(
            f"discrete has shape {flags.shape}, but the ends of domain have shape {shape}. Give "
            "one flag for each coordinate."
        )
    xp: Any = jnp if is_traced(domain) else np
    low, high = (xp.broadcast_to(xp.asarray(end, float), flags.shape) for end in domain)
    if xp is np and np.any(flags & (np.ceil(low) > np.floor(high))):
        raise ValueError(
            f"domain=(low, high) holds no integer in a discrete coordinate: low = {low}, high = "
            f"{high}. Give each such coordinate a range with a whole number in it."
        )
    return xp.where(flags, xp.ceil(low) - 0.5, low), xp.where(flags, xp.floor(high) + 0.5, high)


def parse_domain(domain: Any, point: PyTree) -> Domain:
    """Check a user's `(low, high)` and give it the structure of `point`."""
    leaves, structure = flatten(point)

    def parse_end(end: Any, rounding: str) -> list[Any]:
        per_leaf = not jax.tree_util.treedef_is_leaf(structure) and not _is_number(end)
        try:
            parts = structure.flatten_up_to(end) if per_leaf else [end] * len(leaves)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"Each end of domain must be a scalar or have the point's structure, {structure}."
            ) from error
        return [_convert(part, leaf, rounding) for part, leaf in zip(parts, leaves, strict=True)]

    low, high = (
        parse_end(*end) for end in zip(domain_ends(domain), ("ceil", "floor"), strict=True)
    )
    if jax.tree_util.treedef_is_leaf(structure) and not is_traced(domain):
        ends = np.broadcast_arrays(*(np.asarray(end, float) for end in domain))
        for pair in set(zip(*(end.ravel().tolist() for end in ends), strict=True)):
            _check_range(pair[0], pair[1], leaves[0].dtype)
    for ends in zip(low, high, strict=True):
        if not is_traced(ends) and not np.all(_ordered(*map(np.asarray, ends))):
            raise ValueError(
                f"domain=(low, high) is empty or reversed in {ends[0].dtype}: low = {ends[0]}, "
                f"high = {ends[1]}. Put low below high in every coordinate. For a box in several "
                "dimensions write (lows, highs), not one pair per coordinate."
            )
    return Domain(structure.unflatten(low), structure.unflatten(high))


def _check_range(low: float, high: float, dtype: np.dtype) -> None:
    with np.errstate(all="ignore"):
        has_float = np.nextafter(np.float32(low), np.float32(np.inf)) < np.float32(high)
    holds = {
        "float32": has_float and max(-low, high) > np.finfo(np.float32).tiny.item(),
        "int32": low < 2**31 - 1 and high > -(2**31),
    }
    if low < high and not holds.get(dtype.name, True):
        raise ValueError(
            f"domain=({low}, {high}) holds no {dtype}, so the draws need x64: call "
            'jax.config.update("jax_enable_x64", True) first. Or shift and rescale the variable.'
        )


def domain_ends(domain: Any) -> tuple[Any, Any]:
    try:
        low, high = domain
    except (TypeError, ValueError):
        raise TypeError(
            f"domain must be a pair (low, high) of scalars or arrays, got {domain!r}."
        ) from None
    return low, high


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) or getattr(value, "shape", None) == ()


def _ordered(low: Any, high: Any) -> Any:
    return low < high if is_float(low) else low <= high


def _convert(end: Any, leaf: Any, rounding: str) -> Any:
    value = as_float(end, "Each end of domain")
    xp: Any = jnp if is_traced(value) else np
    if value.shape not in ((), leaf.shape):
        raise ValueError(
            f"An end of domain has shape {value.shape}, but a point has shape {leaf.shape}. "
            "Give scalars, or arrays of the point's shape."
        )
    if xp is np and np.any(np.isnan(value)):
        raise ValueError("An end of domain is NaN. Use -inf or inf for an unbounded side.")
    value = xp.asarray(value) if is_float(leaf) else _to_integer(xp, xp.asarray(end), rounding)
    return xp.broadcast_to(value, leaf.shape)


def _to_integer(xp: Any, end: Any, rounding: str) -> Any:
    limits = np.iinfo(default_int())
    if not is_float(end):
        return (np.clip(end, limits.min, limits.max) if xp is np else end).astype(limits.dtype)
    beyond = xp.abs(end) >= float(limits.max)
    whole = getattr(xp, rounding)(xp.where(beyond, 0, end)).astype(limits.dtype)
    whole = xp.where(beyond, xp.where(end > 0, limits.max, limits.min), whole)
    # A traced NaN end leaves the domain empty.
    empty = limits.max if rounding == "ceil" else limits.min
    return xp.where(xp.isnan(end), empty, whole).astype(limits.dtype)
