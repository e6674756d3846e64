"""Choose how a request for draws is run. Every way gives the same draws.

A compiled program cannot be interrupted, so an eager call runs in steps, between which Python
answers Ctrl-C and updates the progress bar. There are three ways:

- An eager call on one CPU loops on the host over small programs, whose shapes do not depend on n.
- Any other eager call that is very long, and has no budget of its own, runs the compiled program
  in several pieces.
- Everything else, and so every call under a trace, runs the compiled program of `run.py` once.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from jaxreject._api.restarts import RestartState, with_restarts
from jaxreject._api.run import run
from jaxreject._autodiff.attach import SamplerParts
from jaxreject._density.target import Target
from jaxreject._engine.counts import Count
from jaxreject._engine.devices import row_axes, shard_count
from jaxreject._engine.host import HostOutput
from jaxreject._engine.outcome import Outcome, Request, Tally
from jaxreject._engine.progress import SILENT, Bar, bar_type, open_bar
from jaxreject._envelopes.base import Envelope
from jaxreject._jax.arrays import PyTree, detach, invalid_value, power_of_two_above
from jaxreject._jax.eager.hosting import can_run_on_host, from_host
from jaxreject._jax.xla.compiling import compiled, compiled_with_low_effort, is_eager
from jaxreject._jax.xla.debugging import checks_off
from jaxreject._jax.xla.device import on_accelerator
from jaxreject._jax.xla.meshes import outside_any_trace
from jaxreject._result import Result, make_result
from jaxreject._status import Cause, Fault, Guarantee

# The most numbers that one device draws in one piece: well under a second's work at a fair
# acceptance rate.
_CPU_PIECE_NUMBERS = 1 << 24
_ACCELERATOR_PIECE_NUMBERS = 1 << 30


def draw(
    parts: SamplerParts, request: Request, sharding: NamedSharding | None = None, bar: Bar = SILENT
) -> Result:
    """Make the requested rows in the way that suits the call. A fault becomes the status."""
    envelope, target = parts.envelope.traced(request.key, request.block_size), parts.exact
    can_step = is_eager() and request.rows and not parts.is_stale
    is_local = can_step and sharding is None and parts.is_local and can_run_on_host(request.key)
    is_splittable = request.start is None and request.max_proposals is None
    if is_local and envelope.can_fill_on_host(request):
        in_steps = _draw_on_host
    elif can_step and is_splittable and request.rows > _piece_rows(target, sharding):
        in_steps = functools.partial(_draw_in_pieces, sharding=sharding)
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

    first = RestartState(np.int32(0), envelope, *attempt(envelope, np.int32(0)))
    return with_restarts(attempt, first).output


def _draw_on_host(
    envelope: Envelope, target: Target, request: Request, bar: Bar
) -> tuple[Fault | None, Result]:
    """Let the envelope fill the rows on the host, and blank those that a fault makes invalid."""
    filled = envelope.fill_on_host(target, request, bar)
    if filled.fault is not None:
        keeps_rows = filled.is_in_order and int(filled.fault.cause) == Cause.OUT_OF_PROPOSALS
        filled.accepted *= keeps_rows
        for leaf in jax.tree.leaves(filled.samples):
            leaf[filled.accepted :] = invalid_value(leaf.dtype)
    restarts = int(request.restarts or 0)
    return filled.fault, _deferred_result(filled, target, envelope.guarantee, restarts)


def _deferred_result(
    filled: HostOutput, target: Target, guarantee: Guarantee, restarts: int
) -> Result:
    """Return a result that holds the draws, and computes its other fields when one is first read.

    Those take longer than a few draws do. By the time that they are read, any JAX context may be
    open and the sampler's arrays may have been donated. So the masses are copied to the host now,
    and the present settings are restored then.
    """
    counts, fault = (filled.accepted, filled.proposed, filled.evaluations, restarts), filled.fault
    masses = jax.tree.map(np.array, (filled.log_mass, filled.log_mass_bounds))
    samples = jax.tree.map(from_host, filled.samples)
    device = jax.config.jax_default_device  # type: ignore[attr-defined]

    def summarise() -> Result:
        words = np.array([divmod(count, 1 << 32) for count in counts], np.uint32)
        failure = None if fault is None else (target, fault)
        frame = dataclasses.replace(target.without_function, domain=None)
        with (
            outside_any_trace(),
            jax.enable_x64(target.users_x64),
            jax.default_device(device),
            checks_off(),
        ):
            return _summary(frame, words, masses, failure, guarantee=guarantee)

    return Result._deferred(samples, guarantee, summarise, is_ok=fault is None)


@compiled_with_low_effort
def _summary(
    frame: Target,
    words: Array,
    masses: PyTree,
    failure: tuple[Target, Fault] | None,
    *,
    guarantee: Guarantee,
) -> Result:
    """Compute every field of a result but its draws.

    `words`, of shape (4, 2), holds the high and low words of four counts. `masses` is the
    envelope's log mass, with any bounds on the target's.
    """
    accepted, proposed, evaluations, restarts = (Count(*pair) for pair in words)
    fault, at_fault = Fault.none(frame.point), jnp.zeros(())
    if failure is not None:
        target, fault = failure
        at_fault = target.formula(fault.point)
    outcome = Outcome(None, Tally(accepted, proposed, evaluations, fault), masses[1])
    result = make_result(outcome, guarantee, masses[0], at_fault, restarts=restarts.low)
    return frame.to_user_dtypes(result)


def _piece_rows(target: Target, sharding: NamedSharding | None) -> int:
    """Return the most rows that an eager call leaves to one run of the compiled program."""
    numbers = _ACCELERATOR_PIECE_NUMBERS if on_accelerator() else _CPU_PIECE_NUMBERS
    return max(numbers // power_of_two_above(target.dimension), 1) * shard_count(sharding)


def _draw_in_pieces(
    envelope: Envelope, target: Target, request: Request, bar: Bar, sharding: NamedSharding | None
) -> tuple[Fault, Result]:
    """Split each device's share of the rows into pieces, and run them in turn until one fails."""
    shards, size = shard_count(sharding), _piece_rows(target, sharding)
    whole = dataclasses.replace(request, is_stale=np.False_, device_stride=request.rows // shards)
    pieces: list[Result] = []
    for row in range(0, whole.rows, size):
        rows, start = min(size, whole.rows - row), Count.of(row // shards)
        piece = dataclasses.replace(whole, rows=rows, start=start)
        pieces.append(run(envelope, target, piece, sharding=sharding))
        if np.asarray(pieces[-1].status):
            break
        bar.update(rows)
    result = _joined(pieces, rows=whole.rows, sharding=sharding, uses_counts=not envelope.adapts)
    return result._tally.fault, result


@compiled
def _joined(
    pieces: list[Result], *, rows: int, sharding: NamedSharding | None, uses_counts: bool
) -> Result:
    """Join the pieces' results into one. If the last one failed, the rows after it are invalid.

    If `uses_counts`, the normaliser is estimated from the total counts. Otherwise every piece has
    the same estimate, which is kept.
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
    if uses_counts:
        return result
    return dataclasses.replace(result, _estimates=last._estimates.at[0].set(result._estimates[0]))


def chunks(
    dispatch: Callable[[int, int], Result], start: int, stop: int, size: int, progress: bool
) -> Iterator[Result]:
    """Return an iterator of checked results for rows `start` to `stop`, `size` rows at a time.

    `dispatch(first_row, rows)` begins one chunk. Each is begun before the one before it is yielded,
    so that the device works while the caller does. This function is not itself a generator, so that
    a missing `tqdm` is reported by the call and not by the first iteration.
    """
    kind = bar_type(progress)

    def begin(row: int) -> Result | None:
        return dispatch(row, min(size, stop - row)) if row < stop else None

    def generate() -> Iterator[Result]:
        with open_bar(kind, stop, start) as bar:
            row, ahead = start, begin(start)
            while ahead is not None:
                current, rows = ahead, min(size, stop - row)
                row += rows
                ahead = begin(row)
                current._checked_if_concrete()
                bar.update(rows)
                yield current

    return generate()
