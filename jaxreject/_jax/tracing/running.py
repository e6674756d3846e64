"""Run a `Program` on arrays, under whatever mesh is current.

A jaxpr's types name the mesh that it was traced under, and how each value varies over it. Where
they may no longer hold, inner jaxprs are traced again from their programs.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import NamedSharding

from jaxreject._jax.arrays import is_inexact, take, tree_zeros
from jaxreject._jax.tracing.jaxprs import (
    CALLS,
    bind,
    called_jaxpr,
    is_jaxpr,
    name_of,
    open_jaxpr,
    replay,
)
from jaxreject._jax.tracing.programs import (
    COPY_PREFIX,
    Program,
    Step,
    constant_value,
    derivative_of,
    name_in_jax,
    program_with_constants,
)
from jaxreject._jax.tracing.series_limits import TAMED
from jaxreject._jax.x64.bridge import widened
from jaxreject._jax.xla.loops import while_loop
from jaxreject._jax.xla.meshes import manual_axes, output_axes, vary, varying_axes

_LONGEST_PLAIN_CALL = 16


def run_program(
    program: Program, values: Sequence[Any], mesh: Any, *inputs: Any, widens: bool = False
) -> list[Any]:
    """`values` are those lifted out of the program, and `mesh` is the one it was traced under.

    If it `widens`, what was traced in float32 runs in float64.
    """
    has_moved = bool(manual_axes()) or mesh != jax.sharding.get_abstract_mesh()

    def apply(step: Step, operands: list[Any]) -> Sequence[Any]:
        op, params = step.primitive.name, step.params
        parts = [functools.partial(run_program, p, values, mesh, widens=widens) for p in step.parts]
        if manual_axes():
            operands = vary(operands, varying_axes(operands))
        if widens:
            operands, params = _widened_step(step, operands)
        if parts:
            return _CONTROL.get(op, _with_rule)(operands, *parts, **params)
        if op in TAMED:
            return [TAMED[op](*operands)]
        if op in CALLS and widens and _is_plain(step):
            return _call_again(step.source, mesh, operands, widens)
        if not has_moved:
            return bind(step.primitive, params, operands)
        if op in CALLS:
            return _call_again(step.source, mesh, operands, False)
        axes = varying_axes(operands)
        params = {name: _retyped(value, mesh, axes) for name, value in params.items()}
        return vary(bind(step.primitive, params, operands), axes)

    results = replay(program, inputs, apply, lambda constant, _: constant_value(constant, values))
    return list(map(_in_float64, results)) if widens else results


def _in_float64(value: Any) -> Any:
    return value.astype(np.float64) if value.dtype == np.float32 else value


def _is_plain(step: Step) -> bool:
    """Whether it means the same in any float. A long function of JAX's is tuned to its dtype."""
    if step.source is None:
        return step.primitive.name not in ("bitcast_convert_type", "nextafter")
    if step.primitive.name not in CALLS:
        return False
    steps = program_with_constants(called_jaxpr(step.source)).eqns
    return len(steps) <= _LONGEST_PLAIN_CALL and all(_is_plain(s) and not s.parts for s in steps)


def _widened_step(step: Step, operands: list[Any]) -> tuple[list[Any], dict[str, Any]]:
    if not _is_plain(step):
        inner = open_jaxpr(called_jaxpr(step.source)).invars if step.primitive.name in CALLS else ()
        dtypes = [var.aval.dtype for var in inner] or step.dtypes
        return [x.astype(dtype) for x, dtype in zip(operands, dtypes, strict=True)], step.params
    is_mixed = {np.dtype(np.int32), np.dtype(np.int64)} <= {x.dtype for x in operands}
    operands = (
        widened(operands) if is_mixed and not step.parts else list(map(_in_float64, operands))
    )
    is_narrow = {name for name, value in step.params.items() if value is np.dtype(np.float32)}
    return operands, step.params | dict.fromkeys(is_narrow, np.dtype(np.float64))


def _scan(operands: list[Any], body: Any, carried: tuple[int, int], **options: Any) -> list[Any]:
    start, stop = carried

    def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        results = body(*operands[:start], *carry, *row)
        return vary(results[: len(carry)], axes), results[len(carry) :]

    axes = output_axes(lambda: body(*operands[:stop], *take(operands[stop:], 0)))
    carry, rows = lax.scan(step, vary(operands[start:stop], axes), operands[stop:], **options)
    return [*carry, *rows]


def _while(
    operands: list[Any], proceed: Any, body: Any, cond_nconsts: int, body_nconsts: int
) -> Any:
    start = cond_nconsts + body_nconsts
    return while_loop(
        lambda carry: proceed(*operands[:cond_nconsts], *carry)[0],
        lambda carry: body(*operands[cond_nconsts:start], *carry),
        operands[start:],
    )


def _cond(operands: list[Any], *branches: Any) -> list[Any]:
    axes = output_axes(lambda: [branch(*operands[1:]) for branch in branches])
    return lax.switch(operands[0], [lambda f=f: vary(f(*operands[1:]), axes) for f in branches])


_CONTROL: dict[str, Callable[..., Any]] = {"scan": _scan, "while": _while, "cond": _cond}


def _with_rule(operands: list[Any], function: Any, rule: Any, name: str) -> list[Any]:
    """A call with a custom derivative, which works in either mode whichever it was written for."""
    axes = varying_axes(operands)

    def call(*operands: Any) -> list[Any]:
        return vary(function(*operands), axes)

    def push(primals: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
        moving = [t for x, t in zip(primals, tangents, strict=True) if is_inexact(x)]
        results, changes = call(*primals), iter(vary(rule(*primals, *moving), axes))
        return results, [
            next(changes) if is_inexact(x) else np.zeros(x.shape, jax.dtypes.float0)
            for x in results
        ]

    call.__name__ = name
    custom = jax.custom_jvp(call)
    custom.defjvp(push)
    return custom(*operands)


def _call_again(eqn: Any, mesh: Any, operands: list[Any], widens: bool) -> list[Any]:
    """It keeps its name, by which the interval rules know JAX's own functions."""

    def call(*operands: Any) -> list[Any]:
        return run_program(
            program_with_constants(called_jaxpr(eqn)), (), mesh, *operands, widens=widens
        )

    def rule(*operands: Any) -> list[Any]:
        return run_program(
            program_with_constants(derivative_of(eqn)), (), mesh, *operands, widens=widens
        )

    call.__name__ = COPY_PREFIX + name if (name := name_in_jax(eqn)) else name_of(eqn)
    if eqn.primitive.name.startswith("custom_"):
        return _with_rule(operands, call, rule, call.__name__)
    return jax.jit(call)(*operands)


def _retyped(value: Any, mesh: Any, axes: frozenset[Any]) -> Any:
    """A parameter, for operands that vary over `axes` of the current mesh."""
    if isinstance(value, NamedSharding):
        return None if mesh != jax.sharding.get_abstract_mesh() else value
    if isinstance(value, tuple) and any(map(is_jaxpr, value)):
        parts = [_retyped(part, mesh, axes) for part in value]
        return type(value)(*parts) if hasattr(value, "_fields") else tuple(parts)
    if not is_jaxpr(value):
        return value
    like = vary(tree_zeros([var.aval for var in open_jaxpr(value).invars]), axes)
    traced = jax.make_jaxpr(
        lambda *xs: vary(run_program(program_with_constants(value), (), mesh, *xs), axes)
    )(*like)
    return traced if type(traced) is type(value) else traced.jaxpr
