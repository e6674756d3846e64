"""Which engine makes the draws. An eager call runs in steps, to answer Ctrl-C and move its bar.

On a CPU an eager call loops on the host over small programs. Any other call runs the compiled
engine, in pieces if it is eager and very long. All give the same draws.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from jaxreject._api.run import MOST_RESTARTS, is_curable, raised, run
from jaxreject._autodiff.attach import Parts
from jaxreject._density.target import Target
from jaxreject._engine.counts import Count
from jaxreject._engine.devices import row_axes, shard_count
from jaxreject._engine.host import Filled, Job, QuickFill
from jaxreject._engine.outcome import Outcome, Tally
from jaxreject._engine.progress import SILENT
from jaxreject._envelopes.base import Envelope
from jaxreject._jax.arrays import PyTree, blank_value, detach, power_of_two_above
from jaxreject._jax.compiling import compiled, compiled_quickly, is_eager
from jaxreject._jax.debugging import checks_off
from jaxreject._jax.device import on_accelerator
from jaxreject._jax.hosting import can_host, from_host
from jaxreject._jax.meshes import outside_any_trace
from jaxreject._result import Result, make_result
from jaxreject._status import Cause, Fault, Guarantee

# For each device: well under a second's work at a fair acceptance rate.
_CPU_PIECE, _ACCELERATOR_PIECE = 1 << 24, 1 << 30
_MOST_PREPARED = 64
_CONFIG: Any = jax.config  # whose options type checkers cannot see


def draw(parts: Parts, job: Job, sharding: NamedSharding | None, is_chunk: bool = False) -> Result:
    """The job's rows, by whichever engine suits the call. A chunk of a stream cannot restart."""
    envelope, target = parts.envelope.traced(job.key, job.block_size), parts.exact
    if is_eager() and job.rows and not parts.is_stale:
        is_local = sharding is None and parts.is_local and can_host(job.key)
        if is_local and (result := _on_host(envelope, target, job, may_restart=not is_chunk)):
            return result
        if job.budget is None and not is_chunk and job.rows > _piece_rows(target, sharding):
            return _in_pieces(envelope, target, job, sharding)
    start = Count.of(job.start) if is_chunk else None
    budget = None if job.budget is None else Count.of(job.budget // shard_count(sharding))
    options = {"rows": job.rows, "block_size": job.block_size, "sharding": sharding}
    result = run(detach(envelope), target, job.key, start, budget, parts.is_stale, **options)
    if job.bar is not SILENT:
        job.bar.update(int(result.num_accepted))
    return result


def draw_at_once(
    parts: Parts, key: Array, rows: int, prepared: dict[int, QuickFill | None]
) -> Result | None:
    """A call for a few draws is nearly all overhead, so the commonest one skips what it can.

    `prepared` is the sampler's own, by the number of rows.
    """
    if not (parts.is_local and rows and is_eager()):
        return None
    if key.committed or not jax.sharding.get_abstract_mesh().empty:
        return None
    envelope, target = parts.envelope, parts.exact
    if rows not in prepared:
        if len(prepared) >= _MOST_PREPARED:
            prepared.clear()
        job = Job(key, 0, rows, envelope.default_block_size(target, rows), None)
        prepared[rows] = envelope.quick_fill(target, job)
    fill = prepared.get(rows)
    if fill is None or (filled := fill(key)) is None:
        prepared[rows] = None  # so that work is not done twice again
        return None
    samples = from_host(filled.samples) if type(filled.samples) is np.ndarray else filled.samples
    return _deferred(samples, filled, target, envelope.guarantee, 0)


def _on_host(envelope: Envelope, target: Target, job: Job, may_restart: bool) -> Result | None:
    """None if this kind of envelope leaves the job to the compiled engine."""
    while (filled := envelope.fill_on_host(target, job)) is not None:
        if not (may_restart and (again := _restarted(envelope, job, filled.fault))):
            return _result(filled, target, envelope.guarantee, job.restarts)
        envelope, job = again
    return None


def _restarted(envelope: Envelope, job: Job, fault: Fault | None) -> tuple[Envelope, Job] | None:
    """The raised envelope and the job to begin again, if that may cure the fault."""
    may_rise = envelope.guarantee is Guarantee.ESTIMATED and job.restarts < MOST_RESTARTS
    if fault is None or not may_rise or not _is_curable(fault):
        return None
    job.bar.reset()
    job = job._replace(restarts=job.restarts + 1)
    return _raised(envelope, fault, np.int32(job.restarts)), job


_is_curable, _raised = compiled_quickly(is_curable), compiled_quickly(raised)


def _result(filled: Filled, target: Target, guarantee: Guarantee, restarts: int) -> Result:
    if filled.fault is not None:
        keeps_rows = filled.is_in_order and int(filled.fault.cause) == Cause.OUT_OF_PROPOSALS
        filled.accepted *= keeps_rows
        for leaf in jax.tree.leaves(filled.samples):
            leaf[filled.accepted :] = blank_value(leaf.dtype)
    masses = jax.tree.map(np.array, (filled.log_mass, filled.log_mass_bounds))
    filled.log_mass, filled.log_mass_bounds = masses
    return _deferred(jax.tree.map(from_host, filled.samples), filled, target, guarantee, restarts)


def _deferred(
    samples: PyTree, filled: Filled, target: Target, guarantee: Guarantee, restarts: int
) -> Result:
    """The other fields wait until they are read, since they take longer than a few draws do.

    By then any context may be open, and the sampler's arrays donated. Hence host copies of masses.
    """
    counts, fault = (filled.accepted, filled.proposed, filled.evaluations, restarts), filled.fault
    masses, device = (filled.log_mass, filled.log_mass_bounds), _CONFIG.jax_default_device

    def summarise() -> Result:
        words = np.array([divmod(count, 1 << 32) for count in counts], np.uint32)
        failure = None if fault is None else (target, fault)
        bare = dataclasses.replace(target.frame, domain=None)
        with (
            outside_any_trace(),
            jax.enable_x64(target.users_x64),
            jax.default_device(device),
            checks_off(),
        ):
            return _summary(bare, words, jax.device_get(masses), failure, guarantee=guarantee)

    return Result._deferred(samples, guarantee, summarise, is_ok=fault is None)


@compiled_quickly
def _summary(
    frame: Target, words: Array, masses: Any, failure: Any, *, guarantee: Guarantee
) -> Result:
    accepted, proposed, evaluations, restarts = (Count(*pair) for pair in words)
    fault, at_fault = Fault.none(frame.point), jnp.zeros(())
    if failure is not None:
        target, fault = failure
        at_fault = target.formula(fault.point)
    outcome = Outcome(None, Tally(accepted, proposed, evaluations, fault), masses[1])
    result = make_result(outcome, guarantee, masses[0], at_fault, restarts=restarts.low)
    return frame.for_user(result)


def _piece_rows(target: Target, sharding: NamedSharding | None) -> int:
    """The most rows that an eager call leaves to one run of the compiled engine."""
    numbers = _ACCELERATOR_PIECE if on_accelerator() else _CPU_PIECE
    return max(numbers // power_of_two_above(target.dimension), 1) * shard_count(sharding)


def _in_pieces(
    envelope: Envelope, target: Target, job: Job, sharding: NamedSharding | None
) -> Result:
    """For accelerators and several devices. Each device's share is cut into pieces."""
    shards, size = shard_count(sharding), _piece_rows(target, sharding)
    piece = functools.partial(
        run, block_size=job.block_size, sharding=sharding, share=job.rows // shards
    )
    pieces: list[Result] = []
    restarts = np.int32(job.restarts)
    for row in range(0, job.rows, size):
        rows, start = min(size, job.rows - row), Count.of(row // shards)
        pieces.append(piece(envelope, target, job.key, start, None, np.False_, restarts, rows=rows))
        if np.asarray(pieces[-1].status):
            break
        job.bar.update(rows)
    if again := _restarted(envelope, job, pieces[-1]._tally.fault):
        pieces.clear()
        return _in_pieces(again[0], target, again[1], sharding)
    return _joined(pieces, rows=job.rows, sharding=sharding, is_counted=not envelope.adapts)


@compiled
def _joined(
    pieces: list[Result], *, rows: int, sharding: NamedSharding | None, is_counted: bool
) -> Result:
    """The last piece may have failed, and then the rows after it were never made.

    Unless the normaliser `is_counted`, every piece has the same estimate of it.
    """

    def join(parts: list[PyTree]) -> PyTree:
        def whole(*leaves: Array) -> Array:
            missing = rows // shard_count(sharding) - sum(map(len, leaves))
            rest = jnp.full((missing, *leaves[0].shape[1:]), blank_value(leaves[0].dtype))
            return jnp.concatenate([*leaves, rest.astype(leaves[0].dtype)])

        return jax.tree.map(whole, *parts)

    if sharding is not None:
        spec = PartitionSpec(row_axes(sharding) or None)
        join = jax.shard_map(
            join, mesh=sharding.mesh, in_specs=spec, out_specs=spec, check_vma=False
        )
    tally, last = functools.reduce(Tally.plus, [piece._tally for piece in pieces]), pieces[-1]
    outcome = Outcome(join([piece.samples for piece in pieces]), tally, None).checked()
    at_fault, restarts = last._log_density_at_fault, last.num_restarts
    result = make_result(outcome, last.guarantee, last.log_bound, at_fault, restarts=restarts)
    if is_counted:
        return result
    return dataclasses.replace(result, _estimates=last._estimates.at[0].set(result._estimates[0]))
