"""Find an underflow that a sum hides.

In log(a * exp(u) + b), exp(u) may be flushed to zero although a * exp(u) is larger than b. The
result is finite and the bounds agree with it, so no edge shows. To find such places, the formula is
run again with each flushed zero replaced by the least normal float, the most that it can stand for.
Where that changes the result, the result is unknown.
"""

import enum
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._density.target import Target
from jaxreject._envelopes.verdict import Measurement
from jaxreject._jax.arrays import is_float
from jaxreject._jax.eager.hosting import xla_kernel
from jaxreject._jax.tracing.jaxprs import CALLS, bind, called_jaxpr, replay
from jaxreject._jax.tracing.programs import Program, Step, program_with_constants

_CHANGE = 0.01  # in the log-density
_LOW_POWER = 8  # up to which a power of an ordinary number stays in range


class _Path(enum.IntEnum):
    """How far a value has come on the way to hiding an underflow."""

    NONE = 0
    MAY_UNDERFLOW = 1
    SCALED = 2
    ADDED = 3
    LOGGED = 4


_ONWARD = {
    _Path.MAY_UNDERFLOW: ("mul", "div", "dot_general", "log"),  # a logarithm is scaled by adding
    _Path.SCALED: ("add", "sub", "reduce_sum", "dot_general"),
    _Path.ADDED: ("log", "log1p"),
}


def may_hide_underflow(target: Target) -> bool:
    """Whether the formula has those operations in that order. Most do not, and need no check."""
    program = target.function.formula.program
    return _Path.LOGGED in _follow(program, [_Path.NONE] * len(program.invars))


def _follow(program: Program, inputs: list[_Path]) -> list[_Path]:
    def after(step: Step, operands: list[_Path]) -> list[_Path]:
        if step.primitive.name in CALLS:
            return _follow(
                step.parts[0] if step.parts else program_with_constants(called_jaxpr(step)),
                operands,
            )
        path = max([*operands, _Path(_may_underflow(step))])
        while step.primitive.name in _ONWARD.get(path, ()):
            path = _Path(path + 1)
        return [path] * len(step.outvars)

    return replay(program, inputs, after, lambda *_: _Path.NONE)


def _may_underflow(eqn: Any) -> bool:
    name = eqn.primitive.name
    is_high_power = name == "integer_pow" and abs(eqn.params["y"]) > _LOW_POWER
    return is_high_power or name in ("exp", "exp2", "pow", "erfc")


def underflow_share(target: Target, points: Array, weights: Array) -> Measurement:
    """The share of the weight on points whose log-density an underflow leaves unknown."""

    @xla_kernel
    @jax.vmap
    def changes(point: Array) -> Array:
        (value,) = _unflushed(jax.make_jaxpr(target.formula)(point), [point])
        return jnp.isfinite(value) & ~(abs(value - target.formula(point)) <= _CHANGE)

    unknown = jnp.where(changes(points), weights, 0)
    return Measurement(jnp.sum(unknown) / jnp.sum(weights), points[jnp.argmax(unknown)])


def _unflushed(closed: Any, inputs: list[Any]) -> list[Any]:
    def apply(eqn: Any, operands: list[Any]) -> list[Any]:
        name = eqn.primitive.name
        if name in CALLS:
            return _unflushed(called_jaxpr(eqn), operands)
        results = bind(eqn.primitive, eqn.params, operands)
        if not ((_may_underflow(eqn) or name in ("mul", "div")) and is_float(results[0])):
            return results
        (result,), tiny = results, np.finfo(results[0].dtype).tiny
        are_ordinary = [(x != 0) & jnp.isfinite(x) for x in operands]
        is_flushed = functools.reduce(jnp.logical_and, are_ordinary, abs(result) < tiny)
        return [jnp.where(is_flushed, jnp.copysign(tiny, result), result)]

    return replay(closed, inputs, apply, lambda value, _: value)
