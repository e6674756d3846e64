"""Halve one cell in each lane, and bound the halves.

A *lane* is one row, or a box of rows. Its envelope is a few cells. These rules are a cautious
shorthand for those of `proved/survey.py`: whatever they cannot dismiss counts as *hidden* mass, and
a lane with too much of that is not used.

Arrays run over lanes, then axes, then the two halves, as `Candidates` do.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._density.cuts import RootBox, finest_width, magnitudes
from jaxreject._density.domain import Domain
from jaxreject._density.family import Family, Row
from jaxreject._envelopes.cells.geometry import CellKind, Cells
from jaxreject._envelopes.cells.search.candidates import Candidates, halves
from jaxreject._envelopes.cells.search.survey import (
    is_nan_at_edge,
    is_wide,
    log_volume_beyond,
    sibling,
)
from jaxreject._envelopes.cells.search.upper_bounds import tightest_cells
from jaxreject._envelopes.rows.shear import Shear
from jaxreject._intervals import Enclosure, enclose
from jaxreject._jax.arrays import default_float, is_float, tree_where, tree_zeros
from jaxreject._jax.xla.fences import fenced
from jaxreject._jax.xla.loops import cond

_INSET = 2.0**-12  # of a cell: probes stay off its faces, where 0 / 0 is harmless


class Lanes(NamedTuple):
    """Every array has one entry per lane."""

    least: Row
    most: Row | None  # the far corner of a box of rows
    shear: Shear | None  # with a box of rows
    domain: Domain  # flat, in the cells' frame, and holding that of every row in the lane
    root: RootBox


class Piece(NamedTuple):
    """A cell, and what is known about it. Masses and heights are logs."""

    cells: Cells
    mass: Array  # under the roof
    hidden: Array  # what may lie beyond an edge or a pole here
    beside: Array  # the roof of the nearest bounded neighbours
    at_pole: Array
    cuts: Array  # per axis
    drift: Array  # how much the roof rises across the lane's box of rows, per parameter
    upper: Array  # a flat bound, over the whole box of rows

    @property
    def core(self) -> Array:
        return jnp.where(self.cells.gap < jnp.inf, self.mass - self.cells.gap, -jnp.inf)


class Halved(NamedTuple):
    pieces: Piece
    waste: Array  # between roof and squeeze; -inf if the cell cannot be cut
    step: Array
    may_be_nan: Array  # with no overflow to explain it
    is_hunted: Array  # a probe met NaN, which a few more cuts may show to fill a cell
    is_baffling: Array  # every probe met NaN, and still the bounds do not show that
    is_undefined: Array  # NaN fills it
    probe: Array


def unbounded_root(lanes: Lanes) -> Piece:
    low, high = lanes.root[:2]
    zero = jnp.zeros(len(low), default_float())
    none, kind, cuts = zero - jnp.inf, zero.astype(jnp.int32), jnp.zeros(low.shape, jnp.int32)
    cells = Cells(low, high, jnp.zeros(low.shape, zero.dtype), -none, -none, zero, kind)
    parameters = sum(leaf[0].size for leaf in lanes.most or ())
    drift = jnp.zeros((len(low), parameters), zero.dtype)
    return Piece(cells, -none, none, none, zero > 0, cuts, drift, -none)


def halve(family: Family, lanes: Lanes, parents: Piece, turn: Array) -> Halved:
    """`lanes` and `parents` repeat each entry once per candidate. `turn` moves the probes."""
    new = fenced(halves)(parents.cells, family.target.drawn.dtype)
    bounds = fenced(_bounds)(family, lanes, new)
    cells, drift = _cells(new, bounds)
    failures, probe = cond(
        jnp.any(bounds.may_be_nan),
        lambda: _probe(family, lanes, new, turn),
        lambda: (jnp.zeros(len(new.low), jnp.float32), tree_zeros(new.low)),
    )
    return _surveyed(family, lanes, parents, new, bounds, cells, drift, failures, probe)


def _bounds(family: Family, lanes: Lanes, new: Candidates) -> Enclosure:
    shape = family.target.point.shape

    def bound(low: Array, high: Array, lane: Lanes) -> Enclosure:
        def joint(point: Array, row: Row) -> Array:
            assert lane.shear is not None
            return family.formula(lane.shear.moved(point, row).reshape(shape), row)

        if lane.most is not None:
            return enclose(lambda both: joint(*both), (low, lane.least), (high, lane.most))
        ends = low.reshape(shape), high.reshape(shape)
        found = enclose(lambda point: family.formula(point, lane.least), *ends)
        return found._replace(slope=found.slope.ravel())

    return jax.vmap(bound)(new.low, new.high, lanes)


@fenced
def _cells(new: Candidates, bounds: Enclosure) -> tuple[Cells, Array]:
    """Roofs at the centre of the box of rows, and their drift."""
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


def _probe(family: Family, lanes: Lanes, new: Candidates, turn: Array) -> tuple[Array, Array]:
    """The share of the probes, near opposite corners, at which the density fails, and where.

    A region of NaN that takes only part of a cell nearly always takes a corner.
    """

    def pattern(like: Array, first_bit: int) -> Array:
        bits = first_bit + np.arange(like.size, dtype=np.int32).reshape(like.shape)
        return (turn >> bits) & 1 == 1

    def at(low: Array, high: Array, lane: Lanes, sides: Array) -> tuple[Array, Array]:
        row, shear = lane.least, lane.shear
        if lane.most is not None and shear is not None:
            pairs = enumerate(zip(row, lane.most, strict=True))
            row = tuple(jnp.where(pattern(a, i) ^ sides[1], a, b) for i, (a, b) in pairs)
            low, high = shear.moved(low, row), shear.moved(high, row)
        target = family.given(row)
        assert target.domain is not None
        first, last = (end.ravel() for end in target.domain)
        low, high = jnp.maximum(low, first), jnp.minimum(high, last)
        inset = (high - low) * _INSET if is_float(low) else 0
        point = jnp.where(pattern(low, 0) ^ sides[0], high - inset, low + inset)
        failed = ~(target.log_density(point.reshape(target.point.shape)) < jnp.inf)
        return failed & jnp.all(low < high if is_float(low) else low <= high), point

    def probe(sides: Any) -> tuple[Array, Array]:
        return jax.vmap(at, (0, 0, 0, None))(new.low, new.high, lanes, sides)

    sides = np.array([[0, 0], [1, 0], [0, 1], [1, 1]], bool)[: 2 if lanes.most is None else 4]
    failed, points = jax.vmap(probe)(sides)
    return jnp.mean(failed, axis=0, dtype=jnp.float32), tree_where(failed[0], points[0], points[1])


@fenced
def _surveyed(
    family: Family,
    lanes: Lanes,
    parents: Piece,
    new: Candidates,
    bounds: Enclosure,
    cells: Cells,
    drift: Array,
    failures: Array,
    probe: Array,
) -> Halved:
    upper, failed = bounds.upper, (failures > 0) & bounds.may_be_nan
    is_doubtful = bounds.may_be_nan | ~jnp.isfinite(bounds.lower) | ~jnp.isfinite(upper)
    is_broken = (bounds.may_overflow & is_doubtful) | failed
    # Integer cells share no face, so an edge may fall between two of them.
    height = jnp.where((upper == -jnp.inf) & is_broken & ~sibling(is_broken), sibling(upper), upper)
    height = upper if is_float(new.low) else height
    is_edge = is_broken | lanes.root.is_at_reach(new.low, new.high)
    hidden = jnp.where(is_edge, height + log_volume_beyond(lanes.domain, *new[:2]), -jnp.inf)

    # The sliver that holds a pole is not drawn. It hides what its neighbours' roofs would put in
    # it.
    neighbour = jnp.where(sibling(upper) < jnp.inf, sibling(upper), -jnp.inf)
    beside = jnp.maximum(neighbour, parents.beside - 1)
    at_pole = (upper == jnp.inf) & (sibling(upper) < jnp.inf) & _is_sliver(family, new)
    hidden = jnp.where(at_pole, beside + cells.log_volume, hidden)
    hidden = jnp.where(new.collapsed, jnp.inf, jnp.where(new.is_repeat, -jnp.inf, hidden))

    is_out = at_pole | new.is_repeat | new.collapsed
    kind = jnp.where(is_broken, CellKind.EDGE.value, CellKind.PLAIN.value).astype(jnp.int32)
    cells = cells._replace(top=jnp.where(is_out, -jnp.inf, cells.top), kind=kind)
    cuts, mass = parents.cuts + new.halvings, cells.log_mass()
    upper = jnp.where(is_out, -jnp.inf, upper)
    pieces = Piece(cells, mass, jnp.fmax(hidden, -jnp.inf), beside, at_pole, cuts, drift, upper)

    is_final = is_out | new.is_point
    has_excuse = is_nan_at_edge(family.target, lanes.root, bounds, probe)
    is_void = (upper == -jnp.inf) | (bounds.lower == jnp.inf) | new.is_point
    return Halved(
        pieces,
        jnp.where(is_final, -jnp.inf, mass + jnp.log(jnp.minimum(cells.gap, 1))),
        new.step,
        bounds.may_be_nan & ~bounds.may_overflow & ~is_final,
        failed & ~is_final & ~is_void & (~has_excuse | is_wide(new)),
        failed & (failures == 1) & ~is_void & ~is_wide(new),
        failed & ~is_out & is_void & ~has_excuse,
        probe,
    )


def _is_sliver(family: Family, new: Candidates) -> Array:
    """Whether the cut left it a few floats thick."""
    if not is_float(new.low):
        return jnp.zeros(len(new.low), bool)
    thinnest: Any = 16 * float(np.finfo(new.low.dtype).eps) * magnitudes(new.low, new.high)[1]
    thinnest += 4 * finest_width(family.target.drawn.dtype)
    return jnp.any(new.on_axis & (new.high - new.low <= thinnest), axis=1)
