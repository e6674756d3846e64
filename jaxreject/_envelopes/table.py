"""Sampling from a fixed set of cells.

Each cell has two entries in an alias table: its *core*, the mass under the squeeze, and its *cap*,
the rest. A proposal from a core is a draw at once. One fused pass writes those for every row, and
the queue settles the few rows that met a cap.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._arrays import (
    blank,
    choose,
    is_float,
    on_accelerator,
    power_of_two_above,
    pytree,
    static,
    step_towards,
    take,
)
from jaxreject._engine.acceptance import log_ratio, rounding_allowance
from jaxreject._engine.blocks import PATIENCE
from jaxreject._engine.control import materialize, unfused
from jaxreject._engine.counts import Count
from jaxreject._engine.outcome import Outcome, Request, Tally, ratio_fault
from jaxreject._engine.packing import Packed, computed_once
from jaxreject._engine.queue import Attempts, Rows, Schedule, settle
from jaxreject._engine.ranks import Ranks
from jaxreject._engine.words import Words
from jaxreject._envelopes.alias import TOTAL, Alias, build_alias
from jaxreject._envelopes.cells import Cells, Kind
from jaxreject._status import Cause, Fault, Guarantee
from jaxreject._target import Target

NEGLIGIBLE = -64 * float(np.log(2))  # a log share of the mass that no accept test can resolve
GENTLE_SLOPE = 0.5  # scalar cells up to this steep take the fastest path
_HEADROOM = 4e-6  # for rounding in the sum of the shares
_POOL_OPERATIONS = 1 << 21


class _Weighed(NamedTuple):
    cells: Cells
    weight: Array  # each cell's mass, in units of 1 / TOTAL of the table's
    core: Array  # the squeeze's part of that, rounded down to whole units
    cap: Array  # whole units that bring the core up to at least the weight


class _Shortcut(NamedTuple):
    """For scalar float32 targets, per side of the alias table. The anchor is NaN where unsafe."""

    anchor: Array
    reach: Array
    drop: Array

    def quantile(self, side: Array, uniform: Array) -> Array:
        """`Cells.quantile` with three table reads and no logarithm."""
        anchor, reach, drop = take(self, side)
        z, series = uniform * drop, jnp.zeros_like(uniform)
        for coefficient in _quantile_series():
            series = series * z + coefficient
        # The last sliver might round past the cell's far face; the queue clips it.
        return jnp.where(uniform < 1 - 2.0**-19, anchor + reach * (uniform * series), jnp.nan)


@pytree
class CellTable:
    records: Packed  # of _Weighed
    alias: Alias
    shortcut: _Shortcut | None
    log_mass: Array
    fault: Fault
    forgiven: Any  # a violation up to this size, beyond the usual allowance, is only rounding
    guarantee: Guarantee = static()
    violation: Cause = static()

    @property
    def cells(self) -> Cells:
        """In no particular order. A free slot has `top` = -inf."""
        return self.records.unpack().cells

    def default_block_size(self, target: Target, n: int) -> int:
        """The queue's pool. Few scalar rows need it; in several dimensions many do."""
        share, largest = (1 / 4096, 1024) if target.dimension == 1 else (1 / 16, 4096)
        widening = 64 if on_accelerator() else 1
        largest = widening * min(largest, power_of_two_above(_POOL_OPERATIONS / target.cost))
        return max(
            min(power_of_two_above(n * share * widening), largest), min(power_of_two_above(n), 8)
        )

    def fill(self, target: Target, request: Request, skip: Any = 0) -> Outcome:
        """The first `skip` rows are left to the caller, and not counted."""
        start = request.start
        rows = jnp.arange(request.rows, dtype=jnp.int32)

        def words(rows: Array, attempt: Any) -> Words:
            if start is None:
                return Words(request.source, rows, attempt)
            row = start.plus(rows)
            return Words(request.source, row.low, attempt, row.high)

        samples = self._core_draws(target, words(rows, 0))

        def is_open(samples: Array) -> Array:
            return _is_blank(samples) & (jnp.arange(request.rows, dtype=jnp.int32) >= skip)

        pending = unfused(lambda samples: Ranks.of(is_open(samples)), samples)
        settled = Count.of(request.rows - skip - pending.total)
        tally = Tally(settled, settled, Count.of(jnp.int32(0)), self.fault)
        budget = request.max_proposals
        limit: Any = PATIENCE if budget is None else Count.of(0).room_below(budget) | 1
        attempts = None if budget is None else (rows >= skip).astype(jnp.int32)
        output, tally = settle(
            lambda rows, attempt: self._attempt(target, words(rows, attempt)),
            Rows(samples, attempts=attempts),
            pending,
            tally,
            Schedule(power_of_two_above(request.block_size), 1, 0, limit, budget),
        )
        if budget is None:
            return Outcome(output.samples, tally)
        return _within_budget(output, tally, budget, skip)

    def _core_draws(self, target: Target, words: Words) -> Array:
        """Each row's first attempt where that is a draw without more ado; blank elsewhere."""
        if self.shortcut is not None:
            side = self.alias.side(words.bits())
            return into_domain(target, self.shortcut.quantile(side, words.uniform()))
        in_core, _, points = self._propose(target, words)
        return choose(in_core, points, blank(target.point, *words.shape))

    def _propose(self, target: Target, words: Words) -> tuple[Array, _Weighed, Array]:
        size, shape = len(self.alias.thresholds) // 2, target.point.shape
        entry = materialize(take(self.alias.entries, self.alias.side(words.bits())))
        weighed = self.records.take(entry & (size - 1))
        points = weighed.cells.draw(words, shape).reshape(words.shape + shape)
        return entry < size, weighed, into_domain(target, points)

    def _attempt(self, target: Target, words: Words) -> Attempts:
        in_core, (cells, weight, core, cap), points = self._propose(target, words)
        points = materialize(points)
        value = jax.vmap(target.formula)(points)
        height = cells.top - cells.descent(points.reshape(cells.low.shape))
        ratio = log_ratio(value, height)
        ratio = jnp.where(ratio <= self.forgiven, jnp.minimum(ratio, 0), ratio)
        shortfall = -ratio - cells.gap
        ratio = jnp.where(
            shortfall > rounding_allowance(value, height) + self.forgiven, shortfall, ratio
        )
        ratio = jnp.where((cells.kind == Kind.FRINGE.value) & ~(ratio <= 0), -jnp.inf, ratio)
        evaluated = ~in_core & (cells.kind != Kind.ATOM.value)
        ratio = jnp.where(evaluated, ratio, 0)
        accepted = in_core | (words.uniform() * cap <= weight * jnp.exp(ratio) - core)
        ratio, accepted, evaluated = computed_once((ratio, accepted, evaluated))
        return Attempts(ratio_fault(points, ratio, self.violation), accepted, evaluated)


def make_table(
    target: Target,
    cells: Cells,
    fault: Fault,
    guarantee: Guarantee,
    violation: Cause,
    forgiven: Any = 0.0,
) -> CellTable:
    """Weigh the cells, which number a power of two. Rounding weights up only raises the roof."""
    # Computed once, so that every use rounds alike, in this program and in any other.
    log_masses = unfused(Cells.log_mass, cells)
    peak = jnp.max(log_masses)
    relative = materialize(jnp.where(fault.found, 0, jnp.exp(log_masses - peak)))
    scale = (TOTAL - len(relative)) * (1 - _HEADROOM) / jnp.maximum(jnp.sum(relative), 1)
    weight = materialize(relative * scale)
    whole = jnp.where(relative > np.exp(NEGLIGIBLE).item(), weight.astype(jnp.uint32) + 1, 0)
    core = jnp.where(weight >= 1, weight * jnp.exp(-cells.gap), 0).astype(jnp.uint32)
    slack = np.uint32(TOTAL) - jnp.sum(whole, dtype=jnp.uint32)
    cap = (whole - core).at[jnp.argmax(weight)].add(slack)
    alias = build_alias(jnp.concatenate([core, cap]))
    records = Packed.of(
        _Weighed(cells, weight, core.astype(weight.dtype), cap.astype(weight.dtype))
    )
    is_scalar32 = target.point.shape == () and target.point.dtype == np.float32
    shortcut = _make_shortcut(cells, alias) if is_scalar32 else None
    log_mass = peak + jnp.log(float(TOTAL) / scale)
    return CellTable(records, alias, shortcut, log_mass, fault, forgiven, guarantee, violation)


def _make_shortcut(cells: Cells, alias: Alias) -> _Shortcut:
    decay = cells.decay[:, 0]
    drop = -jnp.expm1(-decay)
    anchor = jnp.where(decay <= GENTLE_SLOPE, cells.anchor[:, 0], jnp.nan)
    per_cell = Packed.of(_Shortcut(anchor, cells.span[:, 0] * (drop / decay), drop))
    sides = per_cell.take(alias.entries & (len(decay) - 1))
    return materialize(
        sides._replace(anchor=jnp.where(alias.entries < len(decay), sides.anchor, jnp.nan))
    )


def into_domain(target: Target, points: Array) -> Array:
    """Move points that rounded onto an open end to the nearest float inside."""
    assert target.domain is not None
    if not is_float(points):
        return points
    low, high = target.domain
    inner = (step_towards(low, high), step_towards(high, low))
    return jnp.clip(points, *(jnp.broadcast_to(end, points.shape) for end in inner))


def _is_blank(samples: Array) -> Array:
    first = samples.reshape(len(samples), -1)[:, 0]
    return jnp.isnan(first) if is_float(first) else first == jnp.iinfo(first.dtype).min


@functools.cache
def _quantile_series() -> list[float]:
    """-log(1 - z) / z over the range that gentle cells need, to 4e-8. Highest power first."""
    reach = -np.expm1(-GENTLE_SLOPE)
    fit = np.polynomial.Chebyshev.interpolate(lambda z: -np.log1p(-z) / z, 7, (0, reach))
    return fit.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist()


def _within_budget(output: Rows, tally: Tally, budget: Count, skip: Any) -> Outcome:
    """Keep the rows that a sampler working in order would have finished within the budget.

    Dropping just the unfinished rows would favour draws from the cores.
    """
    assert output.attempts is not None
    rows = jnp.arange(len(output.attempts), dtype=jnp.int32)
    cost = jnp.maximum(output.attempts, 0).astype(jnp.uint32)
    low = jnp.cumsum(cost, dtype=jnp.uint32)
    spent = Count(jnp.cumsum(low < cost, dtype=jnp.uint32), low)
    unaffordable = (budget.room_below(spent) > 0) | (_is_blank(output.samples) & (rows >= skip))
    kept = jnp.min(jnp.where(unaffordable, rows, len(rows)))
    short = kept < len(rows)
    tally = Tally(
        Count.of(jnp.maximum(kept - skip, 0)),
        choose(short, budget, tally.proposed),
        tally.evaluations,
        tally.fault.otherwise(Fault.when(short, Cause.OUT_OF_PROPOSALS, tally.fault.point)),
    )
    return Outcome(choose(rows < kept, output.samples, blank(output.samples)), tally)
