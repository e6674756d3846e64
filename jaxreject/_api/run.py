"""The compiled program behind `sample` and `stream`."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import NamedSharding

from jaxreject._api.restarts import RestartState, with_restarts
from jaxreject._density.target import Target
from jaxreject._engine.devices import fill_on_devices
from jaxreject._engine.outcome import Outcome, Request, Tally
from jaxreject._envelopes.base import Envelope
from jaxreject._jax.arrays import invalid_points, tree_zeros
from jaxreject._jax.xla.compiling import compiled_for_speed
from jaxreject._result import Result, make_result
from jaxreject._status import Cause, Fault, Guarantee


@compiled_for_speed
def run(
    envelope: Envelope, target: Target, request: Request, *, sharding: NamedSharding | None
) -> Result:
    """Make the requested rows and summarise them, in one program.

    Only a whole run restarts when it exceeds an estimated bound. A piece of a run, or a chunk of a
    stream, reports the fault.
    """
    restarts = 0 if request.restarts is None else request.restarts
    if request.rows == 0:
        outcome = Outcome(invalid_points(target.drawn, 0), Tally.of(fault=Fault.none(target.point)))
    elif envelope.guarantee is Guarantee.ESTIMATED and request.start is None:
        restarts, envelope, _, outcome = _fill_with_restarts(envelope, target, request, sharding)
    else:
        outcome = _fill(envelope, target, request, sharding)
    at_fault = target.formula(outcome.tally.fault.point)
    result = make_result(
        outcome, envelope.guarantee, envelope.log_mass, at_fault, restarts=restarts
    )
    return target.to_user_dtypes(result)


def _fill(
    envelope: Envelope, target: Target, request: Request, sharding: NamedSharding | None
) -> Outcome:
    """Fill the rows on every device. An envelope that was built for other parameters is a fault."""

    def fill(operands: tuple[Envelope, Target], request: Request) -> Outcome:
        outcome = operands[0].fill(operands[1], request)
        fault = outcome.tally.fault
        fault = Fault.when(request.is_stale, Cause.CHANGED_PARAMETERS, fault.point).otherwise(fault)
        return outcome._replace(tally=outcome.tally._replace(fault=fault))

    return fill_on_devices(fill, (envelope, target), request, sharding)


def _fill_with_restarts(
    envelope: Envelope, target: Target, request: Request, sharding: NamedSharding | None
) -> RestartState:
    def fill(envelope: Envelope, restarts: Array) -> tuple[Fault, Outcome]:
        outcome = _fill(envelope, target, dataclasses.replace(request, restarts=restarts), sharding)
        return outcome.tally.fault, outcome

    # The loop begins from a made-up violation of size zero, so that the first attempt is made
    # inside it too, and the engine is compiled only once.
    untried = Fault.when(True, Cause.ABOVE_BOUND, tree_zeros(target.drawn))
    samples = invalid_points(target.drawn, request.rows)
    if sharding is not None and sharding.mesh.explicit_axes:
        samples = jax.sharding.reshard(samples, sharding)
    nothing = Outcome(samples, Tally.of(fault=untried))
    return with_restarts(fill, RestartState(jnp.int32(-1), envelope, untried, nothing))
