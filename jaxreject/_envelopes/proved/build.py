"""Refine, judge whether the cells can be trusted, and make the table."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreject._density.cuts import Root, finest_width, make_root, on_grid
from jaxreject._density.target import Target
from jaxreject._envelopes.cells.geometry import Cells
from jaxreject._envelopes.cells.table import CellTable, make_table
from jaxreject._envelopes.proved.refinement import Refined, refine
from jaxreject._envelopes.proved.verdict import judge, parameter_noise
from jaxreject._jax.ahead import warn
from jaxreject._jax.arrays import is_float, power_of_two_above
from jaxreject._jax.device import coarse_arithmetic, has_float64
from jaxreject._jax.hosting import hosted, shared
from jaxreject._jax.wide import narrowed
from jaxreject._status import Cause, Guarantee

_MILD_NOISE = 0.25
_MILD_ON_ONE_FLOAT = 0.01  # which moves the distribution function by half as much
_SAFE_OVERFLOW = 2.0**16

_root = shared(make_root)


class Report(NamedTuple):
    noise: Array
    heaviest_float: Array
    overflow_at: Array
    boxes_bounded: Array


@hosted
def prove_envelope(target: Target, *, capacity: int) -> tuple[CellTable, Report]:
    # Constants folded into the build would round differently from the same values passed in.
    target = lax.optimization_barrier(target)
    assert target.domain is not None
    root = _root(target.domain, drawn=target.drawn.dtype)
    refined = refine(target, root, capacity)
    noise = parameter_noise(target, refined.survey)
    table, report = _finish(target.frame, root, refined, noise)
    return table.audited(target), report


@shared
def _finish(target: Target, root: Root, refined: Refined, noise: Array) -> tuple[CellTable, Report]:
    survey = refined.survey.unpack()
    verdict, rounding, log_normalizer = judge(target, root, survey, noise)
    cells = _padded(_safe_to_round(target, root, survey.cells.settled()))
    fault = refined.fault.otherwise(verdict)
    table = make_table(
        target, cells, fault, Guarantee.PROVED, Cause.OUTSIDE_CELL_BOUNDS, 0.0, log_normalizer
    )
    # In several dimensions some far corner nearly always overflows, so a warning would say nothing.
    overflow_at = refined.overflow_at + (0 if target.dimension == 1 else np.inf)
    return table, narrowed(Report(*rounding, overflow_at, refined.boxes_bounded))


def _safe_to_round(target: Target, root: Root, cells: Cells) -> Cells:
    """With no squeeze where rounding could take a draw out of its cell, and so off the support."""
    if not (target.is_widened and is_float(cells.low)):
        return cells
    dtype, (low, high) = target.drawn.dtype, cells[:2]
    is_safe = (on_grid(low, dtype) == low) | (low == root.low[None])
    is_safe &= (on_grid(high, dtype) == high) | (high == root.high[None])
    is_safe &= high - low >= finest_width(dtype)
    return cells._replace(gap=jnp.where(jnp.all(is_safe, axis=1), cells.gap, jnp.inf))


def _padded(cells: Cells) -> Cells:
    """With empty cells added to make a power of two."""
    size = len(cells.top)
    spare = power_of_two_above(size) - size
    cells = jax.tree.map(
        lambda leaf: jnp.pad(leaf, [(0, spare)] + [(0, 0)] * (leaf.ndim - 1)), cells
    )
    return cells._replace(top=cells.top.at[size:].set(-jnp.inf)) if spare else cells


def warn_of_doubts(target: Target, report: Report) -> None:
    """For a concrete report on cells that were not refused."""
    noise, share, overflow_at, _ = jax.device_get(report)
    working, drawn = (
        "float64" if x64 else "float32" for x64 in (target.function.formula.x64, target.users_x64)
    )
    remedies = dict.fromkeys(("float32", "float64"), "Shift and rescale")
    if has_float64():
        remedies["float32"] = "Use float64, or shift and rescale"
    doubts = []
    if noise > _MILD_NOISE:
        doubts.append(
            f"{working} rounding may move log_density by up to {noise / 2:.2g}, enough to distort "
            f"the draws. {remedies[working]} the formula so that its terms are small."
            + coarse_arithmetic()
        )
    if share > _MILD_ON_ONE_FLOAT:
        doubts.append(
            f"{drawn} is coarse for this target: about {share:.0%} of the draws fall on one "
            f"float. {remedies[drawn]} the variable."
        )
    if overflow_at < _SAFE_OVERFLOW:
        doubts.append(
            f"log_density overflows to NaN or +inf from about |x| = {overflow_at:.3g}, and is "
            "taken to have no mass there. Write it in logs, or give a domain."
        )
    for doubt in doubts:
        warn(doubt)
