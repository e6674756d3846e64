"""Evaluate the density at a few points for each new cell, to learn what its bounds cannot tell.

An infinite bound may be the fault of the formula or of the interval arithmetic, and only an
evaluation tells which. The first probe also estimates the cell's share of the target's mass.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._density.target import Target
from jaxreject._envelopes.cells.geometry import Cells
from jaxreject._envelopes.cells.search.candidates import Candidates
from jaxreject._jax.arrays import default_float, is_float, tree_where
from jaxreject._jax.xla.fences import fenced

# Bounds allow some hundred times the real rounding. So where terms cancel, they lose all their
# digits within this factor of where the formula does.
_FURTHER = 2.0**12


class Probe(NamedTuple):
    """What the evaluations for each of n candidates showed."""

    point: Array  # (n, d): the first probe
    value: Array  # (n,): the log-density there
    beside: Array  # (n,): the log-density at a second point
    failed_twice: Array  # (n,): NaN or +inf at both. At one float, a pole or a 0 / 0 is harmless
    fails_further: Array  # (n,): finite here, but not much nearer to the origin or further from it
    fails_throughout: Array  # (n,): not finite here, nor at the cell's lowest and highest corners

    @property
    def fails(self) -> Array:
        return ~jnp.isfinite(self.value)

    @property
    def height(self) -> Array:
        """The log-density, with -inf in place of NaN and +inf."""
        return jnp.where(self.value < jnp.inf, self.value, -jnp.inf)


@fenced
def probe_points(target: Target, cells: Cells, new: Candidates, phases: Array) -> Array:
    """A quasi-random draw from the envelope in each cell, then a second point beside each.

    Where an axis has collapsed to one float, the second is the next float along it, away from the
    other half. `phases` are whole numbers that move the probes from round to round.
    """
    phases = phases.astype(default_float())
    spread = np.sqrt(np.arange(new.low.shape[1]) + np.e).astype(phases.dtype)
    turns = phases[:, None] * spread[None]
    quantiles = 0.01 + 0.96 * (turns - jnp.floor(turns))
    first, second = (cells.quantile(quantiles + shift) for shift in (0, 0.02))
    outwards = jnp.where(new.on_axis, jnp.where(new.is_second, new.step, -new.step)[:, None], 0)
    probes = jnp.stack([first, tree_where(new.collapsed, first + outwards, second)])
    return target.into_domain(probes.reshape(-1, *target.point.shape))


@fenced
def further_points(target: Target, new: Candidates, points: Array, values: Array) -> Array:
    """Two more points for each first probe.

    If it was finite, they lie much nearer to the origin and much further from it. If not, they are
    the cell's lowest and highest corners.
    """
    first, is_finite = (x[: len(new.low)] for x in (points, jnp.isfinite(values)))
    first, pairs = first.reshape(new.low.shape), [new.low, new.high]
    if is_float(first):
        # Not at zero itself, where a 0 / 0 is harmless.
        pairs = [jnp.where(corner == 0, first / _FURTHER, corner) for corner in pairs]
        most = float(np.finfo(first.dtype).max)
        far = [first / _FURTHER, jnp.clip(first * _FURTHER, -most, most)]
        pairs = tree_where(is_finite, far, pairs)
    return target.into_domain(jnp.concatenate(pairs).reshape(points.shape))


def read_probes(new: Candidates, points: Array, values: Array, further_values: Array) -> Probe:
    """Sum up the values at `probe_points` and at `further_points`."""
    (first, second), (value, beside) = points.reshape(2, *new.low.shape), values.reshape(2, -1)
    are_two = jnp.any(first != second, axis=1) & ~new.collapsed
    failed_twice = are_two & ~(value < jnp.inf) & ~(beside < jnp.inf)
    is_finite, (one, other) = jnp.isfinite(value), jnp.isfinite(further_values).reshape(2, -1)
    fails_further = is_finite & ~(one & other) & is_float(first)
    return Probe(first, value, beside, failed_twice, fails_further, ~(is_finite | one | other))
