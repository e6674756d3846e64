"""The user's log-density, checked and bundled with its arguments and domain.

A `Target` is a pytree, so every envelope and engine takes it as an argument, and new values of
its parameters compile nothing.
"""

import contextlib
import dataclasses
import math
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._density.domain import Domain, parse_domain
from jaxreject._density.tracing import Traced, explained_trace_errors, trace_with_args
from jaxreject._jax.arrays import (
    PyTree,
    as_array,
    default_float,
    detach,
    is_float,
    step_towards,
    tree_zeros,
)
from jaxreject._jax.eager.hosting import xla_kernel_compiled_once
from jaxreject._jax.pytrees import Struct, static
from jaxreject._jax.x64.bridge import narrowed, widened
from jaxreject._jax.xla.fences import fenced
from jaxreject._status import Cause, Fault

LogDensity = Callable[..., Any]


class Target(Struct):
    """Its leaves are the target's parameters: all that a derivative can enter by.

    A *widened* one works in 64 bits for a user whose draws have 32.
    """

    function: Traced
    args: tuple[Any, ...]  # the arrays among them
    domain: Domain | None
    drawn_leaves: tuple[jax.ShapeDtypeStruct, ...] = static()
    point_structure: Any = static()
    is_widened: bool = static(default=False)
    is_whole: tuple[bool, ...] = static(default=())  # for each flat coordinate of a mixed point

    @property
    def needs_x64(self) -> bool:
        return self.is_widened

    @property
    def point_leaves(self) -> tuple[jax.ShapeDtypeStruct, ...]:
        return widened(self.drawn_leaves) if self.is_widened else self.drawn_leaves

    @property
    def point(self) -> PyTree:
        """The shape and dtype of one point, as the function takes it."""
        return self.point_structure.unflatten(self.point_leaves)

    @property
    def drawn(self) -> PyTree:
        """The same, as the user gets it."""
        return self.point_structure.unflatten(self.drawn_leaves)

    @property
    def dimension(self) -> int:
        return sum(math.prod(leaf.shape) for leaf in self.drawn_leaves)

    @property
    def cost(self) -> int:
        return max(self.function.formula.program.cost, 1)

    @property
    def table_entries(self) -> int:
        """Those of the largest table that it reads at places that depend on the point."""
        return self.function.formula.lookups.entries

    @property
    def cost_per_point(self) -> int:
        """`cost`, which counts a table whole, stays since it sets the blocks of keyed draws."""
        return max(self.function.formula.lookups.work, 1) if self.table_entries else self.cost

    @property
    def users_x64(self) -> bool:
        """The setting under which the user built it."""
        return self.function.formula.x64 and not self.is_widened

    @property
    def frame(self) -> "Target":
        """Without its function, for work that all targets of this shape can share."""
        return dataclasses.replace(self, function=None, args=())  # type: ignore[arg-type]

    def formula(self, point: PyTree) -> Array:
        """The user's function at one point, whatever the domain."""
        point = self.with_whole_numbers(widened(point) if self.is_widened else point)
        return self.function(point, self.args).astype(default_float())

    def with_whole_numbers(self, points: PyTree) -> PyTree:
        """One point or a batch. If mixed, each integer coordinate goes to its nearest integer."""
        if not self.is_whole:
            return points
        assert self.domain is not None
        parts = (*detach(self.domain), np.reshape(self.is_whole, self.drawn.shape))
        low, high, is_whole = (jnp.broadcast_to(part, points.shape) for part in parts)
        inside = jnp.clip(points, low + 0.25, high - 0.25)  # the domain's faces round inwards
        return jnp.where(is_whole, jnp.floor(inside + 0.5).astype(points.dtype), points)

    def on_real_axes(self, values: Array, fill: float) -> Array:
        """Values by point and flat coordinate, with `fill` for the integers of a mixed point."""
        return jnp.where(np.array([self.is_whole]), fill, values) if self.is_whole else values

    def values(self, points: PyTree) -> Array:
        """The formula at each of a batch of points."""
        return _values(self, points)

    def log_density(self, point: PyTree) -> Array:
        """The same, but -inf outside the domain."""
        if self.domain is None:
            return self.formula(point)
        inside = self.domain.contains(widened(point) if self.is_widened else point)
        return jnp.where(inside, self.formula(point), -jnp.inf)

    def into_domain(self, points: Array) -> Array:
        """Move points that rounded onto an open end to the nearest float inside, in their dtype."""
        assert self.domain is not None
        if not is_float(points):
            return points
        low, high = (end.astype(points.dtype) for end in self.domain)
        inner = (step_towards(low, high), step_towards(high, low))
        return jnp.clip(points, *(jnp.broadcast_to(end, points.shape) for end in inner))

    def as_drawn(self, points: Array) -> Array:
        """Rounded to the dtype of the draws, and still inside the domain."""
        points = self.with_whole_numbers(points)
        return self.into_domain(narrowed(points)) if self.is_widened else points

    def for_user(self, values: Any) -> Any:
        """In the user's own dtypes."""
        return narrowed(values) if self.is_widened else values

    def pinned(self) -> "Target":
        return dataclasses.replace(self, function=self.function.pinned())

    def domain_fault(self) -> Fault:
        """Traced ends cannot be checked until they run."""
        empty: Any = False
        if self.domain is not None:
            empty = self.for_user(self.domain).is_empty()
        return Fault.when(empty, Cause.EMPTY_DOMAIN, tree_zeros(self.point))


@xla_kernel_compiled_once
@fenced
def _values(target: Target, points: PyTree) -> Array:
    return jax.vmap(target.formula)(points)


def make_target(log_density: LogDensity, point: PyTree, args: Any, domain: Any) -> Target:
    """Check the user's inputs for points like `point`, a pytree with shapes and dtypes."""
    point = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), point)
    parsed = None if domain is None else parse_domain(domain, point)
    function, arrays = trace_density(log_density, point, args)
    leaves, structure = jax.tree.flatten(point)
    return Target(function, tuple(map(as_array, arrays)), parsed, tuple(leaves), structure)


def trace_density(
    log_density: LogDensity, point: PyTree, args: Any, widens: bool = False
) -> tuple[Traced, tuple[Any, ...]]:
    if not callable(log_density):
        raise TypeError(
            f"log_density must be a function of one point, got {type(log_density).__name__}. "
            "For a distribution object, pass its log_prob method."
        )
    with explained_trace_errors("log_density"), _explained_missing_axis(point):
        function, arrays = trace_with_args(log_density, (point,), check_args(args), widens)
    _check_scalar(function.output, point)
    return function, arrays


@contextlib.contextmanager
def _explained_missing_axis(point: PyTree) -> Iterator[None]:
    """JAX's own words for taking a scalar apart do not say why the point is one."""
    try:
        yield
    except (TypeError, ValueError) as error:
        is_scalar = getattr(point, "shape", None) == () and type(error) in (TypeError, ValueError)
        if not (is_scalar and re.search(r"\baxis\b|dimension|ndim|0-d|unsized", str(error))):
            raise
        raise type(error)(
            f"{str(error).rstrip('.')}. The point is a scalar. If it should be an array, give the "
            "proposal or the ends of domain its shape, as in domain=(np.full(3, -np.inf), np.inf)."
        ) from error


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
    if output.dtype == bool:
        raise TypeError(
            "log_density must return a real logarithm, but it returned bool. To keep the draws of "
            "a proposal or a simulator that meet a condition, use rj.from_simulator(simulate, "
            "condition), with proposal.sample as simulate. Only for a UNIFORM law on the set where "
            "it holds, write jnp.where(condition, 0.0, -jnp.inf)."
        )
    if not (
        jnp.issubdtype(output.dtype, jnp.floating) or jnp.issubdtype(output.dtype, jnp.integer)
    ):
        raise TypeError(
            f"log_density must return a real logarithm, but it returned {output.dtype}. "
            "For an amplitude a, write jnp.log(jnp.abs(a) ** 2)."
        )
