"""Checks on counts, shardings and the output's size, made before anything is compiled."""

import math

import jax
from jax.sharding import NamedSharding, PartitionSpec

from jaxreject._engine.devices import shard_count
from jaxreject._jax.aliases import Numeric
from jaxreject._jax.arrays import PyTree, is_traced
from jaxreject._jax.xla import device

_MOST_ROWS = 2**31 - 2**28  # row indices are int32, with room for a last segment


def check_count(value: Numeric, name: str, least: int = 0, most: int = 2**63 - 1) -> int:
    """Return a Python integer for any concrete whole number, 1e6 included."""
    if type(value) is int and least <= value <= most:
        return value
    if is_traced(value):
        raise TypeError(
            f"{name} must be known at compile time, but it is traced. Pass a Python integer, or "
            "mark it static with jax.jit(..., static_argnums=...)."
        )
    number = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(number, bool) or not isinstance(number, int | float):
        raise TypeError(f"{name} must be one whole number, got {value!r}.")
    if isinstance(number, float) and not number.is_integer():
        raise ValueError(f"{name} must be a whole number, got {number}. Round it first.")
    if number < least:
        raise ValueError(f"{name} must be at least {least}, got {number}.")
    if number > most:
        raise ValueError(f"{name} is too large: it must be at most {most:,}, got {number:,}.")
    return int(number)


def check_sharding(sharding: object, rows: int, name: str = "n") -> NamedSharding | None:
    """Return the user's `out_sharding` as a `NamedSharding` that splits `rows` evenly, or None."""
    if sharding is None:
        return None
    if isinstance(sharding, PartitionSpec):
        mesh = jax.sharding.get_abstract_mesh()
        if mesh.empty:
            raise ValueError(
                "A PartitionSpec as out_sharding needs a current mesh. Call jax.set_mesh(mesh), "
                "or pass NamedSharding(mesh, spec)."
            )
        sharding = NamedSharding(mesh, sharding)
    if not isinstance(sharding, NamedSharding):
        raise TypeError(
            f"out_sharding must be a NamedSharding or PartitionSpec, got {type(sharding).__name__}."
        )
    if any(axis is not None for axis in tuple(sharding.spec)[1:]):
        raise ValueError(
            f"out_sharding may split only the leading axis of the draws, got {sharding.spec}. "
            "Reshard the samples afterwards to split their coordinates."
        )
    shards = shard_count(sharding)
    if rows % shards:
        raise ValueError(
            f"{name} = {rows:,} is not divisible by the {shards} shards of out_sharding. "
            f"Ask for {rows + -rows % shards:,}."
        )
    return sharding


def check_fits(rows: int, point: PyTree, sharding: NamedSharding | None) -> None:
    """Refuse an output that cannot be allocated, before the allocator ends the process."""
    size = sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(point))
    share = rows // shard_count(sharding)
    if share > _MOST_ROWS or share * size > device.memory():
        raise ValueError(
            f"n = {rows:,} is too large for one array: it needs {share * size / 1e9:,.1f} GB of "
            f"memory on a device, which holds at most {_MOST_ROWS:,} rows. "
            "Use sampler.stream(key, n) to get the draws in chunks."
        )
