"""The batch of targets whose cells are found together.

A *lane* of the batch is either one row of parameters, or a box of rows that will share an envelope.

If a parameter shifts the target, as a location does, cells that stay in place fit only a narrow box
of rows. So the cells of a box may lie in a moving frame, x - offset(row), whose offset is linear in
the parameters. A shift preserves volume, so any offset gives a valid envelope. The best is the one
that leaves the least change in the log-density across the box.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._density.domain import Domain
from jaxreject._density.family import Family, Row
from jaxreject._density.splits import RootBox, make_root_box
from jaxreject._envelopes.cells.geometry import Cells
from jaxreject._jax.xla.fences import materialize


class MovingFrame(NamedTuple):
    """The offset of one lane's cells, or with leading axes those of several lanes."""

    centre: Array  # (parameters,): the row at which the offset is zero
    rates: Array | None  # (parameters, d): its derivatives; None for integer points, which stay

    def departures(self, row: Row) -> list[Array]:
        """Return how far each parameter is from the centre."""
        values = parameters_of(row, self.centre.ndim - 1)
        return [x.astype(self.centre.dtype) - self.centre[..., i] for i, x in enumerate(values)]

    def moved(self, points: Array, row: Row, sign: int = 1) -> Array:
        """Move flat points from the cells' frame to the row's, or with a sign of -1 back."""
        if self.rates is None:
            return points
        parts = [x[..., None] * self.rates[..., i, :] for i, x in enumerate(self.departures(row))]
        offset = sum(parts[1:], parts[0])
        return points + offset if sign > 0 else points - offset

    def domain_in_frame(self, domain: Domain, row: Row) -> Domain:
        """Return a row's flat domain in the cells' frame."""
        return Domain(*(self.moved(end, row, -1) for end in domain))


class Lanes(NamedTuple):
    """A batch of rows, or of boxes of rows. Every array has a leading axis of lanes."""

    least: Row  # the row, or the low corner of the box
    most: Row | None  # the high corner of the box; None for single rows
    frame: MovingFrame | None  # None for single rows
    domain: Domain  # (lanes, d): in the cells' frame, and holding that of every row in the lane
    root: RootBox  # (lanes, d): the same, with infinite ends brought in to the reach


def make_lanes(
    family: Family,
    least: Row,
    domain: Domain,
    most: Row | None = None,
    frame: MovingFrame | None = None,
) -> Lanes:
    target = family.target
    root = jax.vmap(lambda ends: make_root_box(ends, target.drawn.dtype, target.is_whole))(domain)
    return materialize(Lanes(least, most, frame, domain, root))


def flat_domains(family: Family, rows: Row) -> Domain:
    """Return the domains of these rows, with ends of shape (rows, d)."""
    domains = jax.vmap(lambda row: family.target_of(row).domain)(rows)
    return jax.tree.map(lambda end: end.reshape(len(end), -1), domains)


def parameters_of(rows: Row, batch_axes: int = 1) -> list[Array]:
    """List every scalar parameter of a batch of rows, each as an array of the batch's shape."""
    flat = [leaf.reshape(*leaf.shape[:batch_axes], -1) for leaf in rows]
    return [leaf[..., i] for leaf in flat for i in range(leaf.shape[-1])]


def best_rates(cells: Cells, scores: Array, shares: Array) -> Array:
    """Return the rates, (lanes, parameters, d), at which each lane's frame should move.

    They come from a weighted regression, over the cells, of the log-density's derivatives in the
    parameters (`scores`) on its derivatives in the point. Arrays begin (slots, lanes), and the
    weights are the cells' `shares` of the mass.
    """
    is_known = jnp.any(cells.slope != 0, axis=-1) & (shares > 0)
    weights = jnp.where(is_known, shares, 0)[..., None]
    weights /= jnp.sum(weights, axis=0, keepdims=True)

    def centred(values: Array) -> Array:
        values = jnp.where(is_known[..., None], values, 0)
        return jnp.sqrt(weights) * (values - jnp.sum(weights * values, axis=0, keepdims=True))

    slopes, scores = centred(cells.slope / (cells.high - cells.low)), centred(scores)
    rates = jnp.zeros((*scores.shape[1:], slopes.shape[-1]), scores.dtype)
    for axis in list(range(slopes.shape[-1])) * (1 if slopes.shape[-1] == 1 else 4):  # Gauss-Seidel
        slope = slopes[..., axis, None]
        step = -jnp.sum(scores * slope, axis=0) / jnp.sum(slope * slope, axis=0)
        step = jnp.where(jnp.isfinite(step), step, 0)
        scores += step[None] * slope
        rates += step[..., None] * (np.arange(slopes.shape[-1]) == axis)[None, None]
    return rates
