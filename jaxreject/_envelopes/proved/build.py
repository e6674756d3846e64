"""Refine, judge whether the cells can be trusted, and make the table."""

import functools
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreject._arrays import is_float, power_of_two_above, take
from jaxreject._envelopes.cells import Kind
from jaxreject._envelopes.proved.refinement import Refined, refine
from jaxreject._envelopes.table import CellTable, make_table
from jaxreject._status import Cause, Fault, Guarantee
from jaxreject._target import Target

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


@functools.partial(jax.jit, static_argnames="capacity")
def prove_envelope(target: Target, capacity: int) -> tuple[CellTable, Report]:
    # Constants folded into the build would round differently from the same values passed in.
    refined = refine(lax.optimization_barrier(target), capacity)
    survey = refined.survey
    total = jax.nn.logsumexp(survey.estimate)
    fault = refined.fault.otherwise(_verdict(refined, total, target.point.shape))
    padding = power_of_two_above(capacity) - capacity
    cells = jax.tree.map(
        lambda leaf: jnp.pad(leaf, [(0, padding)] + [(0, 0)] * (leaf.ndim - 1)), survey.cells
    )
    cells = cells._replace(top=cells.top.at[capacity:].set(-jnp.inf))
    table = make_table(target, cells, fault, Guarantee.PROVED, Cause.OUTSIDE_CELL_BOUNDS)
    is_atom = (survey.cells.kind == Kind.ATOM.value) & is_float(cells.low)
    # A float has an atom from the gap on each side of it.
    atom = 2 * jnp.exp(jnp.max(jnp.where(is_atom, survey.mass, -jnp.inf)) - total)
    # In several dimensions some far corner nearly always overflows, so a warning would say nothing.
    overflow_at = refined.overflow_at + (0 if target.dimension == 1 else np.inf)
    return table, Report(refined.noise, atom, overflow_at, refined.boxes_bounded)


def _verdict(refined: Refined, total: Array, shape: tuple[int, ...]) -> Fault:
    """The first reason, if any, not to sample from these cells."""
    survey = refined.survey
    poles = jnp.where(survey.at_pole, survey.estimate, -jnp.inf)
    # The estimate shows a real tail, where the bound might show only its own looseness.
    tails = survey.estimate + survey.octave
    roofs = survey.mass + survey.octave
    cliffs = jnp.where(survey.cells.kind == Kind.FRINGE.value, roofs, -jnp.inf)
    suspects = jnp.stack([tails, poles, survey.mass, roofs, cliffs])
    suspects = jnp.where(jnp.isnan(suspects), -jnp.inf, suspects)
    log_totals = jax.nn.logsumexp(suspects, axis=1)
    tail, pole, looseness, _, cliff = jnp.exp(log_totals - total)
    # Probes far below their roof show only that the bulk was never found.
    tail_is_real = log_totals[3] - log_totals[0] < 50 + 1e-3 * jnp.abs(log_totals[0])
    checks = [
        (log_totals[2] == -jnp.inf, Cause.NO_MASS, 2, 0.0),
        ((tail > _MOST_FRINGE_SHARE) & tail_is_real, Cause.IMPROPER_TAIL, 0, jnp.minimum(tail, 1)),
        (pole > _MOST_POLE_SHARE, Cause.HEAVY_POLE, 1, pole),
        (log_totals[2] == jnp.inf, Cause.UNBOUNDED_CELL, 2, 0.0),
        (~(looseness < 1 / _LEAST_RATE), Cause.TOO_FEW_CELLS, 2, 1 / looseness),
        (cliff > _MOST_FRINGE_SHARE, Cause.UNBOUNDED_CELL, 4, 0.0),
    ]
    worst = take(survey.cells, jnp.argmax(suspects, axis=1))
    places = worst.quantile(jnp.full(worst.low.shape, 0.5, total.dtype)).reshape(-1, *shape)
    faults = [
        Fault.when(failed, cause, places[row], amount) for failed, cause, row, amount in checks
    ]
    return functools.reduce(Fault.otherwise, faults)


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
