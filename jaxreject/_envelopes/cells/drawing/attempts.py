"""One attempt at a row, in full: a point from a core or a cap, and the test of it.

A cell's core is the mass under its lower bound, so a point from it is accepted untested. A point
from the cap, the rest of the cell, is tested against the density, which also checks both bounds.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreject._density.target import Target
from jaxreject._engine.acceptance import log_ratio, rounding_allowance
from jaxreject._engine.outcome import ratio_fault
from jaxreject._engine.queue import Attempts
from jaxreject._envelopes.cells.drawing.alias import Alias
from jaxreject._envelopes.cells.geometry import CellKind, Cells
from jaxreject._jax.arrays import is_float, step_towards, take, tree_where
from jaxreject._jax.eager.hosting import xla_kernel_compiled_once
from jaxreject._jax.pytrees import Struct, static
from jaxreject._jax.random import HashKey, RandomWords
from jaxreject._jax.x64.bridge import narrowed, widened
from jaxreject._jax.xla.fences import fenced
from jaxreject._jax.xla.folds import first, fold, total
from jaxreject._jax.xla.packing import Packed, PackedRows
from jaxreject._status import Cause, Fault

# With their roundings, as many points as a scalar build probes in a round: one kernel serves both.
SMALL_POOL = 64


class WeightedCells(NamedTuple):
    cells: Cells
    weight: Array  # each cell's mass, in units of 1 / TOTAL of the table's
    core: Array  # the squeeze's part of that, rounded down to whole units
    cap: Array  # whole units that bring the core up to at least the weight


class Roofs(Struct):
    records: PackedRows  # of Weighed
    tolerance: Array  # a violation up to this size, beyond the usual allowance, is only rounding
    violation: Cause = static()

    @property
    def size(self) -> int:
        return len(self.records)


class _Proposed(NamedTuple):
    entry: Array
    points: Array  # and after them, if they differ, the draws that they round to
    level: Array  # uniform, for the accept test


def attempt(
    target: Target,
    roofs: Roofs,
    alias: Alias,
    source: HashKey,
    counters: Array,
    checks_cores: Any = False,
) -> Attempts:
    """One for each column of `counters`, whose three rows are those of `RandomWords`."""
    proposed = _propose(target.frame, roofs, alias, source, counters)
    values = target.values(proposed.points)
    judged = _judge(target.frame, roofs, proposed, values, jnp.asarray(checks_cores, bool))
    ratio, accepted, evaluated, draws = judged.unpack()
    return Attempts(ratio_fault(draws, ratio, roofs.violation), accepted, evaluated)


def audit(target: Target, roofs: Roofs, alias: Alias) -> Fault:
    """Check points spread like the draws against both bounds, since sampling checks so few."""
    zero, counters = jnp.uint32(0), jnp.tile(jnp.arange(SMALL_POOL, dtype=jnp.uint32), (3, 1))
    faults = attempt(target, roofs, alias, HashKey(zero, zero), counters, True).fault
    return take(faults, fold(first(faults.found), total(faults.found))[0])


@xla_kernel_compiled_once
def _propose(
    target: Target, roofs: Roofs, alias: Alias, source: HashKey, counters: Array
) -> _Proposed:
    words, size = RandomWords(source, *counters), roofs.size
    entry = fenced(alias.pick)(words.bits())
    points = fenced(_draw)(target, roofs.records.take(entry & (size - 1)).cells, words)
    if is_rounded(target):
        points = jnp.concatenate([points, widened(fenced(target.as_drawn)(points))])
    return _Proposed(entry, points, words.uniform())


def _draw(target: Target, cells: Cells, words: RandomWords) -> Array:
    return target.into_domain(cells.draw(words).reshape(words.shape + target.point.shape))


def is_rounded(target: Target) -> bool:
    return target.is_widened and is_float(target.point)


@xla_kernel_compiled_once
@fenced
def _judge(
    target: Target, roofs: Roofs, proposed: _Proposed, values: Array, checks_cores: Array
) -> Packed:
    """The log ratio, whether each is accepted and was evaluated, and the draws."""
    count, size = len(proposed.entry), roofs.size
    cells, weight, core, cap = roofs.records.take(proposed.entry & (size - 1))
    in_core, points = proposed.entry < size, proposed.points[:count]
    evaluated = (~in_core | checks_cores) & (cells.kind != CellKind.ATOM.value)
    ratio = jnp.where(evaluated, log_ratios(cells, points, values[:count], roofs.tolerance), 0)
    accepted = in_core | (proposed.level * cap <= weight * jnp.exp(ratio) - core)
    if is_rounded(target):
        points = on_the_support(target, points, values[count:])
    return Packed.of((ratio, accepted, evaluated, target.with_whole_numbers(points)))


def on_the_support(target: Target, points: Array, rounded_values: Array) -> Array:
    """Each point rounded to a neighbour at which the density is finite."""
    nearest = fenced(target.as_drawn)(points)
    exact = widened(nearest)
    beyond = jnp.where(points > exact, jnp.inf, jnp.where(points < exact, -jnp.inf, exact))
    other = target.into_domain(step_towards(nearest, narrowed(beyond)))
    return widened(tree_where(jnp.isfinite(rounded_values), nearest, other))


def log_ratios(cells: Cells, points: Array, value: Array, tolerance: Any) -> Array:
    """log(target / roof), or how far the target is below the squeeze if it is."""
    height = cells.top - cells.descent(points.reshape(cells.low.shape))
    ratio = log_ratio(value, height)
    ratio = jnp.where(ratio <= tolerance, jnp.minimum(ratio, 0), ratio)
    shortfall = -ratio - cells.gap
    ratio = jnp.where(shortfall > rounding_allowance(value, height) + tolerance, shortfall, ratio)
    ratio = jnp.where((cells.kind == CellKind.EDGE.value) & ~(ratio <= 0), -jnp.inf, ratio)
    return jnp.where(cells.kind == CellKind.ATOM.value, 0, ratio)
