"""The box that a target lives in: open for floats, inclusive for integers.

A user's `(low, high)` is checked here and given the point's structure. With no proposal, it also
decides the point's shape.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._jax.arrays import PyTree, as_float, default_float, default_int, is_float, is_traced
from jaxreject._jax.pytrees import flatten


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


def point_in(domain: Any, *, discrete: bool = False) -> jax.ShapeDtypeStruct:
    """The shape and dtype of a point, where only the domain can tell."""
    shapes = [as_float(end, "Each end of domain").shape for end in domain_ends(domain)]
    if shapes[0] != shapes[1] and all(shapes):
        raise ValueError(
            f"The ends of domain must have one shape, got {shapes[0]} and {shapes[1]}."
        )
    return jax.ShapeDtypeStruct(
        max(shapes), default_int() if _is_set(discrete) else default_float()
    )


def _is_set(discrete: Any) -> bool:
    """One flag, or one for each coordinate."""
    flags = np.asarray(False if discrete is None else discrete)
    if flags.dtype.kind not in "biuf":
        raise TypeError(f"discrete must be True or False, got {discrete!r}.")
    if flags.any() and not flags.all():
        raise ValueError(
            f"discrete={discrete!r} mixes integers and reals, but a point's coordinates must be of "
            "one kind. Draw them all as reals, and take jnp.floor of those meant as integers, both "
            "in log_density and in the draws. Their upper ends must then be one higher."
        )
    return bool(flags.any())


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
