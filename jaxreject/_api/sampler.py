"""A target and its envelope, ready to draw from.

The methods check their arguments and that the sampler suits the call. `drawing.py` then makes the
draws, and `_autodiff` the integrals and derivatives.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxreject._api.arguments import MOST_BLOCK, check_count, check_fits, check_sharding
from jaxreject._api.drawing import draw
from jaxreject._api.stream import chunks
from jaxreject._autodiff import integrals
from jaxreject._autodiff.attach import SamplerParts
from jaxreject._autodiff.draws import with_derivative
from jaxreject._autodiff.expectation import mean_of, trace_statistic
from jaxreject._autodiff.quadrature.panels import has_quadrature
from jaxreject._density.precision import PRECISIONS, differ
from jaxreject._density.target import Target
from jaxreject._engine.counts import Count
from jaxreject._engine.devices import shard_count
from jaxreject._engine.outcome import Request
from jaxreject._engine.progress import bar_type, showing
from jaxreject._envelopes.base import Envelope
from jaxreject._jax.arrays import (
    PyTree,
    as_float,
    default_float,
    detach,
    is_traced,
    power_of_two_above,
)
from jaxreject._jax.eager.hosting import is_on_default_device
from jaxreject._jax.pytrees import Struct
from jaxreject._jax.random import check_key
from jaxreject._jax.tracing.ahead import is_staged
from jaxreject._jax.x64.bridge import has_x64, not_for_a_tpu
from jaxreject._jax.xla.compiling import is_eager
from jaxreject._jax.xla.debugging import with_checks_off
from jaxreject._jax.xla.device import on_accelerator, require_float64
from jaxreject._result import Result
from jaxreject._status import Guarantee

_KEPT = ("_checked_parts", "_quadrature")  # between calls, and not in a copy
_CHUNK_ELEMENTS = 1 << 22
_MOST_STREAMED = 1 << 44  # segment numbers are 32 bits, and a segment has at least 2^12 rows


class Sampler(Struct):
    """An immutable pytree that passes through `jit`, `vmap` and `scan`.

    Make one with `from_density`, `from_proposal`, `from_log_concave`, `from_fit` or
    `from_simulator`.
    """

    _target: Target
    _envelope: Envelope
    _exact_target: Target | None = None  # sealed, if the envelope was built for its parameters

    @staticmethod
    def _built_for(target: Target, envelope: Envelope, exact_target: Target) -> "Sampler":
        sampler = Sampler(target, envelope, exact_target)
        vars(sampler)["_is_fresh"] = True  # no field, so it is lost once the leaves are taken out
        vars(sampler)["_is_staged"] = is_staged()
        return sampler

    @property
    def guarantee(self) -> Guarantee:
        return self._envelope.guarantee

    @property
    def precision(self) -> str:
        """The float in which the density is bounded and evaluated: "float32" or "float64"."""
        return PRECISIONS[self._target.function.formula.x64]

    @property
    @with_checks_off
    def acceptance_rate(self) -> Array:
        """The share of proposals that a run can expect to accept, or NaN where that is not known.

        `from_density` and `from_fit` estimate it, as does `from_simulator` when it finds a bound.
        """
        rate = self._envelope.acceptance_rate
        lanes = self._target.function.is_parameter.shape[:-1]
        return jnp.full(lanes, np.nan if rate is None else rate, default_float())

    @with_checks_off
    def __repr__(self) -> str:
        fields = f"dimension={self._target.dimension}, guarantee={self.guarantee.name}"
        found = self._envelope.describe() if self._target.dimension > 1 else ""
        return f"Sampler({fields}, precision={self.precision}{f', found={found!r}' * bool(found)})"

    @property
    def _rests_on_rounding(self) -> bool:
        """Whether the envelope holds only for the arithmetic in which it was built."""
        is_proved = self.guarantee is Guarantee.PROVED and self._envelope.has_density
        return is_proved or self._exact_target is not None

    def _parts(self) -> SamplerParts:
        """All that a compiled program needs, once it is known to suit this call."""
        target = self._target
        if target.users_x64 != has_x64():
            raise TypeError(
                f"This sampler was built in {PRECISIONS[target.users_x64]}, but JAX's default "
                f"float is now {default_float()}. Build it again under the current x64 setting."
            )
        parts = vars(self).get("_checked_parts") or self._check_parts()
        if not (has_x64() and self._rests_on_rounding) or is_eager():
            return parts
        return parts._replace(is_stale=not_for_a_tpu(parts.is_stale))

    def _check_parts(self) -> SamplerParts:
        target, exact = self._target, self._exact_target
        if self._rests_on_rounding and target.function.formula.x64:
            require_float64()
        if lanes := target.function.is_parameter.shape[:-1]:
            raise TypeError(
                f"This is a batch of samplers, of shape {lanes}, as jax.vmap makes. Map the call "
                "too: jax.vmap(lambda sampler, key: sampler.sample(key, n))(samplers, keys)."
            )
        is_known = exact is None or vars(self).get("_is_fresh")
        is_stale = np.False_ if is_known else differ(detach(target), exact)
        exact = detach(target) if exact is None else exact
        is_sound = is_eager() and not is_traced(self) and not is_stale
        is_local = (
            is_sound and not on_accelerator() and is_on_default_device((exact, self._envelope))
        )
        parts = SamplerParts(target.pinned(), exact, self._envelope, is_stale, is_local)
        if is_sound:  # these checks take longer than a few draws do
            vars(self)["_checked_parts"] = parts._replace(is_stale=np.False_)
        return parts

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in _KEPT}

    @with_checks_off
    def sample(
        self,
        key: Array,
        n: int | float,
        *,
        block_size: int | None = None,
        max_proposals: int | float | None = None,
        out_sharding: Any = None,
        progress: bool = False,
        throw: bool = True,
    ) -> Result:
        """Make n independent, exact draws.

        Scalar continuous draws from `from_density` and `from_log_concave` can be differentiated
        with respect to the target's parameters and its domain's ends. For others use `expectation`.

        Args:
            key: A typed or legacy JAX key.
            n: The number of draws, known at compile time.
            block_size: Proposals per step. The default depends on n; with a fixed value, the first
                draws do not depend on how many more are asked for.
            max_proposals: The budget for the whole call. By default the call gives up only after
                about four million rejections in a row.
            out_sharding: A `NamedSharding` or `PartitionSpec` that splits the rows over devices.
                The draws are the same as on one device.
            progress: Show a progress bar, in an eager call. Needs the `progress` extra.
            throw: Whether a bad status raises `SamplingError`. Under a trace nothing raises.
        """
        key, n, parts = check_key(key), check_count(n, "n"), self._parts()
        sharding = check_sharding(out_sharding, n)
        check_fits(n, self._target.drawn, sharding)
        budget = None
        if max_proposals is not None:
            budget = Count.of(check_count(max_proposals, "max_proposals") // shard_count(sharding))
        request = Request(key, n, self._block_size(block_size, n), max_proposals=budget)
        with showing(bar_type(progress and is_eager()), n) as bar:
            result = with_derivative(draw(parts, request, sharding, bar), parts)
        return result._checked_if_concrete() if throw else result

    @with_checks_off
    def stream(
        self,
        key: Array,
        n: int | float,
        *,
        chunk_size: int | float | None = None,
        start: int | float = 0,
        progress: bool = False,
        block_size: int | None = None,
        out_sharding: Any = None,
    ) -> Iterator[Result]:
        """Yield rows `start` to n of `sample(key, n)` in chunks, in constant memory.

        Each result's counts cover its own chunk. A bad chunk raises `SamplingError`. That includes
        an exceeded `ESTIMATED` bound, since chunks already yielded cannot be taken back.

        Args:
            key, block_size, out_sharding: As for `sample`.
            n: The row to stop before. It may exceed 2^32.
            chunk_size: Rows per chunk; the last may have fewer. The default holds 2^22 numbers.
            start: The row to begin at, to resume an interrupted job.
            progress: Show a progress bar. Needs the `progress` extra.
        """
        if is_traced((self, key)):
            raise TypeError("stream runs on the host. Under jit, vmap or grad, use sample.")
        key, n = check_key(key), check_count(n, "n", most=_MOST_STREAMED)
        start = check_count(start, "start", most=n)
        if chunk_size is None:
            chunk_size = power_of_two_above(_CHUNK_ELEMENTS / max(self._target.dimension, 1))
            chunk_size *= shard_count(check_sharding(out_sharding, 0))
        size = check_count(chunk_size, "chunk_size", least=1)
        check_sharding(out_sharding, size, "chunk_size")
        sharding = check_sharding(out_sharding, n - start, "n - start")
        check_fits(min(size, n - start), self._target.drawn, sharding)
        block_size = self._block_size(block_size, n)
        parts = self._parts()

        @with_checks_off
        def dispatch(row: int, rows: int) -> Result:
            return draw(parts, Request(key, rows, block_size, Count.of(row)), sharding)

        return chunks(dispatch, start, n, size, progress)

    @with_checks_off
    def expectation(self, key: Array, fn: Callable[[PyTree], PyTree], n: int | float) -> PyTree:
        """The mean of `fn` over `sample(key, n)`, with an unbiased gradient, for any sampler.

        The gradient is the covariance of `fn` with the score, plus `fn`'s own derivative. A failed
        run raises `SamplingError`, or under a trace gives NaN.

        Args:
            key: A typed or legacy JAX key.
            fn: Takes ONE point and returns an array or a pytree. It may close over parameters,
                and may jump at places that do not depend on them.
            n: The number of draws. A gradient needs at least 2.
        """
        statistic, parts = trace_statistic(fn, self._target), self._parts()
        key, n = check_key(key), check_count(n, "n", least=1)
        check_fits(n, self._target.drawn, None)
        result = draw(parts, Request(key, n, self._block_size(None, n)))
        return mean_of(statistic, parts, result._checked_if_concrete())

    @with_checks_off
    def log_normalizer(self) -> Array:
        """The log of the target's total mass, by quadrature. Differentiable.

        Like `log_prob`, `cdf` and `ppf`, it is for scalar continuous targets from `from_density`
        and `from_log_concave`, and is NaN if the envelope failed. If the quadrature cannot follow
        the density it raises `SamplingError`, or for a traced sampler is NaN.
        """
        return integrals.log_normalizer(*self._integrated("log_normalizer"))

    def log_prob(self, x: ArrayLike) -> Array:
        """The normalised log-density at a point or an array of points; -inf outside the domain."""
        return self._at_each(integrals.log_prob, x, "x")

    def cdf(self, x: ArrayLike) -> Array:
        """The probability of a draw below a point, or below each of an array of points."""
        return self._at_each(integrals.cdf, x, "x")

    def ppf(self, u: ArrayLike) -> Array:
        """The inverse of `cdf`, at a probability or an array of them. Differentiable.

        It turns quasi-random or antithetic uniforms into draws, which are as accurate as the
        quadrature and not exact. At 0 and 1 it gives the domain's ends, and beyond them NaN.
        """
        return self._at_each(integrals.ppf, u, "u")

    @with_checks_off
    def _at_each(self, function: Callable[..., Array], x: ArrayLike, name: str) -> Array:
        points = jnp.asarray(as_float(x, name))
        return function(*self._integrated(function.__name__), points.ravel()).reshape(points.shape)

    def _integrated(self, name: str) -> tuple[SamplerParts, integrals.Quadrature]:
        """A concrete sampler makes its quadrature once, even if it is first used under a trace."""
        self._require_quadrature(name)
        if is_traced(self) or not jax.sharding.get_abstract_mesh().empty:
            return (parts := self._parts()), integrals.integrate(parts)
        with jax.core.eval_context():
            parts = self._parts()
            if "_quadrature" not in vars(self):
                throw = not vars(self).get("_is_staged")
                vars(self)["_quadrature"] = integrals.integrate(parts, throw)
        return parts, vars(self)["_quadrature"]

    def _require_quadrature(self, name: str) -> None:
        if not has_quadrature(self._target, self._envelope):
            raise TypeError(
                f"{name} needs a scalar continuous target from rj.from_density or "
                "rj.from_log_concave. For any other sampler, sample(key, n).log_normalizer "
                "estimates the normaliser, and expectation(key, fn, n) estimates probabilities."
            )

    def _block_size(self, block_size: int | None, n: int) -> int:
        if block_size is None:
            return self._envelope.default_block_size(self._target, n)
        return check_count(block_size, "block_size", least=1, most=MOST_BLOCK)
