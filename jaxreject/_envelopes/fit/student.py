"""One component of a fit: a Student-t law with a full covariance and a lean along each axis."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

_BEND = 2.0  # in standard deviations: the lean is quadratic within this, and linear beyond
_MEAN_BEND = 1.11  # taken off, so that a lean leaves the mean where it was


class Student(NamedTuple):
    """With d = u - loc, d + lean * sqrt(bend^2 + d^2) follows an elliptical Student-t law.

    Under an elliptical envelope, each skewed coordinate would cost a share of the acceptance.
    """

    df: Array
    loc: Array
    lean: Array  # between -1 and 1
    factor: Array
    inverse: Array
    scale: Array  # of each coordinate
    log_volume: Array

    @staticmethod
    def of(df: Array, loc: Array, lean: Array, factor: Array) -> "Student":
        # Rows are scaled first, so that coordinates of very different sizes keep their digits.
        scale = jnp.linalg.norm(factor, axis=1)
        balanced = factor / scale[:, None]
        inverse = jnp.linalg.inv(balanced) / scale[None]
        log_volume = jnp.linalg.slogdet(balanced)[1] + jnp.sum(jnp.log(scale))
        return Student(df, loc, lean, factor, inverse, scale, log_volume)

    def standardise(self, u: Array) -> Array:
        offset, root = self._bent(u)
        upright = _BEND * self.scale * (offset + self.lean * (root - _MEAN_BEND))
        return jnp.matmul(self.inverse, upright, precision=lax.Precision.HIGHEST)

    def place(self, z: Array) -> Array:
        """The inverse of `standardise`."""
        bend, squeeze = _BEND * self.scale, 1 - self.lean**2
        upright = jnp.matmul(self.factor, z, precision=lax.Precision.HIGHEST)
        w = upright / bend + _MEAN_BEND * self.lean
        return self.loc + bend * (w - self.lean * jnp.sqrt(w**2 + squeeze)) / squeeze

    def log_density(self, u: Array) -> Array:
        df, power = self.df, (self.df + len(u)) / 2
        offset, root = self._bent(u)
        constant = gammaln(power) - gammaln(df / 2) - len(u) / 2 * jnp.log(df * math.pi)
        stretch = jnp.sum(jnp.log(1 + self.lean * offset / root)) - self.log_volume
        return constant + stretch - power * jnp.log1p(jnp.sum(self.standardise(u) ** 2) / df)

    def _bent(self, u: Array) -> tuple[Array, Array]:
        offset = (u - self.loc) / (_BEND * self.scale)
        return offset, jnp.sqrt(1 + offset**2)
