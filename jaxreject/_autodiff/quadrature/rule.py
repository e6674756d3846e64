"""The Gauss-Legendre rule on one panel, and the polynomial through its nodes.

A panel is mapped to (0, 1), where a position is called a *share*. The integrand's values at the
nodes fix a polynomial. Its integral is the Gauss rule, its values at 0 and 1 give an estimate of
the error, and its partial integrals give the distribution function. All three are linear in the
values, so each is a constant matrix.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import Legendre, legendre

from jaxreject._jax.xla.fences import fenced

ORDER = 8  # nodes in each panel
_ROOTS, _DOUBLED_WEIGHTS = legendre.leggauss(ORDER)
NODES, WEIGHTS = (_ROOTS + 1) / 2, _DOUBLED_WEIGHTS / 2  # on (0, 1)


class PanelMap(NamedTuple):
    """Maps (0, 1) onto each of a batch of panels.

    A panel whose ends have one sign and differ by more than a factor of 2 is mapped linearly in log
    |x|, in which a power law is smooth. Any other is mapped linearly in x.
    """

    start: Array  # (panels,): x, or log |x|, at share 0
    length: Array  # (panels,): in the same units; negative if the map descends
    sign: Array  # (panels,): of x, or zero for a linear map

    @staticmethod
    def between(first: Array, last: Array) -> "PanelMap":
        """Return the maps that take 0 to `first` and 1 to `last`."""
        sizes = jnp.abs(first), jnp.abs(last)
        wide = (jnp.sign(first) == jnp.sign(last)) & (jnp.maximum(*sizes) / 2 > jnp.minimum(*sizes))
        start, stop = (jnp.where(wide, jnp.log(jnp.abs(x)), x) for x in (first, last))
        return PanelMap(start, stop - start, jnp.where(wide, jnp.sign(first), 0))

    def points(self, shares: np.ndarray) -> tuple[Array, Array]:
        """Return x and log |dx / d share| at these shares of each panel, as (panels, shares)."""
        start, length, sign = (field[:, None] for field in self)
        place = start + length * shares.astype(start.dtype)[None]
        log_jacobian = jnp.log(jnp.abs(length)) + jnp.where(sign == 0, 0, place)
        return jnp.where(sign == 0, place, sign * jnp.exp(place)), log_jacobian

    def at(self, share: Array) -> Array:
        """Return the point at one share of each panel."""
        place = self.start + self.length * share
        return jnp.where(self.sign == 0, place, self.sign * jnp.exp(place))

    @fenced
    def share(self, x: Array) -> Array:
        """Invert `at`, and clip the result to [0, 1]."""
        place = jnp.where(self.sign == 0, x, jnp.log(jnp.maximum(x * self.sign, 0)))
        return jnp.clip(jnp.where(self.length == 0, 0, (place - self.start) / self.length), 0, 1)


@functools.cache
def _cardinals() -> list[Legendre]:
    """Return the polynomials that are 1 at one node and 0 at the others."""
    return [Legendre.fit(NODES, row, ORDER - 1, domain=(0, 1)) for row in np.eye(ORDER)]


def _times(rows: Array, matrix: np.ndarray) -> Array:
    return jnp.matmul(rows, matrix.astype(rows.dtype), precision="highest")


def extrapolate(heights: Array) -> Array:
    """Given the integrand at the nodes, return its polynomial's values at the panel's two ends."""
    return _times(heights, np.array([[p(0), p(1)] for p in _cardinals()]))


def running_mean(masses: Array) -> Array:
    """Given the nodes' masses, return the integrand's mean over (0, u) as coefficients in `basis`.

    The mean, unlike the integral, keeps its relative accuracy as u goes to zero.
    """
    means = np.array([p.integ(lbnd=0)(NODES) / NODES for p in _cardinals()]) / WEIGHTS[:, None]
    return _times(masses, np.polynomial.chebyshev.chebfit(_ROOTS, means.T, ORDER - 1).T)


def basis(share: Array) -> list[Array]:
    """Return the first `ORDER` Chebyshev polynomials, shifted to (0, 1), at `share`."""
    terms = [jnp.ones_like(share), 2 * share - 1]
    while len(terms) < ORDER:
        terms.append(2 * terms[1] * terms[-1] - terms[-2])
    return terms
