"""`scan`, as a scan over spans."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxreject._intervals.core import floats as fl
from jaxreject._intervals.core import interval as iv
from jaxreject._intervals.core.interval import AffineForm, Interval
from jaxreject._intervals.graph.nodes import Graph
from jaxreject._intervals.graph.reading import read_jaxpr
from jaxreject._intervals.rules import integers


def _pack(value: Any, coordinates: int) -> dict[str, Any]:
    """A span as arrays, with a structure that depends on its dtype and shape alone."""
    x = value if isinstance(value, Interval) else iv.constant(jnp.asarray(value))
    packed = {"lo": x.lo, "hi": x.hi, "flags": iv.full_flags(x)}
    if fl.is_float(x.lo):
        packed["form"] = iv.full_form(x, coordinates)
    elif fl.is_integer(x.lo):
        packed["real"] = _pack(integers.real(x), coordinates)
    return packed


def _unpack(packed: dict[str, Any]) -> Interval:
    real = _unpack(packed["real"]) if "real" in packed else None
    return Interval(
        packed["lo"], packed["hi"], packed.get("form"), packed["flags"], True, real=real
    )


def _swap_slopes(packed: dict[str, Any]) -> dict[str, Any]:
    """Exchange the axis of steps with the slopes' axis of coordinates."""
    if "real" in packed:
        return packed | {"real": _swap_slopes(packed["real"])}
    if "form" not in packed:
        return packed
    slope, offset, radius = packed["form"]
    return packed | {"form": AffineForm(jnp.swapaxes(slope, 0, 1), offset, radius)}


def _dependence(body: Any, inputs: list[bool], carried: slice) -> tuple[list[bool], list[bool]]:
    """Which inputs and outputs of the body depend on the point at some step."""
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


def _vary_like(operands: Any) -> Callable[[Any], Any]:
    """Inside `shard_map`, a carry must vary over the same mesh axes on the way in and out."""
    truth = jnp.asarray(True)
    for leaf in jax.tree.leaves(operands):
        if isinstance(leaf, jax.core.Tracer) and not jnp.issubdtype(
            leaf.dtype, jax.dtypes.extended
        ):
            truth = truth | jnp.any(leaf.ravel()[:1] != 0)
    return lambda tree: jax.tree.map(lambda v: jnp.where(truth, v, v), tree)


def scan(
    evaluate: Callable[..., list[Any]],
    params: dict[str, Any],
    operands: Sequence[Any],
    coordinates: int,
) -> list[Any]:
    body = params["jaxpr"]
    carried = slice(*params["carried"])
    inputs, outputs = _dependence(body, [isinstance(v, Interval) for v in operands], carried)
    carries = carried.stop - carried.start

    def pack(values: Sequence[Any], dependent: Sequence[bool]) -> list[Any]:
        return [_pack(v, coordinates) if d else v for v, d in zip(values, dependent, strict=True)]

    def each(function: Callable[[Any], Any], values: Sequence[Any]) -> list[Any]:
        return [function(v) if isinstance(v, dict) else v for v in values]

    packed = pack(operands, inputs)
    vary = _vary_like(packed)

    def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        args = [*operands[: carried.start], *each(_unpack, [*carry, *row])]
        results = pack(evaluate(body, args, coordinates), outputs)
        return each(vary, results[:carries]), results[carries:]

    start, rows = each(vary, packed[carried]), each(_swap_slopes, packed[carried.stop :])
    carry, stacked = lax.scan(step, start, rows, params["length"], params["reverse"])
    return each(_unpack, [*carry, *each(_swap_slopes, stacked)])
