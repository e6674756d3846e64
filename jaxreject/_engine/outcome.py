"""What the engine is asked for, and what it gives back."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreject._engine.counts import Count
from jaxreject._jax.aliases import Numeric
from jaxreject._jax.arrays import PyTree, invalid_points, take, tree_where
from jaxreject._jax.pytrees import Struct, static
from jaxreject._jax.random import HashKey
from jaxreject._jax.xla.device import pads_last_axis
from jaxreject._jax.xla.loops import cond, in_every_lane, replace_if
from jaxreject._status import Cause, Fault


class Request(Struct):
    """A call for rows `start` to `start + rows` of the endless sequence that a key defines."""

    key: Array  # ()
    rows: int = static()
    block_size: int = static()  # proposals made in one step
    start: Count | None = None  # None for a whole run, which begins at row 0
    max_proposals: Count | None = None  # on each device
    restarts: Numeric = None  # (): how often an estimated bound was raised; None for other bounds
    is_stale: Numeric = None  # (): whether the envelope was built for other parameters
    # The distance between the first rows of two devices, if not the rows that each makes.
    device_stride: int | None = static(default=None)

    def source(self) -> HashKey:
        """Return the key of the run's random words. Each restart has its own."""
        source = HashKey.from_key(self.key)
        if self.restarts is None:
            return source
        return tree_where(self.restarts == 0, source, source.fork(self.restarts))

    @property
    def first_row(self) -> int:
        """`start` as a Python integer, for a request that is not traced."""
        return 0 if self.start is None else int(self.start)

    @property
    def is_first(self) -> Numeric:
        """Whether the call starts at row 0.

        Work that every call repeats is counted only in that one, so a stream's counts add up.
        """
        return self.start is None or (self.start.high | self.start.low) == 0


class Tally(NamedTuple):
    """The counts of a run so far, and the fault that it has met, if any."""

    accepted: Count
    proposed: Count
    evaluations: Count  # of the density
    fault: Fault

    @staticmethod
    def of(
        accepted: Numeric = 0, proposed: Numeric = 0, evaluations: Numeric = 0, *, fault: Fault
    ) -> "Tally":
        """Make a tally from counts that fit in 32 bits."""
        counts = [Count.of(jnp.asarray(count)) for count in (accepted, proposed, evaluations)]
        return Tally(counts[0], counts[1], counts[2], fault)

    def plus(self, later: "Tally") -> "Tally":
        """Add the counts, and keep the earlier fault."""
        return Tally(
            self.accepted.plus(later.accepted),
            self.proposed.plus(later.proposed),
            self.evaluations.plus(later.evaluations),
            self.fault.otherwise(later.fault),
        )

    def total(self) -> "Tally":
        """Merge tallies stacked on a leading axis, keeping the first of the most severe faults."""
        severity = self.fault.found.astype(jnp.int32) + self.fault.spoils_draws.astype(jnp.int32)
        fault = take(self.fault, jnp.argmax(severity))
        return Tally(self.accepted.total(), self.proposed.total(), self.evaluations.total(), fault)


class Outcome(NamedTuple):
    """The rows that a run made, and its tally."""

    samples: PyTree  # (rows, *point): NaN, or the least integer, in a row with no draw
    tally: Tally
    # Lower and upper bounds on the target's log mass. They come from an envelope that changes as it
    # runs, whose acceptance rate says little about the mass.
    log_mass_bounds: tuple[Array, Array] | None = None

    def checked(self) -> "Outcome":
        """Blank every row if the fault puts them in doubt."""
        return self.blanked_if(self.tally.fault.spoils_draws)

    def blanked_if(self, spoiled: Array) -> "Outcome":
        """If `spoiled`, overwrite every row with an invalid point, and count none as accepted."""
        if pads_last_axis():  # a TPU would pad the rows in the loop that `replace_if` makes
            samples = tree_where(spoiled, invalid_points(self.samples), self.samples)
        else:
            samples = replace_if(spoiled, lambda: invalid_points(self.samples), self.samples)
        accepted = jax.tree.map(lambda word: jnp.where(spoiled, 0, word), self.tally.accepted)
        return self._replace(samples=samples, tally=self.tally._replace(accepted=accepted))


def ratio_fault(point: PyTree, log_ratio: Array, violation: Cause) -> Fault:
    """Return `violation` where log(target / envelope) is above 0, and NOT_A_NUMBER where NaN."""
    cause = jnp.where(jnp.isnan(log_ratio), Cause.NOT_A_NUMBER.value, violation.value)
    return Fault.when(~(log_ratio <= 0), cause, point, log_ratio)


def worst_fault(points: PyTree, log_ratios: Array, violation: Cause) -> Fault:
    """Return the fault of the first NaN in a block, or else of its largest violation."""

    def at(index: Array) -> Fault:
        return ratio_fault(*take((points, log_ratios), index), violation)

    clean = in_every_lane(jnp.all(log_ratios <= 0))
    return at(cond(clean, lambda: jnp.int32(0), lambda: jnp.argmax(log_ratios).astype(jnp.int32)))
