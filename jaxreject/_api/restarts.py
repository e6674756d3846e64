"""Begin a run again when it exceeds an estimated bound.

Draws made under too low a bound are biased, so all of them are dropped. The bound is raised by the
excess that was seen, plus a margin, and the run starts again with other random words. After
`MOST_RESTARTS` restarts the violation stands as the run's fault.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._envelopes.base import Envelope
from jaxreject._jax.aliases import Numeric
from jaxreject._jax.arrays import PyTree
from jaxreject._jax.xla.compiling import compiled_with_low_effort
from jaxreject._jax.xla.loops import while_loop
from jaxreject._status import Cause, Fault

MOST_RESTARTS = 8
_MARGIN = 0.1  # restart k raises the log bound by the excess plus k times this


class RestartState(NamedTuple):
    """The latest attempt at a whole run."""

    restarts: Numeric  # (): the number of attempts before it
    envelope: Envelope
    fault: Fault | None  # an eager attempt that went well may give None
    output: PyTree


def with_restarts(
    run: Callable[[Envelope, Numeric], tuple[Fault | None, PyTree]], first: RestartState
) -> RestartState:
    """Call `run(envelope, restarts)` with ever higher envelopes, while it exceeds their bound.

    `run` returns a fault and an output. The loop is compiled if the count in `first` is a JAX
    array, and runs in Python if it is a NumPy integer.
    """

    def again(last: RestartState) -> RestartState:
        restarts = last.restarts + 1
        envelope = _raised(last.envelope, last.fault, restarts)
        return RestartState(restarts, envelope, *run(envelope, restarts))

    def may_help(last: RestartState) -> Numeric:
        return last.fault is not None and _exceeds_bound(last.fault) & (
            last.restarts < MOST_RESTARTS
        )

    if not isinstance(first.restarts, np.integer):
        return while_loop(may_help, again, first)
    while may_help(first):
        first = again(first)
    return first


@compiled_with_low_effort
def _exceeds_bound(fault: Fault) -> Array:
    """Whether the fault is a finite excess over the bound, which raising the bound can cure."""
    is_above = (fault.cause == Cause.ABOVE_BOUND.value) | (fault.cause == Cause.ABOVE_WEIGHT.value)
    return is_above & jnp.isfinite(fault.amount)


@compiled_with_low_effort
def _raised(envelope: Envelope, fault: Fault, restarts: Array) -> Envelope:
    return envelope.raised_by(fault.amount + _MARGIN * restarts.astype(envelope.log_mass.dtype))
