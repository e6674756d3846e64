"""One draw from each row, under the proposal and bound that the user gave for it.

One pass makes every row's first attempt, and the row queue makes the later ones. Each row takes the
first of its own attempts that is accepted, so its draw does not depend on the other rows.
"""

import functools
from typing import NamedTuple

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
from jaxreject._engine.queue import (
    Attempts,
    QueueOutput,
    QueueState,
    Schedule,
    empty_queue,
    run_queue,
)
from jaxreject._envelopes.proposal import ScaledProposal
from jaxreject._jax.aliases import Numeric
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

_ATTEMPTS_PER_SLOT = 8  # in one step of the queue
_OPERATIONS_PER_ATTEMPT = 256  # roughly, beside the density's own
# In an eager call's first slice. They take a fraction of a second, and a longer call compiles a
# second program.
_FIRST_OPERATIONS = 1 << 32


class _Queue(NamedTuple):
    """What the queue needs, beside the draws so far, to go on after a pause."""

    causes: Array  # (rows,): why each row failed, or 0
    pending: Ranks  # of the rows whose first attempt was rejected
    state: QueueState


class GivenRows(Struct):
    """The targets of all rows, with the user's proposal and bound."""

    family: Family
    proposal: PyTree  # one proposal for all rows, or a `Traced` function of the row
    log_bound: Numeric  # () or (rows,), or a `Traced` function of the row
    guarantee: Guarantee = static()

    def at(self, row: Array) -> tuple[Target, ScaledProposal]:
        """Return the target and the envelope of the row with this index."""
        args = self.family.take(row)
        proposal, log_bound = (
            part(args) if isinstance(part, Traced) else part
            for part in (self.proposal, self.log_bound)
        )
        log_bound = take(log_bound, row) if log_bound.ndim else log_bound
        envelope = ScaledProposal(proposal, log_bound, self.guarantee)
        return self.family.target_of(args), envelope


def draw_given(problem: GivenRows, key: Array, limit: int) -> Result:
    """Draw once from each row, in at most `limit` attempts.

    In an eager call the queue pauses now and then, so that Python can answer Ctrl-C.
    """
    if not is_eager():
        return _start(detach(problem), key, np.int32(limit), None)[0]
    family, most = problem.family, np.int32(limit)
    attempts = _pool_size(family.size) * _ATTEMPTS_PER_SLOT
    pace = Pace(_FIRST_OPERATIONS // (attempts * (family.target.cost + _OPERATIONS_PER_ATTEMPT)))
    result, queue = _start(problem, key, most, np.int32(pace.steps))
    while queue is not None and np.asarray(queue.state.is_paused):
        pace.adjust(pace.steps)
        result, queue = _resume(problem, key, most, np.int32(pace.steps), result.samples, queue)
    return result


def _attempt(problem: GivenRows, source: HashKey, rows: Array, numbers: Array) -> Attempts:
    """Make the attempts with these numbers at these rows."""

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


def _pool_size(rows: int) -> int:
    return min(max(power_of_two_above(rows / 16), 16), 1 << 17 if on_accelerator() else 2048)


@compiled_for_speed
def _start(
    problem: GivenRows, key: Array, limit: Array, most_steps: Array | None
) -> tuple[Result, _Queue | None]:
    """Make every row's first attempt, and then run the queue."""
    rows, point = problem.family.size, problem.family.target.point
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
    state = empty_queue(_pool_size(rows), tally, faulty_row)
    queue = _Queue(first.fault.cause, Ranks.of(~accepted & ~failed), state)
    return _run_queue(problem, key, limit, most_steps, samples, queue)


def _run_queue(
    problem: GivenRows,
    key: Array,
    limit: Array,
    most_steps: Array | None,
    samples: PyTree,
    queue: _Queue,
) -> tuple[Result, _Queue | None]:
    """Run the queue to its end or for `most_steps`. In the latter case, also return its state."""
    rows = len(queue.causes)
    attempt = functools.partial(_attempt, problem, HashKey.from_key(key))
    schedule = Schedule(_pool_size(rows), _ATTEMPTS_PER_SLOT, 1, limit, most_steps=most_steps)
    output = QueueOutput(samples, queue.causes)
    output, state = run_queue(attempt, output, queue.pending, queue.state, schedule)
    assert output.causes is not None
    faulty = problem.at(jnp.minimum(state.faulty_row, rows - 1))[0]
    at_fault = faulty.formula(state.tally.fault.point)
    outcome = Outcome(output.samples, state.tally)
    result = make_result(outcome, problem.guarantee, np.nan, at_fault, causes=output.causes)
    return result, None if most_steps is None else _Queue(output.causes, queue.pending, state)


_resume = compiled_for_speed(_run_queue)
