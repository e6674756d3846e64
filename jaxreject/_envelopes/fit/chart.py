"""A smooth map between the domain and the whole space, where the mixture lives."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._jax.pytrees import Struct, static


class Chart(Struct):
    """A softplus at each finite end: the identity well inside, and a logarithm near the end.

    A plain logarithm would bend a target that keeps clear of the end, and lose its digits.
    """

    low: Array
    high: Array
    softness: Array  # how far from an end the bend begins
    bounded: bool = static()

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
        below, above = self._room(x)
        return x + self.softness * (jnp.log(below) - jnp.log(above))

    def log_stretch(self, x: Array) -> Array:
        """The log of the Jacobian of `from_domain`."""
        if not self.bounded:
            return jnp.zeros((), x.dtype)
        below, above = self._room(x)
        return jnp.sum(jnp.log(below + above - below * above) - jnp.log(below) - jnp.log(above))

    def _room(self, x: Array) -> list[Array]:
        """From each end: 1 far away, and positive even for a draw that was rounded onto it."""
        least = np.finfo(x.dtype).tiny * 4
        gaps = (x - self.low, self.high - x)
        return [-jnp.expm1(-jnp.maximum(gap / self.softness, least)) for gap in gaps]
