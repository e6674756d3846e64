"""Build envelopes that rows with similar parameters can share.

A sample of the rows gives each parameter a grid of quantiles. Each box of the grid is a *bucket*.
Its cells are found as one lane, with the parameters as intervals, so their bounds hold for every
row in the box.

A cell's bounds are linear in the parameters, and their change across the box is the cell's *drift*.
Subtracting a function of the parameters alone from a log-density changes no row's distribution. So
the bucket's mean drift is subtracted, and only each cell's departure from that mean widens its
bounds.
"""

import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._density.domain import Domain
from jaxreject._density.family import Family, Row
from jaxreject._envelopes.cells.drawing.alias import TOTAL_WEIGHT, Alias, build_alias
from jaxreject._envelopes.cells.drawing.attempts import WeightedCells
from jaxreject._envelopes.cells.drawing.table import weigh_cells
from jaxreject._envelopes.cells.geometry import Cells
from jaxreject._envelopes.rows.halving import CellRecord
from jaxreject._envelopes.rows.lanes import (
    MovingFrame,
    best_rates,
    flat_domains,
    make_lanes,
    parameters_of,
)
from jaxreject._envelopes.rows.measure import LaneMasses, measure_lanes
from jaxreject._envelopes.rows.refinement import LaneCells, most_waste, refine_lanes, slots_for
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

SAMPLED_ROWS = 4096  # the rows that set the grid, and the fewest that share envelopes
_MOST_PARAMETERS = 3
# The grid extends past each end of the sample by the distance that this many of its outermost rows
# cover. Of the rows that are outside the sample's range, about 1 in 64 lie further still.
_MARGIN_ROWS = 6
_WASTE = 0.1  # as a share of the squeeze's mass: a bound, which the cells beat several times over
_MOST_DRIFT = 5.0  # how much the drift may widen the log ratio of a bucket's envelope and squeeze
_MOST_CELLS = 1 << 17  # in all the buckets: about 20 MB
_FEW_FAILURES = 0.03  # of the buckets: two more rounds would cost more than their rows do


class Buckets(NamedTuple):
    """The grid of buckets, and the envelope of each."""

    # For each parameter, (intervals + 1,): the least value in each interval, then the most in any.
    thresholds: list[Array]
    alias: Alias  # (buckets, 2 * slots): each bucket's table, of its cells' cores and then caps
    weighed: WeightedCells  # (buckets * slots, ...): bucket by bucket
    is_usable: Array  # (buckets,)
    warning_level: Array  # (buckets,): above 1 if the rounding may deserve a warning
    frame: MovingFrame  # (buckets, ...)
    gradient: Array  # (buckets, parameters): of the function that is taken from the log-density
    outer: Domain  # (buckets, d): the cells cover this, so a row's domain must lie within it
    inner: Domain  # (buckets, d): the proof counts on the mass in this, so a row's must contain it


class _BucketCells(NamedTuple):
    """Each bucket's cells, with their bounds at its centre, before the drift is allowed for."""

    cells: LaneCells
    masses: LaneMasses
    is_sound: Array  # (buckets,)
    frame: MovingFrame
    domains: tuple[Domain, Domain]  # outer and inner, as in `Buckets`


def can_share(family: Family, rows: int) -> bool:
    """Whether there are enough rows, with few enough numeric parameters, to use buckets."""
    row = jax.eval_shape(lambda family: family.take(0), family)
    is_numeric = all(leaf.dtype in (default_float(), default_int()) for leaf in row)
    count = sum(leaf.size for leaf in row)
    is_numeric &= not family.target.is_whole  # the first pass does not round integers
    return rows >= SAMPLED_ROWS and is_numeric and 0 < count <= _MOST_PARAMETERS


def make_buckets(family: Family, sample: Row, rows: int) -> Buckets:
    """Build the buckets for a call with this many `rows`, from a sample of them."""
    parameters = parameters_of(sample)
    # A bucket costs as much as some hundreds of draws, and halving one saves a few percent.
    count = math.sqrt(rows) * (1 / 3 if len(parameters) == 1 else 2)
    count = min(count, _MOST_CELLS / slots_for(family.target))
    steps = max(int(count ** (1 / len(parameters))), 2)
    edges = [_edges(values, steps) for values in parameters]
    places = np.indices((steps,) * len(edges)).reshape(len(edges), -1)
    least, most = ([e[i + side] for e, i in zip(edges, places, strict=True)] for side in (0, 1))
    found = _refine_buckets(family, least, most, sample)

    cells, hidden, drift = _without_drift(found)
    weighed, units, envelope = jax.vmap(weigh_cells, (1, 0))(cells, ~found.is_sound)
    squeeze = envelope + jnp.log(jnp.sum(weighed.core, axis=1) / float(TOTAL_WEIGHT))
    masses = found.masses._replace(envelope=envelope, squeeze=squeeze, hidden=hidden)
    return Buckets(
        list(map(_thresholds, edges)),
        jax.vmap(build_alias)(materialize(units)),
        jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), weighed),
        found.is_sound & masses.is_sound(most_waste(family) * math.exp(_MOST_DRIFT)),
        warning_level(found.masses.noise, found.masses.on_one_float),
        found.frame,
        _gradient(drift, least, most),
        *found.domains,
    )


def _refine_buckets(
    family: Family, least: list[Array], most: list[Array], like: Row
) -> _BucketCells:
    """Find the cells of the boxes of parameters from `least` to `most`, in one round or three.

    The first round holds the cells still. If that fails in more than a few buckets, a second round
    on tiny boxes measures how the target moves with the parameters. In the third, the cells of the
    buckets that failed move likewise. The rounds are a loop so that they are compiled once.
    """
    width, dtype = len(least[0]), default_float()
    centre = jnp.stack(
        [a.astype(dtype) / 2 + b.astype(dtype) / 2 for a, b in zip(least, most, strict=True)], 1
    )

    def one_round(most: list[Array], rates: Array | None) -> _BucketCells:
        ranges = zip(least, most, strict=True)
        corners = [_row_of(ends, like) for ends in itertools.product(*ranges)]
        frame = MovingFrame(centre, rates)
        ends = jax.tree.map(lambda *parts: jnp.stack(parts), *corners)
        low, high = jax.vmap(lambda at: frame.domain_in_frame(flat_domains(family, at), at))(ends)
        outer, inner = Domain(low.min(0), high.max(0)), Domain(low.max(0), high.min(0))
        is_live = jnp.all(inner.low <= inner.high, axis=1)
        lanes = make_lanes(family, corners[0], outer, corners[-1], frame)
        cells = refine_lanes(family, lanes, is_live, _WASTE)
        masses = measure_lanes(family, lanes, cells)
        is_sound = is_live & ~cells.is_undefined & masses.is_sound(most_waste(family))
        return _BucketCells(cells, masses, is_sound, frame, (outer, inner))

    if not is_float(family.target.point):
        return one_round(most, None)
    near = [
        a + (b - a) * 2.0**-10 if is_float(a) else jnp.minimum(a + 1, b)
        for a, b in zip(least, most, strict=True)
    ]

    def next_round(carry: tuple[Array, Array, _BucketCells]) -> tuple[Array, Array, _BucketCells]:
        done, fails, last = carry
        rates = cond(done == 2, lambda: _rates(last, least, near), lambda: last.frame.rates)
        found = one_round(tree_where(done == 1, near, most), tree_where(fails, rates, still))
        return done + 1, jnp.where(done == 0, ~found.is_sound | _drifts_differ(found), fails), found

    def goes_on(carry: tuple[Array, Array, _BucketCells]) -> Array:
        return (carry[0] < 3) & (jnp.mean(carry[1]) > _FEW_FAILURES)

    still = jnp.zeros((*centre.shape, family.target.dimension), dtype)
    one_round = jax.jit(one_round)  # so that it is traced only once
    nothing = tree_zeros(jax.eval_shape(one_round, most, still))
    return while_loop(goes_on, next_round, (jnp.int32(0), jnp.ones(width, bool), nothing))[2]


def _records_and_shares(found: _BucketCells) -> tuple[CellRecord, Array]:
    """Return the cells, and their shares of the squeeze's mass. Arrays begin (slots, buckets)."""
    records = found.cells.unpack()
    return records, jnp.nan_to_num(jnp.exp(records.squeeze_mass - found.masses.squeeze[None]))


def _mean(values: Array, shares: Array) -> Array:
    """Average over each bucket's cells."""
    return materialize(jnp.sum(shares[..., None] * values, axis=0))


def _drifts_differ(found: _BucketCells) -> Array:
    """Whether the cells' drifts differ by enough to cost most of the acceptance."""
    records, shares = _records_and_shares(found)
    departures = abs(records.drift - _mean(records.drift, shares)[None])
    return jnp.sum(_mean(departures, shares), 1) > 2


def _rates(found: _BucketCells, least: list[Array], most: list[Array]) -> Array:
    """Return the rates at which the frames should move, from cells found on these boxes."""
    records, shares = _records_and_shares(found)
    return best_rates(records.cells, _gradient(records.drift, least, most), shares)


def _gradient(drift: Array, least: list[Array], most: list[Array]) -> Array:
    """Divide a drift by the width of its box in each parameter."""
    first, last = (jnp.stack(ends, axis=1).astype(drift.dtype) for ends in (least, most))
    widths = jnp.broadcast_to(last - first, drift.shape)
    return jnp.where(widths > 0, drift / widths, 0)


def _row_of(parameters: Iterable[Array], like: Row) -> Row:
    """Invert `parameters_of`, for rows with the shapes of `like`."""
    remaining = iter(parameters)
    flat = [jnp.stack([next(remaining) for _ in range(leaf[0].size)], axis=1) for leaf in like]
    return tuple(x.reshape(-1, *leaf.shape[1:]) for x, leaf in zip(flat, like, strict=True))


def _edges(values: Array, steps: int) -> Array:
    """Return `steps + 1` quantiles of the finite values, with more near the sparse ends."""
    is_valid = jnp.isfinite(values)
    ordered = jnp.sort(jnp.where(is_valid, values, jnp.inf) if is_float(values) else values)
    even = np.linspace(0, 1, steps + 1)
    shares = (even + (1 - np.cos(np.pi * even)) / 2) / 2
    ranks = jnp.round(shares.astype(np.float32) * jnp.maximum(jnp.sum(is_valid) - 1, 0))
    edges = take(ordered, ranks.astype(jnp.int32))
    if is_float(values):
        # The ends move out, for rows beyond the sample, but not past zero, which is often a limit.
        ends = edges[::steps]
        inner = jnp.array([_MARGIN_ROWS, jnp.sum(is_valid) - 1 - _MARGIN_ROWS])
        further = 2 * ends - take(ordered, jnp.clip(inner, 0))
        edges = edges.at[::steps].set(jnp.where(further * ends > 0, further, ends))
    return jnp.nan_to_num(edges, posinf=0, neginf=0)


def _thresholds(edges: Array) -> Array:
    """Raise each repeated edge, so that a value that many rows share has an interval to itself."""
    after = step_towards(edges, np.inf) if is_float(edges) else edges + 1
    repeats = jnp.append(False, edges[1:] == edges[:-1]).at[-1].set(False)
    return jnp.where(repeats, after, edges)


@fenced
def _without_drift(found: _BucketCells) -> tuple[Cells, Array, Array]:
    """Bound the log-density, less the bucket's mean drift, for all of each bucket's rows.

    Returns the cells, the log of the hidden mass, and the mean drift. A cell that reaches outside
    the inner domain gets no squeeze. One whose own drift is far from the mean gets a flat bound.
    """
    records, shares = _records_and_shares(found)
    mean, own, inner = _mean(records.drift, shares), records.cells, found.domains[1]
    # The most that the mean drift, and each cell's departure from it, add anywhere in the box.
    size, off = (jnp.sum(abs(v), axis=-1) / 2 for v in (mean[None], records.drift - mean[None]))
    off += 8 * float(np.finfo(off.dtype).eps) * (size + off)
    is_inside = jnp.all((own.low >= inner.low[None]) & (own.high <= inner.high[None]), axis=-1)
    tilted = own._replace(top=own.top + off, gap=jnp.where(is_inside, own.gap + 2 * off, jnp.inf))
    level = jnp.zeros_like(own.slope)
    flat = own._replace(slope=level, top=records.upper + size, gap=own.gap + jnp.inf)
    is_flat = flat.top + own.log_volume < records.mass + off - 1
    return tree_where(is_flat, flat, tilted), found.masses.hidden + size[0], mean
