"""The user's log-density, checked and bundled with its arguments and domain."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._arrays import PyTree, default_float, pytree, static, tree_zeros
from jaxreject._domain import Domain, parse_domain
from jaxreject._status import Cause, Fault
from jaxreject._tracing import Traced, trace

LogDensity = Callable[..., Any]

_CONVERSION_ERRORS = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
)


@pytree
class Target:
    """Its leaves are the target's parameters: all that a derivative can enter by."""

    function: Traced
    args: tuple[PyTree, ...]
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
        return self.function.program.cost

    def formula(self, point: PyTree) -> Array:
        """The user's function at one point, whatever the domain."""
        return jnp.asarray(self.function(point, *self.args)).astype(default_float())

    def log_density(self, point: PyTree) -> Array:
        """The same, but -inf outside the domain."""
        if self.domain is None:
            return self.formula(point)
        return jnp.where(self.domain.contains(point), self.formula(point), -jnp.inf)

    def require_same_precision(self) -> None:
        built = self.function.program.float_dtype
        if built != default_float():
            raise TypeError(
                f"This sampler was built in {built}, but JAX's default float is now "
                f"{default_float()}. Build it again under the current x64 setting."
            )

    def domain_fault(self) -> Fault:
        """Traced ends cannot be checked until they run."""
        empty = self.domain is not None and self.domain.is_empty()
        return Fault.when(empty, Cause.EMPTY_DOMAIN, tree_zeros(self.point))


def make_target(
    log_density: LogDensity,
    point: PyTree,
    args: Any,
    domain: Any,
    like: tuple[PyTree, ...] | None = None,
) -> Target:
    """Check the user's inputs for points like `point`, a pytree with shapes and dtypes.

    `like` gives the shapes of the arguments, for a caller that will supply their values later.
    """
    if not callable(log_density):
        raise TypeError(
            f"log_density must be a function of one point, got {type(log_density).__name__}. "
            "For a distribution object, pass its log_prob method."
        )
    args = check_args(args)
    point = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), point)
    parsed = None if domain is None else parse_domain(domain, point)
    with explained_trace_errors("log_density"):
        function = trace(log_density, point, *(like or args))
    _check_scalar(function.program.output, point)
    leaves, structure = jax.tree.flatten(point)
    return Target(function, args, parsed, tuple(leaves), structure)


def check_args(args: Any) -> tuple[PyTree, ...]:
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"args must be a tuple, got {type(args).__name__}. For one, write args=(value,)."
        )
    for leaf in jax.tree.leaves(args):
        if not isinstance(leaf, int | float | complex | np.ndarray | np.generic | jax.Array):
            raise TypeError(
                f"args may hold only numbers and arrays, got {type(leaf).__name__}. "
                "Convert it with jnp.asarray, or close over it in log_density."
            )
    # Copied, since a host array changed later would no longer match its envelope.
    return jax.tree.map(lambda x: x.copy() if isinstance(x, np.ndarray) else x, tuple(args))


@contextlib.contextmanager
def explained_trace_errors(name: str) -> Iterator[None]:
    try:
        yield
    except _CONVERSION_ERRORS as error:
        raise TypeError(
            f"{name} cannot be traced by JAX. Write it with jax.numpy and jax.scipy in place of "
            "NumPy, SciPy or math, with jnp.where in place of `if`, and with jnp.minimum and "
            "jnp.maximum in place of min and max. To index a table, make it a jnp.array."
        ) from error
    except IndexError as error:
        raise TypeError(
            f"{name} failed to index its input ({error}). It receives ONE point, of the shape of "
            "the proposal's draws or of the ends of domain: for two dimensions write "
            "domain=([low0, low1], [high0, high1])."
        ) from error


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
