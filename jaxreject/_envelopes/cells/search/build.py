"""Prove an envelope of cells for a target.

This is the top of the search. `refinement.py` covers the domain with cells and bounds the density
on each. `measure.py` sums up what it found, `verdict.py` decides whether the draws would be right,
and the cells become a table to draw from. A refusal is a fault stored in that table, so all of this
also runs under `jit`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreject._density.splits import RootBox, finest_width, make_root_box, round_to
from jaxreject._density.target import Target
from jaxreject._envelopes.cells.drawing.table import CellTable, make_table
from jaxreject._envelopes.cells.geometry import Cells
from jaxreject._envelopes.cells.search.measure import measure, noise_of_data, underflow_in_sums
from jaxreject._envelopes.cells.search.refinement import Refined, refine
from jaxreject._envelopes.verdict import Measurement, WarningFigures, judge
from jaxreject._jax.arrays import is_float, power_of_two_above
from jaxreject._jax.eager.hosting import compiled_or_interpreted
from jaxreject._jax.xla.marks import traced_once
from jaxreject._status import Cause, Guarantee

# After so many steps, bounds at a single point can be far wider than the real rounding.
_LONG_RECURSION = 64

_make_root_box = traced_once(make_root_box)


@compiled_or_interpreted
def prove_envelope(target: Target, *, capacity: int) -> tuple[CellTable, WarningFigures]:
    """A table of at most `capacity` cells, and the figures that may deserve a warning."""
    # Constants folded into the build would round differently from the same values passed in.
    target = lax.optimization_barrier(target)
    assert target.domain is not None
    root = _make_root_box(target.domain, drawn=target.drawn.dtype, is_whole=target.is_whole)
    refined = refine(target, root, capacity)
    noise = noise_of_data(target, refined.survey)
    underflow = underflow_in_sums(target, refined.survey)
    is_long = target.function.formula.program.depth > _LONG_RECURSION
    traits = {"is_long": is_long, "has_table": target.table_entries > 0}
    table, figures = _finish(target.without_function, root, refined, noise, underflow, **traits)
    return table.audited(target), figures


@traced_once
def _finish(
    target: Target,
    root: RootBox,
    refined: Refined,
    noise: Array,
    underflow: Measurement | None,
    **traits: bool,
) -> tuple[CellTable, WarningFigures]:
    """Judge the cells and make their table. `traits` are the last two arguments of `measure`."""
    survey = refined.survey.unpack()
    found, log_normalizer = measure(target, root, survey, noise, **traits)
    found = found._replace(failure=refined.fault.otherwise(found.failure), underflow=underflow)
    # In several dimensions some far corner nearly always overflows, so a warning would say nothing.
    fault, figures = judge(target, found, refined.overflow_at if target.dimension == 1 else np.inf)
    cells = _padded(_safe_to_round(target, root, survey.cells.with_rounded_slopes()))
    table = make_table(
        target, cells, fault, Guarantee.PROVED, Cause.OUTSIDE_CELL_BOUNDS, 0.0, log_normalizer
    )
    return table, figures


def _safe_to_round(target: Target, root: RootBox, cells: Cells) -> Cells:
    """Remove the squeeze from each cell whose draws could be rounded out of it.

    Such a draw might land off the support, so the density has to be evaluated there.
    """
    if not (target.is_widened and is_float(cells.low)):
        return cells
    dtype, (low, high) = target.drawn.dtype, cells[:2]
    is_safe = (round_to(low, dtype) == low) | (low == root.low[None])
    is_safe &= (round_to(high, dtype) == high) | (high == root.high[None])
    is_safe &= high - low >= finest_width(dtype)
    return cells._replace(gap=jnp.where(jnp.all(is_safe, axis=1), cells.gap, jnp.inf))


def _padded(cells: Cells) -> Cells:
    """Add empty cells until their number is a power of two, as the alias table needs."""
    size = len(cells.top)
    spare = power_of_two_above(size) - size
    cells = jax.tree.map(
        lambda leaf: jnp.pad(leaf, [(0, spare)] + [(0, 0)] * (leaf.ndim - 1)), cells
    )
    return cells._replace(top=cells.top.at[size:].set(-jnp.inf)) if spare else cells
