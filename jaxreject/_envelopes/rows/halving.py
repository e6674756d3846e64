"""Split one cell in each lane along every axis, and bound and assess the halves.

Interval arithmetic bounds the density on each half. What remains is to decide whether mass may be
missing there: beyond the reach, beyond an edge where the formula's arithmetic fails, or at a pole.
The rules here are a short and cautious form of those in `cells/search/survey.py`. Whatever they
cannot dismiss counts as *hidden* mass, and a lane with too much of that is not used.

Arrays run over lanes, then axes, then the two halves, as `Candidates` do.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._density.family import Family, Row
from jaxreject._density.splits import finest_width, magnitudes
from jaxreject._envelopes.cells.geometry import CellKind, Cells
from jaxreject._envelopes.cells.search.candidates import Candidates, halves
from jaxreject._envelopes.cells.search.survey import (
    is_nan_at_edge,
    is_wide,
    log_volume_beyond,
    sibling,
)
from jaxreject._envelopes.cells.search.upper_bounds import tightest_cells
from jaxreject._envelopes.rows.lanes import Lanes
from jaxreject._intervals import Enclosure, enclose
from jaxreject._jax.aliases import Numeric
from jaxreject._jax.arrays import default_float, is_float, tree_where, tree_zeros
from jaxreject._jax.xla.fences import fenced
from jaxreject._jax.xla.loops import cond

_PROBE_INSET = 2.0**-12  # of a cell's width: probes stay off its faces, where 0 / 0 is harmless


class CellRecord(NamedTuple):
    """Cells, and what is known about each. Masses and heights are logs."""

    cells: Cells  # for a box of rows, their bounds are those at its centre
    mass: Array  # (cells,): under the upper bound
    hidden: Array  # (cells,): the mass that may lie beyond an edge or at a pole here
    neighbour_height: Array  # (cells,): a neighbour's finite upper bound, less 1 per later split
    at_pole: Array  # (cells,): whether it is a sliver around a pole, which is never drawn from
    splits: Array  # (cells, d): how often each axis has been halved
    drift: Array  # (cells, parameters): how much the bounds rise across the lane's box of rows
    upper: Array  # (cells,): a flat upper bound that holds for the whole box of rows

    @property
    def squeeze_mass(self) -> Array:
        return jnp.where(self.cells.gap < jnp.inf, self.mass - self.cells.gap, -jnp.inf)


class Halved(NamedTuple):
    """The halves from one step, with what the refinement needs to choose among them."""

    records: CellRecord
    waste: Array  # (halves,): the log mass between the bounds; -inf if the half cannot be split
    step: Array  # (halves,): the parent's width along the axis that was split
    may_be_nan: Array  # (halves,): the bounds allow NaN, and no overflow explains it
    needs_nan_split: Array  # (halves,): a probe met NaN, which more splits may show to fill a cell
    is_nan_unexplained: Array  # (halves,): every probe met NaN, yet the bounds do not confirm it
    is_undefined: Array  # (halves,): the density is NaN throughout
    probe: Array  # (halves, d): one of the points that were probed


def unbounded_root(lanes: Lanes) -> CellRecord:
    """Return each lane's first cell: its whole root box, with nothing known about it."""
    low, high = lanes.root[:2]
    zero = jnp.zeros(len(low), default_float())
    none, kind, splits = zero - jnp.inf, zero.astype(jnp.int32), jnp.zeros(low.shape, jnp.int32)
    cells = Cells(low, high, jnp.zeros(low.shape, zero.dtype), -none, -none, zero, kind)
    parameters = sum(leaf[0].size for leaf in lanes.most or ())
    drift = jnp.zeros((len(low), parameters), zero.dtype)
    return CellRecord(cells, -none, none, none, zero > 0, splits, drift, -none)


def halve(family: Family, lanes: Lanes, parents: CellRecord, turn: Array) -> Halved:
    """Split and assess the parents. The number of the step, `turn`, varies the probes.

    `lanes` and `parents` repeat each entry once for each half.
    """
    new = fenced(halves)(parents.cells, family.target.drawn.dtype)
    bounds = fenced(_bounds)(family, lanes, new)
    probes = cond(
        jnp.any(bounds.may_be_nan),
        lambda: _probe_for_nan(family, lanes, new, turn),
        lambda: (jnp.zeros(len(new.low), jnp.float32), tree_zeros(new.low)),
    )
    return _assess(family, lanes, parents, new, bounds, probes)


def _bounds(family: Family, lanes: Lanes, new: Candidates) -> Enclosure:
    """Bound the log-density on each half, and for a box of rows over the parameters too."""
    shape = family.target.point.shape

    def bound(low: Array, high: Array, lane: Lanes) -> Enclosure:
        def joint(point: Array, row: Row) -> Array:
            assert lane.frame is not None
            return family.formula(lane.frame.moved(point, row).reshape(shape), row)

        if lane.most is not None:
            return enclose(lambda both: joint(*both), (low, lane.least), (high, lane.most))
        ends = low.reshape(shape), high.reshape(shape)
        found = enclose(lambda point: family.formula(point, lane.least), *ends)
        return found._replace(slope=found.slope.ravel())

    return jax.vmap(bound)(new.low, new.high, lanes)


@fenced
def _tightest(new: Candidates, bounds: Enclosure) -> tuple[Cells, Array]:
    """Return the better of the tilted and the flat bounds on each half, and their drift.

    For a box of rows, tilted bounds are given at its centre. Flat ones hold for the whole box, so
    they have no drift.
    """
    slope, drift = jnp.split(bounds.slope, [new.low.shape[1]], axis=1)
    if not drift.size:
        return tightest_cells(new.low, new.high, bounds), drift
    rise = jnp.sum(abs(slope), axis=1) / 2
    centred = bounds._replace(
        lower=bounds.tilted_lower - rise, upper=bounds.tilted_upper + rise, slope=slope
    )
    cells = tightest_cells(new.low, new.high, centred)
    gap = jnp.where(bounds.may_be_nan, jnp.inf, jnp.fmin(bounds.upper - bounds.lower, jnp.inf))
    flat = cells._replace(slope=jnp.zeros_like(slope), top=bounds.upper, gap=gap)
    is_flat = bounds.upper + cells.log_volume < cells.log_mass()
    return tree_where(is_flat, (flat, jnp.zeros_like(drift)), (cells, drift))


def _probe_for_nan(
    family: Family, lanes: Lanes, new: Candidates, turn: Array
) -> tuple[Array, Array]:
    """Return the share of each half's probes at which the density is NaN or +inf, and a probe.

    The probes lie near opposite corners, because a region of NaN that takes only part of a cell
    nearly always takes a corner.
    """

    def pattern(like: Array, first_bit: int) -> Array:
        """Choose a side for each entry, by successive bits of `turn`."""
        bits = first_bit + np.arange(like.size, dtype=np.int32).reshape(like.shape)
        return (turn >> bits) & 1 == 1

    def at(low: Array, high: Array, lane: Lanes, sides: Numeric) -> tuple[Array, Array]:
        row, frame = lane.least, lane.frame
        if lane.most is not None and frame is not None:
            pairs = enumerate(zip(row, lane.most, strict=True))
            row = tuple(jnp.where(pattern(a, i) ^ sides[1], a, b) for i, (a, b) in pairs)
            low, high = frame.moved(low, row), frame.moved(high, row)
        target = family.target_of(row)
        assert target.domain is not None
        first, last = (end.ravel() for end in target.domain)
        low, high = jnp.maximum(low, first), jnp.minimum(high, last)
        inset = (high - low) * _PROBE_INSET if is_float(low) else 0
        point = jnp.where(pattern(low, 0) ^ sides[0], high - inset, low + inset)
        failed = ~(target.log_density(point.reshape(target.point.shape)) < jnp.inf)
        return failed & jnp.all(low < high if is_float(low) else low <= high), point

    # Each probe says whether to take the opposite corner of the cell, and of the box of rows.
    sides = np.array([[0, 0], [1, 0], [0, 1], [1, 1]], bool)[: 2 if lanes.most is None else 4]
    in_every_half = jax.vmap(at, (0, 0, 0, None))
    failed, points = jax.vmap(in_every_half, (None, None, None, 0))(new.low, new.high, lanes, sides)
    return jnp.mean(failed, axis=0, dtype=jnp.float32), tree_where(failed[0], points[0], points[1])


@fenced
def _assess(
    family: Family,
    lanes: Lanes,
    parents: CellRecord,
    new: Candidates,
    bounds: Enclosure,
    probes: tuple[Array, Array],
) -> Halved:
    """Find the hidden mass of each half, and whether it is at a pole or holds NaN."""
    (cells, drift), (failures, probe) = _tightest(new, bounds), probes
    upper, failed = bounds.upper, (failures > 0) & bounds.may_be_nan
    is_doubtful = bounds.may_be_nan | ~jnp.isfinite(bounds.lower) | ~jnp.isfinite(upper)
    is_broken = (bounds.may_overflow & is_doubtful) | failed
    # Integer cells share no face, so an edge may fall between two of them.
    height = jnp.where((upper == -jnp.inf) & is_broken & ~sibling(is_broken), sibling(upper), upper)
    height = upper if is_float(new.low) else height
    is_edge = is_broken | lanes.root.is_at_reach(new.low, new.high)
    hidden = jnp.where(is_edge, height + log_volume_beyond(lanes.domain, *new[:2]), -jnp.inf)

    # The sliver that holds a pole is not drawn. Its hidden mass is what it would have under
    # its neighbours' upper bound.
    neighbour = jnp.where(sibling(upper) < jnp.inf, sibling(upper), -jnp.inf)
    neighbour_height = jnp.maximum(neighbour, parents.neighbour_height - 1)
    at_pole = (upper == jnp.inf) & (sibling(upper) < jnp.inf) & _is_sliver(family, new)
    hidden = jnp.where(at_pole, neighbour_height + cells.log_volume, hidden)
    hidden = jnp.where(new.collapsed, jnp.inf, jnp.where(new.is_repeat, -jnp.inf, hidden))

    is_left_out = at_pole | new.is_repeat | new.collapsed
    kind = jnp.where(is_broken, CellKind.EDGE.value, CellKind.PLAIN.value).astype(jnp.int32)
    cells = cells._replace(top=jnp.where(is_left_out, -jnp.inf, cells.top), kind=kind)
    splits, mass = parents.splits + new.halvings, cells.log_mass()
    upper = jnp.where(is_left_out, -jnp.inf, upper)
    hidden = jnp.fmax(hidden, -jnp.inf)
    records = CellRecord(cells, mass, hidden, neighbour_height, at_pole, splits, drift, upper)

    is_final = is_left_out | new.is_point
    is_at_edge = is_nan_at_edge(family.target, lanes.root, bounds, probe)
    # The bounds leave no room for a finite value, or the probe was at the half's only point.
    is_decided = (upper == -jnp.inf) | (bounds.lower == jnp.inf) | new.is_point
    return Halved(
        records,
        jnp.where(is_final, -jnp.inf, mass + jnp.log(jnp.minimum(cells.gap, 1))),
        new.step,
        bounds.may_be_nan & ~bounds.may_overflow & ~is_final,
        failed & ~is_final & ~is_decided & (~is_at_edge | is_wide(new)),
        failed & (failures == 1) & ~is_decided & ~is_wide(new),
        failed & ~is_left_out & is_decided & ~is_at_edge,
        probe,
    )


def _is_sliver(family: Family, new: Candidates) -> Array:
    """Whether the split left each half only a few floats thick."""
    if not is_float(new.low):
        return jnp.zeros(len(new.low), bool)
    thinnest = 16 * float(np.finfo(new.low.dtype).eps) * magnitudes(new.low, new.high)[1]
    thinnest += 4 * finest_width(family.target.drawn.dtype)
    return jnp.any(new.on_axis & (new.high - new.low <= thinnest), axis=1)
