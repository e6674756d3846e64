"""The classic envelope: a normalised proposal q times a bound M."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._density.target import Target
from jaxreject._engine.acceptance import accept, log_ratio
from jaxreject._engine.blocks import Block, fill_rows
from jaxreject._engine.host import Filled, Job, QuickFill
from jaxreject._engine.host_blocks import (
    Order,
    Slice,
    buffer_rows_for,
    fill_in_slices,
    first_order,
    run_order,
    whole_slice,
)
from jaxreject._engine.outcome import Outcome, Request, Tally, worst_fault
from jaxreject._envelopes.base import Envelope
from jaxreject._jax.arrays import PyTree, power_of_two_above, tree_zeros
from jaxreject._jax.compiling import compiled_hot, for_any_key
from jaxreject._jax.fences import fenced
from jaxreject._jax.pytrees import static
from jaxreject._jax.words import Source, Words
from jaxreject._proposals.base import Proposal
from jaxreject._status import Cause, Fault, Guarantee

_LARGEST_BLOCK = 1 << 15
_BLOCK_ELEMENTS = 1 << 20  # keeps wide points and long likelihoods within the cache
_OPERATIONS_PER_COORDINATE = 128  # about one hash


class ScaledProposal(Envelope):
    proposal: Proposal
    log_mass: Array
    guarantee: Guarantee = static()

    def default_block_size(self, target: Target, n: int) -> int:
        width = max(target.dimension * 4, target.cost // 16)
        largest = min(_LARGEST_BLOCK, power_of_two_above(_BLOCK_ELEMENTS / width))
        return min(max(power_of_two_above(2 * n), 32), max(largest, 16))

    def fill(self, target: Target, request: Request) -> Outcome:
        return fill_rows(functools.partial(self._block, target), request, self.fault(target))

    def fill_on_host(self, target: Target, job: Job) -> Filled:
        run = functools.partial(_slice, job.key, self, target, **_sizes(job))
        return fill_in_slices(run, job, target.drawn, self.log_mass, self.operations(target))

    def quick_fill(self, target: Target, job: Job) -> QuickFill | None:
        # A user's proposal is traced at every call, since what it closes over may have changed.
        if job.rows > job.block_size or self.proposal._is_foreign():
            return None
        order = jax.device_put(np.array(first_order(job, self.operations(target)), np.uint32))
        run = for_any_key(_slice, job.key, self, target, order, **_sizes(job))
        log_mass = jax.tree.map(np.array, self.log_mass)
        return lambda key: whole_slice(run(key), job.rows, log_mass)

    def operations(self, target: Target) -> int:
        """Roughly, for one proposal."""
        return target.cost + _OPERATIONS_PER_COORDINATE * max(target.dimension, 1)

    def _block(self, target: Target, words: Words, _: Any) -> tuple[Block, None]:
        with jax.enable_x64(target.users_x64):
            points = fenced(self.proposal._draw)(words)
        ratios = jax.vmap(lambda x: self.log_ratio(target, x))(points)
        inside = None if target.domain is None else jax.vmap(target.domain.contains)(points)
        fault = worst_fault(points, ratios, Cause.ABOVE_BOUND)
        return Block(points, accept(words, ratios), inside, None, fault), None

    def log_ratio(self, target: Target, point: Any) -> Array:
        with jax.enable_x64(target.users_x64):
            log_q = self.proposal._log_prob(point)
        return log_ratio(target.log_density(point).astype(log_q.dtype), log_q, self.log_mass)

    def fault(self, target: Target) -> Fault:
        fault = target.domain_fault()._replace(point=tree_zeros(target.drawn))
        unusable = ~jnp.isfinite(self.log_mass)
        return fault.otherwise(
            Fault.when(unusable, Cause.BOUND_NOT_FINITE, fault.point, self.log_mass)
        )

    def propose(self, key: Array, n: int) -> Array:
        return self.proposal.sample(key, (n,))

    def log_heights(self, x: Array) -> tuple[Array, Array]:
        return self.log_mass + self.proposal.log_prob(x), jnp.full_like(x, -jnp.inf)

    def traced(self, key: Array, block_size: int) -> "ScaledProposal":
        return dataclasses.replace(self, proposal=self.proposal._traced(key, (block_size,)))

    def support(self) -> Proposal:
        return self.proposal._traced(None, ())

    def edges(self) -> PyTree:
        return self.proposal._edges()

    def raised_by(self, amount: Array) -> "ScaledProposal":
        return dataclasses.replace(
            self, log_mass=self.log_mass + amount.astype(self.log_mass.dtype)
        )


def _sizes(job: Job) -> dict[str, int]:
    return {
        "block_size": job.block_size,
        "buffer_rows": buffer_rows_for(job),
        "has_budget": job.budget is not None,
    }


@compiled_hot
def _slice(
    key: Array, envelope: ScaledProposal, target: Target, order: Array, **sizes: Any
) -> Slice:
    source = Source.from_key(key)
    if envelope.guarantee is Guarantee.ESTIMATED:
        source = source.restarted(Order(*order).restarts)
    propose, tally = (
        functools.partial(envelope._block, target),
        Tally.of(fault=envelope.fault(target)),
    )
    outcome, _, place = run_order(propose, None, source, order, tally, **sizes)
    return Slice.of(outcome, place)
