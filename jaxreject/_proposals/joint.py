"""Families whose parameters describe the whole point together."""

import copy
import math
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from jaxreject._jax.aliases import Numeric
from jaxreject._jax.arrays import PyTree, default_float, default_int, take, tree_where
from jaxreject._jax.random import RandomWords
from jaxreject._jax.xla.ranks import count_at_most
from jaxreject._proposals import variates
from jaxreject._proposals.base import Proposal, Requirement, is_finite, is_positive
from jaxreject._proposals.foreign import ProposalLike, as_proposal


class MultivariateNormal(Proposal):
    """The normal distribution on vectors of shape `(d,)`.

    Its density is `exp(-r @ inv(cov) @ r / 2) / sqrt(det(2 pi cov))`, where `r = x - mean`.

    Args:
        mean: The mean, of shape `(d,)`.
        cov: The covariance, a symmetric, positive definite matrix of shape `(d, d)`.

    Raises:
        ValueError: A shape is wrong, an entry is not finite, or `cov` is not a covariance.

    Examples:
        >>> import jax
        >>> import jaxreject as rj
        >>> proposal = rj.proposals.MultivariateNormal([0.0, 0.0], [[2.0, 1.0], [1.0, 2.0]])
        >>> proposal.sample(jax.random.key(0), (5,)).shape
        (5, 2)
    """

    mean: Array  # (d,)
    cov: Array  # (d, d)

    def __init__(self, mean: ArrayLike, cov: ArrayLike) -> None:
        self._set(mean=mean, cov=cov)

    def _point(self) -> jax.ShapeDtypeStruct:
        if self.mean.ndim != 1 or self.cov.shape != self.mean.shape * 2:
            raise ValueError(
                "MultivariateNormal needs a mean of shape (d,) and a cov of shape (d, d), "
                f"got {self.mean.shape} and {self.cov.shape}."
            )
        return jax.ShapeDtypeStruct(self.mean.shape, default_float())

    def _requirements(self) -> Iterator[Requirement]:
        cov = self.cov
        yield is_finite(self.mean), "a finite mean"
        yield is_finite(cov), "a finite cov"
        yield abs(cov - cov.T) <= 1e-4 * abs(cov).max(), "a symmetric cov"
        if isinstance(cov, np.ndarray):  # otherwise the Cholesky factor is NaN, and says so
            yield _is_positive_definite(cov), "a positive definite cov"

    def _draw(self, words: RandomWords) -> Array:
        noise = variates.normal(words, self.mean.shape)
        offset = jnp.matmul(noise, jnp.linalg.cholesky(self.cov).T, precision=lax.Precision.HIGHEST)
        return jnp.broadcast_to(self.mean, offset.shape) + offset

    def _log_densities(self, point: Array) -> Array:
        factor = jnp.linalg.cholesky(self.cov)
        whiten = solve_triangular(factor, jnp.eye(len(factor)), lower=True)
        z = jnp.matmul(whiten, point - self.mean, precision=lax.Precision.HIGHEST)
        return -0.5 * z**2 - jnp.log(jnp.diagonal(factor)) - 0.5 * math.log(2 * math.pi)


class Categorical(Proposal):
    """A distribution on the integers from 0 to k - 1.

    Probabilities are rounded to multiples of 2^-31, but never to zero, and `log_prob` reports the
    rounded ones.

    Args:
        probs: Non-negative weights of shape `(..., k)`, which are normalised for you. Leading axes
            are independent coordinates of one point.

    Raises:
        ValueError: A weight is negative or not finite, or all are zero.

    Examples:
        >>> import jaxreject as rj
        >>> proposal = rj.proposals.Categorical([1.0, 3.0])
        >>> print(f"{proposal.log_prob(1):.3f}")
        -0.288
    """

    probs: Array  # (..., k): as given, so not yet normalised

    def __init__(self, probs: ArrayLike) -> None:
        self._set(probs=probs)

    def _point(self) -> jax.ShapeDtypeStruct:
        if self.probs.ndim == 0 or self.probs.shape[-1] == 0:
            raise ValueError(f"Categorical needs a vector of probs, got shape {self.probs.shape}.")
        return jax.ShapeDtypeStruct(self.probs.shape[:-1], default_int())

    def _requirements(self) -> Iterator[Requirement]:
        yield _are_weights(self.probs), "finite, non-negative probs that are not all zero"

    def _draw(self, words: RandomWords) -> Array:
        pick = jnp.vectorize(pick_index, signature="(k),()->()")
        bits = words.bits(self.probs.shape[:-1])
        probs = jnp.reshape(self.probs, (1,) * len(words.shape) + self.probs.shape)
        return pick(probs, bits).astype(default_int())

    def _log_densities(self, point: Array) -> Array:
        def log_prob(probs: Array, k: Array) -> Array:
            index = jnp.clip(k, 0, len(probs) - 1).astype(jnp.int32)
            return jnp.where(
                index.astype(k.dtype) == k, take(rounded_log_weights(probs), index), -jnp.inf
            )

        return jnp.vectorize(log_prob, signature="(k),()->()")(self.probs, point)


class Mixture(Proposal):
    """A mixture of proposals, with density `sum(weights[i] * q[i](x)) / sum(weights)`.

    Args:
        weights: One non-negative weight for each component. They are normalised for you.
        components: A list of any proposals q whose points have the same shape and dtype.

    Raises:
        ValueError: The weights are invalid or of the wrong number, or the components' points
            differ.

    Examples:
        >>> from jaxreject.proposals import Mixture, Uniform
        >>> proposal = Mixture([1, 3], [Uniform(0.0, 1.0), Uniform(1.0, 2.0)])
        >>> print(f"{proposal.log_prob(1.5):.3f}")  # log(3 / 4)
        -0.288
    """

    weights: Array  # (components,): as given, so not yet normalised
    components: tuple[Proposal, ...]

    def __init__(self, weights: ArrayLike, components: Sequence[ProposalLike]) -> None:
        if not isinstance(components, Sequence):
            raise TypeError(f"Mixture needs a list of proposals as components, got {components!r}.")
        vars(self).update(weights=weights, components=tuple(map(as_proposal, components)))
        self._set(weights=weights)

    def _point(self) -> PyTree:
        points = [component._point() for component in self.components]
        if not points or self.weights.shape != (len(points),):
            raise ValueError(
                "Mixture needs one weight for each of its components, and at least one: got "
                f"weights of shape {self.weights.shape} and {len(points)} components."
            )
        if any(point != points[0] for point in points):
            raise ValueError(f"Mixture needs components of one shape and dtype, got {points}.")
        return points[0]

    def _requirements(self) -> Iterator[Requirement]:
        yield _are_weights(self.weights), "finite, non-negative weights that are not all zero"

    def _traced(self, key: Array | None, shape: tuple[int, ...]) -> Proposal:
        traced = copy.copy(self)
        vars(traced)["components"] = tuple(part._traced(key, shape) for part in self.components)
        return traced

    def _edges(self) -> PyTree:
        return [component._edges() for component in self.components]

    def _is_foreign(self) -> bool:
        return any(component._is_foreign() for component in self.components)

    def _draw(self, words: RandomWords) -> PyTree:
        chosen = pick_index(self.weights, words.bits())
        points = self.components[0]._draw(words)
        for index, component in enumerate(self.components[1:], 1):
            points = tree_where(chosen == index, component._draw(words), points)
        return points

    def _log_densities(self, point: PyTree) -> Array:
        terms = jnp.stack([component._log_prob(point) for component in self.components])
        return jax.nn.logsumexp(terms + rounded_log_weights(self.weights))


def _are_weights(weights: Numeric) -> Numeric:
    return (weights >= 0).all(-1) & is_positive(weights.sum(-1))


def _integer_weights(weights: Array) -> Array:
    """Round weights to integers that sum to exactly 2^31, keeping positive ones positive.

    The largest takes up the difference. `pick_index` and `rounded_log_weights` both use these
    integers, so the law that is reported is exactly the law that is drawn.
    """
    share = weights / jnp.sum(weights)
    rounded = jnp.where(weights > 0, jnp.maximum(jnp.round(share * 2.0**31), 1), 0)
    counts = rounded.astype(jnp.uint32)
    return counts.at[jnp.argmax(weights)].add(np.uint32(2**31) - jnp.sum(counts, dtype=jnp.uint32))


def rounded_log_weights(weights: Array) -> Array:
    """Return the log of the probability with which `pick_index` gives each index."""
    return jnp.log(_integer_weights(weights).astype(default_float()) * 2.0**-31)


def pick_index(weights: Array, bits: Array) -> Array:
    """Turn each random 32-bit word into an index, in proportion to the rounded weights."""
    return count_at_most(jnp.cumsum(_integer_weights(weights), dtype=jnp.uint32), bits >> 1)


def _is_positive_definite(matrix: np.ndarray) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True
