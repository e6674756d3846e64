"""Recognise calls to JAX library functions that have interval rules of their own.

Inlined, a function such as `log_ndtr` or `interp` is a long formula with loose bounds. So its call
becomes one node (`recognise`), or a formula that is easier to bound (`substitute`). A function is
known by its name and its file, so a user's of the same name is never mistaken for it. A call does
not record its static arguments. Where a rule needs them, each candidate is traced and its body is
compared with the call's.
"""

import functools
from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
import jax.scipy.ndimage
import jax.scipy.special
import numpy as np
from jax import Array, lax

from jaxreject._intervals.graph import complexes
from jaxreject._intervals.graph.nodes import Graph, Node
from jaxreject._jax.aliases import Equation, Numeric, Params
from jaxreject._jax.tracing.jaxprs import called_jaxpr, open_jaxpr
from jaxreject._jax.tracing.programs import name_in_jax, program_with_constants

# A library function, and static arguments with which it may have been called.
Candidate = tuple[Callable[..., Array], Params]

# Keyed by the name of the call in the jaxpr. Whether there is a call varies with the JAX version.
_ELEMENTWISE: dict[str, Callable[..., Array]] = {
    "log_ndtr": jax.scipy.special.log_ndtr,
    "ndtr": jax.scipy.special.ndtr,
    "ndtri": jax.scipy.special.ndtri,
    "betaln": jax.scipy.special.betaln,
    "gamma_real": jax.scipy.special.gamma,
    "sinc": jnp.sinc,
    "signbit": jnp.signbit,
}
# The rules for these evaluate the call itself, as a function of its last operand.
_OF_LAST_OPERAND = {"jn", "iv", "kn", "dawsn", "fresnel", "sici"}
if jax.__version_info__ >= (0, 12):  # Before, one may never return and the other has a hole.
    _OF_LAST_OPERAND |= {"expn", "erfcx"}
_MODES = ("constant", "nearest", "wrap", "mirror", "reflect")


def _interp(*args: Array, given: tuple[str, ...]) -> Array:
    """Call `jnp.interp`, with `given` naming the arguments after the third."""
    return jnp.interp(*args[:3], **dict(zip(given, args[3:], strict=True)))


def _general_interp(
    x: Array, knots: Array, values: Numeric, period: Array | None = None
) -> Numeric:
    """Compute `interp` with a period or with complex values, by way of the plain one."""
    if isinstance(values, complexes.Complex):
        parts = (_general_interp(x, knots, part, period) for part in values[:2])
        return complexes.Complex.of(*parts)
    if period is None:
        return jnp.interp(x, knots, values)
    period, dtype = abs(period), jnp.result_type(x, knots)
    knots, values = lax.sort_key_val(knots.astype(dtype) % period, values)
    knots = jnp.concatenate([knots[-1:] - period, knots, knots[:1] + period])
    values = jnp.concatenate([values[-1:], values, values[:1]])
    return jnp.interp(x.astype(dtype) % period, knots, values)


def _bilinear(table: Array, *at: Numeric, mode: str, cval: float) -> Array:
    """Call `map_coordinates` of order 1, with the coordinates stacked or separate."""
    is_stacked = len(at) < table.ndim
    return jax.scipy.ndimage.map_coordinates(table, at[0] if is_stacked else at, 1, mode, cval)


def _candidates(name: str, eqn: Equation, args: Sequence[Node]) -> Iterator[Candidate]:
    """Yield each library function with a rule that this call may have come from."""
    dependent = [arg.dependent for arg in args]
    if name in _ELEMENTWISE and all(a.dtype.kind == "f" for a in args):
        yield _ELEMENTWISE[name], {}
    if name == "searchsorted" and dependent == [False, True] and len(args[0].shape) == 1:
        for side in ("left", "right"):
            yield jnp.searchsorted, {"side": side}
    is_real_table = name == "interp" and all(arg.dtype.kind != "c" for arg in args)
    if is_real_table and len(args) >= 3 and dependent[0] and not any(dependent[1:]):
        for given in ((), ("left",), ("right",), ("left", "right")):
            if len(given) == len(args) - 3 and not any(arg.shape for arg in args[3:]):
                yield _interp, {"given": given}
    if name == "map_coordinates" and not dependent[0] and all(a.dtype.kind == "f" for a in args):
        atoms = (atom for inner in open_jaxpr(called_jaxpr(eqn)).eqns for atom in inner.invars)
        numbers = {np.asarray(atom.val).item() for atom in atoms if hasattr(atom, "val")}
        yield from ((_bilinear, {"mode": mode, "cval": 0.0}) for mode in _MODES)
        for number in numbers:
            for cval in (float(number), number):
                yield _bilinear, {"mode": "constant", "cval": cval}


def _matches(eqn: Equation, function: Callable[..., Array]) -> bool:
    """Whether tracing the function on the same types gives a call with the same body."""
    try:
        reference = jax.make_jaxpr(function)(*(var.aval for var in eqn.invars))
    except (TypeError, ValueError):  # The library does not take these arguments.
        return False
    calls = [e for e in reference.eqns if e.primitive is eqn.primitive]
    return program_with_constants(called_jaxpr(eqn)).digest in [
        program_with_constants(called_jaxpr(call)).digest for call in calls
    ]


def _library_name(eqn: Equation, args: Sequence[Node]) -> str:
    """Return the called JAX function's name, or "" for a user's function or a constant call."""
    return name_in_jax(eqn).lstrip("_") if any(arg.dependent for arg in args) else ""


def substitute(eqn: Equation, args: Sequence[Node]) -> Callable[..., Numeric] | None:
    """Return a function with the call's value that is easier to bound, if there is one.

    It takes and returns a `Complex` for each complex array.
    """
    name = _library_name(eqn, args)
    if name == "hypot" and all(arg.dependent and arg.dtype.kind == "f" for arg in args):
        return complexes.hypot
    if name == "interp" and args[0].dtype.kind == "f" and not any(a.dependent for a in args[1:]):
        given = ("period",) * (len(args) == 4)
        is_special = len(args) == 4 or (len(args) == 3 and args[2].dtype.kind == "c")
        if is_special and _matches(eqn, functools.partial(_interp, given=given)):
            return _general_interp
    if name in ("igamma", "igammac"):
        return getattr(lax, name)
    if name == "wofz" and args[-1].dependent:
        return complexes.faddeeva
    if name == "sph_harm" and len(args) == 4:
        n, m, theta, _ = args
        is_aligned = n.shape == eqn.outvars[0].aval.shape and theta.shape in (n.shape, (1,))
        if theta.dependent and is_aligned and not (n.dependent or m.dependent):
            shapes = tuple((arg.shape, arg.dtype) for arg in args[-2:])
            call = program_with_constants(called_jaxpr(eqn))
            return functools.partial(complexes.harmonic, (call, *shapes))
    return None


def recognise(graph: Graph, eqn: Equation, args: Sequence[Node]) -> list[Node] | None:
    """Return one node for each result of the call, if it is to a known library function."""
    name = "" if graph.skips_recognition else _library_name(eqn, args)
    results = [var.aval for var in eqn.outvars]
    if name in _OF_LAST_OPERAND and not any(arg.dependent for arg in args[:-1]):
        call, op = program_with_constants(called_jaxpr(eqn)), f"library.{name}"
        return [graph.apply(op, args, aval, call=call, index=i) for i, aval in enumerate(results)]
    for function, params in _candidates(name, eqn, args):
        if _matches(eqn, functools.partial(function, **params)):
            if name == "interp":
                (result,) = results
                x = graph.apply("convert_element_type", args[:1], result, new_dtype=result.dtype)
                args = [x, *args[1:]]
            return [graph.apply(f"library.{name}", args, *results, **params)]
    return None
