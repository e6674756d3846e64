"""Gauss-Legendre on one panel, and the polynomial through its nodes."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import Legendre, legendre

from jaxreject._jax.xla.fences import fenced

ORDER = 8
_ROOTS, _DOUBLED_WEIGHTS = legendre.leggauss(ORDER)
NODES, WEIGHTS = (_ROOTS + 1) / 2, _DOUBLED_WEIGHTS / 2  # on (0, 1)


class PanelMap(NamedTuple):
    """Maps (0, 1) onto a panel: in log |x| if it spans octaves, which tames power laws."""

    start: Array
    length: Array
    sign: Array  # of x, or zero for a linear map

    @staticmethod
    def between(first: Array, last: Array) -> "PanelMap":
        sizes = jnp.abs(first), jnp.abs(last)
        wide = (jnp.sign(first) == jnp.sign(last)) & (jnp.maximum(*sizes) / 2 > jnp.minimum(*sizes))
        start, stop = (jnp.where(wide, jnp.log(jnp.abs(x)), x) for x in (first, last))
        return PanelMap(start, stop - start, jnp.where(wide, jnp.sign(first), 0))

    def points(self, shares: np.ndarray) -> tuple[Array, Array]:
        """The points at these shares of each panel, and log dx/du there, on a new last axis."""
        start, length, sign = (field[:, None] for field in self)
        place = start + length * shares.astype(start.dtype)[None]
        stretch = jnp.log(jnp.abs(length)) + jnp.where(sign == 0, 0, place)
        return jnp.where(sign == 0, place, sign * jnp.exp(place)), stretch

    def at(self, share: Array) -> Array:
        place = self.start + self.length * share
        return jnp.where(self.sign == 0, place, self.sign * jnp.exp(place))

    @fenced
    def share(self, x: Array) -> Array:
        place = jnp.where(self.sign == 0, x, jnp.log(jnp.maximum(x * self.sign, 0)))
        return jnp.clip(jnp.where(self.length == 0, 0, (place - self.start) / self.length), 0, 1)


@functools.cache
def _cardinals() -> list[Legendre]:
    """The polynomials that are 1 at one node and 0 at the others."""
    return [Legendre.fit(NODES, row, ORDER - 1, domain=(0, 1)) for row in np.eye(ORDER)]


def _times(rows: Array, matrix: np.ndarray) -> Array:
    return jnp.matmul(rows, matrix.astype(rows.dtype), precision="highest")


def extrapolate(heights: Array) -> Array:
    """From the integrand at the nodes to its value at the panel's two ends."""
    return _times(heights, np.array([[p(0), p(1)] for p in _cardinals()]))


def running_mean(masses: Array) -> Array:
    """From the nodes' masses to the coefficients, in `basis`, of the mean over (0, u).

    The mean, unlike the integral, keeps its relative accuracy as u goes to zero.
    """
    means = np.array([p.integ(lbnd=0)(NODES) / NODES for p in _cardinals()]) / WEIGHTS[:, None]
    return _times(masses, np.polynomial.chebyshev.chebfit(_ROOTS, means.T, ORDER - 1).T)


def basis(share: Array) -> list[Array]:
    """Chebyshev polynomials on (0, 1)."""
    terms = [jnp.ones_like(share), 2 * share - 1]
    while len(terms) < ORDER:
        terms.append(2 * terms[1] * terms[-1] - terms[-2])
    return terms
