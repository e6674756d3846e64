"""Rows with like parameters share an envelope.

A sample of the rows gives each parameter a grid, and each box of the grid is covered as one lane.
Any function of the parameters alone may be taken from a log-density, so the roofs' mean drift
across the box is taken out, and only each cell's departure from it is wasted.
"""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._density.domain import Domain
from jaxreject._density.family import Family, Row
from jaxreject._envelopes.cells.drawing.alias import TOTAL, Alias, build_alias
from jaxreject._envelopes.cells.drawing.attempts import WeightedCells
from jaxreject._envelopes.cells.drawing.table import weigh_cells
from jaxreject._envelopes.cells.geometry import Cells
from jaxreject._envelopes.rows.cover import (
    Cover,
    cover,
    flat_domains,
    make_lanes,
    most_waste,
    slots_for,
)
from jaxreject._envelopes.rows.pieces import Piece
from jaxreject._envelopes.rows.shear import Shear, best_rates
from jaxreject._envelopes.rows.table import Masses, weigh
from jaxreject._envelopes.verdict import warning_level
from jaxreject._jax.arrays import (
    default_float,
    default_int,
    is_float,
    step_towards,
    take,
    tree_where,
    tree_zeros,
)
from jaxreject._jax.xla.fences import fenced, materialize
from jaxreject._jax.xla.loops import cond, while_loop

SAMPLED_ROWS = 4096
_MOST_PARAMETERS = 3
_MARGIN = 6  # sampled rows: beyond that much again lie about 1 in 64 of those outside the sample
_WASTE = 0.1  # a bound, which the cells beat several times over
_MOST_DRIFT = 5.0  # how much further the drift may part a bucket's roofs and squeezes, in logs
_MOST_PIECES = 1 << 17  # about 20 MB
_FEW_FAILURES = 0.03  # of the buckets: two more rounds would cost more than their rows do


class Buckets(NamedTuple):
    thresholds: list[Array]  # per parameter, the least value in each interval; then the most in any
    alias: Alias  # a table for each bucket, of its cells' cores and then their caps
    weighed: WeightedCells  # bucket by bucket
    is_usable: Array
    concern: Array  # as the verdict rates its rounding
    shear: Shear
    gradient: Array  # of what is taken from the log-density
    outer: Domain  # the cells cover this
    inner: Domain  # and the proof counts on the mass in this


class _Covered(NamedTuple):
    """Cells for the row at each bucket's centre."""

    cells: Cover
    masses: Masses
    is_sound: Array
    shear: Shear
    domains: tuple[Domain, Domain]  # outer and inner


def can_share(family: Family, rows: int) -> bool:
    row = jax.eval_shape(lambda family: family.take(0), family)
    is_numeric = all(leaf.dtype in (default_float(), default_int()) for leaf in row)
    count = sum(leaf.size for leaf in row)
    is_numeric &= not family.target.is_whole  # the shared shortcut does not round integers
    return rows >= SAMPLED_ROWS and is_numeric and 0 < count <= _MOST_PARAMETERS


def make_buckets(family: Family, sample: Row, rows: int) -> Buckets:
    parameters = parameters_of(sample)
    # A bucket costs as much as some hundreds of draws, and halving one saves a few percent.
    count = math.sqrt(rows) * (1 / 3 if len(parameters) == 1 else 2)
    count = min(count, _MOST_PIECES / slots_for(family.target))
    steps = max(int(count ** (1 / len(parameters))), 2)
    edges = [_edges(values, steps) for values in parameters]
    places = np.indices((steps,) * len(edges)).reshape(len(edges), -1)
    least, most = ([e[i + side] for e, i in zip(edges, places, strict=True)] for side in (0, 1))
    covered = _cover_boxes(family, least, most, sample)

    cells, hidden, drift = _without_drift(covered)
    weighed, units, roofs = jax.vmap(weigh_cells, (1, 0))(cells, ~covered.is_sound)
    cores = roofs + jnp.log(jnp.sum(weighed.core, axis=1) / float(TOTAL))
    masses = covered.masses._replace(roofs=roofs, cores=cores, hidden=hidden)
    return Buckets(
        list(map(_thresholds, edges)),
        jax.vmap(build_alias)(materialize(units)),
        jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), weighed),
        covered.is_sound & masses.is_sound(most_waste(family) * math.exp(_MOST_DRIFT)),
        warning_level(covered.masses.noise, covered.masses.on_one_float),
        covered.shear,
        _per_unit(drift, least, most),
        *covered.domains,
    )


def _cover_boxes(family: Family, least: list[Array], most: list[Array], like: Row) -> _Covered:
    """If cells that stay put fail, a second round finds how the rows move, and a third follows."""
    width, dtype = len(least[0]), default_float()
    centre = jnp.stack(
        [a.astype(dtype) / 2 + b.astype(dtype) / 2 for a, b in zip(least, most, strict=True)], 1
    )

    def once(most: list[Array], rates: Array | None) -> _Covered:
        corners = [
            _row_of(ends, like) for ends in itertools.product(*zip(least, most, strict=True))
        ]
        shear = Shear(centre, rates)
        ends = jax.tree.map(lambda *parts: jnp.stack(parts), *corners)
        low, high = jax.vmap(lambda rows: shear.seen(flat_domains(family, rows), rows))(ends)
        outer, inner = Domain(low.min(0), high.max(0)), Domain(low.max(0), high.min(0))
        is_live = jnp.all(inner.low <= inner.high, axis=1)
        lanes = make_lanes(family, corners[0], outer, corners[-1], shear)
        cells = cover(family, lanes, is_live, _WASTE, 0)
        masses = weigh(family, lanes, cells)
        is_sound = is_live & ~cells.is_undefined & masses.is_sound(most_waste(family))
        return _Covered(cells, masses, is_sound, shear, (outer, inner))

    if not is_float(family.target.point):
        return once(most, None)
    near = [
        a + (b - a) * 2.0**-10 if is_float(a) else jnp.minimum(a + 1, b)
        for a, b in zip(least, most, strict=True)
    ]

    def next_round(carry: tuple[Array, Array, _Covered]) -> tuple[Array, Array, _Covered]:
        done, fails, last = carry
        rates = cond(done == 2, lambda: _rates(last, least, near), lambda: last.shear.rates)
        covered = once(tree_where(done == 1, near, most), tree_where(fails, rates, still))
        return done + 1, jnp.where(done == 0, ~covered.is_sound | _drifts(covered), fails), covered

    def goes_on(carry: tuple[Array, Array, _Covered]) -> Array:
        return (carry[0] < 3) & (jnp.mean(carry[1]) > _FEW_FAILURES)

    still = jnp.zeros((*centre.shape, family.target.dimension), dtype)
    once = jax.jit(once)  # so that it is traced only once
    nothing = tree_zeros(jax.eval_shape(once, most, still))
    return while_loop(goes_on, next_round, (jnp.int32(0), jnp.ones(width, bool), nothing))[2]


def _blocks(covered: _Covered) -> tuple[Piece, Array]:
    """The pieces, with arrays that begin (slot, lane), and their shares of the squeezes' mass."""
    cells = covered.cells
    pieces = jax.tree.map(
        lambda leaf: leaf.reshape(cells.slots, cells.width, *leaf.shape[1:]), cells.pieces.unpack()
    )
    return pieces, jnp.nan_to_num(jnp.exp(pieces.core - covered.masses.cores[None]))


def _mean(values: Array, shares: Array) -> Array:
    return materialize(jnp.sum(shares[..., None] * values, axis=0))


def _drifts(covered: _Covered) -> Array:
    """Whether the cells' drifts differ by enough to cost most of the acceptance."""
    pieces, shares = _blocks(covered)
    return jnp.sum(_mean(abs(pieces.drift - _mean(pieces.drift, shares)[None]), shares), 1) > 2


def _rates(covered: _Covered, least: list[Array], most: list[Array]) -> Array:
    pieces, shares = _blocks(covered)
    return best_rates(pieces.cells, _per_unit(pieces.drift, least, most), shares)


def _per_unit(drift: Array, least: list[Array], most: list[Array]) -> Array:
    first, last = (jnp.stack(ends, axis=1).astype(drift.dtype) for ends in (least, most))
    widths = jnp.broadcast_to(last - first, drift.shape)
    return jnp.where(widths > 0, drift / widths, 0)


def parameters_of(rows: Row) -> list[Array]:
    return [values for leaf in rows for values in leaf.reshape(len(leaf), -1).T]


def _row_of(parameters: Any, like: Row) -> Row:
    remaining = iter(parameters)
    return tuple(
        jnp.stack([next(remaining) for _ in range(leaf[0].size)], axis=1).reshape(
            -1, *leaf.shape[1:]
        )
        for leaf in like
    )


def _edges(values: Array, steps: int) -> Array:
    """Quantiles of the finite values. They crowd at the ends, where values spread out."""
    is_valid = jnp.isfinite(values)
    ordered = jnp.sort(jnp.where(is_valid, values, jnp.inf) if is_float(values) else values)
    even = np.linspace(0, 1, steps + 1)
    shares = (even + (1 - np.cos(np.pi * even)) / 2) / 2
    ranks = jnp.round(shares.astype(np.float32) * jnp.maximum(jnp.sum(is_valid) - 1, 0))
    edges = take(ordered, ranks.astype(jnp.int32))
    if is_float(values):
        # A little further out, for rows beyond the sample, but not past zero: that is often a
        # limit.
        ends = edges[::steps]
        inner = take(ordered, jnp.clip(jnp.array([_MARGIN, jnp.sum(is_valid) - 1 - _MARGIN]), 0))
        further = 2 * ends - inner
        edges = edges.at[::steps].set(jnp.where(further * ends > 0, further, ends))
    return jnp.nan_to_num(edges, posinf=0, neginf=0)


def _thresholds(edges: Array) -> Array:
    """A value that many rows share gets an interval to itself."""
    after = step_towards(edges, np.inf) if is_float(edges) else edges + 1
    repeats = jnp.append(False, edges[1:] == edges[:-1]).at[-1].set(False)
    return jnp.where(repeats, after, edges)


@fenced
def _without_drift(covered: _Covered) -> tuple[Cells, Array, Array]:
    """Cells and hidden mass for all of a bucket's rows, less the mean drift; and that mean."""
    pieces, shares = _blocks(covered)
    mean, own, inner = _mean(pieces.drift, shares), pieces.cells, covered.domains[1]
    size, off = (jnp.sum(abs(v), axis=-1) / 2 for v in (mean[None], pieces.drift - mean[None]))
    off += 8 * float(np.finfo(off.dtype).eps) * (size + off)
    is_inside = jnp.all((own.low >= inner.low[None]) & (own.high <= inner.high[None]), axis=-1)
    tilted = own._replace(top=own.top + off, gap=jnp.where(is_inside, own.gap + 2 * off, jnp.inf))
    flat = own._replace(
        slope=jnp.zeros_like(own.slope), top=pieces.upper + size, gap=own.gap + jnp.inf
    )
    is_flat = flat.top + own.log_volume < pieces.mass + off - 1
    return tree_where(is_flat, flat, tilted), covered.masses.hidden + size[0], mean
