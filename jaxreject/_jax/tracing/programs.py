"""Separate what a jaxpr computes from the numbers that it computes with.

A user's function is traced on every call, and each trace is a new jaxpr, which JAX would compile
anew. A `Program` is a copy of a jaxpr whose constants and literals have been lifted out, to be
passed back in as values. Programs are interned by a key that lists every operation, parameter, type
and remaining constant. So two traces of one formula give the same object, whatever function made
them and whatever it closed over, and a compiled program can be keyed on it. A program holds no
Python state that could change, and runs under any mesh (see `running.py`).
"""

import dataclasses
import enum
import functools
import hashlib
import math
import pathlib
import re
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive, jaxprs_in_params

from jaxreject._jax.aliases import Atom, DType, Equation, JaxprLike, Numeric, Params, Shaped
from jaxreject._jax.arrays import is_inexact, is_traced
from jaxreject._jax.pytrees import StaticObject
from jaxreject._jax.tracing.jaxprs import (
    CALLS,
    VARYING_CASTS,
    bind,
    called_jaxpr,
    is_jaxpr,
    name_of,
    open_jaxpr,
    replay,
    scan_carries,
)
from jaxreject._jax.tracing.merging import Merger

# Whether a literal stays in the program, given the name of the primitive that reads it, its place
# among the operands, and its value.
Keep = Callable[[str, int, np.ndarray], bool]

COPY_PREFIX = "jax."  # starts the name of our copy of one of JAX's functions
_SHARDINGS = ("sharding", "out_sharding")
_interned: weakref.WeakValueDictionary[Hashable, "Program"] = weakref.WeakValueDictionary()
_with_constants: weakref.WeakKeyDictionary[JaxprLike, "Program"] = weakref.WeakKeyDictionary()


class _Constant(NamedTuple):
    """An operand that is not a variable. It has the fields of a jaxpr's literal."""

    val: Any  # an index into the lifted values, or the value itself as `_Bytes` or `StaticObject`
    aval: None = None


class _Bytes(NamedTuple):
    """An array in a form that hashes and compares by value."""

    data: bytes
    dtype: np.dtype
    shape: tuple[int, ...]


@dataclasses.dataclass(eq=False)
class _ConstantOperand:
    """A constant of the jaxpr, before it is either lifted out or kept."""

    value: Numeric
    is_literal: bool  # a scalar on the host, as opposed to an array or a JAX value


class Step(NamedTuple):
    """One equation of a `Program`."""

    primitive: Primitive
    params: Params
    invars: tuple[Atom, ...]
    outvars: range
    # The programs from which a loop, a branch or a call with a custom derivative is rebuilt.
    parts: tuple["Program", ...]
    dtypes: tuple[DType, ...]  # of its operands
    source: Equation  # the original equation if it holds jaxprs and has no parts, else None


@dataclasses.dataclass(eq=False)
class Program:
    """A formula without its numbers.

    It has a jaxpr's fields, so `replay` runs it. Its variables are consecutive integers.
    """

    invars: range
    eqns: list[Step]
    outvars: tuple[Atom, ...]
    key: tuple[Hashable, Hashable]  # the formula, and then its primitives and their shardings
    cost: int  # roughly the scalar operations in one run
    constvars: tuple[()] = ()

    @functools.cached_property
    def digest(self) -> str:
        """A hash of the formula, which is the same in any process and under any mesh."""
        text = re.sub(r"0x[0-9a-f]+", "", repr(self.key[0]))
        return hashlib.sha256(text.encode()).hexdigest()

    @functools.cached_property
    def depends_on_dtypes(self) -> bool:
        """Whether it calls code outside JAX, or draws random numbers, which differ with x64."""
        inner = [
            program_with_constants(jaxpr)
            for step in self.eqns
            for jaxpr in jaxprs_in_params(step.params)
        ]
        inner += [part for step in self.eqns for part in step.parts]
        opaque = {"pure_callback", "io_callback", "ffi_call", "pallas_call", "random_bits"}
        return any(s.primitive.name in opaque for s in self.eqns) or any(
            p.depends_on_dtypes for p in inner
        )

    @functools.cached_property
    def reads_inputs(self) -> list[bool]:
        """For each input, whether a result is computed from it."""
        needed = set(self.outvars)
        for step in reversed(self.eqns):
            if not needed.isdisjoint(step.outvars):
                needed.update(step.invars)
        return [var in needed for var in self.invars]

    @functools.cached_property
    def depth(self) -> int:
        """The steps in its longest chain of operations, with each pass of a `scan` counted."""

        def after(step: Step, depths: list[int]) -> list[int]:
            own = max((part.depth for part in step.parts), default=1) * step.params.get("length", 1)
            return [max(depths, default=0) + own] * len(step.outvars)

        return max(replay(self, [0] * len(self.invars), after, lambda *_: 0), default=0)

    def __repr__(self) -> str:
        return self.digest


def lift(closed: JaxprLike, keep: Keep, literals: bool = False) -> tuple[Program, list[Numeric]]:
    """Return the program of a jaxpr, and the values that were lifted out of it.

    The literals that `keep` chooses stay in. With `literals`, they all do.
    """
    lifter = _Lifter(keep, literals)
    return lifter.program(closed), lifter.values


def program_with_constants(closed: JaxprLike, rules: bool = False) -> Program:
    """Return the program of a jaxpr, with nothing lifted out.

    With `rules`, custom derivatives are part of the program, and so of its identity.
    """
    if rules:
        return _Lifter(None).program(closed)
    if closed not in _with_constants:
        _with_constants[closed] = _Lifter(None, rules=False).program(closed)
    return _with_constants[closed]


def is_jaxs_own(eqn: Equation) -> bool:
    """Whether a call is to one of JAX's functions, which read no state, or to our copy of one."""
    is_copy = eqn.primitive.name == "jit" and _file_of(eqn).parent == pathlib.Path(__file__).parent
    return is_copy or bool(name_in_jax(eqn))


def name_in_jax(eqn: Equation) -> str:
    """Return the function's name if a call is to one of JAX's or to our copy of one, else ''."""
    name = name_of(eqn)
    is_own = name.startswith(COPY_PREFIX) or _file_of(eqn).is_relative_to(jax.__path__[0])
    return name.removeprefix(COPY_PREFIX) if is_own else ""


def _file_of(eqn: Equation) -> pathlib.Path:
    return pathlib.Path(str(open_jaxpr(called_jaxpr(eqn)).debug_info.func_filename))


def derivative_of(eqn: Equation) -> JaxprLike:
    """Trace the custom derivative of a call, in forward mode even if it was written for reverse.

    The jaxpr takes the operands and the tangents of the inexact ones, and returns the tangents of
    the inexact results.
    """
    floats = [i for i, var in enumerate(eqn.invars) if is_inexact(var.aval)]

    def push(operands: list[Array], tangents: list[Array]) -> list[Array]:
        def call(moving: list[Array]) -> list[Array]:
            moved = dict(enumerate(operands)) | dict(zip(floats, moving, strict=True))
            return list(filter(is_inexact, bind(eqn.primitive, eqn.params, [*moved.values()])))

        moving = [operands[i] for i in floats]
        if eqn.primitive.name == "custom_jvp_call":
            return jax.jvp(call, (moving,), (tangents,))[1]
        results, pull = jax.vjp(call, moving)
        return jax.linear_transpose(pull, results)((tangents,))[0]

    avals = [var.aval for var in eqn.invars]
    with eqn.ctx.manager:
        return jax.make_jaxpr(push)(avals, [avals[i] for i in floats])


class _Lifter:
    """Makes programs of a jaxpr and its inner jaxprs, and collects the lifted `values`.

    With `keep=None` nothing is lifted.
    """

    def __init__(self, keep: Keep | None, literals: bool = False, rules: bool = True) -> None:
        self.keep, self.literals, self.rules = keep, literals, rules
        self.values: list[Numeric] = []
        self.arrays: dict[_ConstantOperand, _Constant] = {}

    def program(self, closed: JaxprLike) -> Program:
        """Copy the equations. Inline the user's `jit`s, drop idle casts and merge repeats."""
        invars = range(len(open_jaxpr(closed).invars))
        steps: list[Step] = []
        description: list[Hashable] = [_type_key(var.aval) for var in open_jaxpr(closed).invars]
        placements: list[Hashable] = []
        merger: Merger[range] = Merger()

        def apply(eqn: Equation, operands: list[Atom]) -> Sequence[Atom]:
            op, avals = eqn.primitive.name, tuple(_type_key(var.aval) for var in eqn.outvars)
            is_retyping = op == "convert_element_type" and _type_key(eqn.invars[0].aval) == avals[0]
            if op in VARYING_CASTS or is_retyping:
                return operands
            if op == "jit" and not is_jaxs_own(eqn):
                return replay(called_jaxpr(eqn), operands, apply, _constant_operand)
            params, parts, described = self._describe(eqn)

            def add_step() -> range:
                first = steps[-1].outvars.stop if steps else len(invars)
                results = range(first, first + len(avals))
                atoms = tuple(self._atom(op, *pair) for pair in enumerate(operands))
                holds_jaxprs = not parts and any(jaxprs_in_params(eqn.params))
                dtypes = tuple(_type_key(var.aval)[1] for var in eqn.invars)
                source = eqn if holds_jaxprs else None
                steps.append(Step(eqn.primitive, params, atoms, results, parts, dtypes, source))
                description.append((op, described, parts, avals, atoms))
                placements.append((eqn.primitive, *(params.get(name) for name in _SHARDINGS)))
                return results

            operation = None if eqn.effects else (op, described, parts, avals)
            return merger.result(operation, list(map(_operand_key, operands)), add_step)

        outputs: list[Atom] = replay(closed, invars, apply, _constant_operand)
        outvars = tuple(self._atom("", 0, x) for x in outputs)
        key = ((*description, outvars), tuple(placements))
        if (program := _interned.get(key)) is None:
            program = _interned[key] = Program(invars, steps, outvars, key, cost_of(closed))
        return program

    def _describe(self, eqn: Equation) -> tuple[Params, tuple[Program, ...], Hashable]:
        """Return a step's parameters, its parts, and a hashable form of the parameters."""
        op, params = eqn.primitive.name, eqn.params
        if op == "scan":
            carried, body = scan_carries(eqn), params["jaxpr"]
            params = {name: params[name] for name in ("length", "reverse", "unroll")}
            params["carried"] = carried.start, carried.stop
            return params, (self.program(body),), tuple(params.items())
        if op == "while":
            counts = {name: params[name] for name in ("cond_nconsts", "body_nconsts")}
            parts = self.program(params["cond_jaxpr"]), self.program(params["body_jaxpr"])
            return counts, parts, tuple(counts.items())
        if op == "cond" and not params.get("branches_platforms"):
            return {}, tuple(map(self.program, params["branches"])), ()
        if op not in CALLS:
            names = sorted(params.keys() - set(_SHARDINGS))
            return params, (), tuple((name, self._parameter_key(params[name])) for name in names)
        has_rules = self.rules and not is_jaxs_own(eqn)
        body = program_with_constants(called_jaxpr(eqn), has_rules)
        if not (has_rules and op.startswith("custom_")):
            return params, (), body
        try:
            rule = derivative_of(eqn)
        except Exception:  # a rule that is missing or broken is an error only once it is used
            return params, (), (body, StaticObject(eqn.params))
        return {"name": name_of(eqn)}, (body, program_with_constants(rule)), ()

    def _parameter_key(self, value: object) -> Hashable:
        if is_jaxpr(value):
            return program_with_constants(value, self.rules)
        if isinstance(value, tuple | list):
            return tuple(map(self._parameter_key, value))
        return (
            value
            if isinstance(value, int | str | np.dtype | enum.Enum | None)
            else StaticObject(value)
        )

    def _atom(self, op: str, place: int, operand: Atom) -> Atom:
        """Return what a step holds for this operand: a variable, or a kept or lifted constant."""
        if not isinstance(operand, _ConstantOperand):
            return operand
        value, is_scalar = operand.value, not np.ndim(operand.value)
        if self.keep is None or (
            operand.is_literal and (self.literals or self.keep(op, place, np.asarray(value)))
        ):
            return _Constant(_as_key(value))
        # A scalar is lifted at each use, since a Python number leaves no trace of being shared.
        if is_scalar or operand not in self.arrays:
            self.arrays[operand] = _Constant(len(self.values))
            self.values.append(value)
        return self.arrays[operand]


def _constant_operand(value: Numeric, aval: Shaped) -> _ConstantOperand:
    if isinstance(value, jax.Array):
        return _ConstantOperand(value, False)
    return _ConstantOperand(np.array(value, aval.dtype), not aval.shape)


def _operand_key(operand: Atom) -> Hashable:
    """Literals are the same operand if they are equal. Other constants must be one object."""
    return _as_key(operand.value) if getattr(operand, "is_literal", False) else operand


def _as_key(value: Numeric) -> Hashable:
    """Make a constant hashable. A tracer or a random key has no bytes, and equals nothing else."""
    if is_traced(value) or jnp.issubdtype(value.dtype, jax.dtypes.extended):
        return StaticObject([value])
    return _Bytes(np.asarray(value).tobytes(), value.dtype, value.shape)


def constant_value(constant: int | _Bytes | StaticObject, values: Sequence[Numeric]) -> Numeric:
    """Return the array for the `val` of a `_Constant`, given the lifted values."""
    if isinstance(constant, _Bytes):
        return np.frombuffer(constant.data, constant.dtype).reshape(constant.shape)
    return values[constant] if isinstance(constant, int) else constant.value[0]


def _type_key(aval: Shaped) -> tuple[tuple[int, ...] | None, DType]:
    return getattr(aval, "shape", None), getattr(aval, "dtype", None)


def cost_of(jaxpr: JaxprLike) -> int:
    """Estimate the scalar operations in one run."""
    return sum(
        equation_cost(eqn, (*eqn.invars, *eqn.outvars), cost_of) for eqn in open_jaxpr(jaxpr).eqns
    )


def equation_cost(
    eqn: Equation, atoms: Sequence[Atom], inner_cost: Callable[[JaxprLike], int]
) -> int:
    """Return the cost of an equation's inner jaxprs, or else the size of the largest of `atoms`."""
    if inner := sum(map(inner_cost, jaxprs_in_params(eqn.params))):
        return inner * eqn.params.get("length", 1)
    return max((math.prod(getattr(atom.aval, "shape", ())) for atom in atoms), default=0)
