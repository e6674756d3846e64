"""The supremum of log p - log q by probing and climbing, and signs that it has none.

It evaluates the proposal's draws and as many probes: far tails, edges, corners and gaps. It then
climbs from the best of each group. The bound is the highest summit plus a margin.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreject._density.target import Target
from jaxreject._engine.acceptance import rounding_allowance
from jaxreject._envelopes.bound_search.climb import climb, finite_or_lowest
from jaxreject._envelopes.bound_search.probes import probes
from jaxreject._envelopes.bound_search.space import Space
from jaxreject._jax.arrays import power_of_two_above
from jaxreject._jax.random import HashKey
from jaxreject._jax.xla.fences import fenced, fenced_vmap

DRAWS = 4096
_MARGIN = 0.02
_LEAST_RISE = 0.004  # per rung: anything slower gains under 0.3 across the whole reach
_OUT_OF_REACH = 50.0  # a fall in log q that no run of any length would cross
_BATCH_OPERATIONS = 2**24


class LogDensities(NamedTuple):
    log_p: Array
    log_q: Array

    @property
    def ratio(self) -> Array:
        return self.log_p - self.log_q

    @property
    def rounding(self) -> Array:
        return rounding_allowance(self.log_p, self.log_q)

    @property
    def score(self) -> Array:
        """The ratio less what rounding may have added, which far out is all of it."""
        return finite_or_lowest(self.ratio - self.rounding)


Evaluate = Callable[[Array], LogDensities]


class Estimate(NamedTuple):
    peak: Array
    at_peak: LogDensities
    points: Array  # the draws first, then the other points probed
    at_points: LogDensities
    rises_outwards: Array  # whether the ratio is still growing where the search had to stop
    rises_to_pole: Array

    @property
    def log_bound(self) -> Array:
        return self.at_peak.ratio + self.at_peak.rounding + _MARGIN

    @property
    def at_draws(self) -> LogDensities:
        return jax.tree.map(lambda values: values[:DRAWS], self.at_points)

    @property
    def log_rate(self) -> Array:
        """The acceptance rate that the draws suggest."""
        total = jax.nn.logsumexp(finite_or_lowest(self.at_draws.ratio))
        return total - math.log(DRAWS) - self.log_bound

    @property
    def out_of_reach(self) -> Array:
        """Whether the peak towers over all the draws, in a place where none will ever land."""
        remote = self.at_peak.log_q < jnp.min(self.at_draws.log_q) - _OUT_OF_REACH
        return remote & (self.log_rate < -_OUT_OF_REACH)


def affordable_lanes(target: Target, most: int) -> int:
    """How many climbs to run side by side: fewer if the density is slow or the point is wide."""
    cost = 4 * target.cost + target.dimension**2
    return min(max(power_of_two_above(_BATCH_OPERATIONS / cost), 8), most)


def evaluate_all(evaluate: Evaluate, points: Array, lanes: int) -> LogDensities:
    """In batches, so that a long likelihood does not fill the memory."""
    size = 8 * lanes
    padded = fenced(jnp.pad)(points, [(0, -len(points) % size), (0, 0)], mode="edge")
    logs = lax.map(jax.vmap(evaluate), padded.reshape(-1, size, points.shape[1]))
    return jax.tree.map(lambda values: values.ravel()[: len(points)], logs)


def estimate(
    source: HashKey, evaluate: Evaluate, space: Space, draws: Array, leads: Array, lanes: int
) -> Estimate:
    """Climb from every row of `leads`, and from the best of each group of draws and probes."""
    points = jnp.concatenate([draws, probes(source.fork(0), space, draws), leads])
    logs = evaluate_all(evaluate, points, lanes)
    groups = logs.score[: 2 * DRAWS].reshape(lanes, -1)
    chosen = jnp.argmax(groups, axis=1) + groups.shape[1] * jnp.arange(lanes)
    starts = jax.vmap(space.settle)(jnp.concatenate([points[chosen], leads]))
    summits, scores = climb(source.fork(1), lambda x: evaluate(x).score, space, starts)
    peak = summits[jnp.argmax(scores)]

    rungs = jnp.concatenate([_along_ray(space, peak), _towards_peak(space, peak)])
    on_rungs = jax.vmap(evaluate)(fenced_vmap(space.rounded)(rungs))
    ray, approach = (LogDensities(*(values[i : i + 4] for values in on_rungs)) for i in (0, 4))
    at_peak = LogDensities(ray.log_p[2], ray.log_q[2])
    pole = _rises_evenly(approach) & ~space.whole.all()
    return Estimate(peak, at_peak, points, logs, _keeps_rising(ray), pole)


def _along_ray(space: Space, peak: Array) -> Array:
    """The peak third, with the distance from the centre doubling at each rung."""
    shares = jnp.array([-0.75, -0.5, 0, 1], peak.dtype)
    return peak[None] + jnp.outer(shares, peak - space.centre)


def _towards_peak(space: Space, peak: Array) -> Array:
    """Points a few floats from the peak, each four times as near as the last."""
    step = jnp.where(space.whole, 0, space.spacing(peak))
    # The centre's side is the one inside the proposal's support, unless a wall is in the way.
    upwards = (peak < space.centre) | (peak - space.low < 256 * step)
    inwards = jnp.where(upwards & (space.high - peak > 256 * step), step, -step)
    return peak[None] + jnp.outer(jnp.array([256, 64, 16, 4], peak.dtype), inwards)


def _keeps_rising(ray: LogDensities) -> Array:
    """Growth like log |x| or faster. A ratio with a limit gains less at each doubling."""
    before, last, beyond = jnp.diff(ray.ratio)
    noise = ray.rounding / 4
    steady = (last > 0.75 * before - noise[2]) & ~(beyond < 0.75 * last - noise[3])
    far_out = ray.log_q[2] < ray.log_q[1]
    covered = (ray.log_q[3] > -jnp.inf) | (ray.log_q[2] < -(float(np.finfo(last.dtype).max) ** 0.5))
    going_on = (ray.log_p[3] > -jnp.inf) & covered
    return (last > _LEAST_RISE + noise[2]) & (before > 0) & steady & far_out & going_on


def _rises_evenly(approach: LogDensities) -> Array:
    """Growth like a power of 1 / distance. A smooth peak gains a quarter as much at each rung."""
    rises = jnp.diff(approach.ratio)
    return (rises.min() > _LEAST_RISE + approach.rounding[-1]) & (rises.max() < 1.5 * rises.min())
