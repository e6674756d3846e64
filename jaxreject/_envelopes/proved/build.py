"""Refine, judge whether the cells can be trusted, and make the table."""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreject._density.target import Target
from jaxreject._envelopes.cells.geometry import Cells, Kind
from jaxreject._envelopes.cells.table import CellTable, make_table
from jaxreject._envelopes.proved.refinement import refine
from jaxreject._envelopes.proved.survey import Survey
from jaxreject._jax.arrays import is_float, power_of_two_above, take
from jaxreject._jax.compiling import compiled
from jaxreject._jax.folds import log_total
from jaxreject._status import Cause, Fault, Guarantee

_MOST_FRINGE_SHARE = 1e-5
_MOST_POLE_SHARE = 1e-3
_LEAST_RATE = 1e-4
_VISIBLE_NOISE = 0.25  # the bound on rounding is several times its usual size
_VISIBLE_ATOM = 0.02
_SAFE_OVERFLOW = 2.0**16


class Report(NamedTuple):
    noise: Array
    heaviest_atom: Array  # the largest share of the mass on a single float
    overflow_at: Array
    boxes_bounded: Array


class _Totals(NamedTuple):
    """Logs of masses, each summed over the cells. As arrays, per cell."""

    target: Array
    envelope: Array
    poles: Array
    tails: Array  # an estimate, since the roofs might show only their own looseness
    tail_roofs: Array
    cliff_roofs: Array
    atoms: Array


@compiled
def prove_envelope(target: Target, *, capacity: int) -> tuple[CellTable, Report]:
    # Constants folded into the build would round differently from the same values passed in.
    refined = refine(lax.optimization_barrier(target), capacity)
    cells, masses = refined.survey.cells, _masses(refined.survey)
    peaks = jnp.max(masses, axis=1)
    totals, heaviest = log_total(masses, peaks)
    worst = take(cells, heaviest)
    places = worst.quantile(jnp.full(worst.low.shape, 0.5, totals.dtype))
    verdict = _verdict(_Totals(*totals), _Totals(*places.reshape(-1, *target.point.shape)))
    fault = refined.fault.otherwise(verdict)
    table = make_table(target, _padded(cells), fault, Guarantee.PROVED, Cause.OUTSIDE_CELL_BOUNDS)

    # A float has an atom from the gap on each side of it.
    atom = 2 * jnp.exp(_Totals(*peaks).atoms - _Totals(*totals).target)
    # In several dimensions some far corner nearly always overflows, so a warning would say nothing.
    overflow_at = refined.overflow_at + (0 if target.dimension == 1 else np.inf)
    return table, Report(refined.noise, atom, overflow_at, refined.boxes_bounded)


def _masses(survey: Survey) -> Array:
    """The fields of `_Totals`, stacked."""
    kind, roofs = survey.cells.kind, survey.mass + survey.octave
    masses = _Totals(
        survey.estimate,
        survey.mass,
        jnp.where(survey.at_pole, survey.estimate, -jnp.inf),
        survey.estimate + survey.octave,
        roofs,
        jnp.where(kind == Kind.EDGE.value, roofs, -jnp.inf),
        jnp.where((kind == Kind.ATOM.value) & is_float(survey.cells.low), survey.mass, -jnp.inf),
    )
    return jnp.fmax(jnp.stack(masses), -jnp.inf)


def _verdict(totals: _Totals, places: _Totals) -> Fault:
    """The first reason, if any, not to sample from these cells."""
    share = _Totals(*jnp.exp(jnp.stack(totals) - totals.target))
    # Probes far below their roof show only that the bulk was never found.
    tail_is_real = totals.tail_roofs - totals.tails < 50 + 1e-3 * jnp.abs(totals.tails)
    improper = (share.tails > _MOST_FRINGE_SHARE) & tail_is_real
    rate = 1 / share.envelope
    return Fault.first(
        Fault.when(totals.envelope == -jnp.inf, Cause.NO_MASS, places.envelope),
        Fault.when(improper, Cause.IMPROPER_TAIL, places.tails, jnp.minimum(share.tails, 1)),
        Fault.when(share.poles > _MOST_POLE_SHARE, Cause.HEAVY_POLE, places.poles, share.poles),
        Fault.when(totals.envelope == jnp.inf, Cause.UNBOUNDED_CELL, places.envelope),
        Fault.when(~(rate > _LEAST_RATE), Cause.TOO_FEW_CELLS, places.envelope, rate),
        Fault.when(
            share.cliff_roofs > _MOST_FRINGE_SHARE, Cause.UNBOUNDED_CELL, places.cliff_roofs
        ),
    )


def _padded(cells: Cells) -> Cells:
    """With empty cells added to make a power of two."""
    size = len(cells.top)
    spare = power_of_two_above(size) - size
    cells = jax.tree.map(
        lambda leaf: jnp.pad(leaf, [(0, spare)] + [(0, 0)] * (leaf.ndim - 1)), cells
    )
    return cells._replace(top=cells.top.at[size:].set(-jnp.inf)) if spare else cells


def warn_of_doubts(report: Report) -> None:
    """For a concrete report on cells that were not refused."""
    noise, atom, overflow_at, _ = (np.asarray(value) for value in report)
    remedy = (
        "Use float64, or shift and rescale" if noise.dtype == np.float32 else "Shift and rescale"
    )
    doubts = []
    if _VISIBLE_NOISE < noise < np.inf:
        doubts.append(
            f"{noise.dtype} rounding may move log_density by up to {noise / 2:.2g}, enough to "
            f"distort the draws. {remedy} the formula so that its terms are small."
        )
    if atom > _VISIBLE_ATOM:
        doubts.append(
            f"{noise.dtype} is coarse for this target: about {min(atom, 1):.0%} of the draws fall "
            f"on one float. {remedy} the variable."
        )
    if overflow_at < _SAFE_OVERFLOW:
        doubts.append(
            f"log_density overflows to NaN or +inf from about |x| = {overflow_at:.3g}, and is "
            "taken to have no mass there. Write it in logs, or give a domain."
        )
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=3)
