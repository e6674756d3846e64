"""Divide a run's rows among devices.

A row's draw depends only on the key and on the row's number. So each device fills its own range of
rows, only the tallies are exchanged, and the draws are the same on any number of devices.
"""

import dataclasses
import math
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from jaxreject._engine.counts import Count
from jaxreject._engine.outcome import Outcome, Request
from jaxreject._jax.arrays import PyTree, is_traced, take


def row_axes(sharding: NamedSharding) -> tuple[Hashable, ...]:
    """Return the names of the mesh axes over which the leading axis is split."""
    axes = sharding.spec[0] if len(sharding.spec) else None
    return () if axes is None else axes if isinstance(axes, tuple) else (axes,)


def shard_count(sharding: NamedSharding | None) -> int:
    """Return the number of parts into which the leading axis is split."""
    if sharding is None:
        return 1
    return math.prod(sharding.mesh.shape[axis] for axis in row_axes(sharding))


def fill_on_devices(
    fill: Callable[[PyTree, Request], Outcome],
    operands: PyTree,
    request: Request,
    sharding: NamedSharding | None,
) -> Outcome:
    """Run `fill` on each device's share of the request. `max_proposals` is per device."""
    if sharding is None:
        return fill(operands, request).checked()
    axes, shards = row_axes(sharding), shard_count(sharding)
    rows = request.rows // shards
    offsets = Count(
        *np.array([Count.of(shard * (request.device_stride or rows)) for shard in range(shards)]).T
    )

    def fill_share(operands: PyTree, request: Request) -> Outcome:
        if not axes:
            return fill(operands, request).checked()
        start = take(offsets, lax.axis_index(axes))
        start = start if request.start is None else start.plus(request.start)
        outcome = fill(operands, dataclasses.replace(request, start=start, rows=rows))
        return outcome._replace(tally=lax.all_gather(outcome.tally, axes).total()).checked()

    everywhere = PartitionSpec()
    inputs = replicate((operands, request), sharding)
    return jax.shard_map(
        fill_share,
        mesh=sharding.mesh,
        in_specs=everywhere,
        out_specs=Outcome(PartitionSpec(axes or None), everywhere, everywhere),  # type: ignore[arg-type]
        check_vma=False,
    )(*inputs)


def sharding_of_rows(columns: PyTree) -> NamedSharding | None:
    """Return how the rows of these columns are split evenly over devices, or None if they are not.

    Under `jit` a mesh of automatic axes hides the split, and then all of its axes are used.
    """
    for column in jax.tree.leaves(columns):
        traced = is_traced(column)
        sharding = jax.typeof(column).sharding if traced else getattr(column, "sharding", None)
        if not isinstance(sharding, NamedSharding) or sharding.mesh.manual_axes:
            continue
        axes = row_axes(sharding) or (sharding.mesh.auto_axes if traced else ())
        sharding = NamedSharding(sharding.mesh, PartitionSpec(axes or None))
        if shard_count(sharding) > 1 and len(column) % shard_count(sharding) == 0:
            return sharding
    return None


def replicate(tree: PyTree, sharding: NamedSharding) -> PyTree:
    """Give every device the whole of each leaf, which JAX does not do unasked on explicit axes."""

    def whole(leaf: jax.Array) -> jax.Array:
        is_split = any(axis is not None for axis in jax.typeof(leaf).sharding.spec)
        if is_split and AxisType.Explicit in sharding.mesh.axis_types:
            return jax.sharding.reshard(leaf, NamedSharding(sharding.mesh, PartitionSpec()))
        return leaf

    return jax.tree.map(lambda leaf: whole(jnp.asarray(leaf)), tree)
