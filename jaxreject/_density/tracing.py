"""A user's function as an ordinary value.

It is traced on every call that receives it, so no change of Python state can be missed. What it
computes becomes static structure, and the numbers that it read become leaves. So the same formula
in another function, or with other numbers, reuses every compiled program.
"""

import contextlib
import dataclasses
import functools
import pickle
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxreject._jax.arrays import PyTree, detach, is_inexact, is_traced
from jaxreject._jax.eager.hosting import will_be_interpreted, xla_kernel
from jaxreject._jax.pytrees import Skeleton, Struct, flatten, is_array, static
from jaxreject._jax.tracing.ahead import require_fixed
from jaxreject._jax.tracing.lookups import Lookups, find_lookups
from jaxreject._jax.tracing.programs import Program, lift
from jaxreject._jax.tracing.running import run_program
from jaxreject._jax.x64.bridge import has_x64, widened
from jaxreject._jax.x64.host_arrays import has_narrow_parts, release, release_rest

_CONVERSION_ERRORS = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
)


@dataclasses.dataclass(frozen=True)
class Formula:
    """A traced function without its numbers. It pickles as the function, to be traced again."""

    program: Program
    output: Any  # the structure, and each leaf's shape and dtype
    mesh: Any
    x64: bool
    lookups: Lookups
    origin: Any = dataclasses.field(compare=False, repr=False)

    def __deepcopy__(self, _: Any) -> "Formula":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        if self.origin is None:
            raise TypeError(
                "A density that closes over traced values cannot be pickled. Pass them in args."
            )
        return _trace_again, (*self.origin, self.x64, self.program.digest)


class Traced(Struct):
    """A function fixed to one signature, which takes the leaves of its inputs."""

    numbers: list[Any]
    is_parameter: np.ndarray  # for each number: whether it was a tracer, and so may be trained
    formula: Formula = static()

    @property
    def output(self) -> PyTree:
        structure, leaves = self.formula.output
        return structure.unflatten(leaves)

    def __call__(self, *inputs: PyTree) -> Any:
        results = (self._kernel if will_be_interpreted() else self._run)(*jax.tree.leaves(inputs))
        return self.formula.output[0].unflatten(results)

    def _run(self, *leaves: Any) -> list[Any]:
        results = run_program(self.formula.program, self.numbers, self.formula.mesh, *leaves)
        return list(map(jnp.asarray, results))

    @functools.cached_property
    def _kernel(self) -> Callable[..., list[Any]]:
        """One for all calls in a trace, so that those on batches of one size compile once."""
        return xla_kernel(self._run)

    def pinned(self) -> "Traced":
        """The same, with no derivative in the formula's own constants, such as the 2 of x / 2."""
        numbers = [
            jnp.where(self.is_parameter[i], x, detach(x)) if is_traced(x) and is_inexact(x) else x
            for i, x in enumerate(self.numbers)
        ]
        return dataclasses.replace(self, numbers=numbers)


def trace(
    function: Callable[..., Any], *inputs: PyTree, makes_draws: bool = False, widens: bool = False
) -> Traced:
    """Trace `function` on inputs with these shapes and dtypes.

    If it `makes_draws`, the numbers written in it are compiled in: how XLA folds them decides the
    last bit of a draw, which is the same in every release. If it `widens`, x64 is on against the
    user's default, and work on any float32 arrays that it reads is done in float64 too.
    """
    like = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), inputs)
    # By default accelerators multiply matrices with about three digits, which no bound allows.
    with jax.default_matmul_precision("highest"), jax.numpy_dtype_promotion("standard"):
        # A fresh function each time, since JAX's own cache would not notice a rebound global.
        closed, output = jax.make_jaxpr(lambda *xs: function(*xs), return_shape=True)(*like)
        require_fixed(closed)
        if widens:
            release_rest(release(closed))
            if has_narrow_parts(closed):
                closed, output = _in_float64(closed, output, like)
        program, numbers = lift(closed, _is_structural, literals=makes_draws)
    leaves, structure = flatten(output)
    signature = structure, tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves)
    origin = None if is_traced(numbers) else (function, like, widens)
    mesh, x64 = jax.sharding.get_abstract_mesh(), has_x64()
    moving = [place == 0 for place, each in enumerate(like) for _ in jax.tree.leaves(each)]
    formula = Formula(program, signature, mesh, x64, find_lookups(closed, moving), origin)
    return Traced(numbers, np.array(list(map(is_traced, numbers)), bool), formula)


def _in_float64(closed: Any, output: PyTree, like: PyTree) -> tuple[Any, PyTree]:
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
    """Whether an interval rule needs to see it: a mask, a guard or a whole exponent."""
    is_exponent = op == "pow" and place == 1 and number == np.floor(number.real)
    is_guard = op == "select_n" or (op == "broadcast_in_dim" and number == 0)
    return bool(is_exponent or is_guard or number.dtype == bool or not np.isfinite(number))


def _trace_again(
    function: Callable[..., Any], like: Any, widens: bool, x64: bool, digest: str
) -> Formula:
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
    function: Callable[..., Any]
    skeleton: Skeleton

    def __call__(self, *inputs: PyTree) -> Any:
        return self.function(*inputs[:-1], *self.skeleton.filled(inputs[-1]))


def _type_of(leaf: Any) -> jax.ShapeDtypeStruct:
    dtype = leaf.dtype if hasattr(leaf, "dtype") else np.result_type(leaf)
    return jax.ShapeDtypeStruct(np.shape(leaf), jax.dtypes.canonicalize_dtype(dtype, True))


def trace_with_args(
    function: Callable[..., Any], first: tuple[PyTree, ...], args: tuple[PyTree, ...], widens: bool
) -> tuple[Traced, tuple[Any, ...]]:
    """Trace `function(*first, *args)`. The result takes `first` and the arrays among `args`.

    Those are returned with it, as they were given. Python numbers count as arrays, unless the
    function needs to see a size or a flag among them.
    """

    def attempt(is_taken: Callable[[Any], bool]) -> tuple[Traced, tuple[Any, ...]]:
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
