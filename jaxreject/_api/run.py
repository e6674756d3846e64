"""The compiled program behind `sample` and `stream`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import NamedSharding

from jaxreject._density.target import Target
from jaxreject._engine.counts import Count
from jaxreject._engine.devices import fill_on_devices
from jaxreject._engine.outcome import Outcome, Request, Tally
from jaxreject._envelopes.base import Envelope
from jaxreject._jax.arrays import blank, tree_zeros
from jaxreject._jax.compiling import compiled_hot
from jaxreject._jax.loops import while_loop
from jaxreject._jax.words import Source
from jaxreject._result import Result, make_result
from jaxreject._status import Cause, Fault, Guarantee

MOST_RESTARTS = 8
_RESTART_MARGIN = 0.1  # added to the observed excess, and growing with each restart


@compiled_hot
def run(
    envelope: Envelope,
    target: Target,
    key: Array,
    start: Count | None,
    max_proposals: Count | None,
    is_stale: Array,
    restarts: Any = 0,
    *,
    rows: int,
    block_size: int,
    sharding: NamedSharding | None,
    share: int | None = None,
) -> Result:
    """Rows `start` onwards. Only a whole run, with `start=None`, may restart under a new bound.

    A piece of a run is told of the `restarts` so far, and of each device's `share` of all the rows.
    """
    source = Source.from_key(key)
    if share is not None:
        source = source.restarted(restarts)
    request = Request(source, start, max_proposals, is_stale, rows, block_size, share)
    if rows == 0:
        outcome = Outcome(blank(target.drawn, 0), Tally.of(fault=Fault.none(target.point)))
    elif envelope.guarantee is Guarantee.ESTIMATED and start is None:
        restarts, envelope, outcome = _fill_with_restarts(envelope, target, request, sharding)
    else:
        outcome = _fill(envelope, target, request, sharding)
    at_fault = target.formula(outcome.tally.fault.point)
    result = make_result(
        outcome, envelope.guarantee, envelope.log_mass, at_fault, restarts=restarts
    )
    return target.for_user(result)


def is_curable(fault: Fault) -> Array:
    is_above = (fault.cause == Cause.ABOVE_BOUND.value) | (fault.cause == Cause.ABOVE_WEIGHT.value)
    return is_above & jnp.isfinite(fault.amount)


def raised(envelope: Envelope, fault: Fault, restarts: Array) -> Envelope:
    margin = _RESTART_MARGIN * restarts.astype(envelope.log_mass.dtype)
    return envelope.raised_by(fault.amount + margin)


def _fill(
    envelope: Envelope, target: Target, request: Request, sharding: NamedSharding | None
) -> Outcome:
    def fill(operands: tuple[Envelope, Target], request: Request) -> Outcome:
        outcome = operands[0].fill(operands[1], request)
        fault = outcome.tally.fault
        fault = Fault.when(request.is_stale, Cause.CHANGED_PARAMETERS, fault.point).otherwise(fault)
        return outcome._replace(tally=outcome.tally._replace(fault=fault))

    return fill_on_devices(fill, (envelope, target), request, sharding)


def _fill_with_restarts(
    envelope: Envelope, target: Target, request: Request, sharding: NamedSharding | None
) -> tuple[Array, Envelope, Outcome]:
    """Whenever the bound is exceeded, drop the draws, raise it, and begin again with a new key."""

    def attempt(carry: tuple[Array, Any, Outcome]) -> tuple[Array, Any, Outcome]:
        restarts, envelope, outcome = carry
        restarts = restarts + 1
        envelope = raised(envelope, outcome.tally.fault, restarts)
        source = request.source.restarted(restarts)
        fresh = dataclasses.replace(request, source=source)
        return restarts, envelope, _fill(envelope, target, fresh, sharding)

    def should_try(carry: tuple[Array, Any, Outcome]) -> Array:
        return is_curable(carry[2].tally.fault) & (carry[0] < MOST_RESTARTS)

    # A violation by nothing starts the loop, so that the engine is compiled only once.
    untried = Fault.when(True, Cause.ABOVE_BOUND, tree_zeros(target.drawn))
    samples = blank(target.drawn, request.rows)
    if sharding is not None and sharding.mesh.explicit_axes:
        samples = jax.sharding.reshard(samples, sharding)
    start = (jnp.int32(-1), envelope, Outcome(samples, Tally.of(fault=untried)))
    return while_loop(should_try, attempt, start)
