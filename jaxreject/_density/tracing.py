"""Turning a user's function into a pytree that compiled programs can take as an argument.

Keying compiled programs by the function object would recompile for every new closure, and would
miss a change to a global that the function reads. So the function is traced on every call that
receives it, and its jaxpr is divided in two. What it computes becomes a static `Formula`, and the
numbers that it read become the leaves of a `Traced`. The same formula in another function, or with
other numbers, then reuses every compiled program.
"""

import contextlib
import dataclasses
import functools
import pickle
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._jax.aliases import JaxprLike, Numeric, TreeDef
from jaxreject._jax.arrays import PyTree, detach, is_inexact, is_traced
from jaxreject._jax.pytrees import Skeleton, Struct, flatten, is_array, static
from jaxreject._jax.tracing.ahead import require_fixed
from jaxreject._jax.tracing.lookups import Lookups, find_lookups
from jaxreject._jax.tracing.programs import Program, lift
from jaxreject._jax.tracing.running import run_program
from jaxreject._jax.x64.bridge import has_x64, widened
from jaxreject._jax.x64.host_arrays import (
    copy_cached_constants,
    copy_converted_constants,
    has_narrow_parts,
)
from jaxreject._jax.xla.marks import will_be_interpreted, xla_kernel

Function = Callable[..., PyTree]

_CONVERSION_ERRORS = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
)


@dataclasses.dataclass(frozen=True)
class Formula:
    """A traced function without its numbers. It pickles as the function, to be traced again."""

    program: Program
    output: tuple[TreeDef, tuple[jax.ShapeDtypeStruct, ...]]  # the result's structure and leaves
    mesh: jax.sharding.AbstractMesh  # the mesh under which it was traced
    x64: bool  # whether x64 was on when it was traced
    lookups: Lookups  # the tables that it indexes by its first input
    # The function, its inputs' shapes and `widens`, to trace it again. None if it read tracers.
    origin: tuple[Function, PyTree, bool] | None = dataclasses.field(compare=False, repr=False)

    def __deepcopy__(self, _: object) -> "Formula":
        return self

    def __reduce__(self) -> tuple[Callable[..., "Formula"], tuple[object, ...]]:
        if self.origin is None:
            raise TypeError(
                "A density that closes over traced values cannot be pickled. Pass them in args."
            )
        return _trace_again, (*self.origin, self.x64, self.program.digest)


class Traced(Struct):
    """A formula with its numbers, callable on inputs of the shapes that it was traced for."""

    numbers: list[Numeric]  # the constants that the function read, in any shapes
    is_parameter: np.ndarray  # (numbers,): whether each was a tracer, and so may be trained
    formula: Formula = static()

    @property
    def output(self) -> PyTree:
        """The shapes and dtypes of the result."""
        structure, leaves = self.formula.output
        return structure.unflatten(leaves)

    def __call__(self, *inputs: PyTree) -> PyTree:
        results = (self._kernel if will_be_interpreted() else self._run)(*jax.tree.leaves(inputs))
        return self.formula.output[0].unflatten(results)

    def _run(self, *leaves: Numeric) -> list[Array]:
        results = run_program(self.formula.program, self.numbers, self.formula.mesh, *leaves)
        return list(map(jnp.asarray, results))

    @functools.cached_property
    def _kernel(self) -> Callable[..., list[Array]]:
        """One kernel for all calls in a trace, so that batches of one size compile once."""
        return xla_kernel(self._run)

    def pinned(self) -> "Traced":
        """A copy in which the formula's own constants, such as the 2 of x / 2, have no derivative.

        Otherwise training a sampler's leaves would change those constants too.
        """
        numbers = [
            jnp.where(self.is_parameter[i], x, detach(x)) if is_traced(x) and is_inexact(x) else x
            for i, x in enumerate(self.numbers)
        ]
        return dataclasses.replace(self, numbers=numbers)


def shapes_of(tree: PyTree) -> PyTree:
    """Keep only each leaf's shape and dtype, and not its weak type or sharding."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), tree)


def trace(
    function: Function, *inputs: PyTree, makes_draws: bool = False, widens: bool = False
) -> Traced:
    """Trace `function` on inputs with these shapes and dtypes.

    If it `makes_draws`, the numbers written in it are compiled in: how XLA folds them decides the
    last bit of a draw, which is the same in every release. If it `widens`, x64 is on against the
    user's default, and work on any float32 arrays that it reads is done in float64 too.
    """
    like = shapes_of(inputs)
    # By default accelerators multiply matrices with about three digits, which no bound allows.
    with jax.default_matmul_precision("highest"), jax.numpy_dtype_promotion("standard"):
        # A fresh function each time, since JAX's own cache would not notice a rebound global.
        closed, output = jax.make_jaxpr(lambda *xs: function(*xs), return_shape=True)(*like)
        require_fixed(closed)
        if widens:
            copy_cached_constants(copy_converted_constants(closed))
            if has_narrow_parts(closed):
                closed, output = _in_float64(closed, output, like)
        program, numbers = lift(closed, _is_structural, literals=makes_draws)
    leaves, structure = flatten(output)
    signature = structure, shapes_of(tuple(leaves))
    origin = None if is_traced(numbers) else (function, like, widens)
    mesh, x64 = jax.sharding.get_abstract_mesh(), has_x64()
    is_first_input = [place == 0 for place, each in enumerate(like) for _ in jax.tree.leaves(each)]
    formula = Formula(program, signature, mesh, x64, find_lookups(closed, is_first_input), origin)
    return Traced(numbers, np.array(list(map(is_traced, numbers)), bool), formula)


def _in_float64(closed: JaxprLike, output: PyTree, like: PyTree) -> tuple[JaxprLike, PyTree]:
    """Trace the jaxpr again with its 32-bit work in 64 bits, unless it depends on its dtypes."""
    program, numbers = lift(closed, _is_structural)
    if program.depends_on_dtypes:
        return closed, output

    # Scalars become like Python's floats. Arrays stay, so that their rounding can be weighed later.
    numbers = [x.astype(np.float64) if x.dtype == np.float32 and not x.ndim else x for x in numbers]

    def run(*inputs: PyTree) -> PyTree:
        values = [jnp.asarray(x) if x.ndim else x for x in numbers]
        mesh, leaves = jax.sharding.get_abstract_mesh(), jax.tree.leaves(inputs)
        return flatten(output)[1].unflatten(
            run_program(program, values, mesh, *leaves, widens=True)
        )

    return jax.make_jaxpr(run, return_shape=True)(*like)


def _is_structural(op: str, place: int, number: np.ndarray) -> bool:
    """Whether a literal must stay in the formula, because an interval rule needs to see it.

    Those are masks, guards, infinities, NaN and whole exponents. `place` is its position among the
    operands of the primitive `op`.
    """
    is_exponent = op == "pow" and place == 1 and number == np.floor(number.real)
    is_guard = op == "select_n" or (op == "broadcast_in_dim" and number == 0)
    return bool(is_exponent or is_guard or number.dtype == bool or not np.isfinite(number))


def _trace_again(function: Function, like: PyTree, widens: bool, x64: bool, digest: str) -> Formula:
    """Unpickle a `Formula`, and check that the function still computes the same thing."""
    with jax.enable_x64(x64):
        formula = trace(function, *like, widens=widens).formula
    if formula.program.digest != digest:
        raise pickle.UnpicklingError(
            "The density no longer computes the formula that this sampler was built for: it, a "
            "helper of it, JAX or jaxreject has changed. Build the sampler again."
        )
    return formula


@dataclasses.dataclass
class _WithArgs:
    """A picklable form of `function` whose last input holds the array leaves of its `args`."""

    function: Function
    skeleton: Skeleton

    def __call__(self, *inputs: PyTree) -> PyTree:
        return self.function(*inputs[:-1], *self.skeleton.filled(inputs[-1]))


def _type_of(leaf: Numeric) -> jax.ShapeDtypeStruct:
    dtype = leaf.dtype if hasattr(leaf, "dtype") else np.result_type(leaf)
    return jax.ShapeDtypeStruct(np.shape(leaf), jax.dtypes.canonicalize_dtype(dtype, True))


def trace_with_args(
    function: Function, first: tuple[PyTree, ...], args: tuple[PyTree, ...], widens: bool
) -> tuple[Traced, tuple[Numeric, ...]]:
    """Trace `function(*first, *args)`, and return it with the array leaves of `args`.

    The traced function takes `first` and then a tuple of those leaves, which are returned as they
    were given. Python numbers count as arrays. If that raises a `TypeError`, the function may need
    an integer as a size or a flag, so it is traced again with Python's integers held fixed.
    """

    def attempt(is_taken: Callable[[object], bool]) -> tuple[Traced, tuple[Numeric, ...]]:
        skeleton, leaves = Skeleton.of(args, is_taken)
        like = tuple(_type_of(leaf) for leaf in leaves)
        like = widened(like) if widens else like
        return trace(_WithArgs(function, skeleton), *first, like, widens=widens), leaves

    try:
        return attempt(is_array)
    except TypeError:
        if not any(isinstance(leaf, int) for leaf in jax.tree.leaves(args)):
            raise
    return attempt(lambda leaf: is_array(leaf) and not isinstance(leaf, int))


@contextlib.contextmanager
def explained_trace_errors(name: str) -> Iterator[None]:
    """Reword JAX's errors from tracing the user's function `name`, to say what to change."""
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
