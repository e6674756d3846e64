"""Find an underflow that a sum hides.

In log(a * exp(u) + b), exp(u) may be flushed to zero although a * exp(u) is larger than b. The
result is finite and the bounds agree with it, so nothing else notices. To find such places, the
formula is run again with each flushed zero replaced by the least normal float, which is the most
that it can stand for. Where that changes the result, the result is unknown.

A term may also be flushed in the middle of its own mode. The computed density then drops to almost
nothing, so the points that stand for the law never fall there. So cells and rows also check their
corners, and a trial run checks points a little further out. A hull of tangents does neither.
"""

import enum
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxprs_in_params

from jaxreject._density.target import Target
from jaxreject._envelopes.verdict import Measurement
from jaxreject._jax.aliases import Equation, JaxprLike
from jaxreject._jax.arrays import is_float
from jaxreject._jax.tracing.jaxprs import CALLS, bind, called_jaxpr, is_jaxpr, replay
from jaxreject._jax.tracing.programs import Program, Step, program_with_constants
from jaxreject._jax.xla.marks import xla_kernel

_LEAST_CHANGE = 0.01  # in the log-density, for an underflow to count
_HIGHEST_SAFE_POWER = 8  # a power of an ordinary number stays in range up to this exponent
_CONTROL_FLOW = ("scan", "while", "cond")


class _Progress(enum.IntEnum):
    """How many of the operations that together hide an underflow a value has been through."""

    NONE = 0
    MAY_UNDERFLOW = 1
    SCALED = 2
    ADDED = 3
    LOGGED = 4


# The primitives that take a value on from each stage. A logarithm is scaled by adding to it.
_NEXT_OPERATIONS = {
    _Progress.MAY_UNDERFLOW: ("mul", "div", "dot_general", "log"),
    _Progress.SCALED: ("add", "sub", "reduce_sum", "dot_general"),
    _Progress.ADDED: ("log", "log1p"),
}


def may_hide_underflow(target: Target) -> bool:
    """Whether the formula has those operations in that order. Most do not, and need no check."""
    program = target.function.formula.program
    return _Progress.LOGGED in _follow(program, [_Progress.NONE] * len(program.invars))


def _follow(program: Program, inputs: list[_Progress]) -> list[_Progress]:
    """The stage of each output, given the stage of each input."""

    def after(step: Step, operands: list[_Progress]) -> list[_Progress]:
        name, stage = step.primitive.name, max([*operands, _Progress(_may_underflow(step))])
        if name in CALLS or name in _CONTROL_FLOW:
            inner = step.parts or list(map(program_with_constants, jaxprs_in_params(step.params)))
            if name in CALLS:
                return _follow(inner[0], operands)
            # Any result of a loop's body may be an input of its next pass.
            before = None
            while stage != before:
                results = [s for part in inner for s in _follow(part, [stage] * len(part.invars))]
                before, stage = stage, max([stage, *results])
        while name in _NEXT_OPERATIONS.get(stage, ()):
            stage = _Progress(stage + 1)
        return [stage] * len(step.outvars)

    return replay(program, inputs, after, lambda *_: _Progress.NONE)


def _may_underflow(eqn: Equation) -> bool:
    name = eqn.primitive.name
    is_high_power = name == "integer_pow" and abs(eqn.params["y"]) > _HIGHEST_SAFE_POWER
    return is_high_power or name in ("exp", "exp2", "pow", "erfc")


def underflow_share(target: Target, points: Array, weights: Array) -> Measurement:
    """The share of the weight on points whose log-density an underflow leaves unknown."""
    unknown = jnp.where(highest_if_unknown(target, points) > -jnp.inf, weights, 0)
    return Measurement(jnp.sum(unknown) / jnp.sum(weights), points[jnp.argmax(unknown)])


def highest_if_unknown(target: Target, points: Array) -> Array:
    """The most that the log-density can be where an underflow leaves it unknown, and else -inf.

    An infinite value counts as known, since the rule for edges deals with it. NaN does not, because
    XLA may merge two divisions of a flushed zero into 0 / 0, which the bounds do not show.
    """

    @xla_kernel
    @jax.vmap
    def at(point: Array) -> Array:
        computed = target.formula(point)
        (value,) = _run_unflushed(jax.make_jaxpr(target.formula)(point), [point])
        is_comparable = jnp.isfinite(computed) | (jnp.isnan(computed) & jnp.isfinite(value))
        is_unknown = is_comparable & ~(abs(value - computed) <= _LEAST_CHANGE)
        highest = jnp.where(jnp.isnan(value), jnp.inf, jnp.fmax(value, computed))
        return jnp.where(is_unknown, highest, -jnp.inf)

    return at(points)


def _run_unflushed(closed: JaxprLike, inputs: Sequence[Array]) -> list[Array]:
    """Run a jaxpr with the least normal float in place of each result that underflows."""

    def apply(eqn: Equation, operands: list[Array]) -> list[Array]:
        name, params = eqn.primitive.name, eqn.params
        if name in CALLS:
            return _run_unflushed(called_jaxpr(eqn), operands)
        if name in _CONTROL_FLOW:
            params = {key: _unflushed_parameter(value) for key, value in params.items()}
        results = bind(eqn.primitive, params, operands)
        if not ((_may_underflow(eqn) or name in ("mul", "div")) and is_float(results[0])):
            return results
        (result,), tiny = results, np.finfo(results[0].dtype).tiny
        are_ordinary = [(x != 0) & jnp.isfinite(x) for x in operands]
        is_flushed = functools.reduce(jnp.logical_and, are_ordinary, abs(result) < tiny)
        return [jnp.where(is_flushed, jnp.copysign(tiny, result), result)]

    return replay(closed, inputs, apply, lambda value, _: value)


def _unflushed_parameter(value: JaxprLike) -> JaxprLike:
    """A loop's body or a `cond`'s branches, traced again by `_run_unflushed`. Others stay."""
    if isinstance(value, tuple) and any(map(is_jaxpr, value)):
        return tuple(map(_unflushed_parameter, value))
    if not is_jaxpr(value):
        return value
    return jax.make_jaxpr(lambda *inputs: _run_unflushed(value, inputs))(*value.in_avals)
