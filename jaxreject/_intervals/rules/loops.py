"""The rule for `scan`: a scan whose body is the original body, run on intervals.

If the carry's bounds hold before a step, the body's rules make them hold after it. A carry must
keep one structure from step to step, so intervals cross the loop as dicts with every field filled
in. Values that never depend on the point stay plain arrays.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import lax

from jaxreject._intervals.core import floats as fl
from jaxreject._intervals.core import interval as iv
from jaxreject._intervals.core.floats import Array
from jaxreject._intervals.core.interval import AffineForm, Interval
from jaxreject._intervals.graph.nodes import Graph
from jaxreject._intervals.graph.reading import read_jaxpr
from jaxreject._intervals.rules import integers
from jaxreject._jax.aliases import JaxprLike, Params
from jaxreject._jax.arrays import PyTree

# The arrays of an `Interval` by field name, as a pytree that `lax.scan` can carry.
_Fields = dict[str, PyTree]


def _pack(value: Interval | Array, coordinates: int) -> _Fields:
    """Return an interval's arrays, in a structure that depends on its dtype and shape alone."""
    x = value if isinstance(value, Interval) else iv.constant(jnp.asarray(value))
    packed = {"lo": x.lo, "hi": x.hi, "flags": iv.full_flags(x)}
    if fl.is_float(x.lo):
        packed["form"] = iv.full_form(x, coordinates)
    elif fl.is_integer(x.lo):
        packed["unwrapped"] = _pack(integers.unwrapped(x), coordinates)
    return packed


def _unpack(packed: _Fields) -> Interval:
    if "unwrapped" in packed:
        packed = packed | {"unwrapped": _unpack(packed["unwrapped"])}
    return Interval(**packed, can_tighten=True)


def _swap_slopes(packed: _Fields) -> _Fields:
    """Exchange the axis of steps with the slopes' axis of coordinates."""
    if "unwrapped" in packed:
        return packed | {"unwrapped": _swap_slopes(packed["unwrapped"])}
    if "form" not in packed:
        return packed
    slope, offset, radius = packed["form"]
    return packed | {"form": AffineForm(jnp.swapaxes(slope, 0, 1), offset, radius)}


def _dependence(
    body: JaxprLike, inputs: list[bool], carried: slice
) -> tuple[list[bool], list[bool]]:
    """Return which inputs and outputs of the body depend on the point at some step.

    Dependence spreads through the carry, so the body is read again until nothing changes.
    """
    while True:
        graph = Graph()
        nodes = [graph.variable(None, var.aval) for var in body.jaxpr.invars]
        for node, dependent in zip(nodes, inputs, strict=True):
            node.dependent = dependent
        outputs = [node.dependent for node in read_jaxpr(graph, body, nodes)]
        carry = [a or b for a, b in zip(inputs[carried], outputs, strict=False)]
        if carry == inputs[carried]:
            return inputs, carry + outputs[len(carry) :]
        inputs[carried] = carry


def _vary_like(operands: PyTree) -> Callable[[PyTree], PyTree]:
    """Return an identity function whose results vary over all the operands' mesh axes.

    Inside `shard_map`, a carry must vary over the same axes on the way in and out.
    """
    truth = jnp.asarray(True)
    for leaf in jax.tree.leaves(operands):
        is_traced = isinstance(leaf, jax.core.Tracer)
        if is_traced and not jnp.issubdtype(leaf.dtype, jax.dtypes.extended):
            truth = truth | jnp.any(leaf.ravel()[:1] != 0)
    return lambda tree: jax.tree.map(lambda v: jnp.where(truth, v, v), tree)


def scan(
    evaluate: Callable[..., list[PyTree]],
    params: Params,
    operands: Sequence[PyTree],
    coordinates: int,
) -> list[PyTree]:
    """Bound a scan. `evaluate` is an argument because its module imports this one."""
    body = params["jaxpr"]
    carried = slice(*params["carried"])
    inputs, outputs = _dependence(body, [isinstance(v, Interval) for v in operands], carried)
    carries = carried.stop - carried.start

    def pack(values: Sequence[PyTree], dependent: Sequence[bool]) -> list[PyTree]:
        return [_pack(v, coordinates) if d else v for v, d in zip(values, dependent, strict=True)]

    def each(function: Callable[[PyTree], PyTree], values: Sequence[PyTree]) -> list[PyTree]:
        return [function(v) if isinstance(v, dict) else v for v in values]

    packed = pack(operands, inputs)
    vary = _vary_like(packed)

    def step(carry: list[PyTree], row: list[PyTree]) -> tuple[list[PyTree], list[PyTree]]:
        args = [*operands[: carried.start], *each(_unpack, [*carry, *row])]
        results = pack(evaluate(body, args, coordinates), outputs)
        return each(vary, results[:carries]), results[carries:]

    start, rows = each(vary, packed[carried]), each(_swap_slopes, packed[carried.stop :])
    carry, stacked = lax.scan(step, start, rows, params["length"], params["reverse"])
    return each(_unpack, [*carry, *each(_swap_slopes, stacked)])
