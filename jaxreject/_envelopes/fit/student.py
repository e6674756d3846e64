"""One component of a fit: a Student-t law with a full covariance and a skew along each axis.

Under an elliptical envelope, each skewed coordinate of the target would cost a share of the
acceptance rate. So each coordinate is first bent. With t = (u - loc) / (2 * scale), the vector

    2 * scale * (t + skew * (sqrt(1 + t^2) - 1.11))

follows an elliptical Student-t law. For |skew| < 1 this map is increasing and has a closed-form
inverse, so both draws and densities are exact.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

_BEND = 2.0  # in standard deviations: the skew term is quadratic within this, and linear beyond
_MEAN_BEND = 1.11  # subtracted, so that a skew leaves the mean about where it was


class Student(NamedTuple):
    """A skewed Student-t law. Make one with `of`, which derives the last three fields."""

    df: Array  # (): degrees of freedom
    loc: Array  # (d,)
    skew: Array  # (d,): between -1 and 1
    factor: Array  # (d, d): a square root of the scale matrix
    inverse: Array  # (d, d): of `factor`
    scale: Array  # (d,): of each coordinate, which is the norm of its row of `factor`
    log_volume: Array  # (): log |det factor|

    @staticmethod
    def of(df: Array, loc: Array, skew: Array, factor: Array) -> "Student":
        # Rows are scaled first, so that coordinates of very different sizes keep their digits.
        scale = jnp.linalg.norm(factor, axis=1)
        balanced = factor / scale[:, None]
        inverse = jnp.linalg.inv(balanced) / scale[None]
        log_volume = jnp.linalg.slogdet(balanced)[1] + jnp.sum(jnp.log(scale))
        return Student(df, loc, skew, factor, inverse, scale, log_volume)

    def standardise(self, u: Array) -> Array:
        """Map a point of this law to one of the spherical Student-t law."""
        offset, root = self._offset_and_root(u)
        unskewed = _BEND * self.scale * (offset + self.skew * (root - _MEAN_BEND))
        return jnp.matmul(self.inverse, unskewed, precision=lax.Precision.HIGHEST)

    def from_standard(self, z: Array) -> Array:
        """The inverse of `standardise`."""
        bend, complement = _BEND * self.scale, 1 - self.skew**2
        unskewed = jnp.matmul(self.factor, z, precision=lax.Precision.HIGHEST)
        w = unskewed / bend + _MEAN_BEND * self.skew
        return self.loc + bend * (w - self.skew * jnp.sqrt(w**2 + complement)) / complement

    def log_density(self, u: Array) -> Array:
        df, power = self.df, (self.df + len(u)) / 2
        offset, root = self._offset_and_root(u)
        constant = gammaln(power) - gammaln(df / 2) - len(u) / 2 * jnp.log(df * math.pi)
        log_jacobian = jnp.sum(jnp.log(1 + self.skew * offset / root)) - self.log_volume
        return constant + log_jacobian - power * jnp.log1p(jnp.sum(self.standardise(u) ** 2) / df)

    def _offset_and_root(self, u: Array) -> tuple[Array, Array]:
        offset = (u - self.loc) / (_BEND * self.scale)
        return offset, jnp.sqrt(1 + offset**2)
