"""What a function reads from fixed tables, at places that move with its first input."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxprs_in_params

from jaxreject._jax.tracing.jaxprs import CALLS, bind, called_jaxpr, open_jaxpr, replay


class Lookups(NamedTuple):
    entries: int  # that an index can reach in the largest table
    work: int  # roughly the scalar operations for each new input, where a read counts as one


def _indices(eqn: Any, moving: Sequence[bool]) -> int:
    """How many places the equation's moving index can reach in a fixed table."""
    op = eqn.primitive.name
    if op not in ("gather", "dynamic_slice") or moving[0] or not any(moving):
        return 0
    if op == "gather":
        axes = eqn.params["dimension_numbers"].start_index_map
    else:
        axes = [axis for axis, moves in enumerate(moving[1:]) if moves]
    return math.prod(eqn.invars[0].aval.shape[axis] for axis in axes)


def find_lookups(closed: Any, moving: Sequence[bool]) -> Lookups:
    entries = work = 0

    def apply(eqn: Any, moving: list[bool]) -> Sequence[bool]:
        nonlocal entries, work
        if not any(moving):
            return [False] * len(eqn.outvars)
        if eqn.primitive.name in CALLS:
            return replay(called_jaxpr(eqn), moving, apply, lambda *_: False)
        entries = max(entries, _indices(eqn, moving))
        inner = sum(map(_work_of_all, jaxprs_in_params(eqn.params)))
        is_read = eqn.primitive.name in ("gather", "dynamic_slice")
        arrays = eqn.outvars if is_read else (*eqn.invars, *eqn.outvars)
        size = max((math.prod(getattr(v.aval, "shape", ())) for v in arrays), default=0)
        work += inner * eqn.params.get("length", 1) if inner else size
        return [True] * len(eqn.outvars)

    replay(closed, moving, apply, lambda *_: False)
    return Lookups(entries, work)


def _work_of_all(body: Any) -> int:
    """In a loop or a branch, everything is taken to move."""
    body = open_jaxpr(body)
    inputs = [*body.constvars, *body.invars]
    return find_lookups(_Excerpt((), (), inputs, body.eqns, ()), [True] * len(inputs)).work


def places_read(function: Callable[[Array], Array], x: Array) -> Array:
    """One number that changes wherever `function(x)` comes to read other entries."""
    total = jnp.zeros((), np.uint32)

    def apply(eqn: Any, operands: list[tuple[Any, bool]]) -> Sequence[tuple[Any, bool]]:
        nonlocal total
        values, moving = zip(*operands, strict=True) if operands else ((), ())
        if eqn.primitive.name in CALLS and any(moving):
            return replay(called_jaxpr(eqn), operands, apply, fixed)
        for index in values[1:] if _indices(eqn, moving) else ():
            odd = 2 * np.arange(np.size(index), dtype=np.uint32) + 1
            total = total * np.uint32(0x9E3779B1) + jnp.sum(
                jnp.ravel(index).astype(np.uint32) * odd, dtype=np.uint32
            )
        return [(result, any(moving)) for result in bind(eqn.primitive, eqn.params, values)]

    def fixed(value: Any, _: Any) -> tuple[Any, bool]:
        return value, False

    replay(jax.make_jaxpr(lambda x: function(x))(x), [(x, True)], apply, fixed)
    return total


def hoisted(function: Callable[..., Any], *like: Any, mark: Callable[..., Any]) -> Any:
    """`function`, with its work on whole tables done now, in a call under `mark`."""
    closed, output = jax.make_jaxpr(function, return_shape=True)(*like)
    jaxpr = open_jaxpr(closed)
    fixed = {*jaxpr.constvars}
    heavy, early = {var for var in fixed if var.aval.shape}, []
    for eqn in jaxpr.eqns:
        reads = [atom for atom in eqn.invars if not hasattr(atom, "val")]
        if fixed.issuperset(reads):
            fixed.update(eqn.outvars)
            if eqn.primitive.name == "iota" or heavy.intersection(reads):
                heavy.update(eqn.outvars)
            early.append(eqn)
    late = [eqn for eqn in jaxpr.eqns if not heavy.intersection(eqn.outvars)]
    atoms = [atom for eqn in late for atom in eqn.invars] + [*jaxpr.outvars]
    kept = [*dict.fromkeys(a for a in atoms if not hasattr(a, "val") and a in heavy)]
    kept = [var for var in kept if var not in jaxpr.constvars]

    def run(eqns: list[Any], invars: list[Any], outvars: list[Any], inputs: Any) -> list[Any]:
        part = _Excerpt(jaxpr.constvars, closed.consts, invars, eqns, outvars)
        return replay(part, inputs, lambda e, xs: bind(e.primitive, e.params, xs), lambda x, _: x)

    tables = mark(lambda: run(early, [], kept, []))()

    def call(*inputs: Any) -> Any:
        results = run(late, [*jaxpr.invars, *kept], [*jaxpr.outvars], [*inputs, *tables])
        return jax.tree.structure(output).unflatten(results)  # type: ignore[attr-defined]

    return call


class _Excerpt(NamedTuple):
    """Some of a jaxpr's equations, with the fields that `replay` reads."""

    constvars: Any
    consts: Any
    invars: Any
    eqns: Any
    outvars: Any
