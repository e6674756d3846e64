"""Rows with like parameters share an envelope.

A sample of the rows gives each parameter a grid, and each box of the grid is covered as one lane.
Any function of the parameters alone may be taken from a log-density, so the roofs' mean drift across
the box is taken out, and only each cell's departure from it is wasted. Rows that their bucket does
not serve are left open.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreject._density.domain import Domain
from jaxreject._density.family import Family, Row
from jaxreject._engine.outcome import Tally
from jaxreject._engine.queue import Attempts, Rows, Schedule, empty_queue, settle
from jaxreject._envelopes.rows.alone import most_waste
from jaxreject._envelopes.rows.cover import Cover, cover, flat_domains, make_lanes, slots_for
from jaxreject._envelopes.rows.pieces import Piece
from jaxreject._envelopes.rows.sheet import Sheet, Stage, Streams
from jaxreject._envelopes.rows.table import Masses, RowTable, weigh
from jaxreject._jax.arrays import (
    blank,
    choose,
    default_float,
    default_int,
    is_float,
    on_accelerator,
    power_of_two_above,
    step_towards,
    take,
)
from jaxreject._jax.fences import fenced, materialize
from jaxreject._jax.loops import cond, while_loop
from jaxreject._jax.packing import Shelved
from jaxreject._jax.ranks import Ranks, count_at_most

SAMPLED_ROWS = 4096
_SHARED_WORDS = 0
_MOST_PARAMETERS = 3
_WASTE = 0.5  # a bound, which the cells beat several times over
_MOST_DRIFT = (
    5.0  # how much further apart the drift may move a bucket's roofs and squeezes, in logs
)
_MOST_ATTEMPTS = 64
_OPEN, _UNSERVED = -1, -2


class Buckets(NamedTuple):
    thresholds: list[Array]  # per parameter, the least value in each interval; then the most in any
    table: RowTable
    is_usable: Array
    centre: Array
    gradient: Array  # of what is taken from the log-density
    outer: Domain  # the cells cover this
    inner: Domain  # and the proof counts on the mass in this


def can_share(family: Family, rows: int) -> bool:
    row = jax.eval_shape(lambda family: family.take(0), family)
    is_numeric = all(leaf.dtype in (default_float(), default_int()) for leaf in row)
    count = sum(leaf.size for leaf in row)
    return rows >= SAMPLED_ROWS and is_numeric and 0 < count <= _MOST_PARAMETERS


def make_buckets(family: Family, sample: Row, rows: int) -> Buckets:
    parameters = _parameters(sample)
    count = min(2 * math.sqrt(rows), 8192) / (4 if len(parameters) == 1 else 1)
    count *= 128 / slots_for(family.target)
    steps = max(round(count ** (1 / len(parameters))), 2)
    edges = [_edges(values, steps) for values in parameters]
    places = np.indices((steps,) * len(edges)).reshape(len(edges), -1)
    least, most = (
        [e[place + side] for e, place in zip(edges, places, strict=True)] for side in (0, 1)
    )

    corners = [_row_of(ends, sample) for ends in itertools.product(*zip(least, most, strict=True))]
    domains = flat_domains(family, jax.tree.map(lambda *parts: jnp.concatenate(parts), *corners))
    low, high = (end.reshape(len(corners), -1, end.shape[1]) for end in domains)
    outer, inner = Domain(low.min(0), high.max(0)), Domain(low.max(0), high.min(0))
    is_live = jnp.all(inner.low <= inner.high, axis=1)
    lanes = make_lanes(family, corners[0], corners[-1], outer)
    cells = cover(family, lanes, is_live, _WASTE, 0)

    centred = weigh(family.target, cells)
    cells, drift = _without_drift(cells, centred, inner)
    masses = weigh(family.target, cells)
    is_usable = is_live & ~cells.is_undefined & centred.is_sound(most_waste(family))
    is_usable &= masses.is_sound(most_waste(family) * math.exp(_MOST_DRIFT))
    first, last = (jnp.stack(ends, axis=1).astype(drift.dtype) for ends in (least, most))
    return Buckets(
        list(map(_thresholds, edges)),
        RowTable.of(cells, masses.roofs),
        is_usable,
        first + (last - first) / 2,
        jnp.where(last > first, drift / (last - first), 0),
        outer,
        inner,
    )


def _parameters(rows: Row) -> list[Array]:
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
    return jnp.nan_to_num(take(ordered, ranks.astype(jnp.int32)), posinf=0)


def _thresholds(edges: Array) -> Array:
    """A value that many rows share gets an interval to itself."""
    after = step_towards(edges, np.inf) if is_float(edges) else edges + 1
    repeats = jnp.append(False, edges[1:] == edges[:-1]).at[-1].set(False)
    return jnp.where(repeats, after, edges)


def _without_drift(cells: Cover, masses: Masses, inner: Domain) -> tuple[Cover, Array]:
    """Cells that hold for every row of their bucket, once the mean drift is taken out."""
    pieces: Piece = cells.pieces.unpack()
    lanes = jnp.tile(jnp.arange(cells.width, dtype=jnp.int32), cells.slots)
    shares = jnp.nan_to_num(jnp.exp(pieces.core - take(masses.cores, lanes)))
    mean = jnp.sum((shares[:, None] * pieces.drift).reshape(cells.slots, cells.width, -1), axis=0)
    mean = materialize(mean)
    size, off = (
        jnp.sum(abs(v), axis=1) / 2 for v in (take(mean, lanes), pieces.drift - take(mean, lanes))
    )
    off += 8 * float(np.finfo(off.dtype).eps) * (size + off)
    own, ends = pieces.cells, take(inner, lanes)
    is_inside = jnp.all((own.low >= ends.low) & (own.high <= ends.high), axis=1)
    tilted = own._replace(top=own.top + off, gap=jnp.where(is_inside, own.gap + 2 * off, jnp.inf))
    flat = own._replace(slope=0 * own.slope, top=pieces.upper + size, gap=own.gap + jnp.inf)
    mass, flat_mass = pieces.mass + off, flat.top + own.log_volume
    pieces = pieces._replace(
        cells=choose(flat_mass < mass - 1, flat, tilted),
        mass=jnp.where(flat_mass < mass - 1, flat_mass, mass),
        hidden=pieces.hidden + size,
    )
    return cells._replace(pieces=materialize(Shelved.of(pieces))), mean


@fenced
def _locate(buckets: Buckets, family: Family, rows: Row) -> tuple[Array, Array]:
    """Each row's bucket, and whether that serves it."""
    bucket: Any = 0
    is_served: Any = True
    for values, thresholds in zip(_parameters(rows), buckets.thresholds, strict=True):
        bucket = bucket * (len(thresholds) - 1) + count_at_most(thresholds[1:], values)
        is_served &= (values >= thresholds[0]) & (values <= thresholds[-1])
    is_served &= take(buckets.is_usable, bucket)
    if family.domain_of is not None:
        own, (outer, inner) = flat_domains(family, rows), take(buckets[-2:], bucket)
        is_between = (outer.low <= own.low) & (own.low <= inner.low)
        is_served &= jnp.all(is_between & (inner.high <= own.high) & (own.high <= outer.high), 1)
    return bucket, is_served


def _attempt(
    buckets: Buckets, family: Family, streams: Streams, indices: Array, numbers: Array
) -> tuple[Attempts, Array]:
    rows = family.take(indices)
    bucket, is_served = _locate(buckets, family, rows)
    centre, gradient = take((buckets.centre, buckets.gradient), bucket)
    offsets = jnp.stack(_parameters(rows), axis=1).astype(centre.dtype) - centre
    words = streams.words(_SHARED_WORDS, indices, numbers)
    shifts = jnp.sum(gradient * offsets, axis=1)
    return buckets.table.attempt(family, rows, bucket, words, shifts), is_served


def serve_from_buckets(buckets: Buckets, family: Family, streams: Streams, sheet: Sheet) -> Sheet:
    """A dense pass makes each row's first attempt, and the queue makes the rest."""

    def attempt(indices: Array, numbers: Array) -> tuple[Attempts, Array]:
        return _attempt(buckets, family, streams, indices, numbers)

    def serve() -> Sheet:
        samples, causes = _first_attempts(attempt, sheet)
        settled = jnp.sum(causes == 0, dtype=jnp.int32)
        tried = jnp.sum(causes != _UNSERVED, dtype=jnp.int32)
        pool = min(power_of_two_above(family.size / 64), 1 << 17 if on_accelerator() else 4096)
        output, end = settle(
            lambda *counters: attempt(*counters)[0],
            Rows(samples, causes),
            Ranks.of(causes == _OPEN),
            empty_queue(pool, Tally.of(settled, tried, tried, fault=sheet.tally.fault)),
            Schedule(pool, 1, 1, _MOST_ATTEMPTS),
        )
        causes = jnp.where(output.causes == 0, 0, Stage.OWN_CELLS.value).astype(jnp.int32)
        tally = end.tally._replace(fault=sheet.tally.fault)
        return Sheet(output.samples, causes, tally, sheet.faulty_row)

    return cond(jnp.any(buckets.is_usable), serve, lambda: sheet)


def _first_attempts(attempt: Callable[..., tuple[Attempts, Array]], sheet: Sheet) -> Any:
    rows = len(sheet.causes)
    size = min(rows, 1 << 22 if on_accelerator() else 1 << 15)

    def fill(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        start = jnp.minimum(carry[0], rows - size)  # the last chunk overlaps
        made, is_served = attempt(start + jnp.arange(size, dtype=jnp.int32), jnp.int32(0))
        causes = jnp.where(made.fault.found | ~is_served, _UNSERVED, _OPEN)
        causes = materialize(jnp.where(made.accepted & is_served, 0, causes).astype(jnp.int32))
        draws = made.fault.point.astype(sheet.samples.dtype)
        return start + size, jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, start, 0),
            carry[1],
            (choose(causes == 0, draws, blank(draws)), causes),
        )

    return while_loop(lambda carry: carry[0] < rows, fill, (jnp.int32(0), sheet[:2]))[1]
