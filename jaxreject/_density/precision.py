"""Evaluating the target in float64, whatever the user's default.

Users mean the real-valued formula, not its float32 evaluation, and a built envelope evaluates it so
rarely that float64 costs little. But with x64 off, JAX narrows any 64-bit array that passes through
the user's own code. So a built sampler holds its target twice:

- The *exact* target is what every program computes with. Its leaves are stored as raw bits
  (`RawBits`), which JAX does not narrow and no optimiser takes for parameters.
- The *visible* target has the same parameters in the user's dtypes. Derivatives enter through it,
  and it is what an optimiser would change. `parameters_differ` detects such a change.
"""

import dataclasses
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._density.domain import DomainLike, parse_domain
from jaxreject._density.target import LogDensity, Target, make_target, trace_density
from jaxreject._density.tracing import Formula, shapes_of
from jaxreject._jax.arrays import PyTree, as_array, detach, is_float
from jaxreject._jax.pytrees import Struct
from jaxreject._jax.x64.bridge import has_x64, narrowed, to_raw_bits, widened
from jaxreject._jax.xla import device
from jaxreject._jax.xla.compiling import compiled, is_eager

T = TypeVar("T")
PRECISIONS = ("float32", "float64")  # indexed by whether x64 is on


def make_targets(
    log_density: LogDensity,
    point: PyTree,
    args: object,
    domain: DomainLike,
    precision: object = None,
    is_whole: tuple[bool, ...] = (),
) -> tuple[Target, Target]:
    """Return the visible target and the exact one.

    With no `precision` given, a function that cannot be traced in float64 stays in the user's
    dtypes.
    """
    if _wants_widening(precision):
        try:
            return _make_widened_targets(log_density, point, args, domain, is_whole)
        except Exception:  # the plain trace raises again, unless the cause was float64 itself
            if precision is not None:
                raise
    target = dataclasses.replace(make_target(log_density, point, args, domain), is_whole=is_whole)
    return target, _stored(target)


def _wants_widening(precision: object) -> bool:
    """Check `precision`, and return whether to evaluate in float64 although x64 is off."""
    if isinstance(precision, type | np.dtype):
        precision = np.dtype(precision).name
    if precision is not None and precision not in PRECISIONS:
        raise ValueError(f'precision must be "float32", "float64" or None, got {precision!r}.')
    if precision == "float32" and has_x64():
        raise ValueError(
            'precision="float32" needs x64 off: the density cannot be coarser than its draws.'
        )
    if has_x64() or precision == "float64":
        device.require_float64()
    return not has_x64() and (device.has_float64() if precision is None else precision == "float64")


def _make_widened_targets(
    log_density: LogDensity,
    point: PyTree,
    args: object,
    domain: DomainLike,
    is_whole: tuple[bool, ...],
) -> tuple[Target, Target]:
    """Trace the density once with x64 on, and make both targets from that trace."""
    point = shapes_of(point)
    drawn, structure = tuple(jax.tree.leaves(point)), jax.tree.structure(point)
    ends = None if domain is None else parse_domain(domain, point)
    with jax.enable_x64(True):
        point = widened(point)
        function, arrays = trace_density(log_density, point, args, widens=True)
        if function.formula.program.depends_on_dtypes:
            raise TypeError("A density with a callback or random numbers cannot use float64.")
        exact_ends = None if domain is None else parse_domain(detach(domain), point)
        exact_args = tuple(widened(as_array(x)) for x in detach(arrays))
        exact = Target(function, exact_args, exact_ends, drawn, structure, True, is_whole)
        visible_args = tuple(narrowed(as_array(x)) for x in arrays)
        visible = Target(narrowed(function), visible_args, ends, drawn, structure, True, is_whole)
        return visible, _stored(exact)


def _stored(target: Target) -> Target:
    """Convert a target to raw bits, and copy it to the device once rather than in every call."""
    raw = to_raw_bits(detach(target), floats=True)
    return jax.device_put(raw) if is_eager() else raw


def with_tangents_of(visible: T, exact: T) -> T:
    """Return the values of `exact`, no longer raw bits, with the derivatives of `visible`."""

    def attach(shown: Array, value: Array) -> Array:
        if not is_float(value):
            return value
        return value + jnp.where(jnp.isfinite(shown), shown - detach(shown), 0).astype(value.dtype)

    return jax.tree.map(attach, visible, exact)


@compiled
def parameters_differ(visible: Target, exact: Target) -> Array:
    """Whether any parameter of `visible` has been changed since the two targets were made."""

    def is_same(shown: Array, value: Array) -> Array:
        value = narrowed(value) if shown.dtype != value.dtype else value
        if not is_float(value):
            return jnp.all(shown == value)
        # XLA flushes denormals to zero, where NumPy keeps them.
        is_tiny = jnp.maximum(abs(shown), abs(value)) < jnp.finfo(value.dtype).tiny
        return jnp.all((shown == value) | is_tiny | (jnp.isnan(shown) & jnp.isnan(value)))

    pairs = list(zip(jax.tree.leaves(visible), jax.tree.leaves(exact), strict=True))
    if any(shown.shape != value.shape for shown, value in pairs):
        return jnp.array(True)
    return ~jnp.all(jnp.array([is_same(*pair) for pair in pairs]))


class _InFloat64(Struct):
    """Stands in for the `Traced` function of a widened target, for a caller that has x64 off."""

    exact: Target

    @property
    def formula(self) -> Formula:
        return dataclasses.replace(self.exact.function.formula, x64=False)

    def __call__(self, point: PyTree, _: object) -> Array:
        return rounded_formula(self.exact, point, ())


@compiled
def rounded_formula(target: Target, point: PyTree, args: tuple[Array, ...]) -> Array:
    """Evaluate a widened target in float64, and round the value to float32.

    Any `args` take the place of the target's own.
    """
    return narrowed(dataclasses.replace(target, args=widened(args) or target.args).formula(point))


def in_user_dtypes(target: Target) -> Target:
    """Wrap a widened target to take and return the user's dtypes, with float64 only inside.

    `target` must not be held as raw bits.
    """
    if not target.is_widened:
        return target
    function: PyTree = _InFloat64(to_raw_bits(target))
    return dataclasses.replace(
        target, function=function, args=(), domain=narrowed(target.domain), is_widened=False
    )
