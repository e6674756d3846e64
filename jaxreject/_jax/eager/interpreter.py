"""Run a jaxpr in NumPy.

XLA takes about 20 ms to compile each kernel, and a search has hundreds, which run for milliseconds
in all. So an eager search on the CPU is traced as usual and then interpreted. A jaxpr becomes a
flat list of NumPy calls: inner calls are inlined, constants are folded, broadcasts are put off, and
repeated or unused work is dropped. An equation without a rule goes to XLA alone.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxreject._jax.aliases import Equation, JaxprLike, Numeric, Shaped
from jaxreject._jax.eager.numpy_rules import ELEMENTWISE, SHAPED, aligned_shape, in_numpy
from jaxreject._jax.eager.operation import Function, Operation
from jaxreject._jax.pytrees import StaticObject
from jaxreject._jax.tracing.jaxprs import (
    CALLS,
    bind,
    called_jaxpr,
    open_jaxpr,
    replay,
    scan_carries,
)
from jaxreject._jax.tracing.merging import Merger
from jaxreject._jax.xla.cache import cached_program
from jaxreject._jax.xla.compiling import LOW_EFFORT, jit_with

# Given a call, the function to run in its place, or None to inline it.
Linker = Callable[[Equation], Function | None]

_IDENTITIES = {"copy", "copy_p", "optimization_barrier", "stop_gradient"}


class _SlotValue(NamedTuple):
    """A value of the jaxpr, as a place in the script's memory."""

    slot: int
    shape: tuple[int, ...]  # of what is stored, which broadcasts to the shape in the jaxpr


class _Instruction(NamedTuple):
    """One call of a script, with the slots of its operands and results."""

    function: Function
    reads: tuple[int, ...]
    writes: int | tuple[int, ...]  # a tuple if the function returns several values


def to_host(value: Numeric) -> Numeric:
    """Convert to NumPy, which on the CPU shares the memory. Random keys stay as they are."""
    is_key = isinstance(value, jax.Array) and not isinstance(value.dtype, np.dtype)
    return value if is_key else np.asarray(value)


class Script:
    """A jaxpr as a function of NumPy arrays. Call it with NumPy's warnings off."""

    def __init__(self, closed: JaxprLike, link: Linker) -> None:
        writer = _ScriptWriter(link)
        inputs = [writer.new_slot(var.aval.shape) for var in open_jaxpr(closed).invars]
        with np.errstate(all="ignore"):
            values = replay(closed, inputs, writer.apply, writer.constant)
            results = zip(values, open_jaxpr(closed).outvars, strict=True)
            outputs = [writer.in_full(value, atom.aval.shape).slot for value, atom in results]
        self._steps, self._memory, self._outputs = _allocate(writer, len(inputs), outputs)

    def __call__(self, *inputs: Numeric) -> list[Numeric]:
        memory = [*inputs, *self._memory]
        for function, reads, writes in self._steps:
            if len(reads) == 2:
                result = function(memory[reads[0]], memory[reads[1]])
            elif len(reads) == 1:
                result = function(memory[reads[0]])
            else:
                result = function(*[memory[slot] for slot in reads])
            if isinstance(writes, int):
                memory[writes] = result
            else:
                for slot, value in zip(writes, result, strict=True):
                    memory[slot] = value
        return [memory[slot] for slot in self._outputs]


class _ScriptWriter:
    """Turns equations into instructions, with a new slot for every value."""

    def __init__(self, link: Linker) -> None:
        self.link = link
        self.steps: list[_Instruction] = []
        self.constants: dict[int, Numeric] = {}
        self.merger: Merger[_SlotValue] = Merger()
        self.slots = 0

    def new_slot(self, shape: tuple[int, ...]) -> _SlotValue:
        self.slots += 1
        return _SlotValue(self.slots - 1, shape)

    def constant(self, value: Numeric, aval: Shaped) -> _SlotValue:
        """Store a constant. Equal scalars share a slot."""
        value = np.asarray(value, aval.dtype) if isinstance(aval.dtype, np.dtype) else value
        key = (
            (value.dtype, value.tobytes()) if type(value) is np.ndarray and not value.ndim else None
        )
        return self.emit(key, lambda: value, (), value.shape)

    def emit(
        self,
        key: Hashable,
        function: Function,
        operands: Sequence[_SlotValue],
        shape: tuple[int, ...],
    ) -> _SlotValue:
        """Add a call with one result, or make it now if its operands are constants.

        Calls with the same `key` and operands share their result, unless the key is None.
        """
        reads = tuple([operand.slot for operand in operands])

        def add_step() -> _SlotValue:
            result = self.new_slot(shape)
            if all(slot in self.constants for slot in reads):
                self.constants[result.slot] = to_host(function(*map(self.constants.get, reads)))
            else:
                self.steps.append(_Instruction(function, reads, result.slot))
            return result

        return self.merger.result(key, reads, add_step)

    def in_full(self, value: _SlotValue, shape: tuple[int, ...]) -> _SlotValue:
        """Carry out any broadcast that was put off, so that the value has its full shape."""
        if value.shape == shape:
            return value
        return self.emit((_expand, shape), functools.partial(_expand, shape), [value], shape)

    def apply(self, eqn: Equation, operands: list[_SlotValue]) -> Sequence[_SlotValue]:
        """Add the instructions for one equation, and return its results."""
        op, function = eqn.primitive.name, None
        if not eqn.outvars:  # such as unstacking an empty array
            return []
        is_cast = op == "convert_element_type"
        if op in _IDENTITIES or (is_cast and eqn.invars[0].aval.dtype == eqn.outvars[0].aval.dtype):
            return operands
        if op == "broadcast_in_dim":
            return [self._aligned(eqn, operands[0])]
        if op in CALLS and (function := self.link(eqn)) is None:
            return replay(called_jaxpr(eqn), operands, self.apply, self.constant)
        operation = Operation(op, eqn.params, [x.aval for x in eqn.invars], eqn.outvars[0].aval)
        if op in ELEMENTWISE and (function := in_numpy(operation, ELEMENTWISE)):
            shapes = {operand.shape for operand in operands} - {()}
            shape = np.broadcast_shapes(*shapes) if len(shapes) > 1 else next(iter(shapes), ())
            return [self.emit(_key(eqn), function, operands, shape)]
        operands = [
            self.in_full(x, a.aval.shape) for x, a in zip(operands, eqn.invars, strict=True)
        ]
        if op in _CONTROL:
            function = _CONTROL[op](eqn, self.link)
        elif op in SHAPED:
            function = in_numpy(operation, SHAPED)
            if function and not eqn.primitive.multiple_results:
                return [self.emit(_key(eqn), function, operands, eqn.outvars[0].aval.shape)]
        results = [self.new_slot(var.aval.shape) for var in eqn.outvars]
        reads, writes = (tuple(value.slot for value in side) for side in (operands, results))
        self.steps.append(_Instruction(function or _by_xla(eqn), reads, writes))
        return results

    def _aligned(self, eqn: Equation, value: _SlotValue) -> _SlotValue:
        """Do only the part of a broadcast that NumPy needs, which is to add axes of length 1."""
        if not value.shape:
            return value
        axes, ndim = eqn.params["broadcast_dimensions"], len(eqn.params["shape"])
        shape = aligned_shape(value.shape, axes, ndim)
        return self.emit(("aligned", shape), lambda x: x.reshape(shape), [value], shape)


def _expand(shape: tuple[int, ...], value: np.ndarray) -> np.ndarray:
    """Broadcast by copying, which at these sizes is several times as fast as `np.broadcast_to`."""
    result = np.empty(shape, value.dtype)
    result[...] = value
    return result


def _key(eqn: Equation) -> Hashable:
    return eqn.primitive, tuple(eqn.params.items())


def _by_xla(eqn: Equation) -> Function:
    """Compile an equation that has no NumPy rule, as a program of its own."""
    primitive, params = eqn.primitive, eqn.params
    make = functools.partial(jit_with, LOW_EFFORT, lambda *xs: bind(primitive, params, xs))
    jitted = cached_program(StaticObject(_key(eqn)), make, weight=0.05)
    return lambda *operands: list(map(to_host, jitted(*operands)))


def _allocate(
    writer: _ScriptWriter, inputs: int, outputs: list[int]
) -> tuple[list[_Instruction], list[Numeric], list[int]]:
    """Drop unused steps, and reuse the slots of dead values so that their memory is freed.

    Returns the instructions, the initial memory after the inputs, and the slots of the outputs. The
    steps are visited last first: a value gets a slot at its last use, and gives it up where it is
    written.
    """
    places = {slot: slot for slot in range(inputs)}
    memory: list[Numeric] = []
    free: list[int] = []

    def place(slot: int) -> int:
        if slot not in places:
            if free and slot not in writer.constants:
                places[slot] = free.pop()
            else:
                places[slot] = inputs + len(memory)
                memory.append(writer.constants.get(slot))
        return places[slot]

    outputs, steps = list(map(place, outputs)), []
    for function, reads, writes in reversed(writer.steps):
        slots = writes if isinstance(writes, tuple) else (writes,)
        if any(slot in places for slot in slots):
            written = tuple(map(place, slots))
            free.extend(written)
            written_to = written if isinstance(writes, tuple) else written[0]
            steps.append(_Instruction(function, tuple(map(place, reads)), written_to))
    return steps[::-1], memory, outputs


def _while(eqn: Equation, link: Linker) -> Function | None:
    if eqn.params["cond_jaxpr"].out_avals[0].shape:  # under `vmap`, with a predicate for each lane
        return None
    proceed, body = (Script(eqn.params[name], link) for name in ("cond_jaxpr", "body_jaxpr"))
    first = eqn.params["cond_nconsts"]
    second = first + eqn.params["body_nconsts"]

    def run(*operands: Numeric) -> Sequence[Numeric]:
        carry: Sequence[Numeric] = operands[second:]
        while proceed(*operands[:first], *carry)[0]:
            carry = body(*operands[first:second], *carry)
        return carry

    return run


def _cond(eqn: Equation, link: Linker) -> Function:
    branches = [Script(branch, link) for branch in eqn.params["branches"]]
    return lambda index, *operands: branches[min(max(int(index), 0), len(branches) - 1)](*operands)


def _scan(eqn: Equation, link: Linker) -> Function:
    body, carried = Script(eqn.params["jaxpr"], link), scan_carries(eqn)
    steps = range(eqn.params["length"])[:: -1 if eqn.params["reverse"] else 1]
    count = carried.stop - carried.start

    def run(*operands: Numeric) -> list[Numeric]:
        carry = list(operands[carried])
        stacks = [np.empty(var.aval.shape, var.aval.dtype) for var in eqn.outvars[count:]]
        for step in steps:
            row = [operand[step] for operand in operands[carried.stop :]]
            results = body(*operands[: carried.start], *carry, *row)
            carry = results[:count]
            for stack, result in zip(stacks, results[count:], strict=True):
                stack[step] = result
        return carry + stacks

    return run


_CONTROL: dict[str, Callable[[Equation, Linker], Function | None]] = {
    "while": _while,
    "cond": _cond,
    "scan": _scan,
}
