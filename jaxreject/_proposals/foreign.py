"""Proposals written by users, or taken from NumPyro, Distrax, FlowJAX or TFP."""

import abc
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxreject._density.tracing import Traced, explained_trace_errors, trace
from jaxreject._jax.arrays import PyTree, as_array, default_float, is_float
from jaxreject._jax.pytrees import Skeleton, StaticObject, is_array, static
from jaxreject._jax.random import RandomWords
from jaxreject._jax.x64.bridge import narrowed
from jaxreject._proposals.base import Proposal

_SCIPY_MESSAGE = (
    "A SciPy distribution cannot be a proposal: it computes with NumPy on the host, so JAX cannot "
    "trace it. Use its counterpart in rj.proposals, a NumPyro distribution, or rj.proposals.Custom "
    "with jax.random and jax.scipy.stats. Or leave the proposal out and give domain=."
)


class _Foreign(Proposal):
    """Gives a user's own `sample` and `log_prob` the interface that the engine needs."""

    @abc.abstractmethod
    def _functions(self) -> tuple[Callable[..., PyTree], Callable[[PyTree], Any]]:
        """`sample(key, sample_shape)` and `log_prob(point)`."""

    def _is_foreign(self) -> bool:
        return True

    def _point(self) -> PyTree:
        sample, key = self._functions()[0], jax.eval_shape(jax.random.key, 0)
        with explained_trace_errors("The proposal"):
            point, batch = trace(lambda a, b: (sample(a, ()), sample(b, (3,))), key, key).output
        expected = jax.tree.map(lambda leaf: (3, *leaf.shape), point)
        if jax.tree.map(jnp.shape, batch) != expected:
            raise ValueError(
                "A proposal's sample(key, sample_shape) must put sample_shape first: for (3,) "
                f"it returned shape {jax.tree.map(jnp.shape, batch)}, not {expected}."
            )
        return point

    def _traced(self, key: Array | None, shape: tuple[int, ...]) -> Proposal:
        sample, log_prob = self._functions()
        with explained_trace_errors("The proposal"):
            if key is None:
                return _TracedProposal(None, trace(log_prob, self._point()), 0)
            sample = trace(lambda key, sample=sample: sample(key, shape), key, makes_draws=True)
            point = _without_axes(sample.output, len(shape))
            return _TracedProposal(sample, trace(log_prob, point), len(shape))

    def _draw(self, words: RandomWords) -> PyTree:
        points = self._functions()[0](words.shared_key(), words.shape)
        return jax.tree.map(lambda leaf: as_array(jnp.asarray(leaf)), points)

    def _log_densities(self, point: PyTree) -> Array:
        return jnp.asarray(self._functions()[1](point)).astype(default_float())


class _TracedProposal(_Foreign, init=True):
    draws: Any
    density: Traced
    batch_axes: int = static()

    def _functions(self) -> tuple[Callable[..., PyTree], Callable[[PyTree], Any]]:
        def log_prob(point: PyTree) -> Any:
            return self.density(point if self.density.formula.x64 else narrowed(point))

        return lambda key, _: self.draws(key), log_prob

    def _edges(self) -> PyTree:
        return self.density.pinned()

    def _point(self) -> PyTree:
        return _without_axes(self.draws.output, self.batch_axes)


def _without_axes(batch: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[count:], leaf.dtype), batch)


class Custom(_Foreign):
    """A proposal from two JAX functions.

    Args:
        sample: `sample(key, sample_shape)` gives points with those leading axes: arrays or pytrees.
        log_prob: `log_prob(x)` is the normalised log-density of one point. An array is summed.
    """

    _sample_function: StaticObject = static()
    _log_prob_function: StaticObject = static()

    def __init__(self, sample: Callable[..., PyTree], log_prob: Callable[[PyTree], Any]) -> None:
        if not (callable(sample) and callable(log_prob)):
            raise TypeError(
                "Custom needs two functions: sample(key, sample_shape) and log_prob(x)."
            )
        vars(self).update(
            _sample_function=StaticObject(sample), _log_prob_function=StaticObject(log_prob)
        )

    def _functions(self) -> tuple[Callable[..., PyTree], Callable[[PyTree], Any]]:
        return self._sample_function.value, self._log_prob_function.value

    def _edges(self) -> PyTree:
        return self._traced(None, ())._edges()


class _Distribution(_Foreign):
    """Another library's distribution. Its arrays are leaves if it is a pytree."""

    arrays: tuple[Any, ...]
    skeleton: Skeleton = static()

    def __init__(self, distribution: Any) -> None:
        skeleton, arrays = Skeleton.of(
            distribution, lambda x: is_array(x) and not isinstance(x, int)
        )
        others = tuple((place, StaticObject(leaf)) for place, leaf in skeleton.others)
        vars(self).update(arrays=arrays, skeleton=skeleton._replace(others=others))

    def _functions(self) -> tuple[Callable[..., PyTree], Callable[[PyTree], Any]]:
        law = self._law()

        def log_prob(x: PyTree) -> Array:
            return jnp.where(_is_in_support(law, x), jnp.sum(law.log_prob(x)), -jnp.inf)

        if {"seed", "sample_shape"} <= inspect.signature(law.sample).parameters.keys():
            return lambda key, shape: law.sample(seed=key, sample_shape=shape), log_prob
        return law.sample, log_prob

    def _edges(self) -> PyTree:
        support = getattr(self._law(), "support", None)
        return support if callable(support) else self.arrays

    def _law(self) -> Any:
        others = tuple((place, leaf.value) for place, leaf in self.skeleton.others)
        # As JAX arrays they are passed to a compiled program, and not compiled into it.
        return self.skeleton._replace(others=others).filled(list(map(jnp.asarray, self.arrays)))


def _is_in_support(law: Any, x: PyTree) -> Any:
    """Many a `log_prob` carries on its formula outside. A draw may round just past an end."""
    if callable(getattr(law, "support", None)) and hasattr(law.support, "check"):  # NumPyro
        check = law.support.check
    elif (bijector := _tfp_bijector(law)) is not None:

        def check(x: Array) -> Array:
            return ~jnp.isnan(bijector.inverse(x))
    else:
        return True
    if not is_float(x):
        return jnp.all(check(x))
    margin = 4 * jnp.finfo(x.dtype).eps * abs(x) + jnp.finfo(x.dtype).tiny
    return jnp.all(check(x) | check(x - margin) | check(x + margin))


def _tfp_bijector(law: Any) -> Any:
    """TFP states a support only as a map onto it, here for laws of independent coordinates."""
    try:
        return None if len(law.event_shape) else law.experimental_default_event_space_bijector()
    except (AttributeError, NotImplementedError, TypeError):
        return None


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
