"""Find where a function reads fixed tables at indices that depend on its input.

A value *moves* if it depends on the input, and is fixed otherwise. A lookup is a `gather` or a
`dynamic_slice` of a fixed array at a moving index. A density with a large table is cheap to
evaluate although its arrays are large, and it may jump wherever the index changes. The functions
here measure the table and the work, detect a change of index, and do the fixed work only once.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._jax.aliases import Atom, Equation, JaxprLike, Numeric, Shaped
from jaxreject._jax.arrays import PyTree
from jaxreject._jax.tracing.jaxprs import CALLS, bind, called_jaxpr, open_jaxpr, replay
from jaxreject._jax.tracing.programs import equation_cost

_Tagged = tuple[Numeric, bool]  # a value, and whether it moves

_READS = ("gather", "dynamic_slice")
_HASH_MULTIPLIER = np.uint32(0x9E3779B1)  # odd, so that multiplying by it loses no bits


class Lookups(NamedTuple):
    """The size of a function's tables, and its cost once they are set aside."""

    entries: int  # that an index can reach in the largest table
    work: int  # roughly the scalar operations for each new input, where a read counts as one


def _reachable_entries(eqn: Equation, moving: Sequence[bool]) -> int:
    """How many places a moving index can reach in a fixed table, or 0 if this is no lookup."""
    op = eqn.primitive.name
    if op not in _READS or moving[0] or not any(moving):
        return 0
    if op == "gather":
        axes = eqn.params["dimension_numbers"].start_index_map
    else:
        axes = [axis for axis, moves in enumerate(moving[1:]) if moves]
    return math.prod(eqn.invars[0].aval.shape[axis] for axis in axes)


def find_lookups(closed: JaxprLike, moving: Sequence[bool]) -> Lookups:
    """Measure the lookups of a jaxpr. `moving` says which of its inputs move."""
    entries = work = 0

    def apply(eqn: Equation, moving: list[bool]) -> Sequence[bool]:
        nonlocal entries, work
        if not any(moving):
            return [False] * len(eqn.outvars)
        if eqn.primitive.name in CALLS:
            return replay(called_jaxpr(eqn), moving, apply, lambda *_: False)
        entries = max(entries, _reachable_entries(eqn, moving))
        arrays = eqn.outvars if eqn.primitive.name in _READS else (*eqn.invars, *eqn.outvars)
        work += equation_cost(eqn, arrays, _work_of_all)
        return [True] * len(eqn.outvars)

    replay(closed, moving, apply, lambda *_: False)
    return Lookups(entries, work)


def _work_of_all(body: JaxprLike) -> int:
    """Return the work in the body of a loop or a branch, where every input is taken to move."""
    body = open_jaxpr(body)
    inputs = [*body.constvars, *body.invars]
    return find_lookups(_Excerpt((), (), inputs, body.eqns, ()), [True] * len(inputs)).work


def hash_of_indices_read(function: Callable[[Array], Array], x: Array) -> Array:
    """Hash the indices that `function(x)` looks up, to tell when it reads other entries."""
    total = jnp.zeros((), np.uint32)

    def apply(eqn: Equation, operands: list[_Tagged]) -> Sequence[_Tagged]:
        nonlocal total
        values, moving = zip(*operands, strict=True) if operands else ((), ())
        if eqn.primitive.name in CALLS and any(moving):
            return replay(called_jaxpr(eqn), operands, apply, fixed)
        for index in values[1:] if _reachable_entries(eqn, moving) else ():
            odd = 2 * np.arange(np.size(index), dtype=np.uint32) + 1
            total = total * _HASH_MULTIPLIER + jnp.sum(
                jnp.ravel(index).astype(np.uint32) * odd, dtype=np.uint32
            )
        return [(result, any(moving)) for result in bind(eqn.primitive, eqn.params, values)]

    def fixed(value: Numeric, _: Shaped) -> _Tagged:
        return value, False

    replay(jax.make_jaxpr(lambda x: function(x))(x), [(x, True)], apply, fixed)
    return total


def hoisted(
    function: Callable[..., PyTree], *like: Shaped, mark: Callable[..., Callable[..., list[Array]]]
) -> Callable[..., PyTree]:
    """Do the fixed work on whole arrays now, and return a function that does only the rest.

    `like` gives the shapes and dtypes of the inputs. `mark` decorates the function that does the
    fixed work. Fixed work on scalars alone is repeated in the result.
    """
    closed, output = jax.make_jaxpr(function, return_shape=True)(*like)
    jaxpr = open_jaxpr(closed)
    fixed = {*jaxpr.constvars}
    from_tables, early = {var for var in fixed if var.aval.shape}, []
    for eqn in jaxpr.eqns:
        reads = [atom for atom in eqn.invars if not hasattr(atom, "val")]
        if fixed.issuperset(reads):
            fixed.update(eqn.outvars)
            if eqn.primitive.name == "iota" or from_tables.intersection(reads):
                from_tables.update(eqn.outvars)
            early.append(eqn)
    late = [eqn for eqn in jaxpr.eqns if not from_tables.intersection(eqn.outvars)]
    atoms = [atom for eqn in late for atom in eqn.invars] + [*jaxpr.outvars]
    passed_on = [*dict.fromkeys(a for a in atoms if not hasattr(a, "val") and a in from_tables)]
    passed_on = [var for var in passed_on if var not in jaxpr.constvars]

    def run(
        eqns: list[Equation], invars: list[Atom], outvars: list[Atom], inputs: Sequence[Array]
    ) -> list[Array]:
        part = _Excerpt(jaxpr.constvars, closed.consts, invars, eqns, outvars)
        return replay(part, inputs, lambda e, xs: bind(e.primitive, e.params, xs), lambda x, _: x)

    tables = mark(lambda: run(early, [], passed_on, []))()

    def call(*inputs: Array) -> PyTree:
        results = run(late, [*jaxpr.invars, *passed_on], [*jaxpr.outvars], [*inputs, *tables])
        return jax.tree.structure(output).unflatten(results)  # type: ignore[attr-defined]

    return call


class _Excerpt(NamedTuple):
    """Some of a jaxpr's equations, with the fields that `replay` reads."""

    constvars: Sequence[Atom]
    consts: Sequence[Numeric]
    invars: Sequence[Atom]
    eqns: Sequence[Equation]
    outvars: Sequence[Atom]
