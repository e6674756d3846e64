"""Turn candidate halves into new cells, and record what the verdict needs to know of each.

Intervals bound what the formula computes in floats. Three rules cover where that is not what the
user means.

*Poles.* A bound that stays infinite down to adjacent floats is a pole. The float beside it stands
for the whole gap, and gets the mass of the power law through it and its neighbour.

*Edges.* Where the formula's own arithmetic fails or the range of the draws ends, the target is cut
off. The mass hidden there is taken to be that of the density just inside, continued for a distance
|x| or to the end of the domain. A bound that fails is not an edge: only a probe that fails shows
one.

*Rounding.* The width of the bounds at a single point is how far rounding may move the density.

Candidates come in pairs, the two halves of one split: entries 2i and 2i + 1. Each is the other's
*sibling*.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._density.domain import Domain
from jaxreject._density.splits import RootBox, magnitudes, round_to, spans_many_scales
from jaxreject._density.target import Target
from jaxreject._envelopes.cells.drawing.first_attempt import GENTLE_SLOPE
from jaxreject._envelopes.cells.geometry import CellKind, Cells, log_widths
from jaxreject._envelopes.cells.search.candidates import Candidates
from jaxreject._envelopes.cells.search.probes import Probe
from jaxreject._intervals import Enclosure
from jaxreject._jax.aliases import Numeric
from jaxreject._jax.arrays import default_float, is_float
from jaxreject._jax.xla.fences import fenced_record

_DIVERGENT_POLE = 0.999  # a pole x^-p of this order or more is taken to have no finite mass
FAR_FROM_ORIGIN = 16.0  # in several dimensions, NaN nearer than this is the user's own mistake
_THIN = 2.0**-16  # a cell is thin if its width is below this share of its distance from the origin
_SETTLED_GAP = 0.1  # a cell one drawn float wide is not split further once its bounds are so close
_LIKE_DENSITY = 20.0  # a point this far below a cell's probe says nothing about the rounding in it


class Survey(NamedTuple):
    """n cells, with what the search has learned about each. All masses and heights are logs."""

    cells: Cells
    mass: Array  # (n,): under the upper bound
    waste: Array  # (n,): the most that splitting the cell could save
    estimate: Array  # (n,): of the target's mass, from one probe
    probe: Array  # (n, d): where that probe was
    height: Array  # (n,): the last finite density seen in or beside the cell
    hidden: Array  # (n,): at an edge, the mass that may lie beyond it by the bound; else -inf
    hidden_estimate: Array  # (n,): the same by the probes, since the bound may only be loose
    log_thickness: Array  # (n,): the width that axes which have collapsed to one float stand for
    noise: Array  # (n,): how far rounding may move the log-density
    at_pole: Array  # (n,)
    saw_failure: Array  # (n,): a probe here or in an ancestor was NaN or +inf
    fails_nearby: Array  # (n,): a probe was not finite, here or in an ancestor not far off
    may_hide_nan: Array  # (n,): so it is worth splitting whatever its mass
    cuts: Array  # (n, d): how often each axis has been halved


class ProbeFailures(NamedTuple):
    """Where the probes of n candidates met NaN or +inf."""

    undefined: Array  # (n,): by the user's own mistake
    overflowed: Array  # (n,): because the formula ran out of range
    point: Array  # (n, d)


class PointBounds(NamedTuple):
    """Bounds at one point inside the parent of each of n candidates. Their width is rounding."""

    upper: Array  # (n,)
    noise: Array  # (n,): from the lower bound to the upper
    may_overflow: Array  # (n,)


def empty_survey(root: RootBox, size: int) -> Survey:
    """A survey with the root box in slot 0, not yet bounded, and the other slots free."""
    is_root, zero = jnp.arange(size) == 0, jnp.zeros(size, default_float())
    none, unknown = zero - jnp.inf, jnp.where(is_root, jnp.inf, zero - jnp.inf)
    low, high = (jnp.broadcast_to(end, (size, len(end))) for end in (root.low, root.high))
    slope, cuts = jnp.zeros(low.shape, zero.dtype), jnp.zeros(low.shape, jnp.int32)
    cells = Cells(low, high, slope, unknown, zero + jnp.inf, zero, jnp.zeros(size, jnp.int32))
    no = jnp.zeros(size, bool)
    return Survey(
        cells, unknown, unknown, none, low, none, none, none, zero, zero, no, no, no, no, cuts
    )


@fenced_record
def survey_candidates(
    target: Target,
    root: RootBox,
    parents: Survey,
    new: Candidates,
    cells: Cells,
    bounds: Enclosure,
    at_point: PointBounds,
    probe: Probe,
) -> tuple[Survey, ProbeFailures]:
    """Apply the three rules. Every argument after `root` has one entry for each candidate."""
    at_pole, log_thickness, excluded = _pole_rule(parents, new, probe)
    saw_failure = parents.saw_failure | probe.failed_twice
    may_fail, is_left_out = _edge_rule(parents, new, bounds, at_point, probe, saw_failure)
    is_on_pole = _is_on_pole(new, bounds) & ~(excluded | is_left_out)
    is_gone = excluded | is_on_pole | new.is_repeat
    cells = _final_cells(cells, probe, bounds, log_thickness, may_fail, is_gone | is_left_out)

    height = jnp.maximum(probe.height, sibling(probe.height))
    height = jnp.where(height > -jnp.inf, height, parents.height)
    if target.dimension == 1:  # the edge lies in a neighbour, which counts what it hides
        is_past_the_edge = is_left_out & probe.fails_throughout & ~new.is_point
        height = jnp.where(is_past_the_edge, -jnp.inf, height)
    at_reach = root.is_at_reach(new.low, new.high)
    is_edge = (may_fail | at_reach) & ~is_gone
    assert target.domain is not None
    beyond = jnp.where(is_edge, log_volume_beyond(target.domain, *new[:2], log_thickness), -jnp.inf)
    is_known = new.is_point & (bounds.upper == jnp.inf)  # an integer's bound takes in the next one
    hidden = jnp.fmax(jnp.where(is_left_out | is_known, height, bounds.upper) + beyond, -jnp.inf)

    nearest = jnp.max(jnp.where(new.on_axis, magnitudes(new.low, new.high)[0], 0), axis=1)
    stays_near = (new.step <= nearest) | (may_fail & ~sibling(may_fail))
    fails_nearby = probe.fails | sibling(probe.fails) | (parents.fails_nearby & stays_near)
    is_seen = at_reach | is_left_out | fails_nearby  # or only the bounds suggest an edge
    seen_height = jnp.where(is_left_out, height, probe.height)
    is_at_edge = is_nan_at_edge(target, root, bounds, probe.point)

    mass, is_final = cells.log_mass(), new.is_point | is_gone | is_left_out
    survey = Survey(
        cells=cells,
        mass=mass,
        waste=jnp.where(
            is_final, -jnp.inf, jnp.fmax(mass + _log_share_wasted(target, cells), hidden)
        ),
        estimate=jnp.where(
            is_on_pole, probe.height + cells.log_volume, _estimate_mass(cells, probe)
        ),
        probe=probe.point,
        height=height,
        hidden=hidden,
        hidden_estimate=jnp.where(is_seen, jnp.fmin(seen_height + beyond, hidden), -jnp.inf),
        log_thickness=log_thickness,
        noise=jnp.where(at_point.upper > probe.height - _LIKE_DENSITY, at_point.noise, 0),
        at_pole=at_pole | is_on_pole,
        saw_failure=saw_failure,
        fails_nearby=fails_nearby,
        may_hide_nan=bounds.may_be_nan & ~is_final & (is_wide(new) | ~is_at_edge),
        cuts=parents.cuts + new.halvings,
    )
    return survey, _probe_failures(new, bounds, probe, is_at_edge)


def _final_cells(
    cells: Cells,
    probe: Probe,
    bounds: Enclosure,
    log_thickness: Array,
    may_fail: Array,
    is_out: Array,
) -> Cells:
    """Set the kind of each cell, and empty those that are out. A single point needs no bound."""
    is_point = jnp.all(cells.high == cells.low, axis=1)
    top = jnp.where(is_point, jnp.minimum(probe.height, bounds.upper), cells.top)
    kind = jnp.where(may_fail, CellKind.EDGE.value, CellKind.PLAIN.value)
    return cells._replace(
        top=jnp.where(is_out, -jnp.inf, top),
        gap=jnp.where(is_point, 0, cells.gap),
        log_volume=cells.log_volume + log_thickness,
        kind=jnp.where(is_point, CellKind.ATOM.value, kind).astype(jnp.int32),
    )


def _estimate_mass(cells: Cells, probe: Probe) -> Array:
    """The target's log mass in each cell, were it as far below the bound as at the probe."""
    floor = jnp.where(cells.gap < jnp.inf, cells.top - cells.gap, -jnp.inf)
    top = jnp.clip(probe.height + cells.descent(probe.point), floor, cells.top)
    return jnp.where(cells.top < jnp.inf, top + cells.log_relative_mass(), -jnp.inf)


def _pole_rule(parents: Survey, new: Candidates, probe: Probe) -> tuple[Array, Array, Array]:
    """Whether each cell is at a pole, its log thickness, and whether it is a float never drawn.

    Each of two adjacent floats stands for half of their gap, or all of it if the other has no mass.
    """
    on_open_end = jnp.any(new.on_axis & (probe.point != new.low), axis=1)
    excluded = new.collapsed & (~(probe.value < jnp.inf) | on_open_end)
    alone = sibling(excluded | (probe.value == -jnp.inf))
    is_pole = new.collapsed & alone & (parents.mass == jnp.inf)
    order = (probe.value - probe.beside) / np.log(2).item()
    order = jnp.where(is_pole & jnp.isfinite(order), jnp.maximum(order, 0), 0)
    share = jnp.where(alone, 1 / jnp.where(order < _DIVERGENT_POLE, 1 - order, 1e-20), 0.5)
    width = jnp.log(new.step.astype(share.dtype)) + jnp.log(share)
    log_thickness = parents.log_thickness + jnp.where(new.collapsed, width, 0)
    return (parents.at_pole | is_pole) & ~excluded, log_thickness, excluded


def _is_on_pole(new: Candidates, bounds: Enclosure) -> Array:
    """Whether each cell is a face, or a few floats thick, and still has no bound.

    Its mass counts towards the limit for poles, but it is not drawn from.
    """
    near, far = magnitudes(new.low, new.high)
    is_slab = jnp.any(
        new.on_axis & (far - near < 64 * float(np.finfo(far.dtype).eps) * far), axis=1
    )
    is_slab &= sibling(bounds.upper == jnp.inf) & (near.shape[1] > 1) & is_float(new.low)
    return (new.collapsed | is_slab) & (bounds.upper == jnp.inf) & ~new.is_point


def _edge_rule(
    parents: Survey,
    new: Candidates,
    bounds: Enclosure,
    at_point: PointBounds,
    probe: Probe,
    saw_failure: Array,
) -> tuple[Array, Array]:
    """Whether the arithmetic may fail in each cell, and whether it is left out for that.

    A bound that fails says nothing of the formula. So a cell is left out only where the formula
    was seen to fail, there or where the same cancellation leads, or if it is too thin to matter.
    """
    is_doubtful = bounds.may_be_nan | ~jnp.isfinite(bounds.lower) | ~jnp.isfinite(bounds.upper)
    may_fail = bounds.may_overflow & is_doubtful
    may_fail |= saw_failure & (bounds.may_be_nan | (bounds.upper == jnp.inf))
    may_fail |= new.collapsed & (parents.cells.kind == CellKind.EDGE.value)

    # Not even a point can be bounded, and the cell is small enough for one point to speak for it.
    near, far = magnitudes(parents.cells.low, parents.cells.high)
    is_small = (far <= 8 * near) | (far <= 1)
    has_room = far - near > far * float(np.finfo(far.dtype).eps) ** 0.6  # for it to miss a pole
    has_no_point_bound = (at_point.upper == jnp.inf) & jnp.all(is_small & has_room, axis=1)
    # In several dimensions the search cannot afford to follow a failure down to single floats.
    near, far = magnitudes(new.low, new.high)
    is_thin = jnp.any(new.on_axis & (far - near < far * _THIN), axis=1) & (near.shape[1] > 1)
    borders_failure = (
        is_thin & sibling(bounds.upper < jnp.inf) & ~spans_many_scales(near, far).any(axis=1)
    )
    # A difference that is within rounding of zero has failed, even where it comes out finite.
    is_left_out = has_no_point_bound & (
        probe.fails_throughout | (probe.fails_further & ~at_point.may_overflow)
    )
    is_left_out |= may_fail & (
        borders_failure | new.collapsed | (probe.fails & (bounds.lower == jnp.inf))
    )
    is_left_out &= (bounds.upper == jnp.inf) & (may_fail | ~new.collapsed)
    return may_fail | is_left_out, is_left_out


def log_volume_beyond(
    domain: Domain, low: Array, high: Array, log_thickness: Numeric = 0.0
) -> Array:
    """The log volume that each cell would have if it were continued past an edge.

    It is stretched to a length |x|, or to the end of the domain, along the axis that gives the
    most. There may be one domain for each cell.
    """
    widths, far = log_widths(low, high), magnitudes(low, high)[1]
    first, last = (end.astype(far.dtype).reshape(-1, low.shape[1]) for end in domain)
    room = jnp.minimum(high - first, last - low)
    length = jnp.minimum(far, room) if is_float(low) else jnp.maximum(far, 1)
    collapsed = jnp.where(high > low, jnp.reshape(log_thickness, (-1, 1)), 0)
    return jnp.sum(widths, axis=1) + jnp.max(jnp.log(length) - widths + collapsed, axis=1)


def _log_share_wasted(target: Target, cells: Cells) -> Array:
    """The share of a cell's proposals that miss the squeeze, or none if no split would help."""
    steep = (jnp.abs(cells.slope[:, 0]) > GENTLE_SLOPE) & (cells.low.shape[1] == 1)
    share = jnp.log(-jnp.expm1(-jnp.where(steep, jnp.inf, cells.gap)))
    if not (target.is_widened and is_float(cells.low)):
        return share
    middle = round_to(cells.low / 2 + cells.high / 2, target.drawn.dtype)
    is_one_step = jnp.all((middle <= cells.low) | (middle >= cells.high), axis=1)
    return jnp.where(is_one_step & (cells.gap < _SETTLED_GAP), -jnp.inf, share)


def _probe_failures(
    new: Candidates, bounds: Enclosure, probe: Probe, is_at_edge: Array
) -> ProbeFailures:
    """A NaN or +inf is the user's own mistake if it fills a cell and is not at an edge."""
    failed = certain = ~(probe.value < jnp.inf)
    if is_float(new.low):
        failed = probe.failed_twice
        certain = failed & ((bounds.upper == -jnp.inf) | (bounds.lower == jnp.inf))
    return ProbeFailures(certain & ~is_at_edge, failed & bounds.may_overflow, probe.point)


def is_nan_at_edge(target: Target, root: RootBox, bounds: Enclosure, points: Array) -> Array:
    """Whether NaN at each point would be an edge and not a mistake. Roots may be one for each."""
    is_far = (jnp.max(jnp.abs(points), axis=1) > FAR_FROM_ORIGIN) & (points.shape[1] > 1)
    # An end may lie just outside the same number in float32, as 0.1 does. No draw is in between.
    low, high = (jnp.atleast_2d(round_to(end, target.drawn.dtype)) for end in root[:2])
    is_past_the_draws = jnp.any((points < low) | (points > high), axis=1)
    return bounds.may_overflow | is_far | is_past_the_draws


def is_wide(new: Candidates) -> Array:
    """Whether |x| varies by more than a factor of 16 along some axis."""
    near, far = magnitudes(new.low, new.high)
    return jnp.any(far > 16 * near, axis=1)


def sibling(values: Array) -> Array:
    """For each candidate, the value of the other half of its split."""
    return values.reshape(-1, 2)[:, ::-1].ravel()
