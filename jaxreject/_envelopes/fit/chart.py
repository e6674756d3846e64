"""A smooth map between the domain (points x) and the whole space (points u).

The mixture is fitted and drawn in u, where it needs no truncation. Each finite end of the domain
gets a softplus, so that u is nearly x well inside, and goes as the logarithm of the distance near
the end. A plain logarithm would distort a target that keeps clear of the end, and lose its digits.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._jax.pytrees import Struct, static


class Chart(Struct):
    """The map for one domain. It acts on each coordinate of a flat vector separately."""

    low: Array  # (d,): the domain's ends, which may be infinite
    high: Array  # (d,)
    softness: Array  # (d,): how far from an end the map begins to bend
    bounded: bool = static()  # if false there is no domain, and the map is the identity

    def to_domain(self, u: Array) -> Array:
        if not self.bounded:
            return u
        lift, drop = (
            jnp.log1p(jnp.exp(-jnp.abs(u - end) / self.softness)) for end in (self.low, self.high)
        )
        return jnp.clip(u, self.low, self.high) + self.softness * (lift - drop)

    def from_domain(self, x: Array) -> Array:
        if not self.bounded:
            return x
        below, above = self._clearances(x)
        return x + self.softness * (jnp.log(below) - jnp.log(above))

    def log_jacobian(self, x: Array) -> Array:
        """Return log |du/dx|, which turns a log-density in u into one in x."""
        if not self.bounded:
            return jnp.zeros((), x.dtype)
        below, above = self._clearances(x)
        return jnp.sum(jnp.log(below + above - below * above) - jnp.log(below) - jnp.log(above))

    def _clearances(self, x: Array) -> list[Array]:
        """Return 1 - exp(-distance / softness) for the lower end and for the upper end.

        Each is 1 far from its end, and is positive even for a draw that was rounded onto it.
        """
        least = np.finfo(x.dtype).tiny * 4
        gaps = (x - self.low, self.high - x)
        return [-jnp.expm1(-jnp.maximum(gap / self.softness, least)) for gap in gaps]
