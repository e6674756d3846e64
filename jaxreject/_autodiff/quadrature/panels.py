"""Divide the domain into panels on each of which a polynomial follows the density.

Adaptive quadrature can miss a narrow peak, but the envelope has already found all the mass. So the
first panels lie between the envelope's breakpoints. They are then split, worst first, until the
polynomial through each one's Gauss nodes also meets the density at its two ends. A Gauss rule has
no node at an end, so this test also finds a kink that lies beyond the outermost node.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreject._autodiff.quadrature.rule import NODES, WEIGHTS, PanelMap, extrapolate
from jaxreject._density.splits import finest_width, split_points
from jaxreject._density.target import Target
from jaxreject._envelopes.base import Envelope
from jaxreject._jax.arrays import is_float, put, step_towards, take
from jaxreject._jax.xla.fences import fenced
from jaxreject._jax.xla.loops import while_loop
from jaxreject._jax.xla.ranks import Ranks
from jaxreject._status import Cause, Fault

_MOST_ROUNDS = 64
# A panel's priority is its relative error times its share of the mass to this power.
_TAIL_EMPHASIS = 0.25
_MOST_ERROR = 0.2  # a total error above this is no rounding: the panels miss the density's shape


class _Panels(NamedTuple):
    """Panels in no particular order. A free slot has no width."""

    low: Array  # (slots,)
    high: Array  # (slots,)
    log_mass: Array  # (slots,)
    log_error: Array  # (slots,): the log of the estimated error in the mass

    def relative_errors(self) -> tuple[Array, Array]:
        """Return the logs of each panel's relative error, and of its share of the mass."""
        size = jnp.maximum(self.log_mass, self.log_error)
        share = jnp.minimum(size - jax.nn.logsumexp(self.log_mass), 0)
        known = size > -jnp.inf
        return jnp.where(known, self.log_error - size, -jnp.inf), jnp.where(known, share, -jnp.inf)


def has_quadrature(target: Target, envelope: Envelope) -> bool:
    """Return whether the target is scalar and continuous, and its envelope gives breakpoints."""
    return envelope.has_breakpoints and target.point.shape == () and is_float(target.point)


def inner_ends(target: Target) -> tuple[Array, Array]:
    """Return the domain's two ends, and the nearest points inside at which it is evaluated."""
    assert target.domain is not None
    ends = jnp.stack(target.domain)
    return ends, step_towards(ends, ends[::-1], finest_width(ends.dtype))


def log_heights(target: Target, x: Array) -> Array:
    """Evaluate the formula on an array of any shape, with -inf for NaN and +inf.

    The envelope has shown that such points hold no mass.
    """
    values = jax.vmap(target.formula)(x.ravel()).reshape(x.shape)
    return jnp.where(values < jnp.inf, values, -jnp.inf)


def find_edges(target: Target, envelope: Envelope) -> tuple[Array, Fault]:
    """Return the panels' ascending edges, padded with the last, and any reason to distrust them."""
    is_double = target.users_x64
    breakpoints, most, fault = envelope.breakpoints()
    # An envelope with few breakpoints may be built for each draw, so its quadrature must be cheap.
    spare, batch = ((47, 111)[is_double], 4) if most < 16 else ((112, 240)[is_double], 8)
    edges = _distinct(jnp.clip(breakpoints, *inner_ends(target)[1]), most, most + spare + 1)
    panels = _refine(target, edges, batch, 1e-8 if is_double else 1e-5)
    lows = jnp.sort(jnp.where(panels.high > panels.low, panels.low, edges[-1]))
    resolved = jnp.sum(jnp.exp(sum(panels.relative_errors()))) < _MOST_ERROR
    fault = fault.otherwise(Fault.when(~resolved, Cause.TOO_FEW_PANELS, fault.point))
    return jnp.append(lows, edges[-1]), fault


@fenced
def _distinct(breakpoints: Array, most: int, size: int) -> Array:
    """Return the distinct breakpoints but NaN, in order, thinned to `most` and padded to `size`."""
    breakpoints = jnp.sort(breakpoints)
    firsts = Ranks.of(jnp.append(True, breakpoints[1:] > breakpoints[:-1]))
    stride = (firsts.total + (most - 1)) // most
    ranks = jnp.minimum(jnp.arange(size, dtype=jnp.int32) * stride, firsts.total - 1)
    return take(breakpoints, firsts.positions(ranks))


def _measure(target: Target, low: Array, high: Array) -> _Panels:
    """Integrate each panel. Its error is how far the nodes' polynomial misses the two ends."""
    x, log_jacobian = PanelMap.between(low, high).points(np.append(NODES, [0, 1]))
    values = fenced(log_heights)(target, jnp.clip(x, low[:, None], high[:, None]))
    logs = values + log_jacobian
    peak = jnp.max(logs, axis=1)
    heights = jnp.exp(logs - peak[:, None])
    inside, ends = heights[:, :-2], heights[:, -2:]
    mass = jnp.sum(inside * WEIGHTS.astype(low.dtype)[None], axis=1)
    miss = jnp.max(jnp.abs(extrapolate(inside) - ends), axis=1)
    # No split would cure the rounding of the values, or of the nodes themselves.
    coarseness = jnp.abs(ends[:, 1] - ends[:, 0]) * (jnp.abs(low) / (high - low))
    size = jnp.abs(jnp.max(values, axis=1)) + jnp.abs(log_jacobian[:, 0])
    rounding = 4 * float(np.finfo(low.dtype).eps) * (size + coarseness)
    # A split does help a steep panel, though, where the heavy end's rounding swamps the light end.
    evenness = jnp.minimum(8 * jnp.min(ends, axis=1), 1)
    error = jnp.maximum(miss - jnp.minimum(rounding, 0.5) * evenness, 0)
    scaled = (jnp.where(peak > -jnp.inf, peak + jnp.log(v), -jnp.inf) for v in (mass, error))
    return _Panels(low, high, *scaled)


def _refine(target: Target, edges: Array, batch: int, tolerance: float) -> _Panels:
    """Split the worst panels, a batch at a time, until they meet `tolerance` or no slot is free."""
    slots = len(edges) - 1

    def split_a_batch(state: tuple[Array, Array, _Panels]) -> tuple[Array, Array, _Panels]:
        rounds, used, panels = state
        error, share = panels.relative_errors()
        middles = split_points(panels.low, panels.high)[0]
        priority = jnp.where(middles > panels.low, error + _TAIL_EMPHASIS * share, -jnp.inf)
        priority, chosen = lax.top_k(priority.astype(jnp.float32), batch)
        fresh = used + jnp.arange(batch, dtype=jnp.int32)
        wanted = (priority > np.log(tolerance).item()) & (fresh < slots)
        low, middle, high = take((panels.low, middles, panels.high), chosen)
        halves = _measure(target, jnp.append(low, middle), jnp.append(middle, high))
        places = jnp.where(jnp.tile(wanted, 2), jnp.append(chosen, fresh), -1)
        splits = jnp.sum(wanted, dtype=jnp.int32)
        rounds = jnp.where(splits > 0, rounds + 1, _MOST_ROUNDS)
        return rounds, used + splits, put(panels, places, halves)

    used = jnp.sum(edges[1:] > edges[:-1], dtype=jnp.int32)
    start = (jnp.int32(0), used, _measure(target, edges[:-1], edges[1:]))
    return while_loop(lambda state: state[0] < _MOST_ROUNDS, split_a_batch, start)[2]
