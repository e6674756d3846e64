"""What the engine is asked for, and what it gives back."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreject._engine.counts import Count
from jaxreject._jax.arrays import PyTree, invalid_points, take, tree_where
from jaxreject._jax.pytrees import Struct, static
from jaxreject._jax.random import HashKey
from jaxreject._jax.xla.device import pads_last_axis
from jaxreject._jax.xla.loops import cond, in_every_lane, replace_if
from jaxreject._status import Cause, Fault


class Request(Struct):
    """One call: rows `start` to `start + rows` of the endless sequence that a key defines."""

    key: Array
    rows: int = static()
    block_size: int = static()
    start: Count | None = None  # None for a whole run, which begins at row 0
    max_proposals: Count | None = None  # on each device
    restarts: Any = None  # (), how often an estimated bound has been raised; None for other bounds
    is_stale: Any = None  # (), whether the envelope was built for other parameters
    share: int | None = static(default=None)  # rows between the starts of two devices, if not all

    def source(self) -> HashKey:
        """Where the run's random words come from. Each restart has its own."""
        source = HashKey.from_key(self.key)
        if self.restarts is None:
            return source
        return tree_where(self.restarts == 0, source, source.fork(self.restarts))

    @property
    def first_row(self) -> int:
        """`start`, for a request that is not traced."""
        return 0 if self.start is None else int(self.start)

    @property
    def is_first(self) -> Any:
        """Work that every call repeats counts only in this one, so a stream's counts add up."""
        return self.start is None or (self.start.high | self.start.low) == 0


class Tally(NamedTuple):
    accepted: Count
    proposed: Count
    evaluations: Count
    fault: Fault

    @staticmethod
    def of(accepted: Any = 0, proposed: Any = 0, evaluations: Any = 0, *, fault: Fault) -> "Tally":
        """From counts that fit in 32 bits."""
        counts = [Count.of(jnp.asarray(count)) for count in (accepted, proposed, evaluations)]
        return Tally(counts[0], counts[1], counts[2], fault)

    def plus(self, later: "Tally") -> "Tally":
        return Tally(
            self.accepted.plus(later.accepted),
            self.proposed.plus(later.proposed),
            self.evaluations.plus(later.evaluations),
            self.fault.otherwise(later.fault),
        )

    def total(self) -> "Tally":
        """Merge tallies stacked on a leading axis, keeping the first of the gravest faults."""
        gravity = self.fault.found.astype(jnp.int32) + self.fault.spoils_draws.astype(jnp.int32)
        fault = take(self.fault, jnp.argmax(gravity))
        return Tally(self.accepted.total(), self.proposed.total(), self.evaluations.total(), fault)


class Outcome(NamedTuple):
    samples: PyTree
    tally: Tally
    # From an envelope that changes as it runs, whose acceptance rate says little about the mass.
    log_mass_bounds: tuple[Array, Array] | None = None

    def checked(self) -> "Outcome":
        """Blank every row if the fault puts them in doubt."""
        spoiled = self.tally.fault.spoils_draws
        if pads_last_axis():  # as it would in the loop that `replace_if` makes
            samples = tree_where(spoiled, invalid_points(self.samples), self.samples)
        else:
            samples = replace_if(spoiled, lambda: invalid_points(self.samples), self.samples)
        accepted = jax.tree.map(lambda word: jnp.where(spoiled, 0, word), self.tally.accepted)
        return self._replace(samples=samples, tally=self.tally._replace(accepted=accepted))


def ratio_fault(point: PyTree, log_ratio: Array, violation: Cause) -> Fault:
    """The fault that a log(target / envelope) above zero, or NaN, stands for."""
    cause = jnp.where(jnp.isnan(log_ratio), Cause.NOT_A_NUMBER.value, violation.value)
    return Fault.when(~(log_ratio <= 0), cause, point, log_ratio)


def worst_fault(points: PyTree, log_ratios: Array, violation: Cause) -> Fault:
    """The first NaN among a block's log ratios, or else its largest violation."""

    def at(index: Array) -> Fault:
        return ratio_fault(*take((points, log_ratios), index), violation)

    clean = in_every_lane(jnp.all(log_ratios <= 0))
    return at(cond(clean, lambda: jnp.int32(0), lambda: jnp.argmax(log_ratios).astype(jnp.int32)))
