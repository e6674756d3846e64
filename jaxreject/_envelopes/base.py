"""All that a sampler knows about its envelope."""

from typing import Any, Protocol

from jax import Array

from jaxreject._engine.outcome import Outcome, Request
from jaxreject._status import Guarantee
from jaxreject._target import Target


class Envelope(Protocol):
    """A pytree that covers a target."""

    @property
    def guarantee(self) -> Guarantee: ...

    @property
    def log_mass(self) -> Array | Any: ...

    def default_block_size(self, target: Target, n: int) -> int:
        """A power of two, so that few sizes are ever compiled."""

    def fill(self, target: Target, request: Request) -> Outcome:
        """Make the requested rows, or report the fault that prevents it."""
