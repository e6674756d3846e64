"""Tell the user which line of a density has no interval rule.

A traced density keeps no source lines, since every function with the same formula shares it. So
on a refusal the function is traced and bounded once more, as it was written.
"""

import contextlib
import functools
import itertools
import linecache
import pathlib
import sysconfig
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxreject._intervals import UnsupportedPrimitive, enclose
from jaxreject._jax.aliases import Equation
from jaxreject._jax.arrays import PyTree
from jaxreject._jax.tracing.jaxprs import CALLS
from jaxreject._jax.tracing.programs import name_in_jax

Frame: TypeAlias = Any  # of an equation's traceback; JAX does not export the class

_JAX = pathlib.Path(jax.__file__).parent
_PACKAGE = pathlib.Path(__file__).parent.parent
_INSTALLED = tuple(map(sysconfig.get_path, ("stdlib", "purelib", "platlib")))


@contextlib.contextmanager
def explained_unbounded(
    name: str, other_methods: str, function: Callable[[PyTree], Array], point: PyTree
) -> Iterator[None]:
    """Turn an `UnsupportedPrimitive` into a `TypeError` that names the operation and its line.

    `name` is the public function that was called. `function` is the user's density of points like
    `point`, with any args applied.
    """
    try:
        yield
    except UnsupportedPrimitive as error:
        equations = _unsupported_equations(function, point)
        raise TypeError(
            f"{name} cannot bound {_operation(error, equations)} of a value that depends on the "
            f"point{_location(equations)}. Rewrite the density without it, or use a method that "
            f"only evaluates the density: {other_methods}."
        ) from error


def _operation(error: UnsupportedPrimitive, equations: tuple[Equation, ...]) -> str:
    """Name the JAX function that the user called, or failing that the primitive."""
    calls = [name_in_jax(eqn).strip("_") for eqn in equations if eqn.primitive.name in CALLS]
    if called := next(filter(str.isidentifier, calls), ""):
        return f"`{called}`"
    if error.name == "while":
        return "a `while` loop of unknown length, in its use"
    if error.name == "convert_element_type":
        return f"the conversion {error.detail}"
    return f"`{error.name.removeprefix('library.')}` {error.detail}".rstrip()


def _unsupported_equations(
    function: Callable[[PyTree], Array], point: PyTree
) -> tuple[Equation, ...]:
    """Bound the function abstractly, and return the equations that lead to the missing rule."""

    def real(x: PyTree) -> Array:
        return jnp.asarray(function(x), float)

    try:
        jax.eval_shape(functools.partial(enclose, real), point, point)
    except UnsupportedPrimitive as error:
        return error.equations
    except Exception:  # it needs the types that its first trace had, so its line goes unnamed
        pass
    return ()


def _is_inside(frame: Frame, *folders: str | pathlib.Path) -> bool:
    return any(map(pathlib.Path(frame.file_name).is_relative_to, folders))


def _location(equations: tuple[Equation, ...]) -> str:
    """Describe the innermost line of the user's own code, or failing that of another library's."""
    found = ""
    for eqn in equations:
        # Frames run from the innermost outwards. Those that matter begin outside JAX and this
        # package, and end where this package began the trace.
        frames = list(getattr(eqn.source_info.traceback, "frames", ()))
        first = next((i for i, f in enumerate(frames) if not _is_inside(f, _JAX, _PACKAGE)), 0)
        foreign = list(itertools.takewhile(lambda f: not _is_inside(f, _PACKAGE), frames[first:]))
        own = [frame for frame in foreign if not _is_inside(frame, *_INSTALLED)]
        if own or (foreign and not found):
            found = _describe_frame((own or foreign)[0])
        if eqn.primitive.name in CALLS and name_in_jax(eqn):
            break  # what lies inside may have been traced for another caller
    return found


def _describe_frame(frame: Frame) -> str:
    line = linecache.getline(frame.file_name, frame.line_num).strip()
    function = frame.function_name.rpartition(".")[2]
    place = f", in `{function}` at line {frame.line_num} of {frame.file_name}"
    return f"{place}: `{line}`" if line else place
