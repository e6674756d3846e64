"""`CellTable`, the envelope that draws from a fixed set of cells.

Plain rejection would pick a cell, draw a point in it and test the point. But the squeeze is a
constant multiple of the cell's envelope, so whether a proposal falls under it can be decided before
the point is drawn. Each cell therefore has two entries in an alias table: its *core*, the mass
under the squeeze, and its *cap*, the rest. A point from a core is a draw at once, and only a point
from a cap needs the density. Where the bounds are tight, caps are rare.

So a run has two steps. One *dense pass* makes the first attempt of every row and writes it in place
(`first_attempt.py`). The queue of `_engine/queue.py` then retries the few rows that were left blank
(`attempts.py`). Row i takes the first accepted of its own attempts 0, 1, 2..., whose random words
depend only on the key, i and the attempt's number. So no draw depends on how the work is batched.

The weights are rounded to integers, cores down and whole cells up. That lowers the squeeze and
raises the envelope slightly, and the accept test allows for both, so it adds no bias.
"""

import dataclasses
import functools
from typing import ClassVar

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
from jaxreject._engine.queue import Attempts, QueueOutput, Schedule, empty_queue, run_queue
from jaxreject._envelopes.base import Breakpoints, Envelope
from jaxreject._envelopes.cells.drawing.alias import TOTAL_WEIGHT, build_alias
from jaxreject._envelopes.cells.drawing.attempts import (
    PackedWeightedCells,
    WeightedCells,
    attempt,
    audit,
)
from jaxreject._envelopes.cells.drawing.first_attempt import FirstAttemptTable, is_blank
from jaxreject._envelopes.cells.drawing.on_host import fill_rows_on_host
from jaxreject._envelopes.cells.geometry import Cells
from jaxreject._jax.aliases import Numeric
from jaxreject._jax.arrays import invalid_points, power_of_two_above, tree_where
from jaxreject._jax.pytrees import static
from jaxreject._jax.random import RandomWords
from jaxreject._jax.xla.device import on_accelerator
from jaxreject._jax.xla.fences import in_chunks, materialize, unfused
from jaxreject._jax.xla.folds import first, fold, total
from jaxreject._jax.xla.packing import PackedRows
from jaxreject._jax.xla.ranks import Ranks
from jaxreject._status import Cause, Fault, Guarantee

# Numbers made in one step of the dense pass.
_CPU_CHUNK = 1 << 17  # what a CPU's cache holds
_ACCELERATOR_CHUNK = 1 << 22  # what keeps an accelerator busy
_HEADROOM_EPSILONS = 32  # kept free of the total weight, for rounding in the sum of the masses
_POOL_OPERATIONS = 1 << 21  # roughly the most scalar operations in one step of the queue on a CPU


class CellTable(Envelope):
    """Cells, with the tables for drawing from them. `make_table` builds one."""

    packed: PackedWeightedCells  # what a full attempt reads
    first_attempts: FirstAttemptTable  # what the dense pass reads, the alias table included
    log_mass: Array  # (): of the envelope, with its weights rounded up
    rates: Array  # (2,), float32: the acceptance rate, and the share of blank first attempts
    fault: Fault  # any that was found while building
    guarantee: Guarantee = static()

    has_breakpoints: ClassVar[bool] = True

    @property
    def cells(self) -> Cells:
        """The cells, in no particular order. An unused one has `top` = -inf."""
        return self.packed.records.unpack().cells

    @property
    def acceptance_rate(self) -> Array:
        return self.rates[..., 0]

    def describe(self) -> str:
        return "cells"

    def audited(self, target: Target) -> "CellTable":
        """Return the table with any fault that a trial batch of proposals finds."""
        fault = self.fault.otherwise(audit(target, self.packed, self.first_attempts.alias))
        return dataclasses.replace(self, fault=fault)

    def default_block_size(self, target: Target, n: int) -> int:
        """How many rows the queue retries at once. No draw depends on it.

        Few rows of a scalar target need the queue, but in several dimensions many do.
        """
        share, largest = (1 / 4096, 1024) if target.dimension == 1 else (1 / 16, 4096)
        affordable = power_of_two_above(_POOL_OPERATIONS / target.cost_per_point)
        largest = min(largest, affordable)
        if on_accelerator():  # where each further step of the queue waits for the host
            share, largest = min(8 * share, 1 / 16), 32 * largest
        return max(min(power_of_two_above(n * share), largest), min(power_of_two_above(n), 8))

    def fill(self, target: Target, request: Request, skip: Numeric = 0) -> Outcome:
        """Draw the requested rows. The first `skip` are left to the caller, and not counted."""
        start, source = request.start, request.source()

        def counters(rows: Array, numbers: Numeric) -> list[Numeric]:
            row = Count.of(rows) if start is None else start.plus(rows)
            return [row.low, numbers, row.high]

        def retry(rows: Array, numbers: Array) -> Attempts:
            stacked = jnp.stack(counters(rows, numbers.astype(jnp.uint32)))
            return attempt(target, self.packed, self.first_attempts.alias, source, stacked)

        chunk = _ACCELERATOR_CHUNK if on_accelerator() else _CPU_CHUNK
        samples = in_chunks(
            lambda rows: self.first_attempts.draws(RandomWords(source, *counters(rows, 0))),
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
        limit: Numeric = MOST_REJECTIONS if budget is None else Count.of(0).room_below(budget) | 1
        attempts = None if budget is None else (jnp.arange(request.rows) >= skip).astype(jnp.int32)
        schedule = Schedule(power_of_two_above(request.block_size), 1, 0, limit, budget)
        output, end = run_queue(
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
        *_, log_mass = self._host_values
        filled = HostOutput(empty_rows(target.drawn, request.rows), log_mass)
        return self.finish_on_host(target, request, bar, filled)

    def finish_on_host(
        self, target: Target, request: Request, bar: Bar, filled: HostOutput
    ) -> HostOutput:
        """Make the rows that `filled` still lacks."""
        is_faulty, blank_share, _ = self._host_values
        if is_faulty:
            filled.fault = self.fault
        else:
            fill_rows_on_host(
                target, self.packed, self.first_attempts, blank_share, request, bar, filled
            )
        return filled

    @functools.cached_property
    def _host_values(self) -> tuple[bool, float, Numeric]:
        """Whether there is a fault, the share of blank first attempts and `log_mass`, read once."""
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
    tolerance: Numeric = 0.0,
    log_normalizer: Numeric = np.nan,
) -> CellTable:
    """Build the table for `cells`, whose number must be a power of two.

    Args:
        fault: Any that was found while making the cells. Sampling will report it.
        violation: The cause to report if the density is found outside a cell's bounds.
        tolerance: How far outside them it may be, in the log, beyond the usual rounding.
        log_normalizer: An estimate for the target, used only for the acceptance rate.
    """
    weighted, units, log_mass = weigh_cells(cells, fault.found)
    first_attempts = FirstAttemptTable.of(target, cells, build_alias(units))
    is_served = ~is_blank(first_attempts.records)
    blank_share = jnp.sum(jnp.where(is_served, 0, units), dtype=jnp.uint32) / float(TOTAL_WEIGHT)
    rate = jnp.where(fault.found, jnp.nan, jnp.minimum(jnp.exp(log_normalizer - log_mass), 1))
    rates = jnp.stack([rate, blank_share]).astype(jnp.float32)
    records = PackedRows.of(weighted)
    packed = PackedWeightedCells(records, jnp.asarray(tolerance, log_mass.dtype), violation)
    return CellTable(packed, first_attempts, log_mass, rates, fault, guarantee)


def weigh_cells(cells: Cells, is_faulty: Numeric) -> tuple[WeightedCells, Array, Array]:
    """Turn the cells' masses into integer weights that sum to `TOTAL_WEIGHT`.

    Each cell's weight is rounded up, which only raises the envelope, except that a negligible cell
    gets none. The units left over go to the cap of the heaviest cell, or of the first if
    `is_faulty`.

    Returns:
        The weighted cells; the alias table's weights, (2 * cells,), for all cores and then all
        caps; and the log of the mass that `TOTAL_WEIGHT` units stand for.
    """
    log_masses = unfused(Cells.log_mass, cells)
    peak = jnp.max(log_masses)
    relative = jnp.where(is_faulty, 0, jnp.exp(log_masses - peak))
    headroom = _HEADROOM_EPSILONS * float(np.finfo(relative.dtype).eps)
    scale = (TOTAL_WEIGHT - len(relative)) * (1 - headroom) / jnp.maximum(jnp.sum(relative), 1)
    # Computed once, so that a cell's weight and its whole units cannot round apart.
    weight = materialize(relative * scale)
    has_mass = weight > scale * np.exp(NEGLIGIBLE).item()
    whole = jnp.where(has_mass, weight.astype(jnp.uint32) + 1, 0)
    core = jnp.where(weight >= 1, weight * jnp.exp(-cells.gap), 0).astype(jnp.uint32)
    assigned, heaviest = fold(total(whole), first((log_masses == peak) | is_faulty))
    leftover = jnp.where(jnp.arange(len(whole)) == heaviest, np.uint32(TOTAL_WEIGHT) - assigned, 0)
    cap = whole - core + leftover
    weighted = WeightedCells(cells, weight, core.astype(weight.dtype), cap.astype(weight.dtype))
    return weighted, jnp.concatenate([core, cap]), peak + jnp.log(float(TOTAL_WEIGHT) / scale)


def _within_budget(output: QueueOutput, tally: Tally, budget: Count, skip: Numeric) -> Outcome:
    """Keep the rows that a sampler working in order would have finished within the budget.

    Dropping just the unfinished rows would favour draws from the cores.
    """
    assert output.attempts is not None
    rows = jnp.arange(len(output.attempts), dtype=jnp.int32)
    cost = jnp.maximum(output.attempts, 0).astype(jnp.uint32)
    # A running total in two words: the high one counts the times that the low one wrapped round.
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
