"""What a jaxpr computes, apart from the numbers that it computes with.

A `Program` is a jaxpr whose constants and literals have been lifted out, to be passed back in as
values. Programs are interned: two traces of one formula give the same object, whatever function
made them and whatever it closed over, so a compiled program can be keyed on it. A program holds no
Python state that could change, and runs under any mesh.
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
from jax.extend.core import jaxprs_in_params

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

# Whether a scalar stays in the program, given the equation that reads it and its place there.
Keep = Callable[[str, int, np.ndarray], bool]

COPY_PREFIX = "jax."  # of the name of our copy of one of JAX's functions
_SHARDINGS = ("sharding", "out_sharding")
_interned: weakref.WeakValueDictionary[Hashable, "Program"] = weakref.WeakValueDictionary()
_whole: weakref.WeakKeyDictionary[Any, "Program"] = weakref.WeakKeyDictionary()


class _Constant(NamedTuple):
    val: Any  # an index into the lifted values, or the value itself as `_Bytes` or `StaticObject`
    aval: None = None


class _Bytes(NamedTuple):
    data: bytes
    dtype: np.dtype
    shape: tuple[int, ...]


@dataclasses.dataclass(eq=False)
class _Known:
    value: Any
    is_literal: bool


class Step(NamedTuple):
    """An equation. `parts` are the programs that it calls, where they are run in its place."""

    primitive: Any
    params: dict[str, Any]
    invars: tuple[Any, ...]
    outvars: range
    parts: tuple["Program", ...]
    dtypes: tuple[Any, ...]  # of its operands
    source: Any  # the equation, if it is bound as it stands and holds jaxprs


@dataclasses.dataclass(eq=False)
class Program:
    """It has a jaxpr's fields, so `replay` runs it. Variables are numbers."""

    invars: range
    eqns: list[Step]
    outvars: tuple[Any, ...]
    key: Hashable
    cost: int  # roughly the scalar operations in one run
    constvars: tuple[()] = ()

    @functools.cached_property
    def digest(self) -> str:
        """The same in any process and under any mesh."""
        text = re.sub(r"0x[0-9a-f]+", "", repr(self.key[0]))  # type: ignore[index]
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


def lift(closed: Any, keep: Keep, literals: bool = False) -> tuple[Program, list[Any]]:
    """The program and its values. With `literals`, every number in the source stays in."""
    lifter = _Lifter(keep, literals)
    return lifter.program(closed), lifter.values


def program_with_constants(closed: Any, rules: bool = False) -> Program:
    """The program with every constant in it. Custom derivatives count only with `rules`."""
    if rules:
        return _Lifter(None).program(closed)
    if closed not in _whole:
        _whole[closed] = _Lifter(None, rules=False).program(closed)
    return _whole[closed]


def is_jaxs_own(eqn: Any) -> bool:
    """Whether a call is to one of JAX's functions, which read no state, or to our copy of one."""
    is_copy = eqn.primitive.name == "jit" and _file_of(eqn).parent == pathlib.Path(__file__).parent
    return is_copy or bool(name_in_jax(eqn))


def name_in_jax(eqn: Any) -> str:
    """That of the function of JAX's that a call is to, or to our copy of; else empty."""
    name = name_of(eqn)
    is_own = name.startswith(COPY_PREFIX) or _file_of(eqn).is_relative_to(jax.__path__[0])
    return name.removeprefix(COPY_PREFIX) if is_own else ""


def _file_of(eqn: Any) -> pathlib.Path:
    return pathlib.Path(str(open_jaxpr(called_jaxpr(eqn)).debug_info.func_filename))


def derivative_of(eqn: Any) -> Any:
    """The jaxpr from a call's operands and the tangents of its floats to those of its results."""
    floats = [i for i, var in enumerate(eqn.invars) if is_inexact(var.aval)]

    def push(operands: list[Any], tangents: list[Any]) -> list[Any]:
        def call(moving: list[Any]) -> list[Any]:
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
    """With `keep=None` nothing is lifted."""

    def __init__(self, keep: Keep | None, literals: bool = False, rules: bool = True) -> None:
        self.keep, self.literals, self.rules = keep, literals, rules
        self.values: list[Any] = []
        self.arrays: dict[_Known, _Constant] = {}

    def program(self, closed: Any) -> Program:
        invars: Any = range(len(open_jaxpr(closed).invars))
        steps: list[Step] = []
        shapes: list[Any] = [_type(var.aval) for var in open_jaxpr(closed).invars]
        placements: list[Any] = []
        merger: Merger[range] = Merger()

        def apply(eqn: Any, operands: list[Any]) -> Sequence[Any]:
            op, avals = eqn.primitive.name, tuple(_type(var.aval) for var in eqn.outvars)
            is_retyping = op == "convert_element_type" and _type(eqn.invars[0].aval) == avals[0]
            if op in VARYING_CASTS or is_retyping:
                return operands
            if op == "jit" and not is_jaxs_own(eqn):
                return replay(called_jaxpr(eqn), operands, apply, _known)
            params, parts, described = self._describe(eqn)

            def add_step() -> range:
                first = steps[-1].outvars.stop if steps else len(invars)
                results = range(first, first + len(avals))
                atoms = tuple(self._atom(op, *pair) for pair in enumerate(operands))
                holds_jaxprs = not parts and any(jaxprs_in_params(eqn.params))
                dtypes = tuple(_type(var.aval)[1] for var in eqn.invars)
                source = eqn if holds_jaxprs else None
                steps.append(Step(eqn.primitive, params, atoms, results, parts, dtypes, source))
                shapes.append((op, described, parts, avals, atoms))
                placements.append((eqn.primitive, *(params.get(name) for name in _SHARDINGS)))
                return results

            operation = None if eqn.effects else (op, described, parts, avals)
            return merger.result(operation, list(map(_identity, operands)), add_step)

        outvars = tuple(self._atom("", 0, x) for x in replay(closed, invars, apply, _known))
        key = ((*shapes, outvars), tuple(placements))
        if (program := _interned.get(key)) is None:
            program = _interned[key] = Program(invars, steps, outvars, key, cost_of(closed))
        return program

    def _describe(self, eqn: Any) -> tuple[dict[str, Any], tuple[Program, ...], Hashable]:
        """A step's parameters, its parts, and the parameters as a key."""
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
            return params, (), tuple((name, self._frozen(params[name])) for name in names)
        has_rules = self.rules and not is_jaxs_own(eqn)
        body = program_with_constants(called_jaxpr(eqn), has_rules)
        if not (has_rules and op.startswith("custom_")):
            return params, (), body
        try:
            rule = derivative_of(eqn)
        except Exception:  # a rule that is missing or broken is an error only once it is used
            return params, (), (body, StaticObject(eqn.params))
        return {"name": name_of(eqn)}, (body, program_with_constants(rule)), ()

    def _frozen(self, value: Any) -> Hashable:
        if is_jaxpr(value):
            return program_with_constants(value, self.rules)
        if isinstance(value, tuple | list):
            return tuple(map(self._frozen, value))
        return (
            value
            if isinstance(value, int | str | np.dtype | enum.Enum | None)
            else StaticObject(value)
        )

    def _atom(self, op: str, place: int, operand: Any) -> Any:
        if not isinstance(operand, _Known):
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


def _known(value: Any, aval: Any) -> _Known:
    if isinstance(value, jax.Array):
        return _Known(value, False)
    return _Known(np.array(value, aval.dtype), not aval.shape)


def _identity(operand: Any) -> Hashable:
    return _as_key(operand.value) if getattr(operand, "is_literal", False) else operand


def _as_key(value: Any) -> Hashable:
    if is_traced(value) or jnp.issubdtype(value.dtype, jax.dtypes.extended):
        return StaticObject([value])
    return _Bytes(np.asarray(value).tobytes(), value.dtype, value.shape)


def constant_value(constant: Any, values: Sequence[Any]) -> Any:
    if isinstance(constant, _Bytes):
        return np.frombuffer(constant.data, constant.dtype).reshape(constant.shape)
    return values[constant] if isinstance(constant, int) else constant.value[0]


def _type(aval: Any) -> tuple[Any, Any]:
    return getattr(aval, "shape", None), getattr(aval, "dtype", None)


def cost_of(jaxpr: Any) -> int:
    """Roughly the scalar operations in one run."""
    total = 0
    for eqn in open_jaxpr(jaxpr).eqns:
        inner = sum(map(cost_of, jaxprs_in_params(eqn.params)))
        operands = (*eqn.invars, *eqn.outvars)
        size = max((math.prod(getattr(v.aval, "shape", ())) for v in operands), default=0)
        total += inner * eqn.params.get("length", 1) if inner else size
    return total
