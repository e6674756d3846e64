"""A full attempt at a row: pick a core or a cap, draw a point in its cell, and test it.

A cell's *core* is the mass under its squeeze, and its *cap* is the rest (see `table.py`). Both
propose from the shape of the cell's envelope. A point from the core is accepted untested. With r
for density / envelope at the point, one from the cap is accepted with probability

    (weight * r - core) / cap

So the two together yield the point in proportion to weight * r, that is, to the density. Every
evaluation also checks that the density lies between the cell's two bounds.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreject._density.target import Target
from jaxreject._engine.acceptance import log_ratio, rounding_allowance
from jaxreject._engine.outcome import ratio_fault
from jaxreject._engine.queue import Attempts
from jaxreject._envelopes.cells.drawing.alias import Alias
from jaxreject._envelopes.cells.geometry import CellKind, Cells
from jaxreject._jax.aliases import Numeric
from jaxreject._jax.arrays import is_float, step_towards, take, tree_where
from jaxreject._jax.pytrees import Struct, static
from jaxreject._jax.random import HashKey, RandomWords
from jaxreject._jax.x64.bridge import narrowed, widened
from jaxreject._jax.xla.fences import fenced
from jaxreject._jax.xla.folds import first, fold, total
from jaxreject._jax.xla.marks import xla_kernel_compiled_once
from jaxreject._jax.xla.packing import Packed, PackedRows
from jaxreject._status import Cause, Fault

# The smallest batch of attempts. With their rounded copies these are as many points as a scalar
# build probes in a round, so one compiled kernel of the density serves both.
SMALL_POOL = 64


class WeightedCells(NamedTuple):
    """Cells with their weights in the alias table. All three weights are held as floats."""

    cells: Cells
    weight: Array  # (cells,): the envelope's mass, in units of 1 / TOTAL of the table's
    core: Array  # (cells,): the squeeze's part of that, rounded down to whole units
    cap: Array  # (cells,): whole units that bring the core up to at least the weight


class PackedWeightedCells(Struct):
    """The weighted cells, packed for reading at random, and how to treat a violated bound."""

    records: PackedRows  # a `WeightedCells` record for each cell
    tolerance: Array  # (): a violation up to this size, beyond the usual allowance, is rounding
    violation: Cause = static()  # what a larger violation is reported as


class _CellProposals(NamedTuple):
    """A batch of proposals that have not yet been tested."""

    entry: Array  # (lanes,): the entry of the alias table, which lists all cores and then all caps
    points: Array  # (lanes, ...), followed by as many rounded copies if `has_rounded_draws`
    uniform: Array  # (lanes,): for the accept test


def attempt(
    target: Target,
    packed: PackedWeightedCells,
    alias: Alias,
    source: HashKey,
    counters: Array,
    checks_cores: bool = False,
) -> Attempts:
    """Make and test one proposal for each column of `counters`.

    `counters`, (3, lanes), holds the low word of the row, the attempt's number and the row's high
    word. With `checks_cores`, points from cores are checked against the bounds too.

    Only the density's evaluation sees the user's function, so the other two steps are compiled once
    for all targets of one shape.
    """
    proposed = _propose(target.without_function, packed, alias, source, counters)
    values = target.values(proposed.points)
    judged = _judge(
        target.without_function, packed, proposed, values, jnp.asarray(checks_cores, bool)
    )
    ratio, accepted, evaluated, draws = judged.unpack()
    return Attempts(ratio_fault(draws, ratio, packed.violation), accepted, evaluated)


def audit(target: Target, packed: PackedWeightedCells, alias: Alias) -> Fault:
    """Check a fixed batch of proposals against both bounds, since sampling checks so few."""
    zero, counters = jnp.uint32(0), jnp.tile(jnp.arange(SMALL_POOL, dtype=jnp.uint32), (3, 1))
    faults = attempt(target, packed, alias, HashKey(zero, zero), counters, True).fault
    return take(faults, fold(first(faults.found), total(faults.found))[0])


@xla_kernel_compiled_once
def _propose(
    target: Target, packed: PackedWeightedCells, alias: Alias, source: HashKey, counters: Array
) -> _CellProposals:
    """Pick an entry of the alias table for each lane, and draw a point in its cell."""
    words, size = RandomWords(source, *counters), len(packed.records)
    entry = fenced(alias.pick)(words.bits())
    points = fenced(_draw)(target, packed.records.take(entry & (size - 1)).cells, words)
    if has_rounded_draws(target):
        points = jnp.concatenate([points, widened(fenced(target.as_drawn)(points))])
    return _CellProposals(entry, points, words.uniform())


def _draw(target: Target, cells: Cells, words: RandomWords) -> Array:
    return target.into_domain(cells.draw(words).reshape(words.shape + target.point.shape))


def has_rounded_draws(target: Target) -> bool:
    """Whether points are made in float64 and then rounded to float32 draws."""
    return target.is_widened and is_float(target.point)


@xla_kernel_compiled_once
@fenced
def _judge(
    target: Target,
    packed: PackedWeightedCells,
    proposed: _CellProposals,
    values: Array,
    checks_cores: Array,
) -> Packed:
    """Test the proposals, given the log-density `values` at their points.

    Return, packed, each lane's log ratio, whether it is accepted, whether it counts as an
    evaluation, and its draw.
    """
    count, size = len(proposed.entry), len(packed.records)
    cells, weight, core, cap = packed.records.take(proposed.entry & (size - 1))
    in_core, points = proposed.entry < size, proposed.points[:count]
    evaluated = (~in_core | checks_cores) & (cells.kind != CellKind.ATOM.value)
    ratio = jnp.where(evaluated, log_ratios(cells, points, values[:count], packed.tolerance), 0)
    accepted = in_core | (proposed.uniform * cap <= weight * jnp.exp(ratio) - core)
    if has_rounded_draws(target):
        points = round_onto_support(target, points, values[count:])
    return Packed.of((ratio, accepted, evaluated, target.with_whole_numbers(points)))


def round_onto_support(target: Target, points: Array, rounded_values: Array) -> Array:
    """Round each point to the draws' dtype, avoiding a float at which the density is not finite.

    `rounded_values` is the log-density at the nearest float. Where it is not finite, the point goes
    to the neighbour on its other side. The result is widened again.
    """
    nearest = fenced(target.as_drawn)(points)
    exact = widened(nearest)
    beyond = jnp.where(points > exact, jnp.inf, jnp.where(points < exact, -jnp.inf, exact))
    other = target.into_domain(step_towards(nearest, narrowed(beyond)))
    return widened(tree_where(jnp.isfinite(rounded_values), nearest, other))


def log_ratios(cells: Cells, points: Array, value: Array, tolerance: Numeric) -> Array:
    """Return log(density / envelope) at one point in each cell, given the log-density `value`.

    A positive result means that a bound is violated by more than rounding. It is then the excess
    over the envelope, or the shortfall below the squeeze.
    """
    height = cells.top - cells.descent(points.reshape(cells.low.shape))
    ratio = log_ratio(value, height)
    ratio = jnp.where(ratio <= tolerance, jnp.minimum(ratio, 0), ratio)
    shortfall = -ratio - cells.gap
    ratio = jnp.where(shortfall > rounding_allowance(value, height) + tolerance, shortfall, ratio)
    ratio = jnp.where((cells.kind == CellKind.EDGE.value) & ~(ratio <= 0), -jnp.inf, ratio)
    return jnp.where(cells.kind == CellKind.ATOM.value, 0, ratio)
