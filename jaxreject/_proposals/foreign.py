"""Proposals written by users, or taken from NumPyro, Distrax, FlowJAX or TFP."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._arrays import PyTree, default_float, flatten
from jaxreject._cache_keys import CacheKey, values_read
from jaxreject._engine.words import Words
from jaxreject._proposals.base import Proposal
from jaxreject._target import explained_trace_errors

_SCIPY_MESSAGE = (
    "A SciPy distribution cannot be a proposal: it computes with NumPy on the host, so JAX cannot "
    "trace it. Use its counterpart in rj.proposals, a NumPyro distribution, or rj.proposals.Custom "
    "with jax.random and jax.scipy.stats. Or leave the proposal out and give domain=."
)


class Wrapper(Proposal):
    """Gives a user's own `sample` and `log_prob` the interface that the engine needs."""

    def _call_sample(self, key: Array, shape: tuple[int, ...]) -> PyTree:
        raise NotImplementedError

    def _call_log_prob(self, point: PyTree) -> Array:
        raise NotImplementedError

    def _point(self) -> PyTree:
        return _describe_point.eval_shape(self)

    def _draw(self, words: Words) -> PyTree:
        points = jax.tree.map(jnp.asarray, self._call_sample(words.shared_key(), words.shape))
        return jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), points)  # drops weak types

    def _log_densities(self, point: PyTree) -> Array:
        return jnp.asarray(self._call_log_prob(point)).astype(default_float())


@jax.jit
def _describe_point(proposal: Wrapper) -> PyTree:
    """One point, after checking the proposal's shapes. Only ever traced, and `jit` caches that."""
    with explained_trace_errors("The proposal"):
        point, batch = (proposal._call_sample(jax.random.key(0), shape) for shape in ((), (3,)))
        expected = jax.tree.map(lambda leaf: (3, *jnp.shape(leaf)), point)
        if jax.tree.map(jnp.shape, batch) != expected:
            raise ValueError(
                "A proposal's sample(key, sample_shape) must put sample_shape first: for (3,) "
                f"it returned shape {jax.tree.map(jnp.shape, batch)}, not {expected}."
            )
        proposal._log_densities(point)
    return jax.tree.map(lambda leaf: jnp.zeros(jnp.shape(leaf), jnp.result_type(leaf)), point)


class Custom(Wrapper):
    """A proposal from two JAX functions.

    Args:
        sample: `sample(key, sample_shape)` gives points with those leading axes: arrays or pytrees.
        log_prob: `log_prob(x)` is the normalised log-density of one point. An array is summed.
    """

    _statics = ("_functions", "_values_read")
    _functions: Any

    def __init__(self, sample: Callable[..., PyTree], log_prob: Callable[[PyTree], Any]) -> None:
        if not (callable(sample) and callable(log_prob)):
            raise TypeError(
                "Custom needs two functions: sample(key, sample_shape) and log_prob(x)."
            )
        vars(self)["_functions"] = (CacheKey(sample), CacheKey(log_prob))
        vars(self)["_values_read"] = (*values_read(sample), *values_read(log_prob))

    def _call_sample(self, key: Array, shape: tuple[int, ...]) -> PyTree:
        return self._functions[0].value(key, shape)

    def _call_log_prob(self, point: PyTree) -> Array:
        return self._functions[1].value(point)


class _Distribution(Wrapper):
    """Another library's distribution. Its arrays are traced if it is a pytree."""

    _leaves = ("_arrays",)
    _statics = ("_structure", "_others")
    _arrays: list[Any]
    _structure: Any
    _others: tuple[Any, ...]

    def __init__(self, distribution: Any) -> None:
        leaves, structure = flatten(distribution)
        traced = [isinstance(leaf, float | np.ndarray | np.number | jax.Array) for leaf in leaves]
        pairs = list(zip(leaves, traced, strict=True))
        vars(self).update(
            _arrays=[leaf for leaf, is_array in pairs if is_array],
            _structure=structure,
            _others=tuple(None if is_array else CacheKey(leaf) for leaf, is_array in pairs),
        )
        if structure.num_nodes == 1:  # an opaque object, whose attributes may be reassigned
            vars(self)["_others"] += (
                *values_read(distribution.sample),
                *values_read(distribution.log_prob),
            )

    def _original(self) -> Any:
        arrays, others = iter(self._arrays), self._others[: self._structure.num_leaves]
        return self._structure.unflatten(next(arrays) if o is None else o.value for o in others)

    def _call_sample(self, key: Array, shape: tuple[int, ...]) -> PyTree:
        sample = self._original().sample
        if {"seed", "sample_shape"} <= inspect.signature(sample).parameters.keys():
            return sample(seed=key, sample_shape=shape)  # Distrax and TFP
        return sample(key, shape)

    def _call_log_prob(self, point: PyTree) -> Array:
        return self._original().log_prob(point)


def as_proposal(proposal: Any) -> Proposal:
    """Accept anything with `sample` and `log_prob`."""
    if isinstance(proposal, Proposal):
        return proposal
    if type(proposal).__module__.startswith("scipy.") or hasattr(proposal, "rvs"):
        raise TypeError(_SCIPY_MESSAGE)
    if isinstance(proposal, type):
        raise TypeError(
            f"proposal must be an instance, as in {proposal.__name__}(...), not a class."
        )
    if not all(callable(getattr(proposal, name, None)) for name in ("sample", "log_prob")):
        raise TypeError(
            "proposal must have the methods sample(key, sample_shape) and log_prob(x), got "
            f"{type(proposal).__name__}. See rj.proposals, or wrap two functions in "
            "rj.proposals.Custom."
        )
    return _Distribution(proposal)
