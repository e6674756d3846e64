"""One draw for each row of parameters."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._arguments import check_count, check_key
from jaxreject._arrays import (
    PyTree,
    as_float,
    blank,
    choose,
    detach,
    is_traced,
    on_accelerator,
    power_of_two_above,
    pytree,
    static,
    take,
)
from jaxreject._bound import Bound, check_log_bound
from jaxreject._cache_keys import CacheKey, values_read
from jaxreject._compiling import compiled
from jaxreject._engine.acceptance import accept
from jaxreject._engine.control import materialize
from jaxreject._engine.outcome import Outcome, Tally, ratio_fault
from jaxreject._engine.queue import Attempts, Rows, Schedule, settle
from jaxreject._engine.ranks import Ranks
from jaxreject._engine.words import Source, Words
from jaxreject._envelopes.scaled import ScaledProposal
from jaxreject._gradients.draws import without_derivative
from jaxreject._proposals.foreign import as_proposal
from jaxreject._result import Result, make_result
from jaxreject._status import Cause, Fault, Guarantee
from jaxreject._target import LogDensity, Target, check_args, explained_trace_errors, make_target

_ROW_BUDGET = 1 << 18  # a row at acceptance 1e-4 misses with odds of e^-26
_ATTEMPTS_PER_SLOT = 8


@pytree
class _PerRow:
    """A user's function of the row. It is not recompiled while it reads the same values."""

    function: CacheKey = static()
    values: tuple[Hashable, ...] = static()

    @staticmethod
    def of(function: Callable[..., Any]) -> "_PerRow":
        return _PerRow(CacheKey(function), tuple(values_read(function)))


@pytree
class _Problem:
    target: Target  # its args hold every row
    proposal: Any
    log_bound: Any
    guarantee: Guarantee = static()

    def at(self, row: Array) -> tuple[Target, ScaledProposal]:
        args = take(self.target.args, row)
        if isinstance(self.log_bound, _PerRow):
            log_bound = check_log_bound(self.log_bound.function.value(*args))
        else:
            log_bound = take(self.log_bound, row) if self.log_bound.ndim else self.log_bound
        envelope = ScaledProposal(_proposal_for(self.proposal, args), log_bound, self.guarantee)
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
    key, args = check_key(key), check_args(args)
    rows = _count_rows(args)
    budget = _ROW_BUDGET if max_proposals is None else max_proposals
    limit = check_count(budget, "max_proposals", least=1, most=2**30)
    is_function = isinstance(proposal, type) or not hasattr(proposal, "log_prob")
    proposal = _PerRow.of(proposal) if callable(proposal) and is_function else as_proposal(proposal)
    row = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], jnp.result_type(x)), args)
    with explained_trace_errors("proposal"):
        point = _describe_point.eval_shape(proposal, row)
    target = dataclasses.replace(make_target(log_density, point, (), domain, like=row), args=args)
    bound = log_bound if isinstance(log_bound, Bound) else Bound(log_bound, Guarantee.GIVEN)
    problem = _Problem(target, proposal, _parse_log_bound(bound.log_bound, rows), bound.guarantee)
    with explained_trace_errors("log_bound"):
        result = _run(detach(problem), key, np.int32(limit), rows)
    result = without_derivative(detach(result), target)
    return result.check() if throw and not is_traced(result.status) else result


def _count_rows(args: tuple[PyTree, ...]) -> int:
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(args)]
    if not shapes or not all(shapes) or len({shape[0] for shape in shapes}) > 1:
        raise ValueError(
            "Every leaf of args needs a leading axis with the same number of rows, got shapes "
            f"{shapes}. Close over values that all rows share, or broadcast them."
        )
    return shapes[0][0]


def _parse_log_bound(log_bound: Any, rows: int) -> Any:
    if callable(log_bound):
        return _PerRow.of(log_bound)
    value = as_float(log_bound, "log_bound")
    if value.shape not in ((), (rows,)):
        raise ValueError(
            f"log_bound must be a function of the row, a scalar, or one value for each of the "
            f"{rows:,} rows, got shape {value.shape}."
        )
    return value if value.ndim else check_log_bound(value)


def _proposal_for(proposal: Any, row: tuple[PyTree, ...]) -> Any:
    return as_proposal(proposal.function.value(*row)) if isinstance(proposal, _PerRow) else proposal


@jax.jit
def _describe_point(proposal: Any, row: tuple[PyTree, ...]) -> PyTree:
    """Only ever traced, and `jit` caches that."""
    return blank(_proposal_for(proposal, row)._point())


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

    points = materialize(jax.vmap(propose)(rows, numbers))
    fault, inside = jax.vmap(judge)(rows, points)
    accepted = accept(Words(source.fork(1), rows, numbers), fault.amount) & ~fault.found
    return Attempts(fault._replace(point=points), accepted, inside)


@compiled("rows", hot=True)
def _run(problem: _Problem, key: Array, limit: Array, rows: int) -> Result:
    point, guarantee = problem.target.point, problem.guarantee
    if rows == 0:
        nothing = Outcome(blank(point, 0), Tally.of(fault=Fault.none(point)))
        return make_result(
            nothing, guarantee, np.nan, jnp.zeros(()), causes=jnp.zeros(0, jnp.int32)
        )
    attempt = functools.partial(_attempt, problem, Source.from_key(key))
    index = jnp.arange(rows, dtype=jnp.int32)
    first = attempt(index, jnp.zeros_like(index))
    accepted, failed = first.accepted, first.fault.found
    accepted, failed = materialize((accepted, failed))

    faulty_row = jnp.min(jnp.where(failed, index, rows))
    fault = take(first.fault, jnp.minimum(faulty_row, rows - 1))
    tally = Tally.of(jnp.sum(accepted), rows, jnp.sum(first.evaluated), fault=fault)
    output = Rows(choose(accepted, first.fault.point, blank(point, rows)), first.fault.cause)
    largest_pool = 1 << 17 if on_accelerator() else 2048
    pool = min(max(power_of_two_above(rows / 16), 16), largest_pool)
    schedule = Schedule(pool, _ATTEMPTS_PER_SLOT, 1, limit)
    output, tally = settle(
        attempt, output, Ranks.of(~accepted & ~failed), tally, schedule, faulty_row
    )

    assert output.causes is not None
    faulty_row = jnp.minimum(jnp.min(jnp.where(output.causes > 0, index, rows)), rows - 1)
    at_fault = problem.at(faulty_row)[0].formula(tally.fault.point)
    outcome = Outcome(output.samples, tally)
    return make_result(outcome, guarantee, np.nan, at_fault, causes=output.causes)
