"""Find the target's modes, and the local shape of each, from one starting point.

The search runs a few rounds. Each scatters trial points at many distances from the best mode so
far, and at each distance picks the one where the density most exceeds what the known modes predict.
It climbs from those points and from the known modes, and keeps each local maximum that is not
merely on the side of a higher peak. This is a heuristic, which can miss a narrow or distant mode.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreject._density.target import Target
from jaxreject._envelopes.bound_search.climb import ScalarFunction, climb, finite_or_lowest
from jaxreject._envelopes.bound_search.space import SearchSpace, flat_domain, unravel
from jaxreject._envelopes.fit.chart import Chart
from jaxreject._envelopes.fit.shape import local_factor, widths
from jaxreject._jax.arrays import put, tree_where
from jaxreject._jax.random import HashKey, RandomWords
from jaxreject._jax.xla.fences import fenced
from jaxreject._jax.xla.loops import repeat, while_loop
from jaxreject._proposals import variates

_ROUNDS = 3  # each starts from the best mode and the scales that the last one found
_TRIALS = 128  # trial points for each start that is chosen
_SCATTER_OCTAVES = 14  # trial points lie up to about 2^14 scales from the best mode


class Modes(NamedTuple):
    """Peaks in the chart's coordinates, highest first."""

    loc: Array  # (slots, d)
    factor: Array  # (slots, d, d): a square root of each peak's covariance
    height: Array  # (slots,): the log-density at `loc`; -inf marks an unused slot


class ModeSearch(NamedTuple):
    """What the search has found after a round."""

    chart: Chart
    modes: Modes
    maxima: Array  # (climbs, d): where every climb ended, including those that got no slot


def chart_log_density(target: Target, chart: Chart) -> ScalarFunction:
    """Return the target's log-density as a function of the chart's coordinates."""

    def log_density(u: Array) -> Array:
        x = chart.to_domain(u)
        return target.log_density(unravel(x, target.point)) - chart.log_jacobian(x)

    return jax.jit(log_density)


def find_modes(
    source: HashKey, target: Target, initial: Array, slots: int, lanes: int
) -> ModeSearch:
    """Search for up to `slots` modes from the flat point `initial`, with `lanes` starts a round."""
    low, high = flat_domain(target)
    chart = Chart(low, high, jnp.minimum(high - low, 1), target.domain is not None)
    identity = jnp.eye(len(initial), dtype=initial.dtype)

    def search(count: Array, earlier: ModeSearch) -> ModeSearch:
        chart, modes, _ = earlier
        # Measure the best mode's width in the domain, and let the chart bend on that scale.
        known = jax.vmap(chart.to_domain)(modes.loc)
        steps = widths(chart_log_density(target, chart), modes.loc[0], identity)
        sides = (chart.to_domain(modes.loc[0] + sign * steps) for sign in (-1, 1))
        scale = jnp.maximum(*(jnp.abs(side - known[0]) for side in sides))
        scale = jnp.where(scale > 0, scale, steps)
        chart = dataclasses.replace(chart, softness=jnp.minimum(high - low, scale))

        known = jax.vmap(chart.from_domain)(jnp.concatenate([known, initial[None]]))
        function = chart_log_density(target, chart)
        space = SearchSpace.around(known[0], jnp.diag(scale))
        chosen = _choose_starts(source.fork(_ROUNDS + count), target, earlier, scale, lanes)
        starts = jnp.concatenate([known, jax.vmap(chart.from_domain)(chosen)])
        maxima, heights = climb(source.fork(count), function, space, starts)
        return ModeSearch(chart, _distinct_modes(function, maxima, heights, scale, slots), maxima)

    start = chart.from_domain(initial)
    first = ModeSearch(chart, _no_modes(start, slots), jnp.tile(start, (slots + 1 + lanes, 1)))
    return repeat(_ROUNDS, search, first)


def _no_modes(place: Array, slots: int) -> Modes:
    """Return unused slots, all located at `place`."""
    factor = jnp.tile(jnp.eye(len(place), dtype=place.dtype), (slots, 1, 1))
    return Modes(jnp.tile(place, (slots, 1)), factor, jnp.full(slots, -jnp.inf, place.dtype))


def _choose_starts(
    source: HashKey, target: Target, known: ModeSearch, scale: Array, lanes: int
) -> Array:
    """Return a point of the domain for each lane: its trial that the known modes explain least."""
    chart, modes, _ = known
    function, inverses = chart_log_density(target, chart), jnp.linalg.inv(modes.factor)
    centre, top = chart.to_domain(modes.loc[0]), modes.height[0]

    def excess(x: Array) -> Array:
        """Return the log-density above the modes' normal fits, over those fits' fall from `top`."""
        u = chart.from_domain(x)
        z = jnp.einsum("kij,kj->ki", inverses, u[None] - modes.loc)
        expected = jnp.max(modes.height - jnp.sum(z**2, axis=1) / 2)
        return finite_or_lowest((function(u) - expected) / (1 + top - expected))

    def best_trial(lane: Array) -> Array:
        words = RandomWords(source, jnp.arange(_TRIALS), lane)
        trials = _trial_points(words, chart, centre, scale, lane, lanes)
        return trials[jnp.argmax(jax.vmap(excess)(trials))]

    chosen = lax.map(best_trial, jnp.arange(lanes))
    # Symmetries often put a mode at the origin or at another's mirror image.
    special = jnp.stack([0 * centre, -centre])
    inside = jnp.all((chart.low[None] < special) & (special < chart.high[None]), axis=1)
    return chosen.at[:2].set(tree_where(inside, special, chosen[:2]))


@fenced
def _trial_points(
    words: RandomWords, chart: Chart, centre: Array, scale: Array, lane: Array, lanes: int
) -> Array:
    """Return random points of the domain, at a distance from `centre` that grows with `lane`."""
    depth = lane.astype(centre.dtype) / lanes
    # A peak's own width says little about the distance to the next, so some lanes ignore it.
    size = jnp.maximum(jnp.max(jnp.abs(centre)), 1) * jnp.exp2(8 * depth - 2)
    size = jnp.where(lane % 4 == 1, size, scale * jnp.exp2(_SCATTER_OCTAVES * depth**2))

    def place(trial: Array, noise: Array, share: Array) -> Array:
        # Most go in any direction, and the rest along one axis or along the diagonal.
        on_axis = jnp.arange(len(centre)) == (trial // 8 + lane) % len(centre)
        noise = jnp.where(trial % 8 == 7, noise[0], noise)
        x = centre + size * jnp.where(trial % 8 == 6, jnp.where(on_axis, 3 * noise, 0), noise)
        # A coordinate outside the domain moves to a random place between the centre and that end.
        end = jnp.clip(x, chart.low, chart.high)
        return jnp.where((chart.low < x) & (x < chart.high), x, centre + share * (end - centre))

    noise, shares = variates.normal(words, centre.shape), words.uniform(centre.shape)
    return jax.vmap(place)(jnp.arange(len(noise)), noise, shares)


def _distinct_modes(
    function: ScalarFunction, maxima: Array, heights: Array, scale: Array, slots: int
) -> Modes:
    """Take the highest maximum, discard those that its peak accounts for, and repeat."""
    dimension = maxima.shape[1]

    def take_highest(carry: tuple[Array, Array, Modes]) -> tuple[Array, Array, Modes]:
        slot, heights, modes = carry
        loc, height = maxima[jnp.argmax(heights)], heights.max()
        factor = local_factor(function, loc, scale)
        z = jnp.linalg.solve(factor, (maxima - loc[None]).T)
        # The peak accounts for whatever lies below this heavy-tailed curve, which is tuned.
        peak_profile = height + 0.5 - (16 + dimension) * jnp.log1p(jnp.sum(z**2, axis=0) / 32)
        mode = Modes(loc, factor, height)
        unexplained = (heights > peak_profile) & (heights > height - 1e4) & jnp.any(z != 0, axis=0)
        return slot + 1, jnp.where(unexplained, heights, -jnp.inf), put(modes, slot, mode)

    def unfinished(carry: tuple[Array, Array, Modes]) -> Array:
        return (carry[0] < slots) & (carry[1].max() > -jnp.inf)

    start = (jnp.int32(0), heights, _no_modes(maxima[jnp.argmax(heights)], slots))
    return while_loop(unfinished, take_highest, start)[2]
