"""Whether a finished set of cells gives the draws that the user means, and if not, why.

Each rule of the survey has one figure, a share of the mass or a mean over it, and one limit.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreject._density.cuts import Root, is_vast, magnitudes
from jaxreject._density.target import Target
from jaxreject._engine.acceptance import LEAST_RATE, MOST_HIDDEN, MOST_NOISE, MOST_ON_ONE_FLOAT
from jaxreject._envelopes.proved.survey import Survey
from jaxreject._jax.arrays import default_float, is_float, take
from jaxreject._jax.folds import fold, greatest, log_total
from jaxreject._jax.packing import Records
from jaxreject._status import Cause, Fault

_MOST_AT_POLE = 1e-3
_LOOSE = 50.0  # the log of how far a roof may stand above its probes
_WORST_NOISE = 100.0  # so that 1% of the mass with no digits left is as bad as MOST_NOISE
_MOST_CROWDING = 64
_BUCKETS = 4093  # a prime, so that neighbouring floats never share one
_UNITS = 2.0**28  # in the whole mass
_NUDGED_CELLS, _NUDGES = 128, 4


class Rounding(NamedTuple):
    noise: Array  # how far it may move the log-density, in the mean over the mass
    heaviest_float: Array  # the largest share of the mass on one value of one coordinate


class _Totals(NamedTuple):
    """Logs of sums over the cells. As arrays, the terms."""

    target: Array
    envelope: Array
    noise: Array
    poles: Array
    reach: Array  # what may lie beyond it, by the probes
    edges: Array  # the same for edges that the arithmetic makes
    roofs: Array  # those two together, by the roofs
    edge_roofs: Array


def judge(
    target: Target, root: Root, survey: Survey, noise: Array
) -> tuple[Fault, Rounding, Array]:
    """Also estimates the log normaliser. `noise` is what rounding the parameters adds."""
    terms = _terms(root, survey)
    sums, heaviest = log_total(terms, jnp.max(terms, axis=1))
    totals, share = _Totals(*sums), _Totals(*jnp.exp(sums - sums[0]))
    at = _Totals(*take(survey.probe, heaviest).reshape(-1, *target.point.shape))
    weights = jnp.nan_to_num(jnp.exp(survey.estimate - totals.target))
    on_float, on_pole = _heaviest_floats(target, survey, weights)
    on_pole = jnp.fmax(share.poles, on_pole / 2)  # the nearest float has half a gap more
    noise = jnp.fmax(share.noise, noise)
    rate, tail = 1 / share.envelope, jnp.minimum(share.reach, 1)

    # Probes far below their roofs show only that the bulk was never found, so they name no cause.
    slack = _LOOSE + 1e-3 * jnp.abs(totals.roofs)
    sees_edges = jnp.fmax(totals.reach, totals.edges) > totals.roofs - slack
    sees_bulk = (totals.envelope < totals.target + _LOOSE) | (target.dimension == 1)
    too_far = Cause.IMPROPER_TAIL if is_float(root.low) else Cause.BEYOND_INTEGERS
    loosest = take(survey.cells[:2], _Totals(*heaviest).envelope)
    is_slanted = (target.dimension > 1) & ~is_vast(*magnitudes(*loosest)).any()
    unbounded = jnp.where(is_slanted, Cause.SLANTED_POLE.value, Cause.UNBOUNDED_CELL.value)

    fault = Fault.first(
        Fault.when(totals.envelope == -jnp.inf, Cause.NO_MASS, at.envelope),
        Fault.when(sees_edges & (tail > MOST_HIDDEN), too_far, at.reach, tail),
        Fault.when(sees_edges & (share.edges > MOST_HIDDEN), Cause.ARITHMETIC_EDGE, at.edges),
        Fault.when(on_pole > _MOST_AT_POLE, Cause.HEAVY_POLE, at.poles, on_pole),
        Fault.when(totals.envelope == jnp.inf, unbounded, at.envelope),
        Fault.when(sees_bulk & (noise > MOST_NOISE), Cause.ROUNDED_FORMULA, at.noise, noise / 2),
        Fault.when(~(rate > LEAST_RATE), Cause.TOO_FEW_CELLS, at.envelope, rate),
        Fault.when(share.edge_roofs > MOST_HIDDEN, Cause.ARITHMETIC_EDGE, at.edge_roofs),
        Fault.when(tail > MOST_HIDDEN, too_far, at.reach, tail),
        Fault.when(on_float > MOST_ON_ONE_FLOAT, Cause.ROUNDED_DRAWS, at.target, on_float),
    )
    return fault, Rounding(noise, on_float), totals.target


def _terms(root: Root, survey: Survey) -> Array:
    at_reach = root.is_at_reach(survey.cells.low, survey.cells.high)
    terms = _Totals(
        survey.estimate,
        survey.mass,
        survey.estimate + jnp.log(jnp.minimum(survey.noise, _WORST_NOISE)),
        jnp.where(survey.at_pole, survey.estimate, -jnp.inf),
        jnp.where(at_reach, survey.hidden_estimate, -jnp.inf),
        jnp.where(at_reach, -jnp.inf, survey.hidden_estimate),
        survey.hidden,
        jnp.where(at_reach, -jnp.inf, survey.hidden),
    )
    return jnp.fmax(jnp.stack(terms), -jnp.inf)


def _heaviest_floats(target: Target, survey: Survey, weights: Array) -> tuple[Array, Array]:
    """The largest share that one coordinate's rounding puts on one float; and on one by a pole."""
    cells, dimension = survey.cells, target.dimension
    if not is_float(cells.low):
        return jnp.zeros((), weights.dtype), jnp.zeros((), weights.dtype)
    limits = np.finfo(target.drawn.dtype)
    floats = target.as_drawn(survey.probe.reshape(-1, *target.point.shape)).reshape(cells.low.shape)
    size = jnp.maximum(abs(floats), limits.tiny)
    spacing = jnp.maximum(jnp.nextafter(size, jnp.inf) - size, limits.tiny).astype(weights.dtype)
    # Where the roof is steep or loose, the mass may lie in a small part of the cell.
    crowding = 1 + jnp.minimum(jnp.abs(cells.slope) + cells.gap[:, None], _MOST_CROWDING)
    shares = weights[:, None] * jnp.minimum(crowding * spacing / (cells.high - cells.low), 1)
    bits = lax.bitcast_convert_type(jnp.copysign(size, floats), np.dtype(f"uint{limits.bits}"))
    buckets = (bits % _BUCKETS).astype(jnp.int32) + _BUCKETS * jnp.arange(
        dimension, dtype=jnp.int32
    )[None]
    # In whole units, whose sum does not depend on the order in which a GPU adds them.
    units = jnp.round(jnp.nan_to_num(shares) * _UNITS).astype(jnp.uint32)
    summed = take(jnp.zeros(_BUCKETS * dimension, jnp.uint32).at[buckets].add(units), buckets)
    summed = summed.astype(shares.dtype) / _UNITS
    by_pole = jnp.where(survey.at_pole[:, None] & (cells.low == cells.high), summed, 0)
    most, most_by_pole = fold(greatest(summed.ravel()), greatest(by_pole.ravel()))
    return jnp.minimum(most, 1), most_by_pole


def parameter_noise(target: Target, records: Records) -> Array:
    """How far the law moves if each float32 parameter moves by one rounding.

    Intervals take parameters as exact, and work that does not involve the point too.
    That hides such faults as a small difference of two large numbers.
    """
    if not any(leaf.dtype == np.float32 for leaf in jax.tree.leaves(target)):
        return jnp.zeros((), default_float())
    survey = records.unpack()
    estimates = jnp.fmax(survey.estimate, -jnp.inf)
    weights = jnp.nan_to_num(jnp.exp(estimates - jnp.max(estimates)))
    stride = -(-len(weights) // _NUDGED_CELLS)
    points, weights = survey.probe[::stride].reshape(-1, *target.point.shape), weights[::stride]
    generator = np.random.default_rng(0)

    def nudged(leaf: Array) -> Array:
        steps = np.zeros((_NUDGES + 1, min(leaf.size, _BUCKETS)), np.float32)
        steps[1:] = generator.choice([-1, 1], steps[1:].shape) * np.finfo(np.float32).eps
        if leaf.dtype != np.float32:
            return lax.broadcast(leaf, (len(steps),))
        is_exact = (leaf == jnp.round(leaf)) & (abs(leaf) < 2**24)
        repeated = jnp.tile(steps, (1, leaf.size // _BUCKETS + 1))[:, : leaf.size]
        repeated = repeated.reshape(len(steps), *leaf.shape)
        return leaf[None] * (1 + jnp.where(is_exact[None], 0, repeated))

    values = jax.vmap(lambda moved: jax.vmap(moved.formula)(points))(jax.tree.map(nudged, target))
    changes = values[1:] - values[:1]
    weights = jnp.where(jnp.isfinite(changes), weights[None], 0)
    weights, changes = weights / weights.sum(1, keepdims=True), jnp.where(weights > 0, changes, 0)
    centred = changes - jnp.sum(weights * changes, axis=1, keepdims=True)
    return 4 * jnp.max(jnp.nan_to_num(jnp.sum(weights * abs(centred), axis=1)))
