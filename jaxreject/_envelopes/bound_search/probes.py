"""Places to look that a proposal's own draws would miss."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxreject._envelopes.bound_search.space import OCTAVES, Space
from jaxreject._jax.random import HashKey, RandomWords
from jaxreject._jax.xla.fences import fenced


def probes(source: HashKey, space: Space, draws: Array) -> Array:
    """As many points as `draws`: in far tails, on edges and corners, and in gaps between draws.

    Neighbouring rows are of one kind and at a like distance.
    """
    count, dimension = len(draws) // 8, draws.shape[1]
    least, most = draws.min(axis=0), draws.max(axis=0)
    low = jnp.where(space.low > space.centre - space.scale * 2.0**20, space.low, least)
    high = jnp.where(space.high < space.centre + space.scale * 2.0**20, space.high, most)

    def around(index: Array, pair: Array, randoms: Array) -> Array:
        draw, (signs, shares, rest) = pair[0], randoms.reshape(3, dimension + 2)
        depth = (index.astype(draw.dtype) + signs[-1]) / count
        stretch = jnp.exp2(OCTAVES * depth**3)
        on_axis = jnp.arange(dimension) == (signs[-2] * dimension).astype(int)
        on_several = on_axis | (shares[:dimension] < 2 * depth - 0.5)
        sign = jnp.where(signs[:dimension] < 0.5, -1.0, 1.0)
        step = sign * space.scale * stretch
        just_outside = jnp.where(sign < 0, least, most) + sign * (most - least) * 2 ** (-16 * depth)
        edge = jnp.where(rest[-1] < 0.25, sign * space.finest, jnp.where(sign < 0, low, high))
        kinds = [
            space.centre + (draw - space.centre) * stretch,
            space.centre + (pair[1] - space.centre) * (1 + 3 * depth),
            space.centre + jnp.where(on_axis, step, 0),
            draw + jnp.where(on_several, step, 0),
            space.centre + space.factor @ jnp.where(on_axis, sign * (1 + 15 * depth), 0),
            jnp.where(on_axis, just_outside + jnp.where(space.whole, sign, 0), draw),
            jnp.where(on_several, edge, draw),
            low + (high - low) * rest[:dimension],
        ]
        return jax.vmap(space.settle)(jnp.stack(kinds))

    pairs = draws[: 2 * count].reshape(count, 2, dimension)
    rows = jnp.arange(count)
    randoms = fenced(RandomWords(source, rows, 0).uniform)((3 * (dimension + 2),))
    return jax.vmap(around, out_axes=1)(rows, pairs, randoms).reshape(-1, dimension)
