"""Measure a finished set of cells for the verdict.

The survey records a mass and an estimate for each cell. Here they are summed into shares of the
whole: beyond the reach, beyond an edge, at a pole and on one float. `verdict.py` has the limits. If
the envelope is too loose to be useful, the cause is chosen here too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreject._density.splits import RootBox, magnitudes, spans_many_scales
from jaxreject._density.target import Target
from jaxreject._envelopes.cells.geometry import CellKind
from jaxreject._envelopes.cells.search.survey import Survey, log_volume_beyond
from jaxreject._envelopes.underflow import highest_if_unknown, may_hide_underflow
from jaxreject._envelopes.verdict import (
    LEAST_RATE,
    MOST_HIDDEN,
    MOST_NOISE,
    Measurement,
    Measurements,
    data_noise,
    has_float32_data,
)
from jaxreject._jax.arrays import default_float, is_float, take
from jaxreject._jax.xla.folds import fold, greatest, log_total, total
from jaxreject._jax.xla.packing import Records
from jaxreject._status import Cause, Fault

_LOOSE = 50.0  # probes that are further than this below their upper bounds, in logs, show nothing
_WORST_NOISE = 100.0  # a cap on one cell's noise, so that 1% of the mass with no digits is refused
# Caps on how much denser than its mean a cell's mass is taken to be, for its slope and for its gap.
_MOST_CROWDING = 64
_MOST_LOOSE_CROWDING = 4  # less, since a wide gap is more often the fault of the bounds
_BUCKETS = 4093  # in which floats are counted: a prime, so that neighbours never share one
_UNITS = 2.0**28  # the whole mass, as an integer
_NUDGED_CELLS = 128  # at whose probes the rounding in float32 data is measured
_FEW_HITS = 0.01  # if a smaller share of the probes has any density, the support has no volume


class _Totals(NamedTuple):
    """One value for each sum over the cells: its log terms (n,), their total (), or a point."""

    target: Array  # the mass, by the probes
    envelope: Array  # the mass, by the upper bounds
    noise: Array  # the mass times its noise
    poles: Array  # the mass at poles
    reach: Array  # what may lie beyond the reach, by the probes
    edges: Array  # the same for edges that the arithmetic makes
    hidden: Array  # those two together, by the upper bounds
    hidden_at_edges: Array  # the second alone, by the upper bounds


def measure(
    target: Target, root: RootBox, survey: Survey, noise: Array, is_long: bool, has_table: bool
) -> tuple[Measurements, Array]:
    """The measurements, and an estimate of the log normaliser.

    `noise` is what rounding in float32 data adds. A formula that `is_long`, or that reads a table,
    may have wide bounds where it has neither rounding nor a pole, so those two decide which cause a
    refusal names.
    """
    terms = _terms(root, survey)
    highest = jnp.max(terms, axis=1)
    (sums, heaviest), peaks = log_total(terms, highest), _Totals(*highest)
    totals, share = _Totals(*sums), _Totals(*jnp.exp(sums - sums[0]))
    at = _Totals(*take(survey.probe, heaviest).reshape(-1, *target.point.shape))
    weights = jnp.nan_to_num(jnp.exp(survey.estimate - totals.target))
    on_float, on_pole = _heaviest_floats(target, survey, weights)
    on_pole = jnp.fmax(share.poles, on_pole / 2)  # the nearest float has half a gap more
    rate, is_bounded = 1 / share.envelope, totals.envelope < jnp.inf

    # Probes far below their bounds show only that the mass was never found, so they name no cause.
    slack = _LOOSE + 1e-3 * jnp.abs(totals.hidden)
    sees_edges = jnp.fmax(totals.reach, totals.edges) > totals.hidden - slack
    sees_bulk = (totals.envelope < totals.target + _LOOSE) | (target.dimension == 1)
    # On a line, neighbouring cells are continued over the same stretch, so only one of them counts.
    doubtful = (
        jnp.exp(peaks.hidden_at_edges - totals.target)
        if target.dimension == 1
        else share.hidden_at_edges
    )
    is_in_doubt = (doubtful > MOST_HIDDEN) & ~(share.edges > MOST_HIDDEN)
    is_too_wide = is_long & (share.noise > MOST_NOISE)
    *loosest, has_failed = take(
        (*survey.cells[:2], survey.saw_failure), _Totals(*heaviest).envelope
    )
    may_be_slanted = target.dimension > 1 and not (is_long or has_table)
    is_slanted = may_be_slanted & ~spans_many_scales(*magnitudes(*loosest)).any()
    on_a_face = jnp.where(has_failed, Cause.WIDE_BOUNDS.value, Cause.SLANTED_POLE.value)
    unbounded = jnp.where(is_slanted, on_a_face, Cause.UNBOUNDED_CELL.value)

    found = Measurements(
        failure=Fault.when(totals.envelope == -jnp.inf, Cause.NO_MASS, at.envelope),
        looseness=Fault.first(
            Fault.when(~(rate > LEAST_RATE) & _is_thin(survey), Cause.THIN_SUPPORT, at.envelope),
            Fault.when(~is_bounded, unbounded, at.envelope),
            Fault.when(~(rate > LEAST_RATE), Cause.TOO_FEW_CELLS, at.envelope, rate),
            Fault.when(is_in_doubt, Cause.WIDE_BOUNDS, at.hidden_at_edges),
            Fault.when(is_too_wide, Cause.UNBOUNDED_CELL, at.noise),
        ),
        beyond_reach=Measurement(share.reach, at.reach, sees_edges),
        beyond_edges=Measurement(share.edges, at.edges, sees_edges),
        at_poles=Measurement(on_pole, at.poles),
        lost_at_poles=None,
        noise=Measurement(
            jnp.fmax(share.noise, noise), at.noise, sees_bulk & is_bounded & ~is_too_wide
        ),
        on_one_float=Measurement(on_float, at.target, False),
    )
    return found, totals.target


def _terms(root: RootBox, survey: Survey) -> Array:
    """A row for each field of `_Totals`, and a column for each cell."""
    at_reach = root.is_at_reach(survey.cells.low, survey.cells.high)
    terms = _Totals(
        survey.estimate,
        survey.mass,
        survey.estimate + jnp.log(jnp.minimum(survey.noise, _WORST_NOISE)),
        jnp.where(survey.at_pole, survey.estimate, -jnp.inf),
        jnp.where(at_reach, survey.hidden_estimate, -jnp.inf),
        jnp.where(at_reach, -jnp.inf, survey.hidden_estimate),
        survey.hidden,
        jnp.where(at_reach, -jnp.inf, survey.hidden),
    )
    return jnp.fmax(jnp.stack(terms), -jnp.inf)


def _is_thin(survey: Survey) -> Array | bool:
    """Whether nearly every probe missed the support, though the cells have closed in on it."""
    cells, is_live = survey.cells, survey.mass > -jnp.inf
    if cells.low.shape[1] == 1:
        return False
    has_hit = (survey.estimate > -jnp.inf) | ((survey.mass == jnp.inf) & (survey.height > -jnp.inf))
    may_hold_more = spans_many_scales(*magnitudes(cells.low, cells.high)).any(axis=1)
    may_hold_more |= cells.kind == CellKind.EDGE.value  # where -inf may be only an underflow
    hits, live = fold(total(is_live & (has_hit | may_hold_more)), total(is_live))
    return hits < _FEW_HITS * live


def _heaviest_floats(target: Target, survey: Survey, weights: Array) -> tuple[Array, Array]:
    """The largest share of the draws on one value of a coordinate, and the same at a pole."""
    cells, dimension = survey.cells, target.dimension
    if not is_float(cells.low):
        return jnp.zeros((), weights.dtype), jnp.zeros((), weights.dtype)
    limits = np.finfo(target.drawn.dtype)
    floats = target.as_drawn(survey.probe.reshape(-1, *target.point.shape)).reshape(cells.low.shape)
    size = jnp.maximum(abs(floats), limits.tiny)
    spacing = jnp.maximum(jnp.nextafter(size, jnp.inf) - size, limits.tiny).astype(weights.dtype)
    # Where the bound is steep or loose, the mass may lie in a small part of the cell.
    crowding = 1 + jnp.minimum(jnp.abs(cells.slope), _MOST_CROWDING)
    crowding += jnp.minimum(cells.gap[:, None], _MOST_LOOSE_CROWDING)
    shares = weights[:, None] * jnp.minimum(crowding * spacing / (cells.high - cells.low), 1)
    shares = target.on_real_axes(shares, 0)
    bits = lax.bitcast_convert_type(jnp.copysign(size, floats), np.dtype(f"uint{limits.bits}"))
    buckets = (bits % _BUCKETS).astype(jnp.int32) + _BUCKETS * jnp.arange(
        dimension, dtype=jnp.int32
    )[None]
    # In whole units, whose sum does not depend on the order in which a GPU adds them.
    units = jnp.round(jnp.nan_to_num(shares) * _UNITS).astype(jnp.uint32)
    summed = take(jnp.zeros(_BUCKETS * dimension, jnp.uint32).at[buckets].add(units), buckets)
    summed = summed.astype(shares.dtype) / _UNITS
    by_pole = jnp.where(survey.at_pole[:, None] & (cells.low == cells.high), summed, 0)
    most, most_by_pole = fold(greatest(summed.ravel()), greatest(by_pole.ravel()))
    return jnp.minimum(most, 1), most_by_pole


def noise_of_data(target: Target, records: Records) -> Array:
    """`data_noise`, at the probes of some of the cells."""
    if not has_float32_data(target):
        return jnp.zeros((), default_float())
    survey = records.unpack()
    some = slice(None, None, -(-len(survey.mass) // _NUDGED_CELLS))
    estimates = jnp.fmax(survey.estimate, -jnp.inf)
    weights = jnp.nan_to_num(jnp.exp(estimates - jnp.max(estimates)))
    return data_noise(target, survey.probe[some].reshape(-1, *target.point.shape), weights[some])


def underflow_in_sums(target: Target, records: Records) -> Measurement | None:
    """The share of the mass that an underflow may hide, or None if the formula cannot hide one.

    A cell counts with its own mass if its probe is affected. If a corner is, the underflow begins
    in the cell. That is an edge, so the density there is continued beyond it.
    """
    if not may_hide_underflow(target):
        return None
    assert target.domain is not None
    survey = records.unpack()
    low, high = survey.cells[:2]
    if not is_float(low):  # cells of integers share no face, so look one further
        first, last = (end.reshape(1, -1) for end in target.domain)
        low, high = jnp.maximum(low - 1, first), jnp.minimum(high + 1, last)
    points = jnp.concatenate([survey.probe, low, high]).reshape(-1, *target.point.shape)
    points = target.into_domain(points)
    highest = highest_if_unknown(target, points).reshape(3, -1)
    estimates = jnp.fmax(survey.estimate, -jnp.inf)
    inside = jnp.where(highest[0] > -jnp.inf, estimates, -jnp.inf)
    beyond = jnp.minimum(highest[1:], survey.cells.top[None])
    beyond += log_volume_beyond(target.domain, low, high)[None]
    shares = jnp.exp(jnp.concatenate([inside[None], beyond]) - jax.nn.logsumexp(estimates))
    shares = jnp.fmax(shares, 0)
    return Measurement(jnp.sum(shares[0]) + jnp.max(shares[1:]), points[jnp.argmax(shares)])
