"""The classic envelope: a normalised proposal q times a bound M.

A draw x from q is accepted with probability p(x) / (M * q(x)). If p <= M * q everywhere, the
accepted draws follow p exactly. Every proposal also tests that inequality, and a violation is a
fault.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxreject._density.target import Target
from jaxreject._engine.acceptance import accept, log_ratio
from jaxreject._engine.blocks import Block
from jaxreject._engine.outcome import Request, worst_fault
from jaxreject._envelopes.blocks import BlockEnvelope
from jaxreject._jax.arrays import PyTree, power_of_two_above, tree_zeros
from jaxreject._jax.pytrees import static
from jaxreject._jax.random import RandomWords
from jaxreject._jax.xla.fences import fenced
from jaxreject._proposals.base import Proposal
from jaxreject._status import Cause, Fault, Guarantee

_LARGEST_BLOCK = 1 << 15
_BLOCK_ELEMENTS = 1 << 20  # keeps wide points and long likelihoods within the cache
_OPERATIONS_PER_COORDINATE = 128  # to draw one coordinate: about one hash


class ScaledProposal(BlockEnvelope):
    """The envelope M * q."""

    proposal: Proposal
    log_mass: Array  # (): log M, which is the envelope's mass since q is normalised
    guarantee: Guarantee = static()

    def default_block_size(self, target: Target, n: int) -> int:
        width = max(target.dimension * 4, target.cost // 16)
        largest = min(_LARGEST_BLOCK, power_of_two_above(_BLOCK_ELEMENTS / width))
        return min(max(power_of_two_above(2 * n), 32), max(largest, 16))

    def buffer_rows(self, request: Request) -> int:
        """Give a run of a few rows a small buffer, since a point may be large."""
        is_short = request.rows <= request.block_size < 1 << 12
        return request.block_size if is_short else super().buffer_rows(request)

    def operations(self, target: Target) -> int:
        return target.cost + _OPERATIONS_PER_COORDINATE * max(target.dimension, 1)

    def block(self, target: Target, words: RandomWords) -> Block:
        with jax.enable_x64(target.users_x64):
            points = fenced(self.proposal._draw)(words)
        ratios = jax.vmap(lambda x: self.log_ratio(target, x))(points)
        inside = None if target.domain is None else jax.vmap(target.domain.contains)(points)
        fault = worst_fault(points, ratios, Cause.ABOVE_BOUND)
        return Block(points, accept(words, ratios), inside, None, fault)

    def log_ratio(self, target: Target, point: PyTree) -> Array:
        """Return the log acceptance probability of one point. It is positive if M is too low."""
        with jax.enable_x64(target.users_x64):
            log_q = self.proposal._log_prob(point)
        return log_ratio(target.log_density(point).astype(log_q.dtype), log_q, self.log_mass)

    def known_fault(self, target: Target) -> Fault:
        fault = target.domain_fault()._replace(point=tree_zeros(target.drawn))
        unusable = ~jnp.isfinite(self.log_mass)
        bound_fault = Fault.when(unusable, Cause.BOUND_NOT_FINITE, fault.point, self.log_mass)
        return fault.otherwise(bound_fault)

    def propose(self, key: Array, n: int) -> Array:
        return self.proposal.sample(key, (n,))

    def log_heights(self, x: Array) -> tuple[Array, Array]:
        return self.log_mass + self.proposal.log_prob(x), jnp.full_like(x, -jnp.inf)

    def traced(self, key: Array, block_size: int) -> "ScaledProposal":
        return dataclasses.replace(self, proposal=self.proposal._traced(key, (block_size,)))

    def support(self) -> Proposal:
        return self.proposal._traced(None, ())

    def support_parameters(self) -> PyTree:
        return self.proposal._edges()

    def raised_by(self, amount: Array) -> "ScaledProposal":
        log_mass = self.log_mass + amount.astype(self.log_mass.dtype)
        return dataclasses.replace(self, log_mass=log_mass)
