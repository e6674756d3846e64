"""Turn a user's function into a pytree: a program to compile once, and the tracers it reads."""

import collections
import dataclasses
import functools
import math
from collections.abc import Callable, Hashable
from typing import Any

import jax
from jax.extend.core import Literal, jaxprs_in_params

from jaxreject._arrays import PyTree, default_float, flatten, is_traced, pytree, static, tree_zeros
from jaxreject._cache_keys import CacheKey, values_read
from jaxreject._engine.control import manual_axes, vary

_CACHE_SIZE = 256
_traces: collections.OrderedDict[Hashable, "Traced"] = collections.OrderedDict()


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    function: (
        Callable[..., Any] | None
    )  # None if it holds tracers, which must not outlive their trace
    jaxpr: Any
    constants: list[Any]  # None where a tracer was
    output: PyTree  # of ShapeDtypeStruct
    float_dtype: Any
    mesh: Any
    varying_axes: frozenset[Any]

    @functools.cached_property
    def cost(self) -> int:
        """Roughly the scalar operations in one call."""
        return max(_cost(self.jaxpr), 1)


@pytree
class Traced:
    """A function fixed to one signature. Tracers that it closed over are its leaves."""

    captured: list[Any]
    program: Program = static()

    def __call__(self, *inputs: PyTree) -> Any:
        program = self.program
        if manual_axes() and program.function is not None:
            # A jaxpr is typed for how its inputs vary over the mesh; the function adapts.
            with _full_precision():
                return program.function(*inputs)
        captured = iter(self.captured)
        constants = [next(captured) if value is None else value for value in program.constants]
        leaves = vary(jax.tree.leaves(inputs), program.varying_axes)
        if program.mesh == jax.sharding.get_abstract_mesh():
            outputs = jax.core.eval_jaxpr(program.jaxpr, [], *constants, *leaves)
        else:
            outputs = _replay(program.jaxpr, [*constants, *leaves])
        return flatten(program.output)[1].unflatten(outputs)


def trace(function: Callable[..., Any], *inputs: PyTree) -> Traced:
    """Trace `function` on inputs like these, or reuse the trace from an earlier call."""
    leaves, structure = flatten(inputs)
    signature = tuple(_signature(leaf) for leaf in leaves)
    context = (default_float(), jax.sharding.get_abstract_mesh())
    key = (CacheKey(function), tuple(values_read(function)), structure, signature, context)
    if (traced := _traces.get(key)) is not None:
        return traced

    examples = [jax.ShapeDtypeStruct(s, dtype, weak_type=weak) for s, dtype, weak in signature]
    axes: frozenset[Any] = frozenset()
    closed, output = _make_jaxpr(function, structure, examples)
    if manual_axes() and is_traced(closed.consts):
        # The function cannot be kept, so trace for inputs that vary everywhere: that fits any call.
        axes = manual_axes()
        closed, output = _make_jaxpr(function, structure, vary(tree_zeros(examples), axes))
    captured = [value for value in closed.consts if _must_be_passed(value)]
    constants = [None if _must_be_passed(value) else value for value in closed.consts]
    inputs_only = [*closed.jaxpr.constvars, *closed.jaxpr.invars]
    jaxpr = closed.jaxpr.replace(constvars=[], invars=inputs_only)
    program = Program(None if captured else function, jaxpr, constants, output, *context, axes)
    traced = Traced(captured, program)
    if not is_traced(captured):
        _traces[key] = traced
        if len(_traces) > _CACHE_SIZE:
            _traces.popitem(last=False)
    return traced


def _full_precision() -> Any:
    """By default accelerators multiply matrices with about three digits, which no bound allows."""
    return jax.default_matmul_precision("highest")


def _must_be_passed(constant: Any) -> bool:
    """A tracer cannot be baked into a program, nor can `shard_map` close over an explicit mesh."""
    return is_traced(constant) or bool(jax.typeof(constant).sharding.mesh.explicit_axes)


def _make_jaxpr(function: Callable[..., Any], structure: Any, leaves: list[Any]) -> Any:
    # A fresh function each time, since JAX's own cache would not notice a rebound global.
    def flat(*leaves: Any) -> Any:
        return function(*structure.unflatten(leaves))

    with _full_precision():
        return jax.make_jaxpr(flat, return_shape=True)(*leaves)


def _replay(jaxpr: Any, inputs: list[Any]) -> list[Any]:
    """Evaluate a jaxpr under the current mesh; `eval_jaxpr` would restore its original one."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else values[variable]

    for equation in jaxpr.eqns:
        primitive, operands = equation.primitive, [read(v) for v in equation.invars]
        params = {
            k: None if k in ("sharding", "out_sharding") else v for k, v in equation.params.items()
        }
        if primitive.name in ("jit", "custom_jvp_call", "custom_vjp_call"):
            called = equation.params["jaxpr" if primitive.name == "jit" else "call_jaxpr"]
            results = _replay(called.jaxpr, [*called.consts, *operands])
        else:
            results = primitive.bind(*operands, **primitive.get_bind_params(params))
            results = results if primitive.multiple_results else [results]
        values.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _signature(leaf: Any) -> tuple[tuple[int, ...], Any, bool]:
    kind = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
    return kind.shape, kind.dtype, kind.weak_type


def _cost(jaxpr: Any) -> int:
    total = 0
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        inner = sum(_cost(called) for called in jaxprs_in_params(equation.params))
        operands = (*equation.invars, *equation.outvars)
        size = max((math.prod(getattr(v.aval, "shape", ())) for v in operands), default=0)
        total += inner * equation.params.get("length", 1) if inner else size
    return total
