"""Let a bucket's cells move with its rows, so that one envelope serves any location.

The cells then lie in x - offset(row), where the offset is linear in the parameters. Any offset
gives a valid envelope, and the best is the one that leaves the least change in the log-density.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._density.domain import Domain
from jaxreject._density.family import Row
from jaxreject._envelopes.cells.geometry import Cells


class Shear(NamedTuple):
    """Of one lane, or with leading axes of several."""

    centre: Array  # per parameter
    rates: Array | None  # per parameter and coordinate; None for integer points, which stay

    def departures(self, row: Row) -> list[Array]:
        """How far each parameter is from the centre."""
        flat = [leaf.reshape(*self.centre.shape[:-1], -1) for leaf in row]
        values = [leaf[..., i] for leaf in flat for i in range(leaf.shape[-1])]
        return [x.astype(self.centre.dtype) - self.centre[..., i] for i, x in enumerate(values)]

    def moved(self, points: Array, row: Row, sign: int = 1) -> Array:
        """From the cells' frame to the row's, or with a sign of -1 back. Points are flat."""
        if self.rates is None:
            return points
        parts = [x[..., None] * self.rates[..., i, :] for i, x in enumerate(self.departures(row))]
        offset = sum(parts[1:], parts[0])
        return points + offset if sign > 0 else points - offset

    def seen(self, domain: Domain, row: Row) -> Domain:
        """A row's flat domain, in the cells' frame."""
        return Domain(*(self.moved(end, row, -1) for end in domain))


def best_rates(cells: Cells, scores: Array, shares: Array) -> Array:
    """Regress the log-density's derivatives in the parameters, `scores`, on those in the point.

    Arrays begin (slot, lane), and `shares` are those of the mass.
    """
    is_known = jnp.any(cells.slope != 0, axis=-1) & (shares > 0)
    weights = jnp.where(is_known, shares, 0)[..., None]
    weights /= jnp.sum(weights, axis=0, keepdims=True)

    def centred(values: Array) -> Array:
        values = jnp.where(is_known[..., None], values, 0)
        return jnp.sqrt(weights) * (values - jnp.sum(weights * values, axis=0, keepdims=True))

    slopes, scores = centred(cells.slope / (cells.high - cells.low)), centred(scores)
    rates: Any = jnp.zeros((*scores.shape[1:], slopes.shape[-1]), scores.dtype)
    for axis in list(range(slopes.shape[-1])) * (1 if slopes.shape[-1] == 1 else 4):  # Gauss-Seidel
        slope = slopes[..., axis, None]
        step = -jnp.sum(scores * slope, axis=0) / jnp.sum(slope * slope, axis=0)
        step = jnp.where(jnp.isfinite(step), step, 0)
        scores += step[None] * slope
        rates += step[..., None] * (np.arange(slopes.shape[-1]) == axis)[None, None]
    return rates
