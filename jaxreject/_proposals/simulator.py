"""A simulator as a proposal. Densities are taken relative to its law, so its own is 1."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._density.tracing import Traced, explained_trace_errors, trace_with_args
from jaxreject._jax.arrays import PyTree, as_array, default_float, detach
from jaxreject._jax.random import RandomWords
from jaxreject._proposals.base import Proposal

_KEY_WORDS = jax.ShapeDtypeStruct((2,), np.uint32)


@dataclasses.dataclass
class _FromWords:
    """A simulator that takes two random words for its key. Unlike a closure, it can be pickled."""

    simulate: Callable[..., PyTree]

    def __call__(self, words: Array, *args: PyTree) -> PyTree:
        point = self.simulate(jax.random.wrap_key_data(words, impl="threefry2x32"), *args)
        try:
            return jax.tree.map(jnp.asarray, point)
        except (TypeError, ValueError) as error:
            raise TypeError(f"simulate must return a pytree of arrays, got {point!r}.") from error


class Simulator(Proposal, init=True):
    """A proposal that runs the user's traced simulator once for each lane."""

    function: Traced  # from a key's two words, and `args`, to one point
    args: tuple[Array, ...]  # the arrays among the user's args

    @staticmethod
    def of(simulate: Callable[..., PyTree], args: tuple[PyTree, ...]) -> "Simulator":
        """Trace `simulate(key, *args)`, and check that it uses its key and returns numbers."""
        if not callable(simulate):
            raise TypeError(
                f"simulate must be a function simulate(key, *args), got {type(simulate).__name__}. "
                "For a distribution object, pass its sample method."
            )
        with explained_trace_errors("simulate"):
            function, arrays = trace_with_args(_FromWords(simulate), (_KEY_WORDS,), args, False)
        leaves = jax.tree.leaves(function.output)
        if not leaves or not all(isinstance(leaf.dtype, np.dtype) for leaf in leaves):
            raise TypeError(
                f"simulate must return ONE point, made of numbers, got {function.output}. For a "
                "key, return jax.random.key_data(key)."
            )
        is_read = function.formula.program.reads_inputs
        if not is_read[0]:
            raise ValueError(
                "simulate does not use its key, so every point would be the same. Draw with "
                "jax.random and that key: NumPy's generators run only once, while JAX traces."
            )
        # An argument that only the weight reads is detached, so that its derivative is not refused.
        pairs = zip(map(as_array, arrays), is_read[1:], strict=True)
        return Simulator(function, tuple(x if read else detach(x) for x, read in pairs))

    def _point(self) -> PyTree:
        return self.function.output

    def _draw(self, words: RandomWords) -> PyTree:
        return jax.vmap(self.function, (0, None))(words.bits((2,)), self.args)

    def _log_densities(self, point: PyTree) -> Array:
        return jnp.zeros((), default_float())

    def _edges(self) -> PyTree:
        return self.function.pinned(), self.args
