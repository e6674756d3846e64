"""Turn the halves of cut cells into new cells, and record what the verdict needs to know of each.

Intervals bound what the formula computes. Three rules cover where that is not what the user means.

*Poles.* A bound that stays infinite down to adjacent floats is a pole. The float beside it stands
for the whole gap, with the mass of the power law through it and its neighbour.

*Edges.* Where the formula's own arithmetic fails or the range of the draws ends, the target is cut
off. The mass hidden there is taken to be that of the density just inside, continued for a distance
|x|, or to the end of the domain.

*Rounding.* The width of the bounds at a single point is how far rounding may move the density.

Candidates come in pairs, the two halves of one cut: entries 2i and 2i + 1.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._density.cuts import RootBox, magnitudes, round_to, spans_many_scales
from jaxreject._density.domain import Domain
from jaxreject._density.target import Target
from jaxreject._envelopes.cells.drawing.first_attempt import GENTLE_SLOPE
from jaxreject._envelopes.cells.geometry import CellKind, Cells, log_widths
from jaxreject._envelopes.cells.search.candidates import Candidates
from jaxreject._envelopes.cells.search.probes import Probe
from jaxreject._intervals import Enclosure
from jaxreject._jax.arrays import default_float, is_float
from jaxreject._jax.xla.fences import fenced_record

_DIVERGENT_POLE = 0.999
FAR_FROM_ORIGIN = (
    16.0  # in several dimensions, NaN nearer the origin than this is the user's own mistake
)
_THIN = 2.0**-16  # of its distance from the origin
_SETTLED_GAP = 0.1
_LIKE_DENSITY = 20.0  # a point this far below a cell says nothing about the rounding in it


class Survey(NamedTuple):
    """Cells, with what refinement has learned about each. All masses and heights are logs."""

    cells: Cells
    mass: Array  # under the roof
    waste: Array  # what cutting the cell could save
    estimate: Array  # of the target's mass, from one probe
    probe: Array  # where that was
    height: Array  # the last finite density seen in or beside the cell
    hidden: Array  # at an edge, the mass that may lie beyond it; else -inf
    hidden_estimate: Array  # the same by the probes, since a roof may show only its own looseness
    thickness: Array  # log volume owed to axes that have collapsed to one float
    noise: Array
    at_pole: Array
    saw_failure: Array  # a probe here or in an ancestor was NaN or +inf
    fails_nearby: Array  # a probe was not finite, here or in an ancestor not far off
    suspect: Array  # may hide NaN, so worth cutting whatever its mass
    cuts: Array  # per axis


class Findings(NamedTuple):
    """What the probes of each candidate saw."""

    undefined: Array
    overflowed: Array  # undefined too, but only because the formula ran out of range
    point: Array


class Speck(NamedTuple):
    """Bounds at one point, in general position, of each candidate's parent."""

    upper: Array
    noise: Array
    may_overflow: Array


def empty_survey(root: RootBox, size: int) -> Survey:
    """The root in slot 0, not yet bounded; the other slots free."""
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
    speck: Speck,
    probe: Probe,
) -> tuple[Survey, Findings]:
    """Every argument after `root` has one entry per candidate."""
    at_pole, thickness, excluded = _pole_rule(parents, new, probe)
    saw_failure = parents.saw_failure | probe.failed_twice
    is_broken, is_lost = _edge_rule(parents, new, bounds, speck, probe, saw_failure)
    is_on_pole = _is_on_pole(new, bounds) & ~(excluded | is_lost)
    is_gone = excluded | is_on_pole | new.is_repeat
    cells = _settled(cells, probe, bounds, thickness, is_broken, is_gone | is_lost)

    height = jnp.maximum(probe.height, sibling(probe.height))
    height = jnp.where(height > -jnp.inf, height, parents.height)
    if target.dimension == 1:  # the edge lies in a neighbour, which counts what it hides
        is_past_the_edge = is_lost & probe.fails_throughout & ~new.is_point
        height = jnp.where(is_past_the_edge, -jnp.inf, height)
    at_reach = root.is_at_reach(new.low, new.high)
    is_edge = (is_broken | at_reach) & ~is_gone
    assert target.domain is not None
    beyond = jnp.where(is_edge, log_volume_beyond(target.domain, *new[:2], thickness), -jnp.inf)
    is_known = new.is_point & (bounds.upper == jnp.inf)  # an integer's bound takes in the next one
    hidden = jnp.fmax(jnp.where(is_lost | is_known, height, bounds.upper) + beyond, -jnp.inf)

    nearest = jnp.max(jnp.where(new.on_axis, magnitudes(new.low, new.high)[0], 0), axis=1)
    stays_near = (new.step <= nearest) | (is_broken & ~sibling(is_broken))
    fails_nearby = probe.fails | sibling(probe.fails) | (parents.fails_nearby & stays_near)
    is_seen = at_reach | is_lost | fails_nearby  # or only the bounds suggest an edge
    seen_height = jnp.where(is_lost, height, probe.height)
    has_excuse = is_nan_at_edge(target, root, bounds, probe.point)

    mass, is_final = cells.log_mass(), new.is_point | is_gone | is_lost
    survey = Survey(
        cells=cells,
        mass=mass,
        waste=jnp.where(
            is_final, -jnp.inf, jnp.fmax(mass + _log_share_wasted(target, cells), hidden)
        ),
        estimate=jnp.where(is_on_pole, probe.height + cells.log_volume, _estimate(cells, probe)),
        probe=probe.point,
        height=height,
        hidden=hidden,
        hidden_estimate=jnp.where(is_seen, jnp.fmin(seen_height + beyond, hidden), -jnp.inf),
        thickness=thickness,
        noise=jnp.where(speck.upper > probe.height - _LIKE_DENSITY, speck.noise, 0),
        at_pole=at_pole | is_on_pole,
        saw_failure=saw_failure,
        fails_nearby=fails_nearby,
        suspect=bounds.may_be_nan & ~is_final & (is_wide(new) | ~has_excuse),
        cuts=parents.cuts + new.halvings,
    )
    return survey, _findings(new, bounds, probe, has_excuse)


def _settled(
    cells: Cells, probe: Probe, bounds: Enclosure, thickness: Array, is_broken: Array, is_out: Array
) -> Cells:
    """A cell that is one point needs no bound, since its density is known."""
    is_point = jnp.all(cells.high == cells.low, axis=1)
    top = jnp.where(is_point, jnp.minimum(probe.height, bounds.upper), cells.top)
    kind = jnp.where(is_broken, CellKind.EDGE.value, CellKind.PLAIN.value)
    return cells._replace(
        top=jnp.where(is_out, -jnp.inf, top),
        gap=jnp.where(is_point, 0, cells.gap),
        log_volume=cells.log_volume + thickness,
        kind=jnp.where(is_point, CellKind.ATOM.value, kind).astype(jnp.int32),
    )


def _estimate(cells: Cells, probe: Probe) -> Array:
    floor = jnp.where(cells.gap < jnp.inf, cells.top - cells.gap, -jnp.inf)
    top = jnp.clip(probe.height + cells.descent(probe.point), floor, cells.top)
    return jnp.where(cells.top < jnp.inf, top + cells.log_bulk(), -jnp.inf)


def _pole_rule(parents: Survey, new: Candidates, probe: Probe) -> tuple[Array, Array, Array]:
    """Whether each cell is at a pole, its thickness, and whether it is a float that is not drawn.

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
    thickness = parents.thickness + jnp.where(new.collapsed, width, 0)
    return (parents.at_pole | is_pole) & ~excluded, thickness, excluded


def _is_on_pole(new: Candidates, bounds: Enclosure) -> Array:
    """A face or a slab a few floats thick that is still unbounded. It counts, but is not drawn."""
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
    speck: Speck,
    probe: Probe,
    saw_failure: Array,
) -> tuple[Array, Array]:
    """Whether the arithmetic may fail in each cell, and whether it is left out for that.

    A bound that fails says nothing of the formula. So a cell is left out only where the formula
    was seen to fail, there or where the same cancellation leads, or if it is too thin to matter.
    """
    is_doubtful = bounds.may_be_nan | ~jnp.isfinite(bounds.lower) | ~jnp.isfinite(bounds.upper)
    is_broken = bounds.may_overflow & is_doubtful
    is_broken |= saw_failure & (bounds.may_be_nan | (bounds.upper == jnp.inf))
    is_broken |= new.collapsed & (parents.cells.kind == CellKind.EDGE.value)

    # Not even a point can be bounded, and the cell is small enough for one point to speak for it.
    near, far = magnitudes(parents.cells.low, parents.cells.high)
    is_small = (far <= 8 * near) | (far <= 1)
    has_room = far - near > far * float(np.finfo(far.dtype).eps) ** 0.6  # for it to miss a pole
    is_swamped = (speck.upper == jnp.inf) & jnp.all(is_small & has_room, axis=1)
    # In several dimensions the search cannot afford to follow a brink down to single floats.
    near, far = magnitudes(new.low, new.high)
    is_thin = jnp.any(new.on_axis & (far - near < far * _THIN), axis=1) & (near.shape[1] > 1)
    is_brink = is_thin & sibling(bounds.upper < jnp.inf) & ~spans_many_scales(near, far).any(axis=1)
    # A difference that is within rounding of zero has failed, even where it comes out finite.
    is_lost = is_swamped & (probe.fails_throughout | (probe.fails_further & ~speck.may_overflow))
    is_lost |= is_broken & (is_brink | new.collapsed | (probe.fails & (bounds.lower == jnp.inf)))
    is_lost &= (bounds.upper == jnp.inf) & (is_broken | ~new.collapsed)
    return is_broken | is_lost, is_lost


def log_volume_beyond(domain: Domain, low: Array, high: Array, thickness: Any = 0.0) -> Array:
    """Of each cell stretched out, along the axis for which that is greatest.

    There may be one domain for each cell.
    """
    widths, far = log_widths(low, high), magnitudes(low, high)[1]
    first, last = (end.astype(far.dtype).reshape(-1, low.shape[1]) for end in domain)
    room = jnp.minimum(high - first, last - low)
    length = jnp.minimum(far, room) if is_float(low) else jnp.maximum(far, 1)
    owed = jnp.where(high > low, jnp.reshape(thickness, (-1, 1)), 0)
    return jnp.sum(widths, axis=1) + jnp.max(jnp.log(length) - widths + owed, axis=1)


def _log_share_wasted(target: Target, cells: Cells) -> Array:
    """The share of a cell's proposals that the squeeze leaves open, where a cut could lower it."""
    steep = (jnp.abs(cells.slope[:, 0]) > GENTLE_SLOPE) & (cells.low.shape[1] == 1)
    share = jnp.log(-jnp.expm1(-jnp.where(steep, jnp.inf, cells.gap)))
    if not (target.is_widened and is_float(cells.low)):
        return share
    middle = round_to(cells.low / 2 + cells.high / 2, target.drawn.dtype)
    is_one_step = jnp.all((middle <= cells.low) | (middle >= cells.high), axis=1)
    return jnp.where(is_one_step & (cells.gap < _SETTLED_GAP), -jnp.inf, share)


def _findings(new: Candidates, bounds: Enclosure, probe: Probe, has_excuse: Array) -> Findings:
    """A NaN or +inf is the user's own mistake if it fills a cell, and has no excuse."""
    failed = certain = ~(probe.value < jnp.inf)
    if is_float(new.low):
        failed = probe.failed_twice
        certain = failed & ((bounds.upper == -jnp.inf) | (bounds.lower == jnp.inf))
    return Findings(certain & ~has_excuse, failed & bounds.may_overflow, probe.point)


def is_nan_at_edge(target: Target, root: RootBox, bounds: Enclosure, points: Array) -> Array:
    """Whether a NaN at each point is an edge, and no mistake. There may be one root for each."""
    is_far = (jnp.max(jnp.abs(points), axis=1) > FAR_FROM_ORIGIN) & (points.shape[1] > 1)
    # An end may lie just outside the same number in float32, as 0.1 does. No draw is in between.
    low, high = (jnp.atleast_2d(round_to(end, target.drawn.dtype)) for end in root[:2])
    is_past_the_draws = jnp.any((points < low) | (points > high), axis=1)
    return bounds.may_overflow | is_far | is_past_the_draws


def is_wide(new: Candidates) -> Array:
    near, far = magnitudes(new.low, new.high)
    return jnp.any(far > 16 * near, axis=1)


def sibling(values: Array) -> Array:
    return values.reshape(-1, 2)[:, ::-1].ravel()
