"""Families whose array parameters mean independent coordinates of one point."""

import abc
import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, xlog1py, xlogy
from jax.typing import ArrayLike

from jaxreject._jax.arrays import default_float, step_towards
from jaxreject._jax.random import RandomWords
from jaxreject._proposals import variates
from jaxreject._proposals.base import Proposal, Requirement, is_finite, is_positive


class _Coordinatewise(Proposal):
    """A family whose parameters broadcast to the shape of one point."""

    def _point(self) -> jax.ShapeDtypeStruct:
        shapes = [np.shape(leaf) for leaf in jax.tree.leaves(self)]
        try:
            return jax.ShapeDtypeStruct(np.broadcast_shapes(*shapes), default_float())
        except ValueError:
            raise ValueError(
                f"{type(self).__name__} needs parameters that broadcast to one shape, got {shapes}."
            ) from None

    def _draw(self, words: RandomWords) -> Array:
        # Giving the parameters the draws' rank keeps strict rank promotion quiet.
        shape = self._point().shape
        aligned = jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, (1,) * len(words.shape) + shape), self
        )
        return aligned._draw_coordinates(words, shape)

    @abc.abstractmethod
    def _draw_coordinates(self, words: RandomWords, shape: variates.Shape) -> Array:
        """Draw an array of shape `words.shape + shape`, whose rank the parameters already have."""


class _LocationScale(_Coordinatewise):
    """The law of `loc + scale * z`, where a subclass gives the standard law of z."""

    loc: Array
    scale: Array

    def __init__(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> None:
        self._set(loc=loc, scale=scale)

    def _requirements(self) -> Iterator[Requirement]:
        yield is_finite(self.loc), "a finite loc"
        yield is_positive(self.scale), "a positive, finite scale"

    def _draw_coordinates(self, words: RandomWords, shape: variates.Shape) -> Array:
        return self.loc + self.scale * self._draw_standard(words, shape)

    def _log_densities(self, point: Array) -> Array:
        return self._standard_log_density((point - self.loc) / self.scale) - jnp.log(self.scale)

    @abc.abstractmethod
    def _draw_standard(self, words: RandomWords, shape: variates.Shape) -> Array:
        """Draw z, of shape `words.shape + shape`."""

    @abc.abstractmethod
    def _standard_log_density(self, z: Array) -> Array:
        """Return the log-density of each coordinate of z."""


class Normal(_LocationScale):
    """The normal distribution.

    Its density is `exp(-z^2 / 2) / (scale sqrt(2 pi))`, where `z = (x - loc) / scale`.

    Args:
        loc: The centre, a scalar or an array with one entry for each coordinate.
        scale: The standard deviation, which is positive. It broadcasts with `loc` to the point's
            shape.

    Raises:
        ValueError: A parameter is out of range or not finite, or the shapes do not broadcast.

    Examples:
        >>> import jaxreject as rj
        >>> proposal = rj.proposals.Normal(loc=1.0, scale=2.0)
        >>> print(f"{proposal.log_prob(1.0):.3f}")
        -1.612
    """

    def _draw_standard(self, words: RandomWords, shape: variates.Shape) -> Array:
        return variates.normal(words, shape)

    def _standard_log_density(self, z: Array) -> Array:
        return -0.5 * z**2 - 0.5 * math.log(2 * math.pi)


class Cauchy(_LocationScale):
    """The Cauchy distribution, whose heavy tails cover most targets.

    Its density is `1 / (pi scale (1 + z^2))`, where `z = (x - loc) / scale`.

    Args:
        loc: The centre, a scalar or an array with one entry for each coordinate.
        scale: The half-width at half height, which is positive. It broadcasts with `loc` to the
            point's shape.

    Raises:
        ValueError: A parameter is out of range or not finite, or the shapes do not broadcast.

    Examples:
        >>> import jaxreject as rj
        >>> proposal = rj.proposals.Cauchy(loc=1.0, scale=2.0)
        >>> print(f"{proposal.log_prob(1.0):.3f}")
        -1.838
    """

    def _draw_standard(self, words: RandomWords, shape: variates.Shape) -> Array:
        return variates.cauchy(words, shape)

    def _standard_log_density(self, z: Array) -> Array:
        return -_log1p_square(z) - math.log(math.pi)


class Laplace(_LocationScale):
    """The Laplace, or double exponential, distribution.

    Its density is `exp(-|z|) / (2 scale)`, where `z = (x - loc) / scale`.

    Args:
        loc: The centre, a scalar or an array with one entry for each coordinate.
        scale: The mean distance from the centre, which is positive. It broadcasts with `loc` to the
            point's shape.

    Raises:
        ValueError: A parameter is out of range or not finite, or the shapes do not broadcast.

    Examples:
        >>> import jaxreject as rj
        >>> proposal = rj.proposals.Laplace(loc=1.0, scale=2.0)
        >>> print(f"{proposal.log_prob(1.0):.3f}")
        -1.386
    """

    def _draw_standard(self, words: RandomWords, shape: variates.Shape) -> Array:
        return variates.exponential(words, shape) * jnp.where(words.bits(shape) >> 31, 1.0, -1.0)

    def _standard_log_density(self, z: Array) -> Array:
        return -jnp.abs(z) - math.log(2)


class StudentT(_LocationScale):
    """Student's t distribution.

    Its density is proportional to `(1 + z^2 / df)^(-(df + 1) / 2)`, where `z = (x - loc) / scale`.

    Args:
        df: The degrees of freedom, which are positive. Fewer give heavier tails.
        loc: The centre.
        scale: The width, which is positive. All three broadcast to the point's shape.

    Raises:
        ValueError: A parameter is out of range or not finite, or the shapes do not broadcast.

    Examples:
        >>> import jaxreject as rj
        >>> proposal = rj.proposals.StudentT(df=3.0)
        >>> print(f"{proposal.log_prob(0.0):.3f}")
        -1.001
    """

    df: Array

    def __init__(self, df: ArrayLike, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> None:
        self._set(df=df, loc=loc, scale=scale)

    def _requirements(self) -> Iterator[Requirement]:
        yield is_positive(self.df), "a positive, finite df"
        yield from super()._requirements()

    def _draw_standard(self, words: RandomWords, shape: variates.Shape) -> Array:
        return variates.student_t(words, shape, self.df)

    def _standard_log_density(self, z: Array) -> Array:
        df = self.df
        # The gamma functions cancel for large df, where the series is exact to rounding.
        series = -math.log(2 * math.pi) / 2 - 1 / (4 * df) + 1 / (24 * df**3) - 1 / (20 * df**5)
        direct = gammaln((df + 1) / 2) - gammaln(df / 2) - jnp.log(df * math.pi) / 2
        constant = jnp.where(df > (10 if z.dtype == np.float32 else 200), series, direct)
        return constant - (df + 1) / 2 * _log1p_square(z / jnp.sqrt(df))


class Uniform(_Coordinatewise):
    """The uniform distribution, with density `1 / (high - low)`. It never draws an end.

    Args:
        low: The lower end, a scalar or an array with one entry for each coordinate.
        high: The upper end, which is above `low`. They broadcast to the point's shape.

    Raises:
        ValueError: A parameter is out of range or not finite, or the shapes do not broadcast.

    Examples:
        >>> import jaxreject as rj
        >>> proposal = rj.proposals.Uniform(low=0.0, high=2.0)
        >>> print(f"{proposal.log_prob(1.0):.3f}")
        -0.693
    """

    low: Array
    high: Array

    def __init__(self, low: ArrayLike = 0.0, high: ArrayLike = 1.0) -> None:
        self._set(low=low, high=high)

    def _requirements(self) -> Iterator[Requirement]:
        yield is_positive(self.high - self.low), "finite ends with low < high"

    def _edges(self) -> tuple[Array, Array]:
        return self.low, self.high

    def _draw_coordinates(self, words: RandomWords, shape: variates.Shape) -> Array:
        x = self.low + (self.high - self.low) * words.uniform(shape)
        return jnp.clip(x, step_towards(self.low, self.high), step_towards(self.high, self.low))

    def _log_densities(self, point: Array) -> Array:
        inside = (point >= self.low) & (point <= self.high)
        return jnp.where(inside, -jnp.log(self.high - self.low), -jnp.inf)


class Exponential(_Coordinatewise):
    """The exponential distribution, with density `rate exp(-rate x)` for x > 0.

    Args:
        rate: The reciprocal of the mean, a scalar or an array with one entry for each coordinate.

    Raises:
        ValueError: The rate is not positive and finite.

    Examples:
        >>> import jaxreject as rj
        >>> proposal = rj.proposals.Exponential(rate=2.0)
        >>> print(f"{proposal.log_prob(1.0):.3f}")
        -1.307
    """

    rate: Array

    def __init__(self, rate: ArrayLike = 1.0) -> None:
        self._set(rate=rate)

    def _requirements(self) -> Iterator[Requirement]:
        yield is_positive(self.rate), "a positive, finite rate"

    def _draw_coordinates(self, words: RandomWords, shape: variates.Shape) -> Array:
        return variates.exponential(words, shape) / self.rate

    def _log_densities(self, point: Array) -> Array:
        return jnp.where(point >= 0, jnp.log(self.rate) - self.rate * point, -jnp.inf)


class Beta(_Coordinatewise):
    """The beta distribution on (0, 1). It never draws an end.

    Its density is proportional to `x^(a - 1) (1 - x)^(b - 1)`.

    Args:
        a: The positive shape parameter at 0. Below 1, the density has a pole there.
        b: The same at 1. It broadcasts with `a` to the point's shape.

    Raises:
        ValueError: A parameter is out of range or not finite, or the shapes do not broadcast.

    Examples:
        >>> import jaxreject as rj
        >>> proposal = rj.proposals.Beta(a=2.0, b=2.0)
        >>> print(f"{proposal.log_prob(0.5):.3f}")
        0.405
    """

    a: Array
    b: Array

    def __init__(self, a: ArrayLike, b: ArrayLike) -> None:
        self._set(a=a, b=b)

    def _requirements(self) -> Iterator[Requirement]:
        yield is_positive(self.a) & is_positive(self.b), "positive, finite a and b"

    def _draw_coordinates(self, words: RandomWords, shape: variates.Shape) -> Array:
        # A draw is the first's share in the sum of two gammas. The smaller share keeps its digits.
        first, second = (variates.log_gamma(words, shape, k) for k in (self.a, self.b))
        smaller = jax.nn.sigmoid(-jnp.abs(first - second))
        limits = np.finfo(smaller.dtype)
        x = jnp.where(first < second, smaller, 1 - smaller)
        return jnp.clip(x, limits.tiny, 1 - limits.epsneg)

    def _log_densities(self, point: Array) -> Array:
        log_beta = gammaln(self.a) + gammaln(self.b) - gammaln(self.a + self.b)
        density = xlogy(self.a - 1, point) + xlog1py(self.b - 1, -point) - log_beta
        return jnp.where((point >= 0) & (point <= 1), density, -jnp.inf)


def _log1p_square(z: Array) -> Array:
    """Return log(1 + z^2), which stays finite where z^2 would overflow."""
    size = jnp.abs(z)
    return jnp.where(size < 1e18, jnp.log1p(z**2), 2 * jnp.log(jnp.maximum(size, 1)))
