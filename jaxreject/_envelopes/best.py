"""Keeping the best of several envelopes, when their quality is known only once they are built.

The candidates are built in turn, until one has no fault and accepts often enough. An eager build
simply drops the losers. Under a trace the winner is not known, and the result must have one pytree
structure whatever happens. So each further build runs under a `cond`, and `BetterOfTwo` holds both
envelopes with a flag that says which to use. Both ways give the same draws.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Any, TypeAlias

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

# An envelope with an `acceptance_rate` and, unless it is a `BetterOfTwo`, a `fault`.
ProvedEnvelope: TypeAlias = Any
# Builds one candidate, and measures what the user may need to be warned of.
Builder = Callable[[], tuple[ProvedEnvelope, WarningFigures]]

# Faults that another kind of envelope might not have.
_CURABLE_CAUSES = (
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


class BetterOfTwo(Envelope):
    """Two proved envelopes, of which a flag that may be traced selects one."""

    first: ProvedEnvelope
    second: ProvedEnvelope
    takes_second: Array  # (): whether `second` is the better one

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
        """Ask a kind other than cells, since draws from cells do not depend on the block size."""
        envelope = self.second if self.first.has_breakpoints else self.first
        return envelope.default_block_size(target, n)

    def boxes(self) -> tuple[Array, Array, Array] | None:
        return self.first.boxes()

    def traced(self, key: Array, block_size: int) -> Envelope:
        """Return only the better envelope once the flag is known, so that only it is compiled."""
        if is_traced(self.takes_second):
            return self
        return (self.second if self.takes_second else self.first).traced(key, block_size)

    def fill(self, target: Target, request: Request) -> Outcome:
        def fill(envelope: Envelope) -> Outcome:
            outcome = envelope.fill(target, request)
            # The kinds report a fault's point in different dtypes, and the branches must agree.
            fault = outcome.tally.fault
            fault = fault._replace(point=fault.point.astype(target.point.dtype))
            return outcome._replace(tally=outcome.tally._replace(fault=fault))

        return cond(self.takes_second, lambda: fill(self.second), lambda: fill(self.first))


def best_of(
    candidates: Iterable[Builder], good_rate: float
) -> tuple[ProvedEnvelope, WarningFigures | None]:
    """Build candidates until one accepts at `good_rate`, and return the best with its figures.

    A fault that no other kind could cure also ends the search. If all fail, the first one's fault
    stands. The figures are None after a failure, or if the build is part of a program.

    An envelope that is built ahead of a program has the structure of one built inside it, so that a
    `scan` can carry either.
    """
    builders = iter(candidates)
    best, figures = next(builders)()
    cause = best.fault.cause
    while True:
        xp: ModuleType = jnp if is_traced(cause) else np
        cause, rate = xp.asarray(cause), xp.asarray(best.acceptance_rate)
        wants_another = xp.isin(cause, np.array(_CURABLE_CAUSES)) | (rate < good_rate)
        keeps_both = xp is jnp or is_staged()
        if not (keeps_both or wants_another) or (build := next(builders, None)) is None:
            return best, None if keeps_both or cause else figures
        skip = functools.partial(_placeholder, build)
        if xp is jnp:
            other, other_figures = cond(wants_another, build, skip)
        else:
            other, other_figures = build() if wants_another else skip()
        other_cause, other_rate = xp.asarray(other.fault.cause), xp.asarray(other.acceptance_rate)
        is_better = (other_cause == 0) & ~(rate >= other_rate) & wants_another
        cause = xp.where(is_better, 0, cause)
        if keeps_both:
            best = BetterOfTwo(best, other, is_better)
        elif is_better:
            best, figures = other, other_figures


def _placeholder(build: Builder) -> tuple[ProvedEnvelope, WarningFigures]:
    """Stand in for a build that is skipped: zeros of its shapes, with a fault so that it loses."""
    envelope, figures = tree_zeros(jax.eval_shape(build))
    fault = envelope.fault._replace(cause=jnp.int32(Cause.NO_MASS))
    return dataclasses.replace(envelope, fault=fault), figures
