"""The user's log-density, checked and bundled with its arguments and domain."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._density.domain import Domain, parse_domain
from jaxreject._density.tracing import Traced, explained_trace_errors, trace_with_args
from jaxreject._jax.arrays import PyTree, default_float, tree_zeros
from jaxreject._jax.pytrees import Struct, static
from jaxreject._status import Cause, Fault

LogDensity = Callable[..., Any]


class Target(Struct):
    """Its leaves are the target's parameters: all that a derivative can enter by."""

    function: Traced
    args: tuple[Any, ...]  # the arrays among them
    domain: Domain | None
    point_leaves: tuple[jax.ShapeDtypeStruct, ...] = static()
    point_structure: Any = static()

    @property
    def point(self) -> PyTree:
        """The shape and dtype of one point."""
        return self.point_structure.unflatten(self.point_leaves)

    @property
    def dimension(self) -> int:
        return sum(math.prod(leaf.shape) for leaf in self.point_leaves)

    @property
    def cost(self) -> int:
        return max(self.function.formula.program.cost, 1)

    def formula(self, point: PyTree) -> Array:
        """The user's function at one point, whatever the domain."""
        return jnp.asarray(self.function(point, self.args)).astype(default_float())

    def log_density(self, point: PyTree) -> Array:
        """The same, but -inf outside the domain."""
        if self.domain is None:
            return self.formula(point)
        return jnp.where(self.domain.contains(point), self.formula(point), -jnp.inf)

    def pinned(self) -> "Target":
        return dataclasses.replace(self, function=self.function.pinned())

    def require_same_precision(self) -> None:
        built = np.dtype(np.float64 if self.function.formula.x64 else np.float32)
        if built != default_float():
            raise TypeError(
                f"This sampler was built in {built}, but JAX's default float is now "
                f"{default_float()}. Build it again under the current x64 setting."
            )

    def domain_fault(self) -> Fault:
        """Traced ends cannot be checked until they run."""
        empty = self.domain is not None and self.domain.is_empty()
        return Fault.when(empty, Cause.EMPTY_DOMAIN, tree_zeros(self.point))


def make_target(log_density: LogDensity, point: PyTree, args: Any, domain: Any) -> Target:
    """Check the user's inputs for points like `point`, a pytree with shapes and dtypes."""
    if not callable(log_density):
        raise TypeError(
            f"log_density must be a function of one point, got {type(log_density).__name__}. "
            "For a distribution object, pass its log_prob method."
        )
    point = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), point)
    parsed = None if domain is None else parse_domain(domain, point)
    with explained_trace_errors("log_density"):
        function, args = trace_with_args(log_density, (point,), check_args(args))
    _check_scalar(function.output, point)
    leaves, structure = jax.tree.flatten(point)
    return Target(function, args, parsed, tuple(leaves), structure)


def check_args(args: Any) -> tuple[PyTree, ...]:
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"args must be a tuple, got {type(args).__name__}. For one, write args=(value,)."
        )
    return tuple(args)


def _check_scalar(output: PyTree, point: PyTree) -> None:
    if not isinstance(output, jax.ShapeDtypeStruct):
        raise TypeError(f"log_density must return one scalar, but it returned {output}.")
    if output.shape != ():
        raise ValueError(
            f"log_density must return a scalar for one point of shape "
            f"{jax.tree.map(jnp.shape, point)}, but it returned shape {output.shape}. "
            "Sum the terms, as in jnp.sum(...); the library does the batching."
        )
    if not (
        jnp.issubdtype(output.dtype, jnp.floating) or jnp.issubdtype(output.dtype, jnp.integer)
    ):
        raise TypeError(
            f"log_density must return a real logarithm, but it returned {output.dtype}. "
            "For an indicator write jnp.where(condition, 0.0, -jnp.inf)."
        )
