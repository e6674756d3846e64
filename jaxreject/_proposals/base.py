"""The base class of proposals, which makes them pytrees, checks parameters and handles batches.

Users call `sample` and `log_prob`. The engine calls `_draw`, which takes random words in place of a
key, and `_log_prob`, which takes one point.
"""

import abc
import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._jax.aliases import Numeric
from jaxreject._jax.arrays import PyTree, as_float, is_traced
from jaxreject._jax.pytrees import Struct
from jaxreject._jax.random import HashKey, RandomWords, check_key
from jaxreject._jax.xla.debugging import with_checks_off

# Whether a condition on the parameters holds, elementwise, and its words for an error message.
Requirement = tuple[Numeric, str]


class Proposal(Struct, abc.ABC, init=False):
    """An immutable pytree with NumPyro's `sample` and `log_prob`."""

    def __init_subclass__(cls, init: bool = False) -> None:
        super().__init_subclass__(init=init)

    @with_checks_off
    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> PyTree:
        """Draw independent points.

        Args:
            key: A typed or legacy JAX key.
            sample_shape: The leading axes of the output. The default gives one point.

        Returns:
            Points of shape `(*sample_shape, *point_shape)`.
        """
        shape = (sample_shape,) if isinstance(sample_shape, int) else tuple(sample_shape)
        lanes = jnp.arange(math.prod(shape), dtype=jnp.uint32)
        points = self._draw(RandomWords(HashKey.from_key(check_key(key)), lanes, 0))
        return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), points)

    @with_checks_off
    def log_prob(self, x: PyTree) -> Array:
        """Return the normalised log-density.

        Args:
            x: One point, or a batch of shape `(*batch_shape, *point_shape)`.

        Returns:
            An array of shape `batch_shape`. It is NaN if traced parameters turn out to be invalid.
        """
        point = self._point()
        x = jax.tree.map(lambda _, leaf: jnp.asarray(leaf), point, x)
        function = self._log_prob
        for _ in range(jax.tree.leaves(x)[0].ndim - jax.tree.leaves(point)[0].ndim):
            function = jax.vmap(function)
        return function(x)

    def _log_prob(self, point: PyTree) -> Array:
        """Return the log-density of one point, or NaN if the parameters are invalid."""
        valid: Numeric = True
        for holds, _ in self._requirements():
            valid = valid & jnp.all(holds)
        return jnp.sum(self._log_densities(point)) + jnp.where(valid, 0.0, jnp.nan)

    @with_checks_off
    def _set(self, **parameters: object) -> None:
        """Store float parameters and check the concrete ones."""
        name = type(self).__name__
        vars(self).update({k: as_float(v, f"{name}'s {k}") for k, v in parameters.items()})
        self._point()
        # NumPy copies keep the checks concrete under jit, and cheap outside it.
        host = jax.tree.map(lambda leaf: leaf if is_traced(leaf) else np.asarray(leaf), self)
        with np.errstate(all="ignore"):
            for holds, requirement in host._requirements():
                if not is_traced(holds) and not np.all(holds):
                    raise ValueError(f"{name} needs {requirement}, got {self!r}.")

    def _requirements(self) -> Iterator[Requirement]:
        """Yield the conditions that the parameters must meet."""
        yield from ()

    def _traced(self, key: Array | None, shape: tuple[int, ...]) -> "Proposal":
        """Return this proposal with any of a user's code in it traced, to pass to a program.

        With a key, the sampling function is traced for draws of this shape. Without one, only the
        density is.
        """
        return self

    def _edges(self) -> PyTree:
        """Return the parameters that may move the edges of the support."""
        return ()

    def _is_foreign(self) -> bool:
        """Whether it holds outside code, whose `log_prob` may be finite where no draw lands."""
        return False

    @abc.abstractmethod
    def _point(self) -> PyTree:
        """Return the shape and dtype of one point. Raise if the parameters' shapes disagree."""

    @abc.abstractmethod
    def _draw(self, words: RandomWords) -> PyTree:
        """Draw one point for each lane of `words`, whose shape is () or has one axis."""

    @abc.abstractmethod
    def _log_densities(self, point: PyTree) -> Array:
        """Return terms that sum to the log-density of one point."""


def is_finite(value: Numeric) -> Numeric:
    return abs(value) < np.inf


def is_positive(value: Numeric) -> Numeric:
    """Whether it is above zero and finite, elementwise."""
    return (value > 0) & (value < np.inf)
