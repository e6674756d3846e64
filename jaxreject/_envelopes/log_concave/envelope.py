"""Adaptive rejection sampling for a concave log-density (Gilks and Wild, 1992).

Tangents lie above a concave function and chords below it, so every point evaluated so far gives
both an envelope and a squeeze: the *hull*. Each proposal that misses the squeeze is evaluated and
added to the hull. A proposal is always tested against the hull that it was drawn from, so the draws
are exact and independent though the hull changes.

Proposals are made in blocks, and a block ends at its first evaluation. So blocks lengthen as the
hull tightens. After `ADAPTIVE_ROWS` draws the hull is frozen into a table of cells, which makes the
remaining rows at full speed.
"""

import dataclasses
import functools
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._density.splits import scalar_reach
from jaxreject._density.target import Target
from jaxreject._engine.blocks import Block, SegmentPart, fill_segment
from jaxreject._engine.counts import Count
from jaxreject._engine.host import HostOutput, empty_rows
from jaxreject._engine.host_blocks import Slice, add_slice, run_slice, slice_limits
from jaxreject._engine.outcome import Outcome, Request, Tally
from jaxreject._engine.progress import Bar
from jaxreject._envelopes.base import Breakpoints, Envelope
from jaxreject._envelopes.cells.drawing.table import CellTable, make_table
from jaxreject._envelopes.cells.geometry import Cells
from jaxreject._envelopes.log_concave.hull import Hull, Tangent
from jaxreject._envelopes.log_concave.search import FIRST_CAPACITY, find_hull
from jaxreject._envelopes.underflow import may_hide_underflow, underflow_share
from jaxreject._envelopes.verdict import (
    Measurement,
    Measurements,
    WarningFigures,
    data_noise,
    judge,
    least_noise,
)
from jaxreject._jax.aliases import Numeric
from jaxreject._jax.arrays import power_of_two_above, take, tree_where
from jaxreject._jax.random import RandomWords
from jaxreject._jax.xla.compiling import compiled, compiled_for_speed
from jaxreject._jax.xla.fences import fenced
from jaxreject._jax.xla.loops import cond, in_every_lane
from jaxreject._jax.xla.ranks import count_at_most, running_total
from jaxreject._status import Cause, Fault, Guarantee

ADAPTIVE_ROWS = 4096  # they leave about 50 points, whose squeeze settles over 99% of proposals
_LARGEST_BLOCK = 256  # while the hull adapts
_MOST_REJECTIONS = 2048  # in a row. Each tightens the hull, so after so many it is stuck
_LONG_RUN_BLOCK = 16  # smaller blocks mean a few draws per hull, where each evaluation counts
_PARTS_PER_CELL = 8  # cells of the frozen table for each tangent, so that the squeeze fits
_TAIL_DISTANCES = np.outer([-1, 1], 1.5 * 2.0 ** np.arange(8)).ravel()  # in widths of the peak


class TangentEnvelope(Envelope):
    """The first hull, from which every run starts."""

    hull: Hull
    evaluations: Array  # (): spent on finding the hull
    fault: Fault

    has_breakpoints: ClassVar[bool] = True
    adapts: ClassVar[bool] = True
    has_one_mode: ClassVar[bool] = True

    @property
    def guarantee(self) -> Guarantee:
        return Guarantee.GIVEN

    @property
    def log_mass(self) -> Array:
        return _log_mass(self.hull)

    def default_block_size(self, target: Target, n: int) -> int:
        return min(power_of_two_above(n / 4), _LARGEST_BLOCK)

    def fill(self, target: Target, request: Request) -> Outcome:
        head_rows = min(request.rows, ADAPTIVE_ROWS)
        if request.start is None:
            head, hull = self._adapt(target, request, 0, head_rows, head_rows)
            outcome = head
            if request.rows > ADAPTIVE_ROWS:
                outcome = _finish(target, request, hull, head, ADAPTIVE_ROWS)
        else:
            # A later range needs the same frozen hull, so it repeats the adaptive rows uncounted.
            unlimited = dataclasses.replace(request, max_proposals=None)
            whole, hull = self._adapt(target, unlimited, 0, ADAPTIVE_ROWS, ADAPTIVE_ROWS)
            left = request.start.room_below(Count.of(ADAPTIVE_ROWS))
            wanted = jnp.minimum(left, head_rows)
            head = self._adapt(target, request, ADAPTIVE_ROWS - left, wanted, head_rows)[0]
            fault = whole.tally.fault.otherwise(head.tally.fault)
            head = head._replace(tally=head.tally._replace(fault=fault))
            outcome = _finish(target, request, hull, head, wanted)
        if request.block_size >= _LONG_RUN_BLOCK:
            outcome = outcome._replace(
                tally=outcome.tally.plus(_check_tails(target, hull, request.is_first))
            )
        return outcome._replace(log_mass_bounds=(hull.log_squeeze_mass(), _log_mass(hull)))

    def can_fill_on_host(self, request: Request) -> bool:
        return not request.first_row and request.max_proposals is None

    def fill_on_host(self, target: Target, request: Request, bar: Bar) -> HostOutput:
        rows, size = min(request.rows, ADAPTIVE_ROWS), min(request.block_size, _LARGEST_BLOCK)
        buffer_rows = 4 * size if rows <= 4 * size < 4 * _LARGEST_BLOCK else ADAPTIVE_ROWS
        head = Request(request.key, buffer_rows, size)
        made, hull, masses = _adaptive_rows(self, target, head, slice_limits(rows))
        filled = HostOutput(
            empty_rows(target.drawn, request.rows), masses[1], log_mass_bounds=masses
        )
        add_slice(filled, made)
        bar.update(filled.accepted)
        if filled.fault is None and request.rows > ADAPTIVE_ROWS:
            return _freeze(target.without_function, hull).finish_on_host(
                target, request, bar, filled
            )
        return filled

    def propose(self, key: Array, n: int) -> Array:
        return self.hull.cells().propose(key, n)

    def log_heights(self, x: Array) -> tuple[Array, Array]:
        squeeze = self.hull.chord(jnp.searchsorted(self.hull.edges()[1:-1], x), x)
        return self.hull.cells().log_heights(x)[0], squeeze

    def breakpoints(self) -> Breakpoints:
        points = jnp.concatenate([self.hull.edges(), self.hull.tangents().x])
        return Breakpoints(points, len(points), self.fault)

    def _first_hull(self, block_size: int) -> tuple[int, Hull]:
        """The block size, and the hull with as many slots as suit it.

        A step costs time in proportion to the slots, and a few draws need few points.
        """
        size = min(block_size, _LARGEST_BLOCK)
        capacity = FIRST_CAPACITY if size == 1 else 16 if size < _LONG_RUN_BLOCK else 64
        return size, self.hull.with_capacity(capacity)

    def _adapt(
        self, target: Target, request: Request, skip: Numeric, rows: Numeric, buffer_rows: int
    ) -> tuple[Outcome, Hull]:
        """Draw `skip + rows` points while the hull adapts. Returns the last `rows` and the hull."""
        size, hull = self._first_hull(request.block_size)
        searched = jnp.where(skip == 0, self.evaluations, 0)
        outcome, hull, _ = fill_segment(
            functools.partial(_propose, target),
            hull,
            dataclasses.replace(request, block_size=size),
            request.source().fork(0),
            SegmentPart(jnp.int32(skip), jnp.int32(rows), jnp.int32(0)),
            buffer_rows,
            Tally.of(evaluations=searched, fault=self.fault),
            _MOST_REJECTIONS,
        )
        return outcome._replace(samples=target.as_drawn(outcome.samples)), hull


@compiled
def find_envelope(
    target: Target, start: Array, *, checks_data: bool
) -> tuple[TangentEnvelope, WarningFigures]:
    """Find a first hull, starting from the points in `start`, and judge it.

    `checks_data` also measures the rounding in float32 data. That costs more evaluations than the
    search does, which would slow a Gibbs step.
    """
    # Constants folded into the search would round differently from the same values passed in.
    start = start.astype(target.point.dtype)
    search = find_hull(*jax.lax.optimization_barrier((target, start)))
    fault, figures = judge(target, _measure(target, search.hull, search.fault, checks_data))
    return TangentEnvelope(search.hull, search.evaluations, fault), figures


def _measure(target: Target, hull: Hull, failure: Fault, checks_data: bool) -> Measurements:
    """Measure a hull for the verdict, at its highest point.

    There are no intervals here, so terms that cancel go unseen. An edge shows later, as NaN at a
    proposal.
    """
    (peak, width), drawn = _peak(hull), np.finfo(target.drawn.dtype)
    spacing = jnp.maximum(abs(peak.x) * (float(drawn.eps) / 2), float(drawn.tiny))
    noise = least_noise(peak.value)
    points = target.into_domain(peak.x + width * np.array([-0.25, 0.25], width.dtype))
    weights = jnp.ones_like(points)
    if checks_data:
        noise = jnp.fmax(noise, data_noise(target, points, weights))
    is_beyond = abs(peak.x) > scalar_reach(target.drawn.dtype) / 16
    return Measurements(
        failure=failure,
        looseness=Fault.none(target.point),
        beyond_reach=Measurement(is_beyond.astype(width.dtype), peak.x),
        beyond_edges=None,
        at_poles=None,
        lost_at_poles=None,
        noise=Measurement(noise, peak.x),
        on_one_float=Measurement(spacing / width, peak.x),
        underflow=underflow_share(target, points, weights) if may_hide_underflow(target) else None,
    )


def _peak(hull: Hull) -> tuple[Tangent, Array]:
    """The highest point, and the width of a box of that height with the envelope's mass."""
    known = hull.tangents()
    peak = take(known, jnp.argmax(known.value))
    return peak, jnp.exp(_log_mass(hull) - peak.value)


def _log_mass(hull: Hull) -> Array:
    return jax.nn.logsumexp(hull.cells().log_mass())


@fenced
def _under_hull(target: Target, words: RandomWords, hull: Hull) -> tuple[Array, Array, Array]:
    """Proposals, a uniform height under the envelope at each, and whether the squeeze is above."""
    cells = hull.cells()
    cumulative = running_total(_relative(fenced(Cells.log_mass)(cells)))
    index = count_at_most(cumulative, words.uniform() * cumulative[-1])
    chosen = take(cells, index)
    x = target.into_domain(chosen.draw(words)[:, 0])
    level = jnp.log(words.uniform()) + (chosen.top - chosen.descent(x[:, None]))
    return x, level, level < hull.chord(index, x)


@fenced
def _relative(log_masses: Array) -> Array:
    return jnp.exp(log_masses - jnp.max(log_masses))


def _propose(target: Target, words: RandomWords, hull: Hull) -> tuple[Block, Hull]:
    """One block, which ends at the first proposal that misses the squeeze; and the new hull."""
    x, level, is_squeezed = _under_hull(target, words, hull)
    lanes = jnp.arange(len(x), dtype=jnp.int32)
    first_missed = jnp.min(jnp.where(is_squeezed, len(x), lanes))
    has_missed, place = first_missed < len(x), jnp.minimum(first_missed, len(x) - 1)
    unchanged = (hull, Fault.none(target.point), jnp.array(False))

    def evaluate() -> tuple[Hull, Fault, Array]:
        tangent = Tangent.at(target, take(x, place))
        return tree_where(
            has_missed, (*hull.with_point(tangent), take(level, place) < tangent.value), unchanged
        )

    hull, fault, kept = cond(in_every_lane(~has_missed), lambda: unchanged, evaluate)
    evaluated = lanes == first_missed
    return Block(x, (lanes < first_missed) | (evaluated & kept), evaluated, place + 1, fault), hull


def _check_tails(target: Target, hull: Hull, is_counted: Numeric) -> Tally:
    """Check concavity far out in both tails, where no proposal would ever meet a second mode."""
    peak, width = _peak(hull)
    x = target.into_domain(peak.x + width * _TAIL_DISTANCES.astype(width.dtype))
    excess = hull.excess_over_tails(x, jax.vmap(target.formula)(x))
    point, amount = take((x, excess), jnp.argmax(excess))
    fault = Fault.when(amount > 0, Cause.NOT_CONCAVE, point, amount)
    return Tally.of(evaluations=jnp.where(is_counted, len(x), 0), fault=fault)


def _frozen(target: Target, hull: Hull, fault: Fault) -> CellTable:
    """The hull as a table of cells, which no longer adapts."""
    cells, tolerance = hull.squeezed_cells(_PARTS_PER_CELL), hull.hidden_rounding()
    return make_table(target, cells, fault, Guarantee.GIVEN, Cause.NOT_CONCAVE, tolerance)


@compiled_for_speed
def _adaptive_rows(
    envelope: TangentEnvelope, target: Target, request: Request, limits: Array
) -> tuple[Slice, Hull | None, tuple[Array, Array]]:
    """The adaptive rows of an eager run, the hull if more may follow, and the two masses."""
    hull = envelope._first_hull(request.block_size)[1]
    tally = Tally.of(evaluations=envelope.evaluations, fault=envelope.fault)
    propose = functools.partial(_propose, target)
    outcome, hull, place = run_slice(propose, hull, request, limits, tally, _MOST_REJECTIONS)
    tally = outcome.tally
    if request.block_size >= _LONG_RUN_BLOCK:
        tally = tally.plus(_check_tails(target, hull, True))
    made = Slice.of(Outcome(target.as_drawn(outcome.samples), tally), place)
    masses = hull.log_squeeze_mass(), _log_mass(hull)
    return made, hull if request.rows == ADAPTIVE_ROWS else None, masses


@compiled
def _freeze(target: Target, hull: Hull) -> CellTable:
    return _frozen(target, hull, Fault.none(target.point))


def _finish(
    target: Target, request: Request, hull: Hull, head: Outcome, head_rows: Numeric
) -> Outcome:
    """Make the rows after the first `head_rows` from the frozen hull."""
    table = _frozen(target, hull, head.tally.fault)
    budget = request.max_proposals
    rest = dataclasses.replace(
        request,
        max_proposals=None if budget is None else budget.minus(head.tally.proposed),
        block_size=table.default_block_size(target, 16 * request.rows),
    )
    samples, tally, _ = table.fill(target, rest, head_rows)
    size = len(head.samples)
    front = jnp.where(jnp.arange(size, dtype=jnp.int32) < head_rows, head.samples, samples[:size])
    return Outcome(samples.at[:size].set(front), head.tally.plus(tally))
