"""The base class for envelopes that propose and test a block of points at a time.

A subclass says how to make one block. This class runs that through the block loop of
`_engine/blocks.py`: as one compiled program or, for an eager call on the CPU, in *slices*. A slice
is a short call to a program whose shapes do not depend on the number of rows.
"""

import abc
import functools

import jax
from jax import Array

from jaxreject._density.target import Target
from jaxreject._engine.blocks import Block, Propose, fill_rows, segment_size
from jaxreject._engine.host import HostOutput, empty_rows
from jaxreject._engine.host_blocks import Slice, fill_in_slices, run_slice
from jaxreject._engine.outcome import Outcome, Request, Tally
from jaxreject._engine.progress import Bar
from jaxreject._envelopes.base import Envelope
from jaxreject._jax.random import RandomWords
from jaxreject._jax.xla.compiling import compiled_for_speed
from jaxreject._status import Fault


class BlockEnvelope(Envelope):
    """An envelope that does not adapt, so that each block depends only on its random words."""

    @abc.abstractmethod
    def block(self, target: Target, words: RandomWords) -> Block:
        """Make and test one proposal for each lane of `words`."""

    @abc.abstractmethod
    def known_fault(self, target: Target) -> Fault:
        """Return any fault that is known before the first proposal."""

    @abc.abstractmethod
    def operations(self, target: Target) -> int:
        """Roughly the scalar operations in one proposal, which sets the first slice's length."""

    def buffer_rows(self, request: Request) -> int:
        """How many rows a slice can hold. Each new size is compiled once."""
        return segment_size(request.block_size)

    def fill(self, target: Target, request: Request) -> Outcome:
        return fill_rows(_proposer(self, target), request, self.known_fault(target))

    def can_fill_on_host(self, request: Request) -> bool:
        return True

    def fill_on_host(self, target: Target, request: Request, bar: Bar) -> HostOutput:
        rows = jax.tree.map(lambda leaf: empty_rows(leaf, request.rows), target.drawn)
        run, filled = functools.partial(_fill_slice, self, target), HostOutput(rows, self.log_mass)
        sizes = self.buffer_rows(request), self.operations(target)
        return fill_in_slices(run, request, filled, bar, *sizes)


def _proposer(envelope: BlockEnvelope, target: Target) -> Propose:
    """Adapt `block` to the engine, which also passes a state that these envelopes do not need."""
    return lambda words, _: (envelope.block(target, words), None)


@compiled_for_speed
def _fill_slice(envelope: BlockEnvelope, target: Target, request: Request, limits: Array) -> Slice:
    """Run the block loop within `limits`, which say where to resume and when to stop."""
    tally = Tally.of(fault=envelope.known_fault(target))
    outcome, _, place = run_slice(_proposer(envelope, target), None, request, limits, tally)
    return Slice.of(outcome, place)
