"""One draw from each row, under the proposal and bound that the user gave for it.

Each row takes the first accepted of its own attempts, which the row queue makes. So a row's draw
does not depend on the other rows.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._density.family import Family
from jaxreject._density.target import Target
from jaxreject._density.tracing import Traced
from jaxreject._engine.acceptance import accept
from jaxreject._engine.host import Pace
from jaxreject._engine.outcome import Outcome, Tally, ratio_fault
from jaxreject._engine.queue import Attempts, QueueOutput, QueueState, Schedule, empty_queue, settle
from jaxreject._envelopes.proposal import ScaledProposal
from jaxreject._jax.arrays import (
    PyTree,
    detach,
    invalid_points,
    power_of_two_above,
    take,
    tree_where,
)
from jaxreject._jax.pytrees import Struct, static
from jaxreject._jax.random import HashKey, RandomWords
from jaxreject._jax.xla.compiling import compiled_for_speed, is_eager
from jaxreject._jax.xla.device import on_accelerator
from jaxreject._jax.xla.fences import fenced_vmap, materialize
from jaxreject._jax.xla.ranks import Ranks
from jaxreject._result import Result, make_result
from jaxreject._status import Cause, Fault, Guarantee

_ATTEMPTS_PER_SLOT = 8
_OPERATIONS_PER_ATTEMPT = 256  # beside the density's own
_FIRST_OPERATIONS = 1 << 32  # a fraction of a second; a longer call compiles a second program


class _Queue(NamedTuple):
    causes: Array
    pending: Ranks
    state: QueueState


class GivenRows(Struct):
    """The proposal and the bound are each a value, or a traced function of the row."""

    family: Family
    proposal: Any
    log_bound: Any
    guarantee: Guarantee = static()

    def at(self, row: Array) -> tuple[Target, ScaledProposal]:
        args = self.family.take(row)
        proposal, log_bound = (
            part(args) if isinstance(part, Traced) else part
            for part in (self.proposal, self.log_bound)
        )
        log_bound = take(log_bound, row) if log_bound.ndim else log_bound
        envelope = ScaledProposal(proposal, log_bound, self.guarantee)
        return self.family.given(args), envelope


def draw_given(problem: GivenRows, key: Array, limit: int) -> Result:
    """Each row may make `limit` attempts."""
    rows = problem.family.size
    if is_eager():
        return _in_slices(problem, key, np.int32(limit), rows)
    return _run(detach(problem), key, np.int32(limit), None, rows=rows)[0]


def _attempt(problem: GivenRows, source: HashKey, rows: Array, numbers: Array) -> Attempts:
    def propose(row: Array, number: Array) -> PyTree:
        return problem.at(row)[1].proposal._draw(RandomWords(source.fork(0), row, number))

    def judge(row: Array, point: PyTree) -> tuple[Fault, Array]:
        target, envelope = problem.at(row)
        fault = ratio_fault(point, envelope.log_ratio(target, point), Cause.ABOVE_BOUND)
        inside = jnp.array(True) if target.domain is None else target.domain.contains(point)
        unusable = envelope.known_fault(target)
        cause, amount = tree_where(unusable.found, unusable[::2], fault[::2])
        return Fault(cause, None, amount), inside

    points = fenced_vmap(propose)(rows, numbers)
    fault, inside = jax.vmap(judge)(rows, points)
    accepted = accept(RandomWords(source.fork(1), rows, numbers), fault.amount) & ~fault.found
    return Attempts(fault._replace(point=points), accepted, inside)


def _in_slices(problem: GivenRows, key: Array, limit: Any, rows: int) -> Result:
    """The queue pauses now and then, so that Python can answer Ctrl-C."""
    step = _pool(rows) * _ATTEMPTS_PER_SLOT * (problem.family.target.cost + _OPERATIONS_PER_ATTEMPT)
    pace = Pace(_FIRST_OPERATIONS // step)
    result, queue = _run(problem, key, limit, np.int32(pace.steps), rows=rows)
    while queue is not None and np.asarray(queue.state.is_paused):
        pace.adjust(pace.steps)
        result, queue = _go_on(problem, key, limit, np.int32(pace.steps), result.samples, queue)
    return result


def _pool(rows: int) -> int:
    return min(max(power_of_two_above(rows / 16), 16), 1 << 17 if on_accelerator() else 2048)


@compiled_for_speed
def _run(
    problem: GivenRows, key: Array, limit: Array, most_steps: Array | None, *, rows: int
) -> tuple[Result, _Queue | None]:
    point = problem.family.target.point
    if rows == 0:
        nothing = Outcome(invalid_points(point, 0), Tally.of(fault=Fault.none(point)))
        causes = jnp.zeros(0, jnp.int32)
        return make_result(nothing, problem.guarantee, np.nan, jnp.zeros(()), causes=causes), None
    index = jnp.arange(rows, dtype=jnp.int32)
    first = _attempt(problem, HashKey.from_key(key), index, jnp.zeros_like(index))
    accepted, failed = materialize((first.accepted, first.fault.found))

    faulty_row = jnp.min(jnp.where(failed, index, rows))
    fault = take(first.fault, jnp.minimum(faulty_row, rows - 1))
    tally = Tally.of(jnp.sum(accepted), rows, jnp.sum(first.evaluated), fault=fault)
    samples = tree_where(accepted, first.fault.point, invalid_points(point, rows))
    state = empty_queue(_pool(rows), tally, faulty_row)
    queue = _Queue(first.fault.cause, Ranks.of(~accepted & ~failed), state)
    return _serve(problem, key, limit, most_steps, samples, queue)


def _serve(
    problem: GivenRows,
    key: Array,
    limit: Array,
    most_steps: Array | None,
    samples: PyTree,
    queue: _Queue,
) -> tuple[Result, _Queue | None]:
    rows = len(queue.causes)
    attempt = functools.partial(_attempt, problem, HashKey.from_key(key))
    schedule = Schedule(_pool(rows), _ATTEMPTS_PER_SLOT, 1, limit, most_steps=most_steps)
    output, state = settle(
        attempt, QueueOutput(samples, queue.causes), queue.pending, queue.state, schedule
    )
    assert output.causes is not None
    faulty = problem.at(jnp.minimum(state.faulty_row, rows - 1))[0]
    at_fault = faulty.formula(state.tally.fault.point)
    outcome = Outcome(output.samples, state.tally)
    result = make_result(outcome, problem.guarantee, np.nan, at_fault, causes=output.causes)
    return result, None if most_steps is None else _Queue(output.causes, queue.pending, state)


_go_on = compiled_for_speed(_serve)
