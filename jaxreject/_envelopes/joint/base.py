"""What the envelopes for many dimensions share: the accept test, and a trial run."""

import abc
import dataclasses
import functools
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._density.target import Target
from jaxreject._engine.acceptance import LEAST_RATE, MOST_NOISE, accept, log_ratio
from jaxreject._engine.blocks import Block, fill_rows, segment_size
from jaxreject._engine.host import Filled, Job
from jaxreject._engine.host_blocks import Slice, fill_in_slices, run_order
from jaxreject._engine.outcome import Outcome, Request, Tally, worst_fault
from jaxreject._envelopes.base import Envelope
from jaxreject._envelopes.cells.attempts import is_rounded
from jaxreject._jax.arrays import is_float, power_of_two_above
from jaxreject._jax.compiling import compiled_hot
from jaxreject._jax.fences import fenced
from jaxreject._jax.pytrees import static
from jaxreject._jax.words import Source, Words
from jaxreject._status import Cause, Fault, Guarantee

_TRIAL = 1024
_BLOCK_OPERATIONS = 1 << 21
_OPERATIONS_PER_COORDINATE = 512
_MOST_TIES = 0.07  # how often two draws are equal when a tenth of a bell falls on one float


class JointEnvelope(Envelope):
    log_mass: Array
    rate: Array
    fault: Fault  # its point has the dtype of the draws
    description: str = static()

    guarantee = Guarantee.PROVED  # type: ignore[assignment]

    is_positive: ClassVar[bool] = False  # its target is, throughout the domain

    @abc.abstractmethod
    def draw(self, target: Target, words: Words) -> tuple[Array, Array, Any]:
        """Flat points, the log of their density, and whether the arithmetic may fail at each."""

    @property
    def acceptance_rate(self) -> Array:
        return self.rate

    def describe(self) -> str:
        return self.description

    def default_block_size(self, target: Target, n: int) -> int:
        """Whatever n, so that the first draws do not depend on it."""
        width = max(target.cost, 8 * target.dimension)
        return min(max(power_of_two_above(_BLOCK_OPERATIONS / width), 64), 2048)

    def fill(self, target: Target, request: Request) -> Outcome:
        return fill_rows(functools.partial(self._block, target), request, self.fault)

    def fill_on_host(self, target: Target, job: Job) -> Filled:
        sizes = {"block_size": job.block_size, "buffer_rows": segment_size(job.block_size)}
        has_budget = job.budget is not None
        run = functools.partial(_slice, self, target, job.key, has_budget=has_budget, **sizes)
        cost = target.cost + _OPERATIONS_PER_COORDINATE * target.dimension
        return fill_in_slices(run, job, target.drawn, self.log_mass, cost)

    def _block(self, target: Target, words: Words, _: Any) -> tuple[Block, None]:
        draws, ratios, _ = self._judged(target, words)
        fault = worst_fault(draws, ratios, Cause.OUTSIDE_CELL_BOUNDS)
        return Block(draws, accept(words, ratios), None, None, fault), None

    @fenced
    def _judged(self, target: Target, words: Words) -> tuple[Array, Array, Array]:
        """Draws, log(target / envelope) and the log-density."""
        points, log_q, may_fail = fenced(self.draw)(target, words)
        points = target.into_domain(points.reshape(-1, *target.point.shape))
        draws, values = fenced(target.as_drawn)(points), target.values(points)
        ratios = log_ratio(values, log_q, self.log_mass)
        is_out = may_fail & ~(ratios <= 0)
        if is_rounded(target) and not self.is_positive:  # a draw must not round off the support
            is_out |= (ratios <= 0) & ~jnp.isfinite(target.values(draws))
        return draws.astype(target.drawn.dtype), jnp.where(is_out, -jnp.inf, ratios), values

    def tried(self, target: Target) -> tuple[Self, Array, Fault]:
        """With its rate estimated; a point of the bulk; and any fault that the trial shows."""
        zero = jnp.uint32(0)
        words = Words(Source(zero, zero), jnp.arange(_TRIAL), zero)
        draws, ratios, values = self._judged(target, words)
        weights = jnp.exp(jnp.fmin(ratios, 0)) * (ratios <= 0)
        rate, point = jnp.mean(weights), draws[jnp.argmax(weights)]
        noise = 8 * float(np.finfo(values.dtype).eps) * abs(values[jnp.argmax(weights)])
        ties = jnp.max(jnp.mean(draws[1:] == draws[:-1], axis=0)) * is_float(draws)
        is_useful = rate > LEAST_RATE
        fault = Fault.first(
            Fault.when(is_useful & (noise > MOST_NOISE), Cause.ROUNDED_FORMULA, point, noise / 2),
            worst_fault(draws, ratios, Cause.OUTSIDE_CELL_BOUNDS),
            Fault.when(is_useful & (ties > _MOST_TIES), Cause.ROUNDED_DRAWS, point, ties * 1.4),
        )
        return dataclasses.replace(self, rate=rate.astype(jnp.float32)), point, fault

    def with_fault(self, fault: Fault) -> Self:
        return dataclasses.replace(
            self, fault=fault, rate=jnp.where(fault.found, jnp.nan, self.rate)
        )


@compiled_hot
def _slice(
    envelope: JointEnvelope, target: Target, key: Array, order: Array, **sizes: Any
) -> Slice:
    propose, tally = functools.partial(envelope._block, target), Tally.of(fault=envelope.fault)
    outcome, _, place = run_order(propose, None, Source.from_key(key), order, tally, **sizes)
    return Slice.of(outcome, place)
