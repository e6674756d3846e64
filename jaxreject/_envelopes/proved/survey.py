"""Bound candidate cells, probe them, and judge how much each wastes.

Candidates come in pairs, the two halves of one cut: entries 2i and 2i + 1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._density.cuts import Root, is_vast, magnitudes
from jaxreject._density.target import Target
from jaxreject._envelopes.cells.geometry import Cells, Kind, log_widths
from jaxreject._envelopes.cells.shortcut import GENTLE_SLOPE
from jaxreject._envelopes.cells.table import into_domain
from jaxreject._envelopes.proved.candidates import Candidates
from jaxreject._intervals import Enclosure
from jaxreject._jax.arrays import choose, default_float, is_float
from jaxreject._jax.fences import fenced, fenced_record, fenced_vmap

_FRINGE_URGENCY = 9.0  # fringe cells are refined until e^9 times lighter than the others' waste
_DIVERGENT_POLE = 0.999
_MINUTE = 2.0**-40
_FAR = 16.0  # nearer the origin, only a flagged overflow excuses a NaN


class Survey(NamedTuple):
    """Cells, with what refinement has learned about each. All masses are logs."""

    cells: Cells
    mass: Array
    waste: Array  # what cutting the cell could save
    estimate: Array  # of the target's mass, from one probe
    octave: Array  # in the fringe, the log of how many such cells make an octave; else -inf
    thickness: Array  # log volume owed to axes that have collapsed to one float
    at_pole: Array
    suspect: Array  # may hide NaN, so worth cutting whatever its mass
    cuts: Array  # per axis


class Findings(NamedTuple):
    """What the probes of each candidate saw."""

    undefined: Array
    overflowed: Array  # undefined too, but only because the formula ran out of range
    point: Array


def empty_survey(root: Root, size: int) -> Survey:
    """The root in slot 0, not yet bounded; the other slots free."""
    is_root, zero = jnp.arange(size) == 0, jnp.zeros(size, default_float())
    nothing, unknown = zero - jnp.inf, jnp.where(is_root, jnp.inf, zero - jnp.inf)
    low, high = (jnp.broadcast_to(end, (size, len(end))) for end in (root.low, root.high))
    slope, cuts = jnp.zeros(low.shape, zero.dtype), jnp.zeros(low.shape, jnp.int32)
    cells = Cells(low, high, slope, unknown, zero + jnp.inf, zero, jnp.zeros(size, jnp.int32))
    no = jnp.zeros(size, bool)
    return Survey(cells, unknown, unknown, nothing, nothing, zero, no, no, cuts)


@fenced_record
def survey_candidates(
    target: Target, root: Root, parents: Survey, new: Candidates, bounds: Enclosure, phases: Array
) -> tuple[Survey, Findings]:
    """`parents` has one entry per candidate. `phases` are whole numbers that move the probes."""
    low, high, on_axis, step = new
    continuous, is_second = is_float(low), jnp.arange(len(low)) % 2 == 1
    is_point = jnp.all(high == low, axis=1)
    collapsed = jnp.any(on_axis & (high == low), axis=1) & (step > 0) & continuous
    cells = _tightest_cells(low, high, bounds)
    outwards = jnp.where(collapsed, jnp.where(is_second, step, -step), 0)
    (probe, neighbour), (value, nearby) = _probe(target, cells, on_axis, outwards, phases)
    undefined = ~(value < jnp.inf)

    near, far = magnitudes(low, high)
    exhausted, in_fringe = _range_trouble(root, low, high, probe, bounds)
    in_fringe |= collapsed & (parents.cells.kind == Kind.EDGE.value)
    absent = (exhausted & (bounds.lower == jnp.inf)) | ((step == 0) & is_second)

    thickness = parents.thickness
    if continuous:
        on_open_end = jnp.any(on_axis & (probe != low), axis=1)
        excluded = collapsed & (undefined | on_open_end)
        alone = _sibling(excluded | (value == -jnp.inf))
        thickness += jnp.where(collapsed, _log_share_of_gap(step, value - nearby, alone), 0)
        absent |= excluded
        # A pole or a 0/0 at one float is harmless. Two floats in a row mark a region.
        inside = undefined & ~on_open_end
        twice = undefined & ~(nearby < jnp.inf) & jnp.any(probe != neighbour, axis=1)
        faulty = jnp.where(collapsed, inside & _sibling(inside), twice)
    else:
        faulty = undefined
        absent |= is_point & in_fringe

    value = jnp.where(undefined, -jnp.inf, value)
    kind = jnp.where(in_fringe, Kind.EDGE.value, Kind.PLAIN.value)
    cells = cells._replace(
        top=jnp.where(absent, -jnp.inf, jnp.where(is_point, value, cells.top)),
        gap=jnp.where(is_point, 0, cells.gap),
        log_volume=cells.log_volume + thickness,
        kind=jnp.where(is_point, Kind.ATOM.value, kind).astype(jnp.int32),
    )
    bulk = cells.log_bulk()
    floor = jnp.where(cells.gap < jnp.inf, cells.top - cells.gap, -jnp.inf)
    estimate = jnp.clip(value + cells.descent(probe), floor, cells.top) + bulk
    cornered = collapsed | _is_thin_wall(near, far, on_axis, _sibling(cells.top < jnp.inf))
    # The brink of an overflow may have no bound. It is left out, and judged by its estimate.
    absent |= cornered & in_fringe & (cells.top == jnp.inf)
    cells = cells._replace(top=jnp.where(absent, -jnp.inf, cells.top))
    mass = cells.top + bulk

    finest = jnp.where(high > low, high - low, step[:, None]).astype(far.dtype)
    octave = jnp.log(
        jnp.maximum(jnp.max(far / finest, axis=1, where=(high > low) | on_axis, initial=1), 1)
    )
    outer = (in_fringe | root.is_outermost(low, high)) & (step > 0)
    octave = jnp.where(outer, octave, -jnp.inf)

    steep = (jnp.abs(cells.slope[:, 0]) > GENTLE_SLOPE) & (low.shape[1] == 1)
    loss = jnp.log(-jnp.expm1(-jnp.where(steep, jnp.inf, cells.gap)))
    doubt = jnp.where(in_fringe, mass, estimate) + (octave + _FRINGE_URGENCY)
    waste = jnp.fmax(mass + loss, doubt)
    wide = jnp.any(far > 16 * near, axis=1)
    survey = Survey(
        cells,
        mass,
        jnp.where(is_point, -jnp.inf, waste),
        jnp.where(mass < jnp.inf, estimate, -jnp.inf),
        octave,
        thickness,
        parents.at_pole | (collapsed & (parents.mass == jnp.inf)),
        bounds.may_be_nan & ~is_point & ~absent & (wide | ~exhausted),
        parents.cuts + on_axis.astype(jnp.int32),
    )
    excused = exhausted | in_fringe
    return survey, Findings(faulty & ~excused, faulty & excused, probe)


def _range_trouble(
    root: Root, low: Array, high: Array, probe: Array, bounds: Enclosure
) -> tuple[Array, Array]:
    """Whether the formula may run out of range in each cell, and whether it may then misbehave.

    Far out, terms overflow or underflow into inf - inf and 0 / 0; so do squares very near zero.
    That is the end of the reach, not a fault, provided that the density has died away before it.
    """
    near, far = magnitudes(low, high)
    remote = bounds.may_overflow | ((low.shape[1] > 1) & (far.max(axis=1) > _FAR))
    remote &= jnp.any(root.open_below | root.open_above)
    cliff = bounds.may_overflow & ~jnp.isfinite(bounds.lower + bounds.upper)
    # NaN at a finite end itself, as in x log x, is no sign of trouble.
    on_end = jnp.any((low == root.low[None]) | (high == root.high[None]), axis=1)
    in_fringe = remote & (cliff | (bounds.may_be_nan & (bounds.may_overflow | ~on_end)))
    if not is_float(low):
        return remote, in_fringe
    broken = bounds.may_be_nan | (bounds.upper == jnp.inf)
    in_fringe |= broken & jnp.any((near > 0) & (far < _MINUTE), axis=1)
    return remote | jnp.any(jnp.abs(probe) < _MINUTE, axis=1), in_fringe


def _is_thin_wall(near: Array, far: Array, on_axis: Array, sibling_is_bounded: Array) -> Array:
    """Whether cuts along this axis have pinned the trouble to a thin slab, remote or minute.

    In several dimensions the search cannot afford to follow such a wall down to single floats.
    """
    thin = on_axis & (far - near < far * 2.0**-16) & ((far > _FAR) | (far < _MINUTE))
    several = on_axis.shape[1] > 1
    return thin.any(axis=1) & sibling_is_bounded & ~is_vast(near, far).any(axis=1) & several


def _sibling(values: Array) -> Array:
    return values.reshape(-1, 2)[:, ::-1].ravel()


@fenced_record
def _tightest_cells(low: Array, high: Array, bounds: Enclosure) -> Cells:
    """The flat or the tilted roof, whichever wastes less."""
    volume = jnp.sum(log_widths(low, high), axis=1)
    plain = jnp.full(len(low), Kind.PLAIN.value, jnp.int32)

    def gap(upper: Array, lower: Array) -> Array:
        known = ~bounds.may_be_nan & jnp.isfinite(upper) & jnp.isfinite(lower)
        return jnp.where(known, jnp.maximum(upper - lower, 0), jnp.inf)

    flat_gap = gap(bounds.upper, bounds.lower)
    flat = Cells(low, high, jnp.zeros_like(bounds.slope), bounds.upper, flat_gap, volume, plain)
    if not is_float(low):
        return flat
    slope = jnp.where(high > low, bounds.slope, 0)
    rise = jnp.sum(jnp.abs(slope), axis=1) / 2
    # Covers the rounding of the roof's own height, which cancels badly in a steep cell.
    pad = float(np.finfo(slope.dtype).eps) * (
        jnp.abs(bounds.tilted_upper) + 4 * low.shape[1] * rise
    )
    top, tilted_gap = (
        bounds.tilted_upper + rise + pad,
        gap(bounds.tilted_upper, bounds.tilted_lower),
    )
    tilted = Cells(low, high, slope, top, tilted_gap + 2 * pad, volume, plain)
    # The squeeze counts too: of two roofs with nearly the same mass, take the closer fit.
    saving = flat.top - top - (tilted.log_bulk() - volume)
    return choose((saving > 0) | ((saving > -0.01) & (tilted.gap < flat_gap)), tilted, flat)


def _probe(
    target: Target, cells: Cells, on_axis: Array, outwards: Array, phases: Array
) -> tuple[Array, Array]:
    """Two points for each cell, and the density there, each stacked on a first axis.

    The first is a quasi-random draw from the roof. The second lies beside it, or, where the axis
    has collapsed, `outwards` along it.
    """
    phases = phases.astype(default_float())
    spread = np.sqrt(np.arange(on_axis.shape[1]) + np.e).astype(phases.dtype)
    turns = phases[:, None] * spread[None]
    quantiles = 0.01 + 0.96 * (turns - jnp.floor(turns))
    quantiles = quantiles[None] + jnp.array([0, 0.02], phases.dtype)[:, None, None]
    shift = (
        jnp.where(on_axis, outwards[:, None], 0)[None]
        * jnp.arange(2, dtype=outwards.dtype)[:, None, None]
    )
    probes = jax.vmap(cells.quantile)(quantiles) + shift
    points = fenced(into_domain)(target, probes.reshape(-1, *target.point.shape))
    values = fenced_vmap(target.formula)(points)
    return points.reshape(probes.shape), values.reshape(2, -1)


def _log_share_of_gap(step: Array, fall: Array, alone: Array) -> Array:
    """The log width that one of two adjacent floats stands for.

    It has half of the gap, unless the other is a pole or outside the support. Then it has the
    whole, enlarged to hold the mass of the power law through it and its next neighbour, where the
    log-density is lower by `fall`.
    """
    order = jnp.where(jnp.isfinite(fall), jnp.maximum(fall / np.log(2).item(), 0), 0)
    shrinkage = jnp.where(order < _DIVERGENT_POLE, 1 - order, 1e-20)
    return jnp.log(step) - jnp.log(jnp.where(alone, shrinkage, 2))
