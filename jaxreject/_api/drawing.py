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

from jaxreject._api.restarts import Try, with_restarts
from jaxreject._api.run import run
from jaxreject._autodiff.attach import SamplerParts
from jaxreject._density.target import Target
from jaxreject._engine.counts import Count
from jaxreject._engine.devices import row_axes, shard_count
from jaxreject._engine.host import HostOutput
from jaxreject._engine.outcome import Outcome, Request, Tally
from jaxreject._engine.progress import SILENT, Bar
from jaxreject._envelopes.base import Envelope
from jaxreject._jax.arrays import PyTree, detach, invalid_value, power_of_two_above
from jaxreject._jax.eager.hosting import can_run_on_host, from_host
from jaxreject._jax.xla.compiling import compiled, compiled_with_low_effort, is_eager
from jaxreject._jax.xla.debugging import checks_off
from jaxreject._jax.xla.device import on_accelerator
from jaxreject._jax.xla.meshes import outside_any_trace
from jaxreject._result import Result, make_result
from jaxreject._status import Cause, Fault, Guarantee

# For each device: well under a second's work at a fair acceptance rate.
_CPU_PIECE, _ACCELERATOR_PIECE = 1 << 24, 1 << 30
_CONFIG: Any = jax.config  # whose options type checkers cannot see


def draw(
    parts: SamplerParts, request: Request, sharding: NamedSharding | None = None, bar: Bar = SILENT
) -> Result:
    """The requested rows, by whichever engine suits the call."""
    envelope, target = parts.envelope.traced(request.key, request.block_size), parts.exact
    has_steps = is_eager() and request.rows and not parts.is_stale
    is_local = has_steps and sharding is None and parts.is_local and can_run_on_host(request.key)
    is_whole = request.start is None and request.max_proposals is None
    if is_local and envelope.can_fill_on_host(request):
        in_steps = _on_host
    elif has_steps and is_whole and request.rows > _piece_rows(target, sharding):
        in_steps = functools.partial(_in_pieces, sharding=sharding)
    else:
        request = dataclasses.replace(request, is_stale=parts.is_stale)
        result = run(detach(envelope), target, request, sharding=sharding)
        if bar is not SILENT:
            bar.update(int(result.num_accepted))
        return result
    if envelope.guarantee is not Guarantee.ESTIMATED or request.start is not None:
        return in_steps(envelope, target, request, bar)[1]

    def attempt(envelope: Envelope, restarts: np.int32) -> tuple[Fault | None, Result]:
        bar.reset()
        return in_steps(envelope, target, dataclasses.replace(request, restarts=restarts), bar)

    return with_restarts(
        attempt, Try(np.int32(0), envelope, *attempt(envelope, np.int32(0)))
    ).output


def _on_host(
    envelope: Envelope, target: Target, request: Request, bar: Bar
) -> tuple[Fault | None, Result]:
    filled = envelope.fill_on_host(target, request, bar)
    if filled.fault is not None:
        keeps_rows = filled.is_in_order and int(filled.fault.cause) == Cause.OUT_OF_PROPOSALS
        filled.accepted *= keeps_rows
        for leaf in jax.tree.leaves(filled.samples):
            leaf[filled.accepted :] = invalid_value(leaf.dtype)
    return filled.fault, _deferred(filled, target, envelope.guarantee, int(request.restarts or 0))


def _deferred(filled: HostOutput, target: Target, guarantee: Guarantee, restarts: int) -> Result:
    """The other fields wait until they are read, since they take longer than a few draws do.

    By then any context may be open, and the sampler's arrays donated. Hence host copies of masses.
    """
    counts, fault = (filled.accepted, filled.proposed, filled.evaluations, restarts), filled.fault
    masses = jax.tree.map(np.array, (filled.log_mass, filled.log_mass_bounds))
    samples, device = jax.tree.map(from_host, filled.samples), _CONFIG.jax_default_device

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
            return _summary(bare, words, masses, failure, guarantee=guarantee)

    return Result._deferred(samples, guarantee, summarise, is_ok=fault is None)


@compiled_with_low_effort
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
    envelope: Envelope, target: Target, request: Request, bar: Bar, sharding: NamedSharding | None
) -> tuple[Fault, Result]:
    """For accelerators and several devices. Each device's share is cut into pieces."""
    shards, size = shard_count(sharding), _piece_rows(target, sharding)
    whole = dataclasses.replace(request, is_stale=np.False_, share=request.rows // shards)
    pieces: list[Result] = []
    for row in range(0, whole.rows, size):
        rows, start = min(size, whole.rows - row), Count.of(row // shards)
        piece = dataclasses.replace(whole, rows=rows, start=start)
        pieces.append(run(envelope, target, piece, sharding=sharding))
        if np.asarray(pieces[-1].status):
            break
        bar.update(rows)
    result = _joined(pieces, rows=whole.rows, sharding=sharding, is_counted=not envelope.adapts)
    return result._tally.fault, result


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
            rest = jnp.full((missing, *leaves[0].shape[1:]), invalid_value(leaves[0].dtype))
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
