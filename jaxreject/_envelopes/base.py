"""All that the rest of the library knows about an envelope."""

import abc
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from jax import Array

from jaxreject._density.target import Target
from jaxreject._engine.host import HostOutput
from jaxreject._engine.outcome import Outcome, Request
from jaxreject._engine.progress import Bar
from jaxreject._jax.arrays import PyTree
from jaxreject._jax.pytrees import Struct
from jaxreject._proposals.base import Proposal
from jaxreject._status import Fault, Guarantee


class Breakpoints(NamedTuple):
    """Points that span a scalar target's mass, and lie closer where it changes faster."""

    points: Array  # in any order; NaN is none
    most_distinct: int
    fault: Fault


class Envelope(Struct, abc.ABC):
    """A pytree that covers a target. Each kind also has these two, as fields or properties.

    Attributes:
        guarantee: Why it is believed to cover the target.
        log_mass: The log of its total mass.
    """

    has_breakpoints: ClassVar[bool] = (
        False  # for a scalar continuous target, which allows quadrature
    )
    adapts: ClassVar[bool] = False  # so its own masses tell the normaliser, and not the counts
    has_one_mode: ClassVar[bool] = False  # every target of this kind does
    has_density: ClassVar[bool] = (
        True  # or the target is only a weight, on a law that `edges` moves
    )

    if TYPE_CHECKING:

        @property
        def guarantee(self) -> Guarantee: ...

        @property
        def log_mass(self) -> Array: ...

    @abc.abstractmethod
    def default_block_size(self, target: Target, n: int) -> int:
        """A power of two, so that few sizes are ever compiled."""

    @abc.abstractmethod
    def fill(self, target: Target, request: Request) -> Outcome:
        """Make the requested rows, or report the fault that prevents it."""

    def can_fill_on_host(self, request: Request) -> bool:
        """Whether `fill_on_host` serves this request. If not, `fill` is compiled for it."""
        return False

    def fill_on_host(self, target: Target, request: Request, bar: Bar) -> HostOutput:
        """The same rows as `fill`, for an eager call on the CPU.

        Unlike the other methods this runs outside any program, so 64-bit leaves are still sealed.
        """
        raise NotImplementedError("An envelope whose can_fill_on_host is true gives it.")

    @property
    def acceptance_rate(self) -> Any:
        """An estimate, if there is one. It may be read while the envelope is sealed."""
        return None

    def describe(self) -> str:
        """What was found about a target in several dimensions."""
        return ""

    def propose(self, key: Array, n: int) -> Array:
        """For pictures: n scalar points from the envelope itself."""
        raise NotImplementedError("An envelope for scalar targets gives them.")

    def log_heights(self, x: Array) -> tuple[Array, Array]:
        """For pictures: the envelope and the squeeze at scalar points."""
        raise NotImplementedError("An envelope for scalar targets gives them.")

    def boxes(self) -> tuple[Array, Array, Array] | None:
        """For pictures: the low and high corners of its cells, and which are in use."""
        return None

    def traced(self, key: Array, block_size: int) -> "Envelope":
        """What is passed to a compiled run: the same, with any of a user's code in it traced."""
        return self

    def support(self) -> Proposal | None:
        """A law outside whose support no draw can land, if that may cut the target off."""
        return None

    def edges(self) -> PyTree:
        """The parameters that may move that support."""
        return ()

    def breakpoints(self) -> Breakpoints:
        raise NotImplementedError("An envelope that sets has_breakpoints gives them.")

    def raised_by(self, amount: Array) -> "Envelope":
        """For a restart: the envelope times exp(amount)."""
        raise NotImplementedError("An ESTIMATED envelope can be raised.")
