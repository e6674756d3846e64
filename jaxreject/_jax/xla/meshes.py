"""Work under any mesh of devices.

Inside `shard_map`, a value's type says over which mesh axes it varies. The carry of a loop and the
branches of a `cond` must agree on these, so values are cast to vary over the same axes.
"""

import contextlib
from collections.abc import Callable, Hashable, Iterator
from typing import TypeVar

import jax
from jax import Array, lax

from jaxreject._jax.arrays import PyTree

T = TypeVar("T")
Axes = frozenset[Hashable]  # names of mesh axes


def mesh_made_explicit() -> contextlib.AbstractContextManager[None]:
    """Set the current mesh explicitly, even if it is empty, so that a function is traced once.

    JAX 0.10 lowers and replays equations under an empty mesh, which its caches tell from none.
    """
    return jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh())


@contextlib.contextmanager
def outside_any_trace() -> Iterator[None]:
    """Compute at once and under no mesh, whatever the caller is inside."""
    with jax.core.eval_context():
        try:
            no_mesh: contextlib.AbstractContextManager[object] = jax.set_mesh(None)
        except ValueError:  # where an axis has a name, as inside `shard_map`
            no_mesh = jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))
        with no_mesh:
            yield


def manual_axes() -> Axes:
    """The mesh axes of the enclosing `shard_map`, if any."""
    return frozenset(jax.sharding.get_abstract_mesh().manual_axes)


def varying_axes(tree: PyTree) -> Axes:
    """The mesh axes over which any leaf varies."""
    return frozenset().union(*(jax.typeof(x).mat.varying for x in jax.tree.leaves(tree)))


def vary(tree: T, axes: Axes) -> T:
    """Mark every leaf as differing between devices along `axes`."""

    def cast(leaf: Array) -> Array:
        missing = tuple(axes - varying_axes(leaf))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if axes else tree


def output_axes(function: Callable[..., PyTree], *inputs: PyTree) -> Axes:
    """The mesh axes over which any input or output of `function(*inputs)` varies."""
    if not manual_axes():
        return frozenset()
    outputs = jax.make_jaxpr(function)(*inputs).out_avals
    return varying_axes(inputs).union(*(aval.mat.varying for aval in outputs))  # type: ignore[attr-defined]
