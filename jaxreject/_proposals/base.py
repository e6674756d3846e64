"""What every proposal shares: being a pytree, checking its parameters, and batching."""

import abc
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._jax.arrays import PyTree, as_float, is_traced
from jaxreject._jax.pytrees import Struct
from jaxreject._jax.random import HashKey, RandomWords, check_key
from jaxreject._jax.xla.debugging import with_checks_off

Requirement = tuple[Any, str]  # whether it holds, elementwise, and how to say it


class Proposal(Struct, abc.ABC, init=False):
    """An immutable pytree with NumPyro's `sample` and `log_prob`."""

    def __init_subclass__(cls, init: bool = False) -> None:
        super().__init_subclass__(init=init)

    @with_checks_off
    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> PyTree:
        """Independent points, with leading axes `sample_shape`."""
        shape = (sample_shape,) if isinstance(sample_shape, int) else tuple(sample_shape)
        lanes = jnp.arange(math.prod(shape), dtype=jnp.uint32)
        points = self._draw(RandomWords(HashKey.from_key(check_key(key)), lanes, 0))
        return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), points)

    @with_checks_off
    def log_prob(self, x: PyTree) -> Array:
        """The normalised log-density of one point, or of each in a batch."""
        point = self._point()
        x = jax.tree.map(lambda _, leaf: jnp.asarray(leaf), point, x)
        function = self._log_prob
        for _ in range(jax.tree.leaves(x)[0].ndim - jax.tree.leaves(point)[0].ndim):
            function = jax.vmap(function)
        return function(x)

    def _log_prob(self, point: PyTree) -> Array:
        """At one point. NaN if traced parameters turn out to be invalid."""
        valid: Any = True
        for holds, _ in self._requirements():
            valid = valid & jnp.all(holds)
        return jnp.sum(self._log_densities(point)) + jnp.where(valid, 0.0, jnp.nan)

    @with_checks_off
    def _set(self, **parameters: Any) -> None:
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
        yield from ()

    def _traced(self, key: Array | None, shape: tuple[int, ...]) -> "Proposal":
        """The same, with a user's code traced: for draws of this shape, if there is a key."""
        return self

    def _edges(self) -> PyTree:
        """The parameters that may move its support."""
        return ()

    def _is_foreign(self) -> bool:
        """Whether `log_prob` may carry on its formula where no draw ever lands."""
        return False

    @abc.abstractmethod
    def _point(self) -> PyTree:
        """The shape and dtype of one point."""

    @abc.abstractmethod
    def _draw(self, words: RandomWords) -> PyTree:
        """One point for each of `words.shape`, which is () or has one axis."""

    @abc.abstractmethod
    def _log_densities(self, point: PyTree) -> Array:
        """Terms that sum to the log-density of one point."""


def finite(value: Any) -> Any:
    return abs(value) < np.inf


def positive(value: Any) -> Any:
    return (value > 0) & (value < np.inf)
