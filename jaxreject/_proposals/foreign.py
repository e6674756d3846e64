"""Proposals written by users, or taken from NumPyro, Distrax, FlowJAX or TFP."""

import abc
import inspect
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxreject._density.tracing import Traced, explained_trace_errors, trace
from jaxreject._jax.aliases import Numeric
from jaxreject._jax.arrays import PyTree, as_array, default_float, is_float
from jaxreject._jax.pytrees import Skeleton, StaticObject, is_array, static
from jaxreject._jax.random import RandomWords
from jaxreject._jax.x64.bridge import narrowed
from jaxreject._proposals.base import Proposal

# What a user may pass as a proposal: a `Proposal`, or any object with `sample` and `log_prob`.
ProposalLike: TypeAlias = Any
DrawFunction = Callable[..., PyTree]  # of a key and a sample shape
LogProbFunction = Callable[[PyTree], Numeric]  # of one point

_SCIPY_MESSAGE = (
    "A SciPy distribution cannot be a proposal: it computes with NumPy on the host, so JAX cannot "
    "trace it. Use its counterpart in rj.proposals, a NumPyro distribution, or rj.proposals.Custom "
    "with jax.random and jax.scipy.stats. Or leave the proposal out and give domain=."
)


class _ForeignProposal(Proposal):
    """A proposal made from a `sample` and a `log_prob` that were written elsewhere."""

    @abc.abstractmethod
    def _functions(self) -> tuple[DrawFunction, LogProbFunction]:
        """Return `sample(key, sample_shape)` and `log_prob(point)`."""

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
            point = _without_leading_axes(sample.output, len(shape))
            return _TracedProposal(sample, trace(log_prob, point), len(shape))

    def _draw(self, words: RandomWords) -> PyTree:
        points = self._functions()[0](words.shared_key(), words.shape)
        return jax.tree.map(lambda leaf: as_array(jnp.asarray(leaf)), points)

    def _log_densities(self, point: PyTree) -> Array:
        return jnp.asarray(self._functions()[1](point)).astype(default_float())


class _TracedProposal(_ForeignProposal, init=True):
    """A foreign proposal after tracing, so that the values that it closes over are leaves."""

    draws: PyTree  # a `Traced` from a key to a batch of points, or None if none is drawn
    density: Traced
    batch_axes: int = static()  # the number of leading axes in that batch

    def _functions(self) -> tuple[DrawFunction, LogProbFunction]:
        def log_prob(point: PyTree) -> Array:
            return self.density(point if self.density.formula.x64 else narrowed(point))

        return lambda key, _: self.draws(key), log_prob

    def _edges(self) -> PyTree:
        return self.density.pinned()

    def _point(self) -> PyTree:
        return _without_leading_axes(self.draws.output, self.batch_axes)


def _without_leading_axes(batch: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[count:], leaf.dtype), batch)


class Custom(_ForeignProposal):
    """A proposal made from two JAX functions.

    Args:
        sample: `sample(key, sample_shape)` returns independent points with those leading axes.
            Points may be arrays or pytrees of them.
        log_prob: `log_prob(x)` returns the normalised log-density of one point. If it returns an
            array, the entries are summed.

    Raises:
        TypeError: An argument is not a function.

    Examples:
        >>> import jax
        >>> import jaxreject as rj
        >>> proposal = rj.proposals.Custom(jax.random.logistic, jax.scipy.stats.logistic.logpdf)
        >>> proposal.sample(jax.random.key(0), (5,)).shape
        (5,)
    """

    _sample_function: StaticObject = static()
    _log_prob_function: StaticObject = static()

    def __init__(
        self, sample: Callable[..., PyTree], log_prob: Callable[[PyTree], ArrayLike]
    ) -> None:
        if not (callable(sample) and callable(log_prob)):
            raise TypeError(
                "Custom needs two functions: sample(key, sample_shape) and log_prob(x)."
            )
        vars(self).update(
            _sample_function=StaticObject(sample), _log_prob_function=StaticObject(log_prob)
        )

    def _functions(self) -> tuple[DrawFunction, LogProbFunction]:
        return self._sample_function.value, self._log_prob_function.value

    def _edges(self) -> PyTree:
        return self._traced(None, ())._edges()


class _LibraryDistribution(_ForeignProposal):
    """Another library's distribution. Its arrays are leaves if it is a pytree."""

    arrays: tuple[Numeric, ...]  # the distribution's array leaves
    skeleton: Skeleton = static()

    def __init__(self, distribution: ProposalLike) -> None:
        skeleton, arrays = Skeleton.of(
            distribution, lambda x: is_array(x) and not isinstance(x, int)
        )
        others = tuple((place, StaticObject(leaf)) for place, leaf in skeleton.others)
        vars(self).update(arrays=arrays, skeleton=skeleton._replace(others=others))

    def _functions(self) -> tuple[DrawFunction, LogProbFunction]:
        law = self._law()

        def log_prob(x: PyTree) -> Array:
            return jnp.where(_is_in_support(law, x), jnp.sum(law.log_prob(x)), -jnp.inf)

        if {"seed", "sample_shape"} <= inspect.signature(law.sample).parameters.keys():
            return lambda key, shape: law.sample(seed=key, sample_shape=shape), log_prob
        return law.sample, log_prob

    def _edges(self) -> PyTree:
        support = getattr(self._law(), "support", None)
        return support if callable(support) else self.arrays

    def _law(self) -> ProposalLike:
        """Put the distribution together again from its arrays and its other leaves."""
        others = tuple((place, leaf.value) for place, leaf in self.skeleton.others)
        # As JAX arrays they are passed to a compiled program, and not compiled into it.
        return self.skeleton._replace(others=others).filled(list(map(jnp.asarray, self.arrays)))


def _is_in_support(law: ProposalLike, x: PyTree) -> Array | bool:
    """Whether x is in the support that the distribution states, or True if it states none.

    Many a `log_prob` applies its formula outside the support too. A margin of a few floats is
    allowed, since a draw may round to just past an end.
    """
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


def _tfp_bijector(law: ProposalLike) -> Any:
    """Return a TFP distribution's map onto its support, or None if there is none to use.

    That is the only way in which TFP states a support. It is used only for independent coordinates.
    """
    try:
        return None if len(law.event_shape) else law.experimental_default_event_space_bijector()
    except (AttributeError, NotImplementedError, TypeError):
        return None


def as_proposal(proposal: object) -> Proposal:
    """Wrap anything that has `sample` and `log_prob` as a `Proposal`, or say why it is not one."""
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
    return _LibraryDistribution(proposal)
