"""`Result`, which holds the draws with their status and counts, and `SamplingError`.

A `Result` is a pytree, so a fault found under a trace travels in it as a status, and `check` turns
that into an error later.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreject._density.target import Target
from jaxreject._engine.outcome import Outcome, Tally
from jaxreject._jax.aliases import Numeric
from jaxreject._jax.arrays import PyTree, is_inexact, is_traced, tree_where, tree_zeros
from jaxreject._jax.no_derivative import refuse_derivative
from jaxreject._jax.pytrees import Struct, static
from jaxreject._jax.tracing.ahead import is_staged
from jaxreject._jax.x64.bridge import from_raw_bits
from jaxreject._jax.xla.debugging import with_checks_off
from jaxreject._result.messages import describe
from jaxreject._status import Fault, Guarantee, Status

NO_PATHWISE_DERIVATIVE = (
    "These draws cannot be differentiated with respect to the target's parameters, or to an edge "
    "of the proposal: the gradient through an accept-reject loop is biased. Use "
    "sampler.expectation(key, fn, n) for an unbiased gradient of a mean, or pass the parameters or "
    "the whole result through jax.lax.stop_gradient."
)
_ESTIMATE_HAS_NO_DERIVATIVE = (
    "Result.{} is estimated from counts and has no derivative. Use sampler.log_normalizer() for a "
    "scalar target, or sampler.expectation, or wrap the value in jax.lax.stop_gradient."
)


class SamplingError(RuntimeError):
    """An envelope could not be built, or a run failed. The message gives the cause and a remedy.

    Pass `throw=False` to get a status in place of this error.

    Args:
        message: What went wrong, where, and what to do about it.
        result: The result of the failed run, if there was one.

    Attributes:
        result: The failed `Result`, or None if a constructor or `find_bound` raised the error.
    """

    def __init__(self, message: str, result: "Result | None" = None) -> None:
        super().__init__(message)
        self.result = result


def raise_if_found(fault: Fault, target: Target) -> None:
    """Raise for a fault met while building. Under a trace, leave it for `sample` to report."""
    if is_traced(fault.cause) or is_staged() or not np.asarray(fault.cause):
        return
    fault, target = from_raw_bits(jax.device_get((fault, target)))
    with jax.enable_x64(target.function.formula.x64):
        value = float(target.log_density(fault.point))
    raise SamplingError(describe(target.to_user_dtypes(fault), value))


class _SamplesField:
    """The descriptor behind `Result.samples`, which makes integer draws refuse a derivative.

    Integers carry no tangent, so the refusal is attached only when the field is read, from the
    result's `_sensitivity`. Until then `stop_gradient` on the whole result can lift it.
    """

    def __get__(self, result: "Result | None", _: type | None = None) -> PyTree:
        if result is None:
            return self
        samples = vars(result)["samples"]
        if "_summarise" in vars(result):
            return samples
        if not is_traced(result._sensitivity) or all(map(is_inexact, jax.tree.leaves(samples))):
            return samples
        return refuse_derivative(samples, result._sensitivity, NO_PATHWISE_DERIVATIVE)

    def __set__(self, result: "Result", samples: PyTree) -> None:
        vars(result)["samples"] = samples


class Result(Struct):
    """The draws of one call, with their status, counts and estimates.

    It is a pytree. Under `vmap` every field but `guarantee` gains the batch's axis.

    The counts `num_accepted`, `num_proposed` and `num_evaluations` are kept in 64 bits and read as
    exact int64. Under a trace with x64 off they read as float32. From `sample_each` they are totals
    over the rows.

    Attributes:
        samples: The draws, an array or a pytree of arrays with leading axis n. A row that is not a
            valid draw is NaN, or the dtype's minimum for integers.
        status: A `Status` value, as an integer scalar. From `sample_each`, one for each row.
        ok: Whether `status` is `Status.OK`, with the same shape.
        num_restarts: How often an `ESTIMATED` bound was exceeded and raised, and the run begun
            again.
        log_bound: The log of the envelope's mass at the end of the run, a scalar. With a proposal
            that is log M. From `sample_each` it is NaN.
        guarantee: Why the envelope is believed to cover the target. It is the sampler's.
    """

    samples: PyTree  # (n, ...)
    status: Array  # (), or (n,) from `sample_each`
    ok: Array  # as `status`
    num_restarts: Array  # ()
    log_bound: Array  # ()
    _tally: Tally
    _estimates: Array  # (3,): the acceptance rate, the log normaliser and its error
    _log_density_at_fault: Array  # (): for the message; zero if there is no fault
    _sensitivity: Array  # (): zero, but carries any derivative of the target's parameters
    guarantee: Guarantee = static()

    @staticmethod
    def _deferred(
        samples: PyTree, guarantee: Guarantee, summarise: Callable[[], "Result"], is_ok: bool
    ) -> "Result":
        """Make a result whose other fields are those of `summarise()`, called when one is read.

        A failed result is completed at once, so one that is still deferred is known to be OK.
        """
        result = object.__new__(Result)
        vars(result).update(samples=samples, guarantee=guarantee, _summarise=summarise)
        return result if is_ok else result._completed()

    def _completed(self) -> "Result":
        """Compute any deferred fields, in place."""
        if summarise := vars(self).get("_summarise"):
            vars(self).update(vars(summarise()) | {"samples": vars(self)["samples"]})
            vars(self).pop("_summarise", None)
        return self

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> object:
            if name in self.__dataclass_fields__:
                self._completed()
            return object.__getattribute__(self, name)

    def __getstate__(self) -> dict[str, object]:
        return vars(self._completed())

    @property
    def num_accepted(self) -> Numeric:
        """The number of valid rows in `samples`."""
        return self._tally.accepted.value()

    @property
    def num_proposed(self) -> Numeric:
        """The number of proposals, up to the last one that was needed."""
        return self._tally.proposed.value()

    @property
    def num_evaluations(self) -> Numeric:
        """The number of those proposals at which the density had to be evaluated.

        From `from_log_concave` it also counts the starting points and the tail points.
        """
        return self._tally.evaluations.value()

    @property
    def acceptance_rate(self) -> Array:
        """`num_accepted / num_proposed`, as a float scalar with no derivative."""
        return self._estimate(0, "acceptance_rate")

    @property
    def log_normalizer(self) -> Array:
        """An estimate of the log of the target's total mass, as a scalar with no derivative.

        It is `log_bound + log(acceptance_rate)`. From `from_log_concave` it comes instead from the
        masses under the upper and lower bounds. It is NaN from `sample_each`, or if there is no
        valid row.
        """
        return self._estimate(1, "log_normalizer")

    @property
    def log_normalizer_error(self) -> Array:
        """The standard error of `log_normalizer`, as a scalar with no derivative.

        From `from_log_concave` it is a sixth of the distance between the log masses under the upper
        and lower bounds.
        """
        return self._estimate(2, "log_normalizer_error")

    @with_checks_off
    def _estimate(self, index: int, name: str) -> Array:
        message = _ESTIMATE_HAS_NO_DERIVATIVE.format(name)
        return refuse_derivative(self._estimates[..., index], self._sensitivity, message)

    @with_checks_off
    def check(self) -> "Result":
        """Raise an error unless every status is `OK`. Use it on a result that left `jit` or `vmap`.

        Returns:
            This result, so that calls can be chained.

        Raises:
            SamplingError: A status is not `OK`. The message describes the first failure.
            TypeError: The result is traced.

        Examples:
            >>> import jax
            >>> import jaxreject as rj
            >>> sampler = rj.from_proposal(lambda x: -x**2 / 2, rj.proposals.Cauchy(), 1.34)
            >>> result = jax.jit(lambda key: sampler.sample(key, 100))(jax.random.key(0))
            >>> result.check().samples.shape
            (100,)
        """
        if is_traced(self.status):
            raise TypeError(
                "Result.check() cannot run under jit, vmap or scan. Return the result and check it "
                "outside, or branch on result.ok."
            )
        failed = np.asarray(self.status) != Status.OK
        if failed.any():
            raise SamplingError(self._explain(failed), self)
        return self

    def _checked_if_concrete(self) -> "Result":
        is_deferred = "_summarise" in vars(self)  # which implies that it is OK
        return self if is_deferred or is_traced(self.status) else self.check()

    def _explain(self, failed: np.ndarray) -> str:
        """Describe the first failure. `failed` has the shape of `status`."""
        first = tuple(int(index) for index in np.argwhere(failed)[0])
        lane_axes = np.ndim(self.log_bound)
        fields = (self._tally, self._log_density_at_fault, self.log_bound)
        tally, value, bound = jax.tree.map(lambda leaf: np.asarray(leaf)[first[:lane_axes]], fields)
        counts = f" with {tally.accepted.value():,} accepted of {tally.proposed.value():,}"
        text = describe(tally.fault, value, bound, counts)
        if not first:
            return text
        unit = "rows" if failed.ndim > lane_axes else "lanes"
        index = first[0] if len(first) == 1 else first
        return f"{text} ({failed.sum():,} of {failed.size:,} {unit} failed; this is index {index}.)"

    @with_checks_off
    def __repr__(self) -> str:
        fields = (self.status, self._tally, self._estimates)
        if is_traced(fields) or not isinstance(self.status, jax.Array | np.ndarray):
            return f"Result(samples={vars(self)['samples']!r}, {self.guarantee.name})"
        shapes = jax.tree.map(lambda x: f"{x.dtype}{list(x.shape)}", self.samples)
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        status = " + ".join(
            f"{count:,} " * (self.status.ndim > 0) + Status(code).name
            for code, count in zip(codes, counts, strict=True)
        )
        parts = [f"samples={shapes}".replace("'", ""), f"status={status}"]
        parts.append(f"guarantee={self.guarantee.name}")
        if self._estimates.ndim == 1:
            rate, log_normalizer, error = np.asarray(self._estimates)
            parts.append(f"acceptance_rate={rate:.4g}")
            if not np.isnan(log_normalizer):
                parts.append(f"log_normalizer={log_normalizer:.6g} +- {error:.1g}")
        if restarts := int(np.sum(self.num_restarts)):
            parts.append(f"num_restarts={restarts}")
        return f"Result({', '.join(parts)})"


Result.samples = _SamplesField()


def make_result(
    outcome: Outcome,
    guarantee: Guarantee,
    log_mass: Numeric,
    log_density_at_fault: Array,
    *,
    causes: Array | None = None,
    restarts: Numeric = 0,
) -> Result:
    """Summarise a run under an envelope of mass exp(`log_mass`).

    The acceptance rate estimates the target's share of that mass. `causes`, of shape (n,), gives
    each row a status of its own.
    """
    tally, fault = outcome.tally, outcome.tally.fault
    # With no fault these hold whatever the engine last looked at, which differs between engines.
    details = (fault.point, fault.amount, log_density_at_fault)
    point, amount, log_density_at_fault = tree_where(fault.found, details, tree_zeros(details))
    tally = tally._replace(fault=Fault(fault.cause, point, amount))
    accepted, proposed = tally.accepted.as_float(), tally.proposed.as_float()
    rate = accepted / proposed
    if outcome.log_mass_bounds is None:
        # One rejection is assumed, since a run with none does not show that the rate is exactly 1.
        rejected = jnp.maximum(proposed - accepted, 1)
        estimate, error = log_mass + jnp.log(rate), jnp.sqrt(rejected / proposed / accepted)
    else:
        lower, log_mass = outcome.log_mass_bounds
        # Tangents miss a smooth curve by half as much as chords do, so they get twice the weight.
        estimate = jnp.logaddexp(lower, log_mass + np.log(2).item()) - np.log(3).item()
        error = (log_mass - estimate) / 2
    known = (accepted > 0) & ~jnp.isnan(estimate)
    estimates = jnp.stack([rate, *(jnp.where(known, v, jnp.nan) for v in (estimate, error))])
    status = (tally.fault.cause if causes is None else causes) // 100
    return Result(
        outcome.samples,
        status,
        status == Status.OK.value,
        jnp.asarray(restarts, jnp.int32),
        jnp.asarray(log_mass, rate.dtype),
        tally,
        estimates,
        log_density_at_fault,
        jnp.zeros_like(rate),
        guarantee,
    )
