"""Cut an envelope's cells into panels on which a polynomial follows the density.

The envelope has already found all the mass. The panels between its marks are then halved, worst
first, until the polynomial through each one's Gauss nodes also meets the density at its ends.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreject._autodiff.quadrature.rule import NODES, WEIGHTS, PanelMap, extrapolate
from jaxreject._density.cuts import finest_width, split_points
from jaxreject._density.target import Target
from jaxreject._envelopes.base import Envelope
from jaxreject._jax.arrays import is_float, put, step_towards, take
from jaxreject._jax.xla.fences import fenced
from jaxreject._jax.xla.loops import while_loop
from jaxreject._jax.xla.ranks import Ranks
from jaxreject._status import Cause, Fault

_MOST_ROUNDS = 64
_TAIL_EMPHASIS = 0.25  # a panel's relative error is weighed by this power of its share of the mass
_MOST_ERROR = 0.2  # far above any rounding: the panels have not found the density's shape


class _Panels(NamedTuple):
    """Panels in no particular order. A free slot has no width."""

    low: Array
    high: Array
    log_mass: Array
    log_error: Array

    def relative_errors(self) -> tuple[Array, Array]:
        """The logs of each panel's error relative to its size, and of its share of the mass."""
        size = jnp.maximum(self.log_mass, self.log_error)
        share = jnp.minimum(size - jax.nn.logsumexp(self.log_mass), 0)
        known = size > -jnp.inf
        return jnp.where(known, self.log_error - size, -jnp.inf), jnp.where(known, share, -jnp.inf)


def has_quadrature(target: Target, envelope: Envelope) -> bool:
    return envelope.has_breakpoints and target.point.shape == () and is_float(target.point)


def inner_ends(target: Target) -> tuple[Array, Array]:
    """The domain's ends, and the nearest points inside at which the density is evaluated."""
    assert target.domain is not None
    ends = jnp.stack(target.domain)
    return ends, step_towards(ends, ends[::-1], finest_width(ends.dtype))


def log_heights(target: Target, x: Array) -> Array:
    """The formula on an array. Its envelope has shown that NaN and +inf hold no mass."""
    values = jax.vmap(target.formula)(x.ravel()).reshape(x.shape)
    return jnp.where(values < jnp.inf, values, -jnp.inf)


def find_edges(target: Target, envelope: Envelope) -> tuple[Array, Fault]:
    """Ascending edges, padded with the last one, and any reason not to trust them."""
    is_double = target.users_x64
    marks, kept, fault = envelope.breakpoints()
    # An envelope of a few marks is built for each draw, and its quadrature must be as cheap.
    spare, batch = ((47, 111)[is_double], 4) if kept < 16 else ((112, 240)[is_double], 8)
    edges = _distinct(jnp.clip(marks, *inner_ends(target)[1]), kept, kept + spare + 1)
    panels = _refine(target, edges, batch, 1e-8 if is_double else 1e-5)
    lows = jnp.sort(jnp.where(panels.high > panels.low, panels.low, edges[-1]))
    resolved = jnp.sum(jnp.exp(sum(panels.relative_errors()))) < _MOST_ERROR
    return jnp.append(lows, edges[-1]), fault.otherwise(
        Fault.when(~resolved, Cause.TOO_FEW_PANELS, fault.point)
    )


@fenced
def _distinct(marks: Array, most: int, size: int) -> Array:
    """The marks other than NaN, in order, thinned to `most` and padded to `size`."""
    marks = jnp.sort(marks)
    firsts = Ranks.of(jnp.append(True, marks[1:] > marks[:-1]))
    stride = (firsts.total + (most - 1)) // most
    ranks = jnp.minimum(jnp.arange(size, dtype=jnp.int32) * stride, firsts.total - 1)
    return take(marks, firsts.positions(ranks))


def _measure(target: Target, low: Array, high: Array) -> _Panels:
    """The error is how far the nodes' polynomial misses the panel's ends: no kink can hide."""
    x, stretch = PanelMap.between(low, high).points(np.append(NODES, [0, 1]))
    values = fenced(log_heights)(target, jnp.clip(x, low[:, None], high[:, None]))
    logs = values + stretch
    peak = jnp.max(logs, axis=1)
    heights = jnp.exp(logs - peak[:, None])
    inside, ends = heights[:, :-2], heights[:, -2:]
    mass = jnp.sum(inside * WEIGHTS.astype(low.dtype)[None], axis=1)
    miss = jnp.max(jnp.abs(extrapolate(inside) - ends), axis=1)
    # No cut would cure the rounding of the values, or of the nodes themselves.
    coarseness = jnp.abs(ends[:, 1] - ends[:, 0]) * (jnp.abs(low) / (high - low))
    size = jnp.abs(jnp.max(values, axis=1)) + jnp.abs(stretch[:, 0])
    rounding = 4 * float(np.finfo(low.dtype).eps) * (size + coarseness)
    # A cut does help a steep panel, though, whose light end feels the heavy end's rounding.
    evenness = jnp.minimum(8 * jnp.min(ends, axis=1), 1)
    error = jnp.maximum(miss - jnp.minimum(rounding, 0.5) * evenness, 0)
    scaled = (jnp.where(peak > -jnp.inf, peak + jnp.log(v), -jnp.inf) for v in (mass, error))
    return _Panels(low, high, *scaled)


def _refine(target: Target, edges: Array, batch: int, tolerance: float) -> _Panels:
    """Halve the worst panels, a batch at a time, while there are free slots."""
    slots = len(edges) - 1

    def halve(state: tuple[Array, Array, _Panels]) -> tuple[Array, Array, _Panels]:
        rounds, used, panels = state
        error, share = panels.relative_errors()
        middles = split_points(panels.low, panels.high)[0]
        urgency = jnp.where(middles > panels.low, error + _TAIL_EMPHASIS * share, -jnp.inf)
        urgency, chosen = lax.top_k(urgency.astype(jnp.float32), batch)
        fresh = used + jnp.arange(batch, dtype=jnp.int32)
        wanted = (urgency > np.log(tolerance).item()) & (fresh < slots)
        low, middle, high = take((panels.low, middles, panels.high), chosen)
        halves = _measure(target, jnp.append(low, middle), jnp.append(middle, high))
        places = jnp.where(jnp.tile(wanted, 2), jnp.append(chosen, fresh), -1)
        cuts = jnp.sum(wanted, dtype=jnp.int32)
        rounds = jnp.where(cuts > 0, rounds + 1, _MOST_ROUNDS)
        return rounds, used + cuts, put(panels, places, halves)

    used = jnp.sum(edges[1:] > edges[:-1], dtype=jnp.int32)
    start = (jnp.int32(0), used, _measure(target, edges[:-1], edges[1:]))
    return while_loop(lambda state: state[0] < _MOST_ROUNDS, halve, start)[2]
