"""Sampling from a fixed set of cells.

Each cell has two entries in an alias table: its *core*, the mass under the squeeze, and its *cap*,
the rest. A proposal from a core is a draw at once. One dense pass writes those for every row, and
the queue settles the few rows that met a cap.
"""

import dataclasses
import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._density.target import Target
from jaxreject._engine.acceptance import NEGLIGIBLE
from jaxreject._engine.blocks import MOST_REJECTIONS
from jaxreject._engine.counts import Count
from jaxreject._engine.host import HostOutput, empty_rows
from jaxreject._engine.outcome import Outcome, Request, Tally
from jaxreject._engine.progress import Bar
from jaxreject._engine.queue import Attempts, QueueOutput, Schedule, empty_queue, settle
from jaxreject._envelopes.base import Breakpoints, Envelope
from jaxreject._envelopes.cells.drawing.alias import TOTAL, build_alias
from jaxreject._envelopes.cells.drawing.attempts import Roofs, WeightedCells, attempt, audit
from jaxreject._envelopes.cells.drawing.first_attempt import FirstAttemptTable, is_blank
from jaxreject._envelopes.cells.drawing.on_host import fill_rows_on_host
from jaxreject._envelopes.cells.geometry import Cells
from jaxreject._jax.arrays import invalid_points, power_of_two_above, tree_where
from jaxreject._jax.pytrees import static
from jaxreject._jax.random import RandomWords
from jaxreject._jax.xla.device import on_accelerator
from jaxreject._jax.xla.fences import in_chunks, materialize, unfused
from jaxreject._jax.xla.folds import first, fold, total
from jaxreject._jax.xla.packing import PackedRows
from jaxreject._jax.xla.ranks import Ranks
from jaxreject._status import Cause, Fault, Guarantee

# Numbers made in one step of the dense pass: what a CPU's cache holds, or what keeps a chip busy.
_CPU_CHUNK, _ACCELERATOR_CHUNK = 1 << 17, 1 << 22
_HEADROOM = 32  # epsilons, for rounding in the sum of the shares
_POOL_OPERATIONS = 1 << 21


class CellTable(Envelope):
    roofs: Roofs
    shortcut: FirstAttemptTable
    log_mass: Array
    rates: Array  # of acceptance, and of proposals that the shortcut leaves open
    fault: Fault
    guarantee: Guarantee = static()

    has_breakpoints: ClassVar[bool] = True

    @property
    def cells(self) -> Cells:
        """In no particular order. A free slot has `top` = -inf."""
        return self.roofs.records.unpack().cells

    @property
    def acceptance_rate(self) -> Array:
        return self.rates[..., 0]

    def describe(self) -> str:
        return "cells"

    def audited(self, target: Target) -> "CellTable":
        fault = self.fault.otherwise(audit(target, self.roofs, self.shortcut.alias))
        return dataclasses.replace(self, fault=fault)

    def default_block_size(self, target: Target, n: int) -> int:
        """The queue's pool. Few scalar rows need it; in several dimensions many do."""
        share, largest = (1 / 4096, 1024) if target.dimension == 1 else (1 / 16, 4096)
        affordable = power_of_two_above(_POOL_OPERATIONS / target.cost_per_point)
        largest = min(largest, affordable)
        if on_accelerator():  # where each further step of the queue waits for the host
            share, largest = min(8 * share, 1 / 16), 32 * largest
        return max(min(power_of_two_above(n * share), largest), min(power_of_two_above(n), 8))

    def fill(self, target: Target, request: Request, skip: Any = 0) -> Outcome:
        """The first `skip` rows are left to the caller, and not counted."""
        start, source = request.start, request.source()

        def counters(rows: Array, numbers: Any) -> list[Any]:
            row = Count.of(rows) if start is None else start.plus(rows)
            return [row.low, numbers, row.high]

        def retry(rows: Array, numbers: Array) -> Attempts:
            stacked = jnp.stack(counters(rows, numbers.astype(jnp.uint32)))
            return attempt(target, self.roofs, self.shortcut.alias, source, stacked)

        chunk = _ACCELERATOR_CHUNK if on_accelerator() else _CPU_CHUNK
        samples = in_chunks(
            lambda rows: self.shortcut.draws(RandomWords(source, *counters(rows, 0))),
            target.drawn,
            request.rows,
            power_of_two_above(chunk / target.dimension),
        )

        def is_open(samples: Array) -> Array:
            return is_blank(samples) & (jnp.arange(request.rows, dtype=jnp.int32) >= skip)

        pending = unfused(lambda samples: Ranks.of(is_open(samples)), samples)
        settled = request.rows - skip - pending.total
        tally = Tally.of(settled, settled, fault=self.fault)
        budget = request.max_proposals
        limit: Any = MOST_REJECTIONS if budget is None else Count.of(0).room_below(budget) | 1
        attempts = None if budget is None else (jnp.arange(request.rows) >= skip).astype(jnp.int32)
        schedule = Schedule(power_of_two_above(request.block_size), 1, 0, limit, budget)
        output, end = settle(
            retry,
            QueueOutput(samples, attempts=attempts),
            pending,
            empty_queue(schedule.pool, tally),
            schedule,
        )
        if budget is None:
            return Outcome(output.samples, end.tally)
        return _within_budget(output, end.tally, budget, skip)

    def can_fill_on_host(self, request: Request) -> bool:
        return request.max_proposals is None

    def fill_on_host(self, target: Target, request: Request, bar: Bar) -> HostOutput:
        filled = HostOutput(empty_rows(target.drawn, request.rows), self._on_host[2])
        return self.finish_on_host(target, request, bar, filled)

    def finish_on_host(
        self, target: Target, request: Request, bar: Bar, filled: HostOutput
    ) -> HostOutput:
        """Make the rows that `filled` still lacks."""
        is_faulty, open_share, _ = self._on_host
        if is_faulty:
            filled.fault = self.fault
        else:
            fill_rows_on_host(target, self.roofs, self.shortcut, open_share, request, bar, filled)
        return filled

    @functools.cached_property
    def _on_host(self) -> tuple[bool, float, Any]:
        """Whether it has a fault, the share that it leaves open, and a copy of its mass."""
        cause, rates, log_mass = jax.tree.map(
            np.array, (self.fault.cause, self.rates, self.log_mass)
        )
        return bool(cause), float(rates[1]), log_mass

    def propose(self, key: Array, n: int) -> Array:
        return self.cells.propose(key, n)

    def log_heights(self, x: Array) -> tuple[Array, Array]:
        return self.cells.log_heights(x)

    def boxes(self) -> tuple[Array, Array, Array]:
        return self.cells.low, self.cells.high, self.cells.top > -jnp.inf

    def breakpoints(self) -> Breakpoints:
        *ends, live = self.boxes()
        points = jnp.concatenate([jnp.where(live, end[:, 0], jnp.nan) for end in ends])
        return Breakpoints(points, len(live) + 16, self.fault)  # most cells share their ends


def make_table(
    target: Target,
    cells: Cells,
    fault: Fault,
    guarantee: Guarantee,
    violation: Cause,
    tolerance: Any = 0.0,
    log_normalizer: Any = np.nan,
) -> CellTable:
    """The cells number a power of two. `log_normalizer` is an estimate, for the acceptance rate."""
    weighed, units, log_mass = weigh_cells(cells, fault.found)
    shortcut = FirstAttemptTable.of(target, cells, build_alias(units))
    open_share = jnp.sum(jnp.where(shortcut.usable, 0, units), dtype=jnp.uint32) / float(TOTAL)
    rate = jnp.where(fault.found, jnp.nan, jnp.minimum(jnp.exp(log_normalizer - log_mass), 1))
    rates = jnp.stack([rate, open_share]).astype(jnp.float32)
    return CellTable(
        Roofs(PackedRows.of(weighed), jnp.asarray(tolerance, log_mass.dtype), violation),
        shortcut,
        log_mass,
        rates,
        fault,
        guarantee,
    )


def weigh_cells(cells: Cells, is_spoiled: Any) -> tuple[WeightedCells, Array, Array]:
    """Also the whole units of every core and then of every cap, and the log of the mass in all.

    Rounding weights up only raises the roof.
    """
    log_masses = unfused(Cells.log_mass, cells)
    peak = jnp.max(log_masses)
    relative = jnp.where(is_spoiled, 0, jnp.exp(log_masses - peak))
    headroom = _HEADROOM * float(np.finfo(relative.dtype).eps)
    scale = (TOTAL - len(relative)) * (1 - headroom) / jnp.maximum(jnp.sum(relative), 1)
    # Computed once, so that a cell's weight and its whole units cannot round apart.
    weight = materialize(relative * scale)
    alive = weight > scale * np.exp(NEGLIGIBLE).item()
    whole = jnp.where(alive, weight.astype(jnp.uint32) + 1, 0)
    core = jnp.where(weight >= 1, weight * jnp.exp(-cells.gap), 0).astype(jnp.uint32)
    assigned, heaviest = fold(total(whole), first((log_masses == peak) | is_spoiled))
    slack = jnp.where(jnp.arange(len(whole)) == heaviest, np.uint32(TOTAL) - assigned, 0)
    cap = whole - core + slack
    weighed = WeightedCells(cells, weight, core.astype(weight.dtype), cap.astype(weight.dtype))
    return weighed, jnp.concatenate([core, cap]), peak + jnp.log(float(TOTAL) / scale)


def _within_budget(output: QueueOutput, tally: Tally, budget: Count, skip: Any) -> Outcome:
    """Keep the rows that a sampler working in order would have finished within the budget.

    Dropping just the unfinished rows would favour draws from the cores.
    """
    assert output.attempts is not None
    rows = jnp.arange(len(output.attempts), dtype=jnp.int32)
    cost = jnp.maximum(output.attempts, 0).astype(jnp.uint32)
    low = jnp.cumsum(cost, dtype=jnp.uint32)
    spent = Count(jnp.cumsum(low < cost, dtype=jnp.uint32), low)
    unaffordable = (budget.room_below(spent) > 0) | (is_blank(output.samples) & (rows >= skip))
    kept = jnp.min(jnp.where(unaffordable, rows, len(rows)))
    short = kept < len(rows)
    tally = Tally(
        Count.of(jnp.maximum(kept - skip, 0)),
        tree_where(short, budget, tally.proposed),
        tally.evaluations,
        tally.fault.otherwise(Fault.when(short, Cause.OUT_OF_PROPOSALS, tally.fault.point)),
    )
    return Outcome(tree_where(rows < kept, output.samples, invalid_points(output.samples)), tally)
