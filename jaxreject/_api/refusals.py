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
from typing import Any

import jax
import jax.numpy as jnp

from jaxreject._intervals import UnsupportedPrimitive, enclose
from jaxreject._jax.tracing.jaxprs import CALLS
from jaxreject._jax.tracing.programs import name_in_jax

_OURS = (pathlib.Path(jax.__file__).parent, pathlib.Path(__file__).parent.parent)
_INSTALLED = tuple(map(sysconfig.get_path, ("stdlib", "purelib", "platlib")))


@contextlib.contextmanager
def explained_unbounded(
    name: str, other_methods: str, function: Callable[[Any], Any], point: Any
) -> Iterator[None]:
    """`function` is the user's density of points like `point`, with any args applied."""
    try:
        yield
    except UnsupportedPrimitive as error:
        equations = _equations(function, point)
        raise TypeError(
            f"{name} cannot bound {_operation(error, equations)} of a value that depends on the "
            f"point{_place(equations)}. Rewrite the density without it, or use a method that only "
            f"evaluates the density: {other_methods}."
        ) from error


def _operation(error: UnsupportedPrimitive, equations: tuple[Any, ...]) -> str:
    """By the function of JAX's that the user called, where that has a name."""
    calls = [name_in_jax(eqn).strip("_") for eqn in equations if eqn.primitive.name in CALLS]
    if called := next(filter(str.isidentifier, calls), ""):
        return f"`{called}`"
    if error.name == "while":
        return "a `while` loop of unknown length, in its use"
    if error.name == "convert_element_type":
        return f"the conversion {error.detail}"
    return f"`{error.name.removeprefix('library.')}` {error.detail}".rstrip()


def _equations(function: Callable[[Any], Any], point: Any) -> tuple[Any, ...]:
    def real(x: Any) -> Any:
        return jnp.asarray(function(x), float)

    try:
        jax.eval_shape(functools.partial(enclose, real), point, point)
    except UnsupportedPrimitive as error:
        return error.equations
    except Exception:  # it needs the types that its first trace had, so its line goes unnamed
        pass
    return ()


def _is_inside(frame: Any, folders: Any) -> bool:
    return any(map(pathlib.Path(frame.file_name).is_relative_to, folders))


def _place(equations: tuple[Any, ...]) -> str:
    """The innermost line of the user's own code, or failing that of another library's."""
    found = ""
    for eqn in equations:
        # Innermost first, and up to the trace that the equation belongs to.
        frames = list(getattr(eqn.source_info.traceback, "frames", ()))
        first = next((i for i, frame in enumerate(frames) if not _is_inside(frame, _OURS)), 0)
        foreign = list(itertools.takewhile(lambda f: not _is_inside(f, _OURS[1:]), frames[first:]))
        own = [frame for frame in foreign if not _is_inside(frame, _INSTALLED)]
        if own or (foreign and not found):
            found = _describe((own or foreign)[0])
        if eqn.primitive.name in CALLS and name_in_jax(eqn):
            break  # what lies inside may have been traced for another caller
    return found


def _describe(frame: Any) -> str:
    line = linecache.getline(frame.file_name, frame.line_num).strip()
    function = frame.function_name.rpartition(".")[2]
    place = f", in `{function}` at line {frame.line_num} of {frame.file_name}"
    return f"{place}: `{line}`" if line else place
