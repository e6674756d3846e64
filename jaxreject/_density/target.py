"""The target: the user's log-density, checked and bundled with its arguments and domain.

Every envelope and engine sees the density as a `Target`, and `make_target` builds one from the
user's inputs. It is a pytree. What the function computes is static, while the numbers that it
reads, its arguments and the ends of its domain are leaves. So a compiled program takes a target as
an argument, and new values of the parameters compile nothing.

There are three ways to evaluate it:

    target.formula(point)      the user's function at one point, ignoring the domain
    target.log_density(point)  the same, but -inf outside the domain
    target.values(points)      `formula` at a batch of points, computed in a kernel of its own

A point is a pytree of arrays. Two special cases explain most of the other methods:

- A *widened* target is evaluated in 64 bits for a user whose draws have 32 (see `precision.py`).
  `point` then describes the 64-bit input of the function, and `drawn` the 32-bit draw. For any
  other target the two are equal.
- A *mixed* point has both integer and real coordinates, all held in one array of floats (see
  `domain.py`). The integer ones are rounded before the function sees them.
"""

import contextlib
import dataclasses
import math
import re
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._density.domain import Domain, DomainLike, parse_domain
from jaxreject._density.tracing import Traced, explained_trace_errors, shapes_of, trace_with_args
from jaxreject._jax.aliases import Numeric, TreeDef
from jaxreject._jax.arrays import (
    PyTree,
    as_array,
    default_float,
    detach,
    is_float,
    step_towards,
    tree_zeros,
)
from jaxreject._jax.pytrees import Struct, static
from jaxreject._jax.x64.bridge import narrowed, widened
from jaxreject._jax.xla.fences import fenced
from jaxreject._jax.xla.marks import xla_kernel_compiled_once
from jaxreject._status import Cause, Fault

T = TypeVar("T")
LogDensity = Callable[..., Numeric]  # called as log_density(point, *args)


class Target(Struct):
    """An unnormalised log-density on a domain.

    Its leaves are the target's parameters, and a derivative can enter only through them.
    """

    function: Traced  # called as function(point, args)
    args: tuple[Numeric, ...]  # the array leaves of the user's `args`, in any shapes
    domain: Domain | None  # None if the user gave none
    drawn_leaves: tuple[jax.ShapeDtypeStruct, ...] = static()  # the leaves of one draw
    point_structure: TreeDef = static()  # the pytree that those leaves form
    is_widened: bool = static(default=False)
    # For a mixed point, whether each flat coordinate is an integer. Empty for any other point.
    is_whole: tuple[bool, ...] = static(default=())

    @property
    def needs_x64(self) -> bool:
        """Whether a program that takes this target must run with x64 on."""
        return self.is_widened

    @property
    def point_leaves(self) -> tuple[jax.ShapeDtypeStruct, ...]:
        """The flattened form of `point`."""
        return widened(self.drawn_leaves) if self.is_widened else self.drawn_leaves

    @property
    def point(self) -> PyTree:
        """The shapes and dtypes of one point, as the function takes it."""
        return self.point_structure.unflatten(self.point_leaves)

    @property
    def drawn(self) -> PyTree:
        """The shapes and dtypes of one draw, as the user receives it."""
        return self.point_structure.unflatten(self.drawn_leaves)

    @property
    def dimension(self) -> int:
        """The number of scalar coordinates in a point."""
        return sum(math.prod(leaf.shape) for leaf in self.drawn_leaves)

    @property
    def cost(self) -> int:
        """Roughly the scalar operations in one evaluation, counting any table at its full size.

        This sets the default block size, on which keyed draws depend, so it must not change.
        """
        return max(self.function.formula.program.cost, 1)

    @property
    def table_entries(self) -> int:
        """The size of the largest table that the function indexes by the point, or 0 if none."""
        return self.function.formula.lookups.entries

    @property
    def cost_per_point(self) -> int:
        """Like `cost`, but a read from a table counts as one operation."""
        return max(self.function.formula.lookups.work, 1) if self.table_entries else self.cost

    @property
    def users_x64(self) -> bool:
        """Whether the user had x64 on when the target was made."""
        return self.function.formula.x64 and not self.is_widened

    @property
    def without_function(self) -> "Target":
        """A copy with the shapes and the domain, but no function or arguments.

        Code that never evaluates the density takes this, so that it is traced or compiled once for
        all targets of one shape.
        """
        return dataclasses.replace(self, function=None, args=())  # type: ignore[arg-type]

    def formula(self, point: PyTree) -> Array:
        """Evaluate the user's function at one point, even one outside the domain."""
        point = self.with_whole_numbers(widened(point) if self.is_widened else point)
        return self.function(point, self.args).astype(default_float())

    def with_whole_numbers(self, points: PyTree) -> PyTree:
        """Round the integer coordinates of a mixed point, or of a batch of them.

        Points of any other target are returned unchanged.
        """
        if not self.is_whole:
            return points
        assert self.domain is not None
        parts = (*detach(self.domain), np.reshape(self.is_whole, self.drawn.shape))
        low, high, is_whole = (jnp.broadcast_to(part, points.shape) for part in parts)
        # A face of the domain lies halfway between two integers, and must round to the inner one.
        inside = jnp.clip(points, low + 0.25, high - 0.25)
        return jnp.where(is_whole, jnp.floor(inside + 0.5).astype(points.dtype), points)

    def on_real_axes(self, values: Array, fill: float) -> Array:
        """Return `values`, (points, d), with `fill` on the integer axes of a mixed point."""
        return jnp.where(np.array([self.is_whole]), fill, values) if self.is_whole else values

    def values(self, points: PyTree) -> Array:
        """Evaluate `formula` along the leading axis of `points`, giving shape (points,)."""
        return _values(self, points)

    def log_density(self, point: PyTree) -> Array:
        """Evaluate the user's function at one point, or return -inf outside the domain."""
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
        """Round points to the draws that the user would receive, still inside the domain."""
        points = self.with_whole_numbers(points)
        return self.into_domain(narrowed(points)) if self.is_widened else points

    def to_user_dtypes(self, values: T) -> T:
        """Convert a pytree of results to the user's dtypes: 32 bits if the target is widened."""
        return narrowed(values) if self.is_widened else values

    def pinned(self) -> "Target":
        """A copy whose formula's own constants carry no derivative. See `Traced.pinned`."""
        return dataclasses.replace(self, function=self.function.pinned())

    def domain_fault(self) -> Fault:
        """Report an empty domain as a fault, since traced ends cannot be checked until they run."""
        is_empty = self.domain is not None and self.to_user_dtypes(self.domain).is_empty()
        return Fault.when(is_empty, Cause.EMPTY_DOMAIN, tree_zeros(self.point))


@xla_kernel_compiled_once
@fenced
def _values(target: Target, points: PyTree) -> Array:
    return jax.vmap(target.formula)(points)


def make_target(log_density: LogDensity, point: PyTree, args: object, domain: DomainLike) -> Target:
    """Check the user's inputs and make a target that works in the user's own dtypes.

    Only the structure, shapes and dtypes of `point` are read. `domain` may be None.
    """
    point = shapes_of(point)
    parsed = None if domain is None else parse_domain(domain, point)
    function, arrays = trace_density(log_density, point, args)
    leaves, structure = jax.tree.flatten(point)
    return Target(function, tuple(map(as_array, arrays)), parsed, tuple(leaves), structure)


def trace_density(
    log_density: LogDensity, point: PyTree, args: object, widens: bool = False
) -> tuple[Traced, tuple[Numeric, ...]]:
    """Trace the density and check its output. Return it with the array leaves of `args`."""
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
    """If the density treats a scalar point as an array, add to JAX's error why it is a scalar."""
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


def check_args(args: object) -> tuple[PyTree, ...]:
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"args must be a tuple, got {type(args).__name__}. For one, write args=(value,)."
        )
    return tuple(args)


def _check_scalar(output: PyTree, point: PyTree) -> None:
    """Raise unless the density returns one real number."""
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
    if not (is_float(output) or jnp.issubdtype(output.dtype, jnp.integer)):
        raise TypeError(
            f"log_density must return a real logarithm, but it returned {output.dtype}. "
            "For an amplitude a, write jnp.log(jnp.abs(a) ** 2)."
        )
