"""One draw for each row of parameters."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._api.arguments import check_count
from jaxreject._api.bound import Bound, check_log_bound
from jaxreject._autodiff.draws import without_derivative
from jaxreject._density.target import LogDensity, Target, check_args, make_target
from jaxreject._density.tracing import Traced, explained_trace_errors, trace
from jaxreject._engine.acceptance import accept
from jaxreject._engine.host import Pace
from jaxreject._engine.outcome import Outcome, Tally, ratio_fault
from jaxreject._engine.queue import Attempts, Rows, Schedule, Serving, empty_queue, settle
from jaxreject._envelopes.scaled.envelope import ScaledProposal
from jaxreject._jax.arrays import (
    PyTree,
    as_array,
    as_float,
    blank,
    choose,
    detach,
    on_accelerator,
    power_of_two_above,
    take,
)
from jaxreject._jax.compiling import compiled_hot, is_eager
from jaxreject._jax.fences import fenced_vmap, materialize
from jaxreject._jax.pytrees import Skeleton, Struct, is_array, static
from jaxreject._jax.ranks import Ranks
from jaxreject._jax.words import Source, Words, check_key
from jaxreject._proposals.foreign import as_proposal
from jaxreject._result import Result, make_result
from jaxreject._status import Cause, Fault, Guarantee

_ROW_BUDGET = 1 << 18  # a row at acceptance 1e-4 misses with odds of e^-26
_ATTEMPTS_PER_SLOT = 8
_OPERATIONS_PER_ATTEMPT = 256  # beside the density's own
_FIRST_OPERATIONS = 1 << 32  # a fraction of a second; a longer call compiles a second program


class _Queue(NamedTuple):
    causes: Array
    pending: Ranks
    state: Serving


class _Problem(Struct):
    """The proposal and the bound are each a value, or a traced function of the row."""

    target: Target  # its args hold every row
    proposal: Any
    log_bound: Any
    guarantee: Guarantee = static()

    def at(self, row: Array) -> tuple[Target, ScaledProposal]:
        args = take(self.target.args, row)
        proposal, log_bound = (
            part(args) if isinstance(part, Traced) else part
            for part in (self.proposal, self.log_bound)
        )
        log_bound = take(log_bound, row) if log_bound.ndim else log_bound
        envelope = ScaledProposal(proposal, log_bound, self.guarantee)
        return dataclasses.replace(self.target, args=args), envelope


def sample_each(
    key: Array,
    log_density: LogDensity,
    args: tuple[PyTree, ...],
    *,
    proposal: Any,
    log_bound: Any,
    domain: Any = None,
    max_proposals: int | float | None = None,
    throw: bool = True,
) -> Result:
    """One exact draw from `log_density(x, *row)` for each row of `args`.

    Row i's draw depends only on the key, i and its own parameters. `status` and `ok` are per row,
    and a bad row fails alone.

    Args:
        key: A typed or legacy JAX key.
        log_density: The unnormalised log-density of one point, given one row.
        args: A tuple of pytrees whose leaves all have a leading axis of rows.
        proposal: `proposal(*row)` gives the row's proposal. Or one proposal for all rows.
        log_bound: `log_bound(*row)` gives the row's bound. Or a number, or one for each row.
        domain: `(low, high)`, shared by all rows. Proposals outside it are rejected.
        max_proposals: The budget of each row; by default 2^18.
        throw: Whether a bad row raises `SamplingError`. Under a trace nothing raises.
    """
    key = check_key(key)
    # A module's Python numbers are sizes and flags, which all of its rows share.
    skeleton, columns = Skeleton.of(check_args(args), lambda x: is_array(x) and hasattr(x, "shape"))
    rows = _count_rows((*columns, *filter(np.isscalar, args)))
    columns = tuple(map(as_array, columns))
    row = tuple(jax.ShapeDtypeStruct(column.shape[1:], column.dtype) for column in columns)
    budget = _ROW_BUDGET if max_proposals is None else max_proposals
    limit = check_count(budget, "max_proposals", least=1, most=2**30)

    def of_row(name: str, function: Any, finish: Any) -> Traced:
        with explained_trace_errors(name):
            return trace(
                lambda row: finish(function(*skeleton.filled(row))),
                row,
                makes_draws=name == "proposal",
            )

    if callable(proposal) and (isinstance(proposal, type) or not hasattr(proposal, "log_prob")):
        proposal = of_row("proposal", proposal, lambda q: as_proposal(q)._traced(key, ()))
        point = proposal.output._point()
    else:
        proposal = as_proposal(proposal)._traced(key, ())
        point = proposal._point()
    target = make_target(_of_point_and_row(log_density, skeleton), point, row, domain)
    target = dataclasses.replace(target, args=columns)
    bound = log_bound if isinstance(log_bound, Bound) else Bound(log_bound, Guarantee.GIVEN)
    if callable(bound.log_bound):
        log_bound = of_row("log_bound", bound.log_bound, check_log_bound)
    else:
        log_bound = _check_log_bounds(bound.log_bound, rows)
    problem = _Problem(target, proposal, log_bound, bound.guarantee)
    if is_eager():
        result = _run_in_slices(problem, key, np.int32(limit), rows)
    else:
        result = _run(detach(problem), key, np.int32(limit), None, rows=rows)[0]
        result = without_derivative(detach(result), (target, _edges(proposal)))
    return result._checked_if_concrete() if throw else result


def _of_point_and_row(log_density: Any, skeleton: Skeleton) -> Any:
    if not callable(log_density):
        return log_density  # for `make_target` to explain
    return lambda x, *row: log_density(x, *skeleton.filled(row))


def _edges(proposal: Any) -> PyTree:
    if not isinstance(proposal, Traced):
        return proposal._edges()
    return proposal if jax.tree.leaves(proposal.output._edges()) else ()


def _count_rows(args: tuple[PyTree, ...]) -> int:
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(args)]
    if not shapes or not all(shapes) or len({shape[0] for shape in shapes}) > 1:
        raise ValueError(
            "Every leaf of args needs a leading axis with the same number of rows, got shapes "
            f"{shapes}. Close over values that all rows share, or broadcast them."
        )
    return shapes[0][0]


def _check_log_bounds(log_bound: Any, rows: int) -> Any:
    value = as_float(log_bound, "log_bound")
    if value.shape not in ((), (rows,)):
        raise ValueError(
            f"log_bound must be a function of the row, a scalar, or one value for each of the "
            f"{rows:,} rows, got shape {value.shape}."
        )
    return value if value.ndim else check_log_bound(value)


def _attempt(problem: _Problem, source: Source, rows: Array, numbers: Array) -> Attempts:
    def propose(row: Array, number: Array) -> PyTree:
        return problem.at(row)[1].proposal._draw(Words(source.fork(0), row, number))

    def judge(row: Array, point: PyTree) -> tuple[Fault, Array]:
        target, envelope = problem.at(row)
        fault = ratio_fault(point, envelope.log_ratio(target, point), Cause.ABOVE_BOUND)
        inside = jnp.array(True) if target.domain is None else target.domain.contains(point)
        unusable = envelope.fault(target)
        cause, amount = choose(unusable.found, unusable[::2], fault[::2])
        return Fault(cause, None, amount), inside

    points = fenced_vmap(propose)(rows, numbers)
    fault, inside = jax.vmap(judge)(rows, points)
    accepted = accept(Words(source.fork(1), rows, numbers), fault.amount) & ~fault.found
    return Attempts(fault._replace(point=points), accepted, inside)


def _run_in_slices(problem: _Problem, key: Array, limit: Any, rows: int) -> Result:
    """The queue pauses now and then, so that Python can answer Ctrl-C."""
    step = _pool(rows) * _ATTEMPTS_PER_SLOT * (problem.target.cost + _OPERATIONS_PER_ATTEMPT)
    pace = Pace(_FIRST_OPERATIONS // step)
    result, queue = _run(problem, key, limit, np.int32(pace.steps), rows=rows)
    while queue is not None and np.asarray(queue.state.is_paused):
        pace.adjust(pace.steps)
        result, queue = _go_on(problem, key, limit, np.int32(pace.steps), result.samples, queue)
    return result


def _pool(rows: int) -> int:
    return min(max(power_of_two_above(rows / 16), 16), 1 << 17 if on_accelerator() else 2048)


@compiled_hot
def _run(
    problem: _Problem, key: Array, limit: Array, most_steps: Array | None, *, rows: int
) -> tuple[Result, _Queue | None]:
    point = problem.target.point
    if rows == 0:
        nothing = Outcome(blank(point, 0), Tally.of(fault=Fault.none(point)))
        causes = jnp.zeros(0, jnp.int32)
        return make_result(nothing, problem.guarantee, np.nan, jnp.zeros(()), causes=causes), None
    index = jnp.arange(rows, dtype=jnp.int32)
    first = _attempt(problem, Source.from_key(key), index, jnp.zeros_like(index))
    accepted, failed = materialize((first.accepted, first.fault.found))

    faulty_row = jnp.min(jnp.where(failed, index, rows))
    fault = take(first.fault, jnp.minimum(faulty_row, rows - 1))
    tally = Tally.of(jnp.sum(accepted), rows, jnp.sum(first.evaluated), fault=fault)
    samples = choose(accepted, first.fault.point, blank(point, rows))
    state = empty_queue(_pool(rows), tally, faulty_row)
    queue = _Queue(first.fault.cause, Ranks.of(~accepted & ~failed), state)
    return _serve(problem, key, limit, most_steps, samples, queue)


def _serve(
    problem: _Problem,
    key: Array,
    limit: Array,
    most_steps: Array | None,
    samples: PyTree,
    queue: _Queue,
) -> tuple[Result, _Queue | None]:
    rows = len(queue.causes)
    attempt = functools.partial(_attempt, problem, Source.from_key(key))
    schedule = Schedule(_pool(rows), _ATTEMPTS_PER_SLOT, 1, limit, most_steps=most_steps)
    output, state = settle(
        attempt, Rows(samples, queue.causes), queue.pending, queue.state, schedule
    )
    assert output.causes is not None
    faulty = problem.at(jnp.minimum(state.faulty_row, rows - 1))[0]
    at_fault = faulty.formula(state.tally.fault.point)
    outcome = Outcome(output.samples, state.tally)
    result = make_result(outcome, problem.guarantee, np.nan, at_fault, causes=output.causes)
    return result, None if most_steps is None else _Queue(output.causes, queue.pending, state)


_go_on = compiled_hot(_serve)
