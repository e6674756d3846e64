"""Begin a run again when it exceeds an estimated bound.

Draws made under too low a bound are biased, so all of them are dropped. The bound is raised by the
excess that was seen, plus a margin, and the run starts again with other random words.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._envelopes.base import Envelope
from jaxreject._jax.xla.compiling import compiled_with_low_effort
from jaxreject._jax.xla.loops import while_loop
from jaxreject._status import Cause, Fault

MOST_RESTARTS = 8
_MARGIN = 0.1  # added to the excess, times the number of the restart


class Try(NamedTuple):
    """One try at a whole run."""

    restarts: Any  # (), the tries before it
    envelope: Envelope
    fault: Fault | None  # an eager try that went well may give None
    output: Any


def with_restarts(run: Callable[[Envelope, Any], tuple[Fault | None, Any]], first: Try) -> Try:
    """Call `run(envelope, restarts)`, which gives a fault and an output, while raising may help.

    The loop is compiled if the count in `first` is a JAX array, and runs in Python if not.
    """

    def again(last: Try) -> Try:
        restarts = last.restarts + 1
        envelope = _raised(last.envelope, last.fault, restarts)
        return Try(restarts, envelope, *run(envelope, restarts))

    def may_help(last: Try) -> Any:
        return last.fault is not None and _is_above(last.fault) & (last.restarts < MOST_RESTARTS)

    if not isinstance(first.restarts, np.integer):
        return while_loop(may_help, again, first)
    while may_help(first):
        first = again(first)
    return first


@compiled_with_low_effort
def _is_above(fault: Fault) -> Array:
    is_above = (fault.cause == Cause.ABOVE_BOUND.value) | (fault.cause == Cause.ABOVE_WEIGHT.value)
    return is_above & jnp.isfinite(fault.amount)


@compiled_with_low_effort
def _raised(envelope: Envelope, fault: Fault, restarts: Array) -> Envelope:
    return envelope.raised_by(fault.amount + _MARGIN * restarts.astype(envelope.log_mass.dtype))
