"""From one starting point to the target's modes, each with its local shape.

Each round climbs from the points that the known modes explain least, at every distance from the
best mode, and keeps the summits that no higher peak accounts for.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreject._density.target import Target
from jaxreject._envelopes.bound_search.climb import Function, climb, finite_or_lowest
from jaxreject._envelopes.bound_search.space import Space, ends, unravel
from jaxreject._envelopes.fit.chart import Chart
from jaxreject._envelopes.fit.shape import local_factor, widths
from jaxreject._jax.arrays import put, tree_where
from jaxreject._jax.random import HashKey, RandomWords
from jaxreject._jax.xla.fences import fenced
from jaxreject._jax.xla.loops import while_loop
from jaxreject._proposals import variates

_ROUNDS = 3  # each starts from the best mode and the scales that the last one found
_TRIALS = 128
_SCATTER_OCTAVES = 14


class Modes(NamedTuple):
    """In the chart's coordinates, highest first. An unused slot's height is -inf."""

    loc: Array
    factor: Array
    height: Array


class Exploration(NamedTuple):
    chart: Chart
    modes: Modes
    summits: Array  # where every climb ended, those that earned no slot included


def charted(target: Target, chart: Chart) -> Function:
    """The target's log-density in the chart's coordinates."""

    def log_density(u: Array) -> Array:
        x = chart.to_domain(u)
        return target.log_density(unravel(x, target.point)) - chart.log_stretch(x)

    return jax.jit(log_density)


def find_modes(
    source: HashKey, target: Target, initial: Array, slots: int, lanes: int
) -> Exploration:
    low, high = ends(target)
    chart = Chart(low, high, jnp.minimum(high - low, 1), target.domain is not None)
    identity = jnp.eye(len(initial), dtype=initial.dtype)

    def search(carry: tuple[Array, Exploration]) -> tuple[Array, Exploration]:
        count, earlier = carry
        chart, modes, _ = earlier
        known = jax.vmap(chart.to_domain)(modes.loc)
        steps = widths(charted(target, chart), modes.loc[0], identity)
        sides = (chart.to_domain(modes.loc[0] + sign * steps) for sign in (-1, 1))
        scale = jnp.maximum(*(jnp.abs(side - known[0]) for side in sides))
        scale = jnp.where(scale > 0, scale, steps)
        chart = dataclasses.replace(chart, softness=jnp.minimum(high - low, scale))

        known = jax.vmap(chart.from_domain)(jnp.concatenate([known, initial[None]]))
        function, space = charted(target, chart), Space.around(known[0], jnp.diag(scale))
        leads = _explore(source.fork(_ROUNDS + count), target, earlier, scale, lanes)
        starts = jnp.concatenate([known, jax.vmap(chart.from_domain)(leads)])
        summits, heights = climb(source.fork(count), function, space, starts)
        return count + 1, Exploration(
            chart, _select(function, summits, heights, scale, slots), summits
        )

    start = chart.from_domain(initial)
    first = Exploration(chart, _no_modes(start, slots), jnp.tile(start, (slots + 1 + lanes, 1)))
    return while_loop(lambda carry: carry[0] < _ROUNDS, search, (jnp.int32(0), first))[1]


def _no_modes(place: Array, slots: int) -> Modes:
    factor = jnp.tile(jnp.eye(len(place), dtype=place.dtype), (slots, 1, 1))
    return Modes(jnp.tile(place, (slots, 1)), factor, jnp.full(slots, -jnp.inf, place.dtype))


def _explore(
    source: HashKey, target: Target, known: Exploration, scale: Array, lanes: int
) -> Array:
    """Starts in the domain: at each distance, the trial that the known modes explain least."""
    chart, modes, _ = known
    function, inverses = charted(target, chart), jnp.linalg.inv(modes.factor)
    centre, top = chart.to_domain(modes.loc[0]), modes.height[0]

    def surprise(x: Array) -> Array:
        u = chart.from_domain(x)
        z = jnp.einsum("kij,kj->ki", inverses, u[None] - modes.loc)
        expected = jnp.max(modes.height - jnp.sum(z**2, axis=1) / 2)
        return finite_or_lowest((function(u) - expected) / (1 + top - expected))

    def best_trial(lane: Array) -> Array:
        words = RandomWords(source, jnp.arange(_TRIALS), lane)
        trials = _scatter(words, chart, centre, scale, lane, lanes)
        return trials[jnp.argmax(jax.vmap(surprise)(trials))]

    leads = lax.map(best_trial, jnp.arange(lanes))
    # Symmetries often put a mode at the origin or at another's mirror image.
    special = jnp.stack([0 * centre, -centre])
    inside = jnp.all((chart.low[None] < special) & (special < chart.high[None]), axis=1)
    return leads.at[:2].set(tree_where(inside, special, leads[:2]))


@fenced
def _scatter(
    words: RandomWords, chart: Chart, centre: Array, scale: Array, lane: Array, lanes: int
) -> Array:
    """Points of the domain at a distance that grows with `lane`."""
    depth = lane.astype(centre.dtype) / lanes
    # A peak's own width says little about the distance to the next, so some lanes ignore it.
    size = jnp.maximum(jnp.max(jnp.abs(centre)), 1) * jnp.exp2(8 * depth - 2)
    size = jnp.where(lane % 4 == 1, size, scale * jnp.exp2(_SCATTER_OCTAVES * depth**2))

    def place(trial: Array, noise: Array, share: Array) -> Array:
        # Most go in any direction, and the rest along one axis or along the diagonal.
        on_axis = jnp.arange(len(centre)) == (trial // 8 + lane) % len(centre)
        noise = jnp.where(trial % 8 == 7, noise[0], noise)
        x = centre + size * jnp.where(trial % 8 == 6, jnp.where(on_axis, 3 * noise, 0), noise)
        end = jnp.clip(x, chart.low, chart.high)
        return jnp.where((chart.low < x) & (x < chart.high), x, centre + share * (end - centre))

    noise, shares = variates.normal(words, centre.shape), words.uniform(centre.shape)
    return jax.vmap(place)(jnp.arange(len(noise)), noise, shares)


def _select(function: Function, summits: Array, heights: Array, scale: Array, slots: int) -> Modes:
    """Take the highest summit, strike out those that its peak accounts for, and repeat."""
    dimension = summits.shape[1]

    def take_highest(carry: tuple[Array, Array, Modes]) -> tuple[Array, Array, Modes]:
        slot, heights, modes = carry
        loc, height = summits[jnp.argmax(heights)], heights.max()
        factor = local_factor(function, loc, scale)
        z = jnp.linalg.solve(factor, (summits - loc[None]).T)
        skirt = height + 0.5 - (16 + dimension) * jnp.log1p(jnp.sum(z**2, axis=0) / 32)
        mode = Modes(loc, factor, height)
        unexplained = (heights > skirt) & (heights > height - 1e4) & jnp.any(z != 0, axis=0)
        return slot + 1, jnp.where(unexplained, heights, -jnp.inf), put(modes, slot, mode)

    def unfinished(carry: tuple[Array, Array, Modes]) -> Array:
        return (carry[0] < slots) & (carry[1].max() > -jnp.inf)

    start = (jnp.int32(0), heights, _no_modes(summits[jnp.argmax(heights)], slots))
    return while_loop(unfinished, take_highest, start)[2]
