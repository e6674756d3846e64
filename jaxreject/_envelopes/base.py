"""`Envelope`, the interface through which the rest of the library uses every kind of sampler.

An envelope is a function that lies above the target's density and is easy to draw from. A point
drawn from it, and accepted with probability density / envelope, is an exact draw from the target. A
`Sampler` is a `Target` together with an `Envelope`. The envelope makes and tests the proposals, and
the code above it adds streams, devices, restarts, error messages and derivatives.

To add a kind of envelope:

1. Subclass `Envelope`. If its proposals are independent and can be tested a block at a time,
   subclass `BlockEnvelope` in `blocks.py`, which supplies `fill` and the eager path.
2. Declare its arrays as fields, and anything else with `static()`. It is then a frozen dataclass
   and a pytree. It does not hold the target, which is passed to the methods that need it.
3. Give it `guarantee`, `log_mass` and the abstract methods. That is enough to sample, also under
   `jit` and `vmap`, in a stream and on several devices.
4. Override what else it can offer:
     `can_fill_on_host`, `fill_on_host`   eager calls that do not compile again for each n
     `has_breakpoints`, `breakpoints`     quadrature, for a scalar target
     `raised_by`                          restarts; required if the guarantee is ESTIMATED
     `propose`, `log_heights`, `boxes`    plots
     `acceptance_rate`, `describe`        the sampler's repr
     `traced`, `support`, `support_parameters`
                                          a proposal or simulator that the user wrote
5. Add a constructor in `_api` that returns `Sampler(target, envelope)`. Outside this package, only
   the constructors may name a kind.

`tests/envelopes/test_toy.py` is a complete example.
"""

import abc
from typing import TYPE_CHECKING, ClassVar, NamedTuple

from jax import Array

from jaxreject._density.target import Target
from jaxreject._engine.host import HostOutput
from jaxreject._engine.outcome import Outcome, Request
from jaxreject._engine.progress import Bar
from jaxreject._jax.aliases import Numeric
from jaxreject._jax.arrays import PyTree
from jaxreject._jax.pytrees import Struct
from jaxreject._proposals.base import Proposal
from jaxreject._status import Fault, Guarantee


class Breakpoints(NamedTuple):
    """Points that cover a scalar target's mass, and lie closer where it changes faster.

    Quadrature takes them as the edges of its first panels.
    """

    points: Array  # (points,): in any order, with repeats allowed and NaN in unused places
    most_distinct: int  # how many distinct points to make room for
    fault: Fault  # any reason not to trust them


class Envelope(Struct, abc.ABC):
    """An upper bound on a target's density, and the means to draw under it.

    Every kind has these two attributes, as fields or as properties.

    Attributes:
        guarantee: Why the envelope is believed to lie above the target.
        log_mass: (): the log of its integral. Adding the log of the acceptance rate gives the
            target's log normaliser.
    """

    # Whether it gives `breakpoints`. For a scalar continuous target they allow quadrature, on which
    # `cdf`, `ppf` and the derivatives of draws rest.
    has_breakpoints: ClassVar[bool] = False
    # Whether it changes during a run. The normaliser then comes from its own masses, and not from
    # the share of proposals that were accepted.
    adapts: ClassVar[bool] = False
    # Whether every target that this kind serves has a single mode.
    has_one_mode: ClassVar[bool] = False
    # Whether the target is the density of the draws. If not, it is only a weight on a simulator's
    # law, whose parameters `support_parameters` returns.
    has_density: ClassVar[bool] = True

    if TYPE_CHECKING:  # a real property would keep a subclass from having a field of that name

        @property
        def guarantee(self) -> Guarantee: ...

        @property
        def log_mass(self) -> Array: ...

    @abc.abstractmethod
    def default_block_size(self, target: Target, n: int) -> int:
        """How many proposals to test in one step of a run of `n` rows.

        It should be a power of two, so that few sizes are ever compiled.
        """

    @abc.abstractmethod
    def fill(self, target: Target, request: Request) -> Outcome:
        """Draw the requested rows, inside a compiled program.

        It cannot raise, so it reports any failure as the fault in the outcome's tally. A row must
        not depend on which other rows are requested, since streams and devices each ask for a part
        of a run.
        """

    def can_fill_on_host(self, request: Request) -> bool:
        """Whether `fill_on_host` serves this request. If not, `fill` is compiled for it."""
        return False

    def fill_on_host(self, target: Target, request: Request, bar: Bar) -> HostOutput:
        """Draw the same rows as `fill`, for an eager call on the CPU, and report to `bar`.

        It runs outside any program, so 64-bit leaves are still held as raw bits.
        """
        raise NotImplementedError("Define fill_on_host, or let can_fill_on_host be false.")

    @property
    def acceptance_rate(self) -> Numeric | None:
        """An estimate of the share of proposals that are accepted, or None.

        It must be readable while 64-bit leaves are held as raw bits.
        """
        return None

    def describe(self) -> str:
        """A few words on the structure that was found in a target of several dimensions."""
        return ""

    def propose(self, key: Array, n: int) -> Array:
        """For plots: draw `n` scalar points from the envelope itself, with no accept test."""
        raise NotImplementedError("To plot this kind of envelope, define propose.")

    def log_heights(self, x: Array) -> tuple[Array, Array]:
        """For plots: the logs of the envelope and of the squeeze at the scalar points `x`."""
        raise NotImplementedError("To plot this kind of envelope, define log_heights.")

    def boxes(self) -> tuple[Array, Array, Array] | None:
        """For plots: its cells' low and high corners, (cells, d), and which cells are in use."""
        return None

    def traced(self, key: Array, block_size: int) -> "Envelope":
        """Return the form to pass to a compiled run, with any of the user's code in it traced."""
        return self

    def support(self) -> Proposal | None:
        """A law outside whose support no draw can land, if that may exclude part of the target."""
        return None

    def support_parameters(self) -> PyTree:
        """The parameters that may move the edges of that support, which derivatives must heed."""
        return ()

    def breakpoints(self) -> Breakpoints:
        """Where quadrature should place its first panels. Called only if `has_breakpoints`."""
        raise NotImplementedError("An envelope that sets has_breakpoints must define breakpoints.")

    def raised_by(self, amount: Array) -> "Envelope":
        """Return the envelope times exp(`amount`), to restart a run that found it too low."""
        raise NotImplementedError("An ESTIMATED envelope must define raised_by.")
