"""Inside `shard_map`, a value's type says over which mesh axes it varies."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
from jax import Array, lax

from jaxreject._jax.arrays import PyTree

T = TypeVar("T")


def mesh_made_explicit() -> contextlib.AbstractContextManager[None]:
    """The current mesh, set as such, so that a function is traced only once.

    JAX 0.10 lowers and replays equations under an empty mesh, which its caches tell from none.
    """
    return jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh())


@contextlib.contextmanager
def outside_any_trace() -> Iterator[None]:
    """Compute at once and under no mesh, whatever the caller is inside."""
    with jax.core.eval_context():
        try:
            no_mesh: Any = jax.set_mesh(None)
        except ValueError:  # where an axis has a name, as inside `shard_map`
            no_mesh = jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))
        with no_mesh:
            yield


def manual_axes() -> frozenset[Any]:
    """The mesh axes of the enclosing `shard_map`, if any."""
    return frozenset(jax.sharding.get_abstract_mesh().manual_axes)


def varying_axes(tree: PyTree) -> frozenset[Any]:
    return frozenset().union(*(jax.typeof(x).mat.varying for x in jax.tree.leaves(tree)))


def vary(tree: T, axes: frozenset[Any]) -> T:
    """Mark every leaf as differing between devices along `axes`."""

    def cast(leaf: Array) -> Array:
        missing = tuple(axes - varying_axes(leaf))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if axes else tree


def output_axes(function: Callable[..., Any], *inputs: PyTree) -> frozenset[Any]:
    if not manual_axes():
        return frozenset()
    outputs = jax.make_jaxpr(function)(*inputs).out_avals
    return varying_axes(inputs).union(*(aval.mat.varying for aval in outputs))  # type: ignore[attr-defined]
