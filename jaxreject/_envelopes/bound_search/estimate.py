"""Estimate the supremum of log p - log q, and look for signs that it is infinite.

Here and in the rest of this package, "the ratio" is log p - log q. The search evaluates it at the
proposal's draws and at as many probes, which lie in far tails, on faces and in gaps. It divides
these points into groups and climbs from the best of each. The bound is the highest local maximum
plus a margin. That is no proof, since a narrow peak can be missed.

A climb also ends somewhere if the ratio has no supremum. So two short sequences of points test
whether it is still growing there: outwards, as when the proposal's tails are too light, or towards
a pole.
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
from jaxreject._envelopes.bound_search.space import REACH_OCTAVES, SearchSpace
from jaxreject._jax.arrays import power_of_two_above
from jaxreject._jax.random import HashKey, RandomWords
from jaxreject._jax.xla.fences import fenced, fenced_vmap

DRAWS = 4096  # how many of the proposal's draws are evaluated
_MARGIN = 0.02  # added to the highest ratio that was found
# Between one test point and the next. Slower growth gains under 0.3 across the whole reach.
_LEAST_RISE = 0.004
_UNREACHABLE_FALL = 50.0  # a fall in log q that no run of any length would cross
_BATCH_OPERATIONS = 2**24  # roughly the work of one step of all the climbs together


class LogDensities(NamedTuple):
    """The log-densities of the target and the proposal, at one point or at each of a batch."""

    log_p: Array  # () or (points,)
    log_q: Array  # () or (points,)

    @property
    def ratio(self) -> Array:
        return self.log_p - self.log_q

    @property
    def rounding(self) -> Array:
        """How much of the ratio may be due to rounding."""
        return rounding_allowance(self.log_p, self.log_q)

    @property
    def score(self) -> Array:
        """The ratio minus what rounding may have added. Far out, rounding can be all of it."""
        return finite_or_lowest(self.ratio - self.rounding)


EvaluateDensities = Callable[[Array], LogDensities]


class Estimate(NamedTuple):
    """What the search found. All points are flat vectors."""

    peak: Array  # (d,): the highest local maximum of the ratio
    at_peak: LogDensities  # ()
    points: Array  # (points, d): the draws, then the probes, then the extra starts
    at_points: LogDensities  # (points,)
    rises_outwards: Array  # (): whether the ratio is still growing where the search had to stop
    rises_to_pole: Array  # (): whether the ratio grows without limit towards the peak

    @property
    def log_bound(self) -> Array:
        return self.at_peak.ratio + self.at_peak.rounding + _MARGIN

    @property
    def at_draws(self) -> LogDensities:
        return jax.tree.map(lambda values: values[:DRAWS], self.at_points)

    @property
    def log_rate(self) -> Array:
        """The log of the acceptance rate under `log_bound`, as estimated from the draws."""
        total = jax.nn.logsumexp(finite_or_lowest(self.at_draws.ratio))
        return total - math.log(DRAWS) - self.log_bound

    @property
    def out_of_reach(self) -> Array:
        """Whether the peak is far above the ratio at the draws, and where no draw will land."""
        remote = self.at_peak.log_q < jnp.min(self.at_draws.log_q) - _UNREACHABLE_FALL
        return remote & (self.log_rate < -_UNREACHABLE_FALL)


def climb_lanes(target: Target) -> int:
    """Return how many climbs to run at once: fewer if the density is slow or the point is wide."""
    cost = 4 * target.cost + target.dimension**2
    return min(max(power_of_two_above(_BATCH_OPERATIONS / cost), 8), 64)


def evaluate_all(evaluate: EvaluateDensities, points: Array, lanes: int) -> LogDensities:
    """Evaluate the points in batches, so that a long likelihood does not fill the memory."""
    size = 8 * lanes
    padded = fenced(jnp.pad)(points, [(0, -len(points) % size), (0, 0)], mode="edge")
    logs = lax.map(jax.vmap(evaluate), padded.reshape(-1, size, points.shape[1]))
    return jax.tree.map(lambda values: values.ravel()[: len(points)], logs)


def estimate(
    source: HashKey,
    evaluate: EvaluateDensities,
    space: SearchSpace,
    draws: Array,
    extra_starts: Array,
    lanes: int,
) -> Estimate:
    """Climb from the best point in each of `lanes` groups, and from every row of `extra_starts`."""
    points = jnp.concatenate([draws, _probe_points(source.fork(0), space, draws), extra_starts])
    logs = evaluate_all(evaluate, points, lanes)
    groups = logs.score[: 2 * DRAWS].reshape(lanes, -1)
    chosen = jnp.argmax(groups, axis=1) + groups.shape[1] * jnp.arange(lanes)
    starts = jax.vmap(space.project)(jnp.concatenate([points[chosen], extra_starts]))
    maxima, scores = climb(source.fork(1), lambda x: evaluate(x).score, space, starts)
    peak = maxima[jnp.argmax(scores)]

    tests = jnp.concatenate([_along_ray(space, peak), _towards_peak(space, peak)])
    at_tests = jax.vmap(evaluate)(fenced_vmap(space.rounded)(tests))
    ray, approach = (LogDensities(*(values[i : i + 4] for values in at_tests)) for i in (0, 4))
    at_peak = LogDensities(ray.log_p[2], ray.log_q[2])
    pole = _rises_evenly(approach) & ~space.is_integer.all()
    return Estimate(peak, at_peak, points, logs, _keeps_rising(ray), pole)


def _probe_points(source: HashKey, space: SearchSpace, draws: Array) -> Array:
    """Return as many points as `draws`, in the places that the proposal's draws would miss.

    There are eight kinds. Neighbouring rows are of one kind and at a similar distance from the
    centre.
    """
    count, dimension = len(draws) // 8, draws.shape[1]
    least, most = draws.min(axis=0), draws.max(axis=0)
    # Where a face of the space is very far away, the outermost draw stands in for it.
    low = jnp.where(space.low > space.centre - space.scale * 2.0**20, space.low, least)
    high = jnp.where(space.high < space.centre + space.scale * 2.0**20, space.high, most)

    def one_of_each_kind(index: Array, pair: Array, randoms: Array) -> Array:
        draw, (signs, shares, rest) = pair[0], randoms.reshape(3, dimension + 2)
        depth = (index.astype(draw.dtype) + signs[-1]) / count  # rises from 0 to 1 with the index
        stretch = jnp.exp2(REACH_OCTAVES * depth**3)
        on_axis = jnp.arange(dimension) == (signs[-2] * dimension).astype(int)
        on_several = on_axis | (shares[:dimension] < 2 * depth - 0.5)
        sign = jnp.where(signs[:dimension] < 0.5, -1.0, 1.0)
        step = sign * space.scale * stretch
        just_outside = jnp.where(sign < 0, least, most) + sign * (most - least) * 2 ** (-16 * depth)
        edge = jnp.where(rest[-1] < 0.25, sign * space.finest, jnp.where(sign < 0, low, high))
        kinds = [
            space.centre + (draw - space.centre) * stretch,  # a draw, moved far outwards
            space.centre + (pair[1] - space.centre) * (1 + 3 * depth),  # or a little outwards
            space.centre + jnp.where(on_axis, step, 0),  # far along one axis
            draw + jnp.where(on_several, step, 0),  # far along several axes
            # Up to 16 typical steps along one column of the factor.
            space.centre + space.factor @ jnp.where(on_axis, sign * (1 + 15 * depth), 0),
            # Just beyond the outermost draw on one axis.
            jnp.where(on_axis, just_outside + jnp.where(space.is_integer, sign, 0), draw),
            jnp.where(on_several, edge, draw),  # on a face or a corner, or next to zero
            low + (high - low) * rest[:dimension],  # uniform in the box
        ]
        return jax.vmap(space.project)(jnp.stack(kinds))

    pairs = draws[: 2 * count].reshape(count, 2, dimension)
    rows = jnp.arange(count)
    randoms = fenced(RandomWords(source, rows, 0).uniform)((3 * (dimension + 2),))
    return jax.vmap(one_of_each_kind, out_axes=1)(rows, pairs, randoms).reshape(-1, dimension)


def _along_ray(space: SearchSpace, peak: Array) -> Array:
    """Return four points at 1/4, 1/2, 1 and 2 times the peak's offset from the centre."""
    shares = jnp.array([-0.75, -0.5, 0, 1], peak.dtype)
    return peak[None] + jnp.outer(shares, peak - space.centre)


def _towards_peak(space: SearchSpace, peak: Array) -> Array:
    """Return four points a few floats from the peak, each four times as near as the last."""
    step = jnp.where(space.is_integer, 0, space.spacing(peak))
    # Approach from the centre's side, which is in the proposal's support, unless a face is near.
    upwards = (peak < space.centre) | (peak - space.low < 256 * step)
    inwards = jnp.where(upwards & (space.high - peak > 256 * step), step, -step)
    return peak[None] + jnp.outer(jnp.array([256, 64, 16, 4], peak.dtype), inwards)


def _keeps_rising(ray: LogDensities) -> Array:
    """Return whether the ratio grows like log |x| or faster at the points of `_along_ray`.

    Such growth gains as much at each doubling of the distance, while a ratio with a limit gains
    less.
    """
    before, last, beyond = jnp.diff(ray.ratio)
    noise = ray.rounding / 4
    steady = (last > 0.75 * before - noise[2]) & ~(beyond < 0.75 * last - noise[3])
    far_out = ray.log_q[2] < ray.log_q[1]
    # Both supports must go on beyond the peak. After a huge value, -inf is taken as an overflow.
    covered = (ray.log_q[3] > -jnp.inf) | (ray.log_q[2] < -(float(np.finfo(last.dtype).max) ** 0.5))
    going_on = (ray.log_p[3] > -jnp.inf) & covered
    return (last > _LEAST_RISE + noise[2]) & (before > 0) & steady & far_out & going_on


def _rises_evenly(approach: LogDensities) -> Array:
    """Return whether p / q grows like a power of 1 / distance at the points of `_towards_peak`.

    Its log then gains equally at each point, while a smooth function gains a quarter as much each
    time.
    """
    rises = jnp.diff(approach.ratio)
    return (rises.min() > _LEAST_RISE + approach.rounding[-1]) & (rises.max() < 1.5 * rises.min())
