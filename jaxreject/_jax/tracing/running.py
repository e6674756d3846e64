"""Run a `Program` on arrays, under whatever mesh is current, and optionally in float64.

Most steps are bound as they were traced. Loops, branches and calls with a custom derivative are
rebuilt from their parts, so that lifted values can reach them. A jaxpr's types name the mesh that
it was traced under, and how each value varies over it. Where they may no longer hold, the other
inner jaxprs are traced again from their programs too.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AbstractMesh, NamedSharding

from jaxreject._jax.aliases import Equation, JaxprLike, Numeric, Params, Tangent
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
from jaxreject._jax.x64.bridge import widened
from jaxreject._jax.xla.loops import while_loop
from jaxreject._jax.xla.meshes import Axes, manual_axes, output_axes, vary, varying_axes

_Values = list[Numeric]
_Mesh = AbstractMesh | None
_Part = Callable[..., _Values]  # runs one of a step's `parts`

_MOST_STEPS_TO_WIDEN = 16  # a longer function of JAX's is taken to be tuned to its dtype
# A shape of the incomplete gamma function, by the bytes in a float, from which XLA's own result has
# fewer than five digits.
_HUGE_SHAPE = {2: 2.0**10, 4: 2.0**20, 8: 2.0**32}


def run_program(
    program: Program, values: Sequence[Numeric], mesh: _Mesh, *inputs: Numeric, widens: bool = False
) -> _Values:
    """Run a program on `inputs`, with the `values` that were lifted out of it.

    `mesh` is the one that it was traced under. With `widens`, what was traced in float32 runs in
    float64, wherever that means the same.
    """
    may_have_new_types = bool(manual_axes()) or mesh != jax.sharding.get_abstract_mesh()

    def apply(step: Step, operands: _Values) -> Sequence[Numeric]:
        op, params = step.primitive.name, step.params
        parts = [functools.partial(run_program, p, values, mesh, widens=widens) for p in step.parts]
        if manual_axes():
            operands = vary(operands, varying_axes(operands))
        if widens:
            operands, params = _widened_step(step, operands)
        if parts:
            return _CONTROL.get(op, _with_rule)(operands, *parts, **params)
        if op in _BOUNDED_SERIES:
            return [_BOUNDED_SERIES[op](*operands)]
        if op in CALLS and widens and _can_widen(step):
            return _retrace_call(step.source, mesh, operands, widens)
        if not may_have_new_types:
            return bind(step.primitive, params, operands)
        if op in CALLS:
            return _retrace_call(step.source, mesh, operands, False)
        axes = varying_axes(operands)
        params = {name: _retyped(value, mesh, axes) for name, value in params.items()}
        return vary(bind(step.primitive, params, operands), axes)

    results = replay(program, inputs, apply, lambda constant, _: constant_value(constant, values))
    return list(map(_in_float64, results)) if widens else results


def _incomplete_gamma(name: str) -> Callable[..., Array]:
    """Make a version of `lax.igamma` or `lax.igammac` that ends quickly on any arguments.

    A search of the whole line tries huge arguments, on which the series never end near x = a. There
    the gamma law is all but normal, so a smaller shape with the same standard score stands in.
    """

    def call(a: Array, x: Array) -> Array:
        huge = _HUGE_SHAPE[a.dtype.itemsize]
        is_endless = (a > huge) & (abs(x - a) < a / 128)
        shape = huge / 64
        moved = jnp.maximum(shape + (x - a) * jnp.sqrt(shape / jnp.maximum(a, huge)), 0)
        return getattr(lax, name)(jnp.where(is_endless, shape, a), jnp.where(is_endless, moved, x))

    call.__name__ = COPY_PREFIX + name
    return jax.jit(call)


_BOUNDED_SERIES = {name: _incomplete_gamma(name) for name in ("igamma", "igammac")}


def _in_float64(value: Numeric) -> Numeric:
    return value.astype(np.float64) if value.dtype == np.float32 else value


def _can_widen(step: Step) -> bool:
    """Whether a step means the same in any float, so that it may run in float64."""
    if step.source is None:
        return step.primitive.name not in ("bitcast_convert_type", "nextafter")
    if step.primitive.name not in CALLS:
        return False
    steps = program_with_constants(called_jaxpr(step.source)).eqns
    return len(steps) <= _MOST_STEPS_TO_WIDEN and all(_can_widen(s) and not s.parts for s in steps)


def _widened_step(step: Step, operands: _Values) -> tuple[_Values, Params]:
    """Return a step's operands and parameters in 64 bits, or as traced if it cannot be widened."""
    if not _can_widen(step):
        inner = open_jaxpr(called_jaxpr(step.source)).invars if step.primitive.name in CALLS else ()
        dtypes = [var.aval.dtype for var in inner] or step.dtypes
        return [x.astype(dtype) for x, dtype in zip(operands, dtypes, strict=True)], step.params
    is_mixed = {np.dtype(np.int32), np.dtype(np.int64)} <= {x.dtype for x in operands}
    operands = (
        widened(operands) if is_mixed and not step.parts else list(map(_in_float64, operands))
    )
    is_narrow = {name for name, value in step.params.items() if value is np.dtype(np.float32)}
    return operands, step.params | dict.fromkeys(is_narrow, np.dtype(np.float64))


def _scan(operands: _Values, body: _Part, carried: tuple[int, int], **options: Any) -> _Values:
    start, stop = carried

    def step(carry: _Values, row: _Values) -> tuple[_Values, _Values]:
        results = body(*operands[:start], *carry, *row)
        return vary(results[: len(carry)], axes), results[len(carry) :]

    axes = output_axes(lambda: body(*operands[:stop], *take(operands[stop:], 0)))
    carry, rows = lax.scan(step, vary(operands[start:stop], axes), operands[stop:], **options)
    return [*carry, *rows]


def _while(
    operands: _Values, proceed: _Part, body: _Part, cond_nconsts: int, body_nconsts: int
) -> _Values:
    start = cond_nconsts + body_nconsts
    return while_loop(
        lambda carry: proceed(*operands[:cond_nconsts], *carry)[0],
        lambda carry: body(*operands[cond_nconsts:start], *carry),
        operands[start:],
    )


def _cond(operands: _Values, *branches: _Part) -> _Values:
    axes = output_axes(lambda: [branch(*operands[1:]) for branch in branches])
    return lax.switch(operands[0], [lambda f=f: vary(f(*operands[1:]), axes) for f in branches])


_CONTROL: dict[str, Callable[..., _Values]] = {"scan": _scan, "while": _while, "cond": _cond}


def _with_rule(operands: _Values, function: _Part, rule: _Part, name: str) -> _Values:
    """Call `function` with `rule`, from `derivative_of`, as its derivative in either mode."""
    axes = varying_axes(operands)

    def call(*operands: Numeric) -> _Values:
        return vary(function(*operands), axes)

    def push(primals: Sequence[Array], tangents: Sequence[Tangent]) -> tuple[_Values, _Values]:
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


def _retrace_call(eqn: Equation, mesh: _Mesh, operands: _Values, widens: bool) -> _Values:
    """Trace a call again. It keeps its name, by which the interval rules know JAX's functions."""

    def run(jaxpr: JaxprLike, *operands: Numeric) -> _Values:
        return run_program(program_with_constants(jaxpr), (), mesh, *operands, widens=widens)

    def call(*operands: Numeric) -> _Values:
        return run(called_jaxpr(eqn), *operands)

    call.__name__ = COPY_PREFIX + name if (name := name_in_jax(eqn)) else name_of(eqn)
    if eqn.primitive.name.startswith("custom_"):
        return _with_rule(operands, call, lambda *xs: run(derivative_of(eqn), *xs), call.__name__)
    return jax.jit(call)(*operands)


def _retyped(value: Any, mesh: _Mesh, axes: Axes) -> Any:
    """Adapt an equation's parameter to operands that vary over `axes` of the current mesh."""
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
