"""The target in float64, whatever the user's default.

Users mean the real-valued formula, not its float32 evaluation, and a built envelope evaluates it so
rarely that float64 costs little. Such a target exists twice. The *exact* one is sealed, and is what
every program computes with. The *visible* one has the same parameters in the user's dtypes: it is
where derivatives enter, and what an optimiser would change.
"""

import dataclasses
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._density.domain import parse_domain
from jaxreject._density.target import LogDensity, Target, make_target, trace_density
from jaxreject._density.tracing import Formula
from jaxreject._jax.arrays import PyTree, as_array, detach, is_float
from jaxreject._jax.pytrees import Struct, flatten
from jaxreject._jax.x64.bridge import has_x64, narrowed, to_raw_bits, widened
from jaxreject._jax.xla import device
from jaxreject._jax.xla.compiling import compiled, is_eager

T = TypeVar("T")
PRECISIONS = ("float32", "float64")


def make_targets(
    log_density: LogDensity,
    point: PyTree,
    args: Any,
    domain: Any,
    precision: Any = None,
    is_whole: tuple[bool, ...] = (),
) -> tuple[Target, Target]:
    """The visible target and the exact one."""
    if wants_widening(precision):
        try:
            return _widen(log_density, point, args, domain, is_whole)
        except Exception:  # the plain trace raises again, unless the cause was float64 itself
            if precision is not None:
                raise
    target = dataclasses.replace(make_target(log_density, point, args, domain), is_whole=is_whole)
    return target, _sealed(target)


def wants_widening(precision: Any) -> bool:
    if precision is not None and (precision := _name(precision)) not in PRECISIONS:
        raise ValueError(f'precision must be "float32", "float64" or None, got {precision!r}.')
    if precision == "float32" and has_x64():
        raise ValueError(
            'precision="float32" needs x64 off: the density cannot be coarser than its draws.'
        )
    if has_x64() or precision == "float64":
        device.require_float64()
    return not has_x64() and (device.has_float64() if precision is None else precision == "float64")


def _name(precision: Any) -> Any:
    return np.dtype(precision).name if isinstance(precision, type | np.dtype) else precision


def _widen(
    log_density: LogDensity, point: PyTree, args: Any, domain: Any, is_whole: tuple[bool, ...]
) -> tuple[Target, Target]:
    leaves, structure = flatten(point)
    drawn = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
    ends = None if domain is None else parse_domain(domain, structure.unflatten(drawn))
    with jax.enable_x64(True):
        point = structure.unflatten(widened(drawn))
        function, arrays = trace_density(log_density, point, args, widens=True)
        if function.formula.program.depends_on_dtypes:
            raise TypeError("A density with a callback or random numbers cannot use float64.")
        exact_ends = None if domain is None else parse_domain(detach(domain), point)
        exact_args = tuple(widened(as_array(x)) for x in detach(arrays))
        exact = Target(function, exact_args, exact_ends, drawn, structure, True, is_whole)
        visible_args = tuple(narrowed(as_array(x)) for x in arrays)
        visible = Target(narrowed(function), visible_args, ends, drawn, structure, True, is_whole)
        return visible, _sealed(exact)


def _sealed(target: Target) -> Target:
    """Host arrays are copied to the device once, and not in every call."""
    sealed = to_raw_bits(detach(target), floats=True)
    return jax.device_put(sealed) if is_eager() else sealed


def with_tangents_of(visible: T, exact: T) -> T:
    """Opened exact values, with any derivative that the visible ones carry."""

    def tie(seen: Array, value: Array) -> Array:
        if not is_float(value):
            return value
        return value + jnp.where(jnp.isfinite(seen), seen - detach(seen), 0).astype(value.dtype)

    return jax.tree.map(tie, visible, exact)


@compiled
def differ(visible: Target, exact: Target) -> Array:
    """Whether any parameter has been changed since the two were made."""

    def is_same(seen: Array, value: Array) -> Array:
        value = narrowed(value) if seen.dtype != value.dtype else value
        if not is_float(value):
            return jnp.all(seen == value)
        # XLA flushes denormals to zero, where NumPy keeps them.
        is_tiny = jnp.maximum(abs(seen), abs(value)) < jnp.finfo(value.dtype).tiny
        return jnp.all((seen == value) | is_tiny | (jnp.isnan(seen) & jnp.isnan(value)))

    pairs = list(zip(jax.tree.leaves(visible), jax.tree.leaves(exact), strict=True))
    if any(seen.shape != value.shape for seen, value in pairs):
        return jnp.array(True)
    return ~jnp.all(jnp.array([is_same(*pair) for pair in pairs]))


class _InFloat64(Struct):
    """A widened target's function, for a caller that has x64 off."""

    exact: Target

    @property
    def formula(self) -> Formula:
        return dataclasses.replace(self.exact.function.formula, x64=False)

    def __call__(self, point: PyTree, _: Any) -> Array:
        return rounded_formula(self.exact, point, ())


@compiled
def rounded_formula(target: Target, point: PyTree, args: tuple[Array, ...]) -> Array:
    """In float64, but rounded to float32. Any `args` take the place of the target's own."""
    return narrowed(dataclasses.replace(target, args=widened(args) or target.args).formula(point))


def as_user_sees_it(target: Target) -> Target:
    """An opened target in the dtypes of its draws. It is still evaluated as exactly."""
    if not target.is_widened:
        return target
    function: Any = _InFloat64(to_raw_bits(target))
    return dataclasses.replace(
        target, function=function, args=(), domain=narrowed(target.domain), is_widened=False
    )
