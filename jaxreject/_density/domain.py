"""A target's domain: a box that is open for floats and includes its ends for integers.

The user's `(low, high)` is checked here and given the point's structure. With no proposal, it also
decides the point's shape. Concrete ends are handled in NumPy, so that a mistake in them raises at
once even under `jit`.

A *mixed* point has both integer and real coordinates, and is held in floats. The integer k stands
for the interval from k - 1/2 to k + 1/2, on which the density is constant. That interval has length
1 and so the same mass as k, which lets the envelopes treat every coordinate as real.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._jax.aliases import Numeric, Shaped
from jaxreject._jax.arrays import PyTree, as_float, default_float, default_int, is_float, is_traced
from jaxreject._jax.pytrees import flatten

# The user's `discrete`: one flag for all coordinates, or one for each.
Flags = bool | Sequence[bool] | np.ndarray | Array
# The user's `domain`, not yet checked. It should be a pair (low, high).
DomainLike: TypeAlias = Any


class Domain(NamedTuple):
    """A checked domain. For integers, an infinite end is the dtype's least or greatest value."""

    low: PyTree  # with the structure and shapes of a point
    high: PyTree  # likewise

    def contains(self, point: PyTree) -> Array:
        """Whether one point is inside. A NaN coordinate does not count as outside."""

        def within(x: Array, low: Array, high: Array) -> Array:
            if is_float(x):
                return jnp.all(~((x <= low.astype(x.dtype)) | (x >= high.astype(x.dtype))))
            return jnp.all((x.astype(low.dtype) >= low) & (x.astype(high.dtype) <= high))

        return jnp.all(jnp.stack(jax.tree.leaves(jax.tree.map(within, point, *self))))

    def is_empty(self) -> Array:
        has_points = jax.tree.map(lambda low, high: jnp.all(_has_points(low, high)), *self)
        return ~jnp.all(jnp.stack(jax.tree.leaves(has_points)))


def point_in(domain: DomainLike, *, discrete: Flags = False) -> jax.ShapeDtypeStruct:
    """Infer a point's shape and dtype from the domain, for callers that have no proposal."""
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


def integer_axes(discrete: Flags) -> tuple[bool, ...]:
    """Whether each flat coordinate of a mixed point is an integer. Empty if it is not mixed."""
    flags = _flags(discrete)
    return tuple(flags.ravel().tolist()) if flags.any() and not flags.all() else ()


def real_domain(domain: DomainLike, discrete: Flags) -> DomainLike:
    """Widen a mixed point's integer ranges to their open intervals. Other domains are unchanged."""
    if not integer_axes(discrete):
        return domain
    flags, shape = _flags(discrete), point_in(domain).shape
    if shape not in ((), flags.shape):
        raise ValueError(
            f"discrete has shape {flags.shape}, but the ends of domain have shape {shape}. Give "
            "one flag for each coordinate."
        )
    xp: ModuleType = jnp if is_traced(domain) else np
    low, high = (xp.broadcast_to(xp.asarray(end, float), flags.shape) for end in domain)
    if xp is np and np.any(flags & (np.ceil(low) > np.floor(high))):
        raise ValueError(
            f"domain=(low, high) holds no integer in a discrete coordinate: low = {low}, high = "
            f"{high}. Give each such coordinate a range with a whole number in it."
        )
    return xp.where(flags, xp.ceil(low) - 0.5, low), xp.where(flags, xp.floor(high) + 0.5, high)


def parse_domain(domain: DomainLike, point: PyTree) -> Domain:
    """Check a user's `(low, high)` and give it the structure of `point`."""
    leaves, structure = flatten(point)
    is_one_array = jax.tree_util.treedef_is_leaf(structure)

    def parse_end(end: PyTree, rounding: str) -> list[Numeric]:
        is_number = isinstance(end, int | float) or getattr(end, "shape", None) == ()
        try:
            parts = (
                [end] * len(leaves) if is_one_array or is_number else structure.flatten_up_to(end)
            )
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"Each end of domain must be a scalar or have the point's structure, {structure}."
            ) from error
        return [
            _convert_end(part, leaf, rounding) for part, leaf in zip(parts, leaves, strict=True)
        ]

    low, high = map(parse_end, domain_ends(domain), ("ceil", "floor"))
    if is_one_array and not is_traced(domain):
        ends = np.broadcast_arrays(*(np.asarray(end, float) for end in domain))
        for pair in set(zip(*(end.ravel().tolist() for end in ends), strict=True)):
            _check_representable(pair[0], pair[1], leaves[0].dtype)
    for ends in zip(low, high, strict=True):
        if not is_traced(ends) and not np.all(_has_points(*map(np.asarray, ends))):
            raise ValueError(
                f"domain=(low, high) is empty or reversed in {ends[0].dtype}: low = {ends[0]}, "
                f"high = {ends[1]}. Put low below high in every coordinate. For a box in several "
                "dimensions write (lows, highs), not one pair per coordinate."
            )
    return Domain(structure.unflatten(low), structure.unflatten(high))


def _check_representable(low: float, high: float, dtype: np.dtype) -> None:
    """Raise if a valid range holds no usable number of a 32-bit dtype, so that it needs x64."""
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


def domain_ends(domain: DomainLike) -> tuple[PyTree, PyTree]:
    """Unpack `(low, high)`, or explain that the domain must be a pair."""
    try:
        low, high = domain
    except (TypeError, ValueError):
        raise TypeError(
            f"domain must be a pair (low, high) of scalars or arrays, got {domain!r}."
        ) from None
    return low, high


def _has_points(low: Numeric, high: Numeric) -> Numeric:
    """Whether each axis is non-empty: floats exclude their ends, and integers include them."""
    return low < high if is_float(low) else low <= high


def _convert_end(end: object, leaf: Shaped, rounding: str) -> Numeric:
    """Check one end and broadcast it to a leaf of the point. Integers round by `rounding`."""
    value = as_float(end, "Each end of domain")
    xp: ModuleType = jnp if is_traced(value) else np
    if value.shape not in ((), leaf.shape):
        raise ValueError(
            f"An end of domain has shape {value.shape}, but a point has shape {leaf.shape}. "
            "Give scalars, or arrays of the point's shape."
        )
    if xp is np and np.any(np.isnan(value)):
        raise ValueError("An end of domain is NaN. Use -inf or inf for an unbounded side.")
    value = xp.asarray(value) if is_float(leaf) else _to_integer(xp, xp.asarray(end), rounding)
    return xp.broadcast_to(value, leaf.shape)


def _to_integer(xp: ModuleType, end: Numeric, rounding: str) -> Numeric:
    """Round an end by "ceil" or "floor" to the default integer, saturating at its limits."""
    limits = np.iinfo(default_int())
    if not is_float(end):
        return (np.clip(end, limits.min, limits.max) if xp is np else end).astype(limits.dtype)
    beyond = xp.abs(end) >= float(limits.max)
    whole = getattr(xp, rounding)(xp.where(beyond, 0, end)).astype(limits.dtype)
    whole = xp.where(beyond, xp.where(end > 0, limits.max, limits.min), whole)
    # A traced NaN end leaves the domain empty.
    empty = limits.max if rounding == "ceil" else limits.min
    return xp.where(xp.isnan(end), empty, whole).astype(limits.dtype)
