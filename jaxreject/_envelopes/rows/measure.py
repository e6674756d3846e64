"""Sum the masses of each lane's cells, and judge whether the cells can be trusted.

The measurements here are rough and cheap. They can show that a lane would pass the verdict, but not
that it would fail: a row in doubt gets the full build.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreject._density.family import Family
from jaxreject._density.splits import magnitudes
from jaxreject._density.target import Target
from jaxreject._envelopes.cells.geometry import Cells
from jaxreject._envelopes.rows.halving import CellRecord
from jaxreject._envelopes.rows.lanes import Lanes
from jaxreject._envelopes.rows.refinement import Greatest, LaneCells, greatest_in_block
from jaxreject._envelopes.underflow import may_hide_underflow, underflow_share
from jaxreject._envelopes.verdict import data_noise, has_float32_data, least_noise, surely_passes
from jaxreject._jax.arrays import default_float, is_float

# How many of each lane's heaviest cells are probed.
_CELLS_FOR_DATA = 4  # for the noise from float32 data
_CELLS_FOR_UNDERFLOW = 32  # more, since an underflow may lie in a cell of little mass


class LaneMasses(NamedTuple):
    """Measurements of each lane. The masses are logs of sums over its cells."""

    envelope: Array  # (lanes,): the mass under the upper bound
    squeeze: Array  # (lanes,): the mass under the lower bound
    hidden: Array  # (lanes,): the mass that may be missing from the cells
    on_floats: Array  # (lanes,): a generous bound on the mass that rounding puts on one float
    most_hidden: Array  # (lanes,): the slot of the cell with the most hidden mass
    noise: Array  # (lanes,): how far rounding may move the log-density

    @property
    def on_one_float(self) -> Array:
        return jnp.exp(self.on_floats - self.squeeze)

    def is_sound(self, most_waste: float) -> Array:
        """Whether each lane may be drawn from without a full build.

        Bounds that are this close together also show that rounding in the formula is slight.
        """
        is_tight = jnp.isfinite(self.squeeze) & (
            self.envelope - self.squeeze < math.log1p(most_waste)
        )
        hidden = jnp.exp(self.hidden - self.squeeze)
        return is_tight & surely_passes(hidden, self.noise, self.on_one_float)


def measure_lanes(family: Family, lanes: Lanes, found: LaneCells) -> LaneMasses:
    """Sum over each lane's cells, in two passes: one for the peak, and one for the sums."""
    none = jnp.full(found.width, -jnp.inf, default_float())

    def peaks(
        so_far: tuple[Array, Greatest], slot: Array, block: CellRecord
    ) -> tuple[Array, Greatest]:
        mass = jnp.maximum(so_far[0], jnp.max(block.mass, axis=0))
        return mass, greatest_in_block(so_far[1], slot, block.hidden)

    peak, (hidden, slot) = found.fold(peaks, (none, (none, jnp.zeros(found.width, jnp.int32))))
    shift = jnp.where(jnp.isfinite(peak), peak, 0)

    def add(sums: Array, _: Array, block: CellRecord) -> Array:
        masses = block.mass, block.squeeze_mass, block.hidden
        upper, lower, lost = (jnp.exp(mass - shift[None]) for mass in masses)
        on_floats = upper * _share_on_one_float(family.target, block.cells)
        return sums + jnp.sum(jnp.stack([upper, lower, lost, on_floats]), axis=1)

    sums = found.fold(add, jnp.zeros((4, len(peak))))
    envelope, squeeze, lost, on_floats = shift[None] + jnp.log(sums)
    noise, underflow = _measure_at_probes(family, lanes, found)
    hidden = jnp.fmax(jnp.maximum(lost, hidden), squeeze + jnp.log(underflow))
    noise = jnp.fmax(noise, least_noise(squeeze))
    return LaneMasses(envelope, squeeze, hidden, on_floats, slot, noise)


def _measure_at_probes(family: Family, lanes: Lanes, found: LaneCells) -> tuple[Array, Array]:
    """Return each lane's noise from float32 data, and the share of its mass lost to underflow."""
    checks_data, checks_sums = has_float32_data(family.target), may_hide_underflow(family.target)
    zeros = jnp.zeros(found.width, default_float())
    if not (checks_data or checks_sums):
        return zeros, zeros
    masses = found.unpack().mass.T
    masses, slots = lax.top_k(masses, _CELLS_FOR_UNDERFLOW if checks_sums else _CELLS_FOR_DATA)
    owners = jnp.repeat(jnp.arange(found.width, dtype=jnp.int32), slots.shape[1])
    cells = found.at(slots.ravel(), owners).cells
    cells = jax.tree.map(lambda leaf: leaf.reshape(*slots.shape, *leaf.shape[1:]), cells)

    def measure(lane: Lanes, cells: Cells, masses: Array) -> tuple[Array, Array]:
        target, weights = family.target_of(lane.least), jnp.repeat(jnp.exp(masses - masses[0]), 2)

        def paired(*points: Array) -> Array:
            flat = jnp.stack(points, axis=1).reshape(len(weights), -1)
            if lane.frame is not None:
                flat = jax.vmap(lane.frame.moved, (0, None))(flat, lane.least)
            return flat.reshape(-1, *target.point.shape)

        uniforms = (jnp.full(cells.low.shape, u, zeros.dtype) for u in (0.1, 0.9))
        inside, few = paired(*map(cells.quantile, uniforms)), slice(2 * _CELLS_FOR_DATA)
        noise = data_noise(target, inside[few], weights[few])
        if not checks_sums:
            return noise, 0 * noise
        points = jnp.concatenate([inside, paired(cells.low, cells.high)])
        return noise, underflow_share(target, points, jnp.tile(weights, 2)).amount

    return jax.vmap(measure)(lanes, cells, masses)


def _share_on_one_float(target: Target, cells: Cells) -> Array | float:
    """Bound the share of each cell's draws that round to one value of one coordinate."""
    if not is_float(cells.low):
        return 0.0
    limits = np.finfo(target.drawn.dtype)
    spacing = float(limits.eps) * magnitudes(cells.low, cells.high)[1] + float(limits.tiny)
    shares = (1 + abs(cells.slope)) * spacing / (cells.high - cells.low)
    return jnp.fmin(jnp.max(shares, axis=-1), 1)
