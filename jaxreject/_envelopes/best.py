"""Several envelopes for one target, when which is best will be known only once they are built."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._density.target import Target
from jaxreject._engine.outcome import Outcome, Request
from jaxreject._envelopes.base import Envelope
from jaxreject._envelopes.verdict import WarningFigures
from jaxreject._jax.arrays import is_traced, tree_zeros
from jaxreject._jax.tracing.ahead import is_staged
from jaxreject._jax.xla.loops import cond
from jaxreject._status import Cause, Guarantee

# Faults that another kind of envelope might not have.
_CURABLE = (
    Cause.UNBOUNDED_CELL,
    Cause.WIDE_BOUNDS,
    Cause.TOO_FEW_CELLS,
    Cause.LOOSE_TERMS,
    Cause.LOOSE_HIERARCHY,
    Cause.THIN_SUPPORT,
    Cause.NOT_DEFINITE,
    Cause.LOOSE_TILT,
    Cause.HEAVY_POLE,
    Cause.ARITHMETIC_EDGE,
)


class Either(Envelope):
    """What a trace makes. An eager build keeps only the better one, which gives the same draws."""

    first: Any
    second: Any
    takes_second: Array

    guarantee = Guarantee.PROVED  # type: ignore[assignment]

    @property
    def log_mass(self) -> Array:
        return jnp.where(self.takes_second, self.second.log_mass, self.first.log_mass)

    @property
    def acceptance_rate(self) -> Array:
        return jnp.where(self.takes_second, self.second.acceptance_rate, self.first.acceptance_rate)

    def describe(self) -> str:
        if is_traced(self.takes_second) or np.ndim(self.takes_second):
            return f"{self.first.describe()} or {self.second.describe()}"
        return (self.second if self.takes_second else self.first).describe()

    def default_block_size(self, target: Target, n: int) -> int:
        """That of a kind whose draws depend on it."""
        return (self.second if self.first.has_breakpoints else self.first).default_block_size(
            target, n
        )

    def boxes(self) -> tuple[Array, Array, Array] | None:
        return self.first.boxes()

    def traced(self, key: Array, block_size: int) -> Envelope:
        """Once the choice is known, only the better one is compiled."""
        if is_traced(self.takes_second):
            return self
        return (self.second if self.takes_second else self.first).traced(key, block_size)

    def fill(self, target: Target, request: Request) -> Outcome:
        def fill(envelope: Envelope) -> Outcome:
            outcome = envelope.fill(target, request)
            fault = outcome.tally.fault
            fault = fault._replace(point=fault.point.astype(target.point.dtype))
            return outcome._replace(tally=outcome.tally._replace(fault=fault))

        return cond(self.takes_second, lambda: fill(self.second), lambda: fill(self.first))


def best_of(
    builders: Iterator[Callable[[], Any]], good_rate: float
) -> tuple[Any, WarningFigures | None]:
    """Build in turn until one is good enough. If all fail, the first one's fault stands.

    One built ahead for a program has the structure of one built in it, so a `scan` can carry both.
    The doubts are None if it failed, or if the build is part of a program.
    """
    best, doubts = next(builders)()
    cause = best.fault.cause
    while True:
        xp: Any = jnp if is_traced(cause) else np
        cause, rate = xp.asarray(cause), xp.asarray(best.acceptance_rate)
        is_wanted = xp.isin(cause, np.array(_CURABLE)) | (rate < good_rate)
        keeps_both = xp is jnp or is_staged()
        if not (keeps_both or is_wanted) or (build := next(builders, None)) is None:
            return best, None if keeps_both or cause else doubts
        skip = functools.partial(_unbuilt, build)
        if xp is jnp:
            other, its_doubts = cond(is_wanted, build, skip)
        else:
            other, its_doubts = build() if is_wanted else skip()
        its_cause, its_rate = xp.asarray(other.fault.cause), xp.asarray(other.acceptance_rate)
        is_better = (its_cause == 0) & ~(rate >= its_rate)
        is_better &= is_wanted
        cause = xp.where(is_better, 0, cause)
        if keeps_both:
            best = Either(best, other, is_better)
        elif is_better:
            best, doubts = other, its_doubts


def _unbuilt(build: Callable[[], Any]) -> Any:
    envelope, doubts = tree_zeros(jax.eval_shape(build))
    fault = envelope.fault._replace(cause=jnp.int32(Cause.NO_MASS))
    return dataclasses.replace(envelope, fault=fault), doubts
