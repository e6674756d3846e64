"""Sampling from a fixed set of cells.

Each cell has two entries in an alias table: its *core*, the mass under the squeeze, and its *cap*,
the rest. A proposal from a core is a draw at once. One fused pass writes those for every row, and
the queue settles the few rows that met a cap. Since the density is then hardly ever evaluated, each
call also audits its first few proposals against the roof and the squeeze.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._density.target import Target
from jaxreject._engine.acceptance import NEGLIGIBLE, log_ratio, rounding_allowance
from jaxreject._engine.blocks import PATIENCE
from jaxreject._engine.counts import Count
from jaxreject._engine.outcome import Outcome, Request, Tally, ratio_fault
from jaxreject._engine.queue import Attempts, Rows, Schedule, settle
from jaxreject._envelopes.base import Envelope, Marks
from jaxreject._envelopes.cells.alias import TOTAL, Alias, build_alias
from jaxreject._envelopes.cells.geometry import Cells, Kind
from jaxreject._envelopes.cells.shortcut import Shortcut
from jaxreject._jax.arrays import (
    blank,
    choose,
    is_float,
    on_accelerator,
    power_of_two_above,
    step_towards,
    take,
)
from jaxreject._jax.fences import (
    fenced,
    fenced_record,
    fenced_vmap,
    in_chunks,
    materialize,
    unfused,
)
from jaxreject._jax.folds import first, fold, total
from jaxreject._jax.packing import Packed
from jaxreject._jax.pytrees import static
from jaxreject._jax.ranks import Ranks
from jaxreject._jax.wide import narrowed, widened
from jaxreject._jax.words import Words
from jaxreject._status import Cause, Fault, Guarantee

_AUDITED = 8
_DENSE_ELEMENTS = 1 << 16
_HEADROOM = 4e-6  # for rounding in the sum of the shares
_POOL_OPERATIONS = 1 << 21


class _Weighed(NamedTuple):
    cells: Cells
    weight: Array  # each cell's mass, in units of 1 / TOTAL of the table's
    core: Array  # the squeeze's part of that, rounded down to whole units
    cap: Array  # whole units that bring the core up to at least the weight


class CellTable(Envelope):
    records: Packed  # of _Weighed
    alias: Alias
    shortcut: Shortcut | None
    log_mass: Array
    fault: Fault
    tolerance: Any  # a violation up to this size, beyond the usual allowance, is only rounding
    guarantee: Guarantee = static()
    violation: Cause = static()

    has_marks: ClassVar[bool] = True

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

        def words(rows: Array, attempt: Any) -> Words:
            if start is None:
                return Words(request.source, rows, attempt)
            row = start.plus(rows)
            return Words(request.source, row.low, attempt, row.high)

        samples = self._core_draws(target, lambda rows: words(rows, 0), request.rows)

        def is_open(samples: Array) -> Array:
            return _is_blank(samples) & (jnp.arange(request.rows, dtype=jnp.int32) >= skip)

        pending = unfused(lambda samples: Ranks.of(is_open(samples)), samples)
        settled = request.rows - skip - pending.total
        # Only a run's first call counts its audit, so that the counts of a stream add up.
        is_first = start is None or (start.high | start.low) == 0
        fault = self.fault.otherwise(self._audit(target, words(jnp.arange(_AUDITED), 0)))
        tally = Tally.of(settled, settled, jnp.where(is_first, _AUDITED, 0), fault=fault)
        budget = request.max_proposals
        limit: Any = PATIENCE if budget is None else Count.of(0).room_below(budget) | 1
        attempts = None if budget is None else (jnp.arange(request.rows) >= skip).astype(jnp.int32)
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

    def propose(self, key: Array, n: int) -> Array:
        return self.cells.propose(key, n)

    def log_heights(self, x: Array) -> tuple[Array, Array]:
        return self.cells.log_heights(x)

    def boxes(self) -> tuple[Array, Array, Array]:
        return self.cells.low, self.cells.high, self.cells.top > -jnp.inf

    def marks(self) -> Marks:
        *ends, live = self.boxes()
        points = jnp.concatenate([jnp.where(live, end[:, 0], jnp.nan) for end in ends])
        return Marks(points, len(live) + 16, self.fault)  # most cells share their ends

    def _core_draws(self, target: Target, words_for: Callable[[Array], Words], rows: int) -> Array:
        """Each row's first attempt where that is a draw without more ado; blank elsewhere."""
        if self.shortcut is not None:  # one kernel, which XLA spreads over every core
            words = words_for(jnp.arange(rows, dtype=jnp.int32))
            side = self.alias.side(words.bits())
            return target.into_domain(
                self.shortcut.quantile(side, words.uniform((), target.drawn.dtype))
            )
        cells = fenced(self.cells.as_drawn)(target)

        def draw(rows: Array) -> Array:
            words = words_for(rows)
            in_core, index = self._pick(words)
            points = _draw(target, take(cells, index), words)
            return choose(in_core, points, blank(points))

        chunk = _DENSE_ELEMENTS * (64 if on_accelerator() else 1) // target.dimension
        return in_chunks(draw, blank(target.drawn, rows), max(chunk, 1))

    def _pick(self, words: Words) -> tuple[Array, Array]:
        """Whether each proposal is from a core, and of which cell."""
        size = len(self.alias.thresholds) // 2
        entry = fenced(take)(self.alias.entries, self.alias.side(words.bits()))
        return entry < size, entry & (size - 1)

    def _propose(self, target: Target, words: Words) -> tuple[Array, _Weighed, Array]:
        in_core, index = self._pick(words)
        record = self.records.take(index)
        return in_core, record, fenced(_draw)(target, record.cells, words)

    def _audit(self, target: Target, words: Words) -> Fault:
        _, record, points = self._propose(target, words)
        ratios = self._log_ratios(record.cells, points, jax.vmap(target.formula)(points))
        faults = ratio_fault(points, ratios, self.violation)
        return take(faults, fold(first(faults.found), total(faults.found))[0])

    def _attempt(self, target: Target, words: Words) -> Attempts:
        ratio, accepted, evaluated, points = self._judge(
            target, words, *self._propose(target, words)
        )
        return Attempts(ratio_fault(points, ratio, self.violation), accepted, evaluated)

    @fenced_record
    def _judge(
        self, target: Target, words: Words, in_core: Array, record: _Weighed, points: Array
    ) -> tuple[Array, Array, Array, Array]:
        cells, weight, core, cap = record
        value, draws = _value_and_draws(target, points)
        evaluated = ~in_core & (cells.kind != Kind.ATOM.value)
        ratio = jnp.where(evaluated, self._log_ratios(cells, points, value), 0)
        accepted = in_core | (words.uniform() * cap <= weight * jnp.exp(ratio) - core)
        return ratio, accepted, evaluated, draws

    def _log_ratios(self, cells: Cells, points: Array, value: Array) -> Array:
        """log(target / roof), or how far the target is below the squeeze if it is."""
        height = cells.top - cells.descent(points.reshape(cells.low.shape))
        ratio = log_ratio(value, height)
        ratio = jnp.where(ratio <= self.tolerance, jnp.minimum(ratio, 0), ratio)
        shortfall = -ratio - cells.gap
        ratio = jnp.where(
            shortfall > rounding_allowance(value, height) + self.tolerance, shortfall, ratio
        )
        ratio = jnp.where((cells.kind == Kind.EDGE.value) & ~(ratio <= 0), -jnp.inf, ratio)
        return jnp.where(cells.kind == Kind.ATOM.value, 0, ratio)


def _value_and_draws(target: Target, points: Array) -> tuple[Array, Array]:
    """The density at the points, and each rounded to a neighbour at which it is finite."""
    if not (target.is_widened and is_float(points)):
        return jax.vmap(target.formula)(points), points
    nearest = fenced(target.as_drawn)(points)
    exact = widened(nearest)
    value, rounded_value = fenced_vmap(jax.vmap(target.formula))(jnp.stack([points, exact]))
    beyond = jnp.where(points > exact, jnp.inf, jnp.where(points < exact, -jnp.inf, exact))
    other = target.into_domain(step_towards(nearest, narrowed(beyond)))
    return value, widened(choose(jnp.isfinite(rounded_value), nearest, other))


def make_table(
    target: Target,
    cells: Cells,
    fault: Fault,
    guarantee: Guarantee,
    violation: Cause,
    tolerance: Any = 0.0,
) -> CellTable:
    """Weigh the cells, which number a power of two. Rounding weights up only raises the roof."""
    log_masses = unfused(Cells.log_mass, cells)
    peak = jnp.max(log_masses)
    relative = jnp.where(fault.found, 0, jnp.exp(log_masses - peak))
    scale = (TOTAL - len(relative)) * (1 - _HEADROOM) / jnp.maximum(jnp.sum(relative), 1)
    # Computed once, so that a cell's weight and its whole units cannot round apart.
    weight = materialize(relative * scale)
    alive = weight > scale * np.exp(NEGLIGIBLE).item()
    whole = jnp.where(alive, weight.astype(jnp.uint32) + 1, 0)
    core = jnp.where(weight >= 1, weight * jnp.exp(-cells.gap), 0).astype(jnp.uint32)
    assigned, heaviest = fold(total(whole), first((log_masses == peak) | fault.found))
    slack = jnp.where(jnp.arange(len(whole)) == heaviest, np.uint32(TOTAL) - assigned, 0)
    cap = whole - core + slack
    alias = build_alias(jnp.concatenate([core, cap]))
    records = Packed.of(
        _Weighed(cells, weight, core.astype(weight.dtype), cap.astype(weight.dtype))
    )
    is_real_scalar = target.point.shape == () and is_float(target.point)
    shortcut = Shortcut.of(cells, alias.entries, target.drawn.dtype) if is_real_scalar else None
    log_mass = peak + jnp.log(float(TOTAL) / scale)
    return CellTable(records, alias, shortcut, log_mass, fault, tolerance, guarantee, violation)


def _draw(target: Target, cells: Cells, words: Words) -> Array:
    shape = target.point.shape
    return target.into_domain(cells.draw(words, shape).reshape(words.shape + shape))


def _is_blank(samples: Array) -> Array:
    lead = samples.reshape(len(samples), -1)[:, 0]
    return jnp.isnan(lead) if is_float(lead) else lead == jnp.iinfo(lead.dtype).min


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
