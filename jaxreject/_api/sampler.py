"""A target and its envelope, ready to draw from.

The methods check their arguments and that the sampler suits the call. `drawing.py` then makes the
draws, and `_autodiff` the integrals and derivatives.
"""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec
from jax.typing import ArrayLike

from jaxreject._api.arguments import check_count, check_fits, check_sharding
from jaxreject._api.drawing import chunks, draw
from jaxreject._autodiff import integrals
from jaxreject._autodiff.attach import SamplerParts
from jaxreject._autodiff.draws import with_derivative
from jaxreject._autodiff.expectation import mean_of, trace_statistic
from jaxreject._autodiff.quadrature.panels import has_quadrature
from jaxreject._density.precision import PRECISIONS, parameters_differ
from jaxreject._density.target import Target
from jaxreject._engine.counts import Count
from jaxreject._engine.devices import shard_count
from jaxreject._engine.outcome import Request
from jaxreject._engine.progress import bar_type, open_bar
from jaxreject._envelopes.base import Envelope
from jaxreject._jax.arrays import (
    PyTree,
    as_float,
    default_float,
    detach,
    is_traced,
    power_of_two_above,
)
from jaxreject._jax.pytrees import Struct
from jaxreject._jax.random import check_key
from jaxreject._jax.tracing.ahead import is_staged
from jaxreject._jax.x64.bridge import has_x64, not_for_a_tpu
from jaxreject._jax.xla.compiling import is_eager
from jaxreject._jax.xla.debugging import with_checks_off
from jaxreject._jax.xla.device import is_on_default_device, on_accelerator, require_float64
from jaxreject._result import Result
from jaxreject._status import Guarantee

_CACHES = ("_checked_parts", "_quadrature")  # kept between calls, but not copied or pickled
_LARGEST_BLOCK = 1 << 24  # proposals
_CHUNK_NUMBERS = 1 << 22  # on each device, in a stream's default chunk
_MOST_STREAMED_ROWS = 1 << 44  # 2^32 segments, each of at least 2^12 rows


class Sampler(Struct):
    """A target with an envelope above it, ready to draw from.

    Make one with `from_density`, `from_proposal`, `from_log_concave`, `from_fit` or
    `from_simulator`. It is an immutable pytree, which passes through `jit`, `vmap` and `scan`. Use
    it under the x64 setting in which it was built, and to change a parameter build another.
    """

    _target: Target  # in the user's dtypes; derivatives enter here
    _envelope: Envelope
    # The target that the envelope was built for, as raw bits. None if the envelope is a bound
    # that each proposal is checked against, on a target that is evaluated in the user's dtypes.
    _exact_target: Target | None = None

    @staticmethod
    def _built_for(target: Target, envelope: Envelope, exact_target: Target) -> "Sampler":
        """Make a sampler whose envelope holds only for the present parameters of `exact_target`.

        The two marks are not fields, so a sampler that JAX rebuilds from its leaves has neither.
        Its leaves may have been changed, so its two targets are compared before it draws.
        """
        sampler = Sampler(target, envelope, exact_target)
        vars(sampler)["_is_as_built"] = True
        vars(sampler)["_is_staged"] = is_staged()
        return sampler

    @property
    def guarantee(self) -> Guarantee:
        """Why the envelope is believed to cover the target: `PROVED`, `GIVEN` or `ESTIMATED`."""
        return self._envelope.guarantee

    @property
    def precision(self) -> str:
        """The float in which the density is bounded and evaluated: `"float64"` or `"float32"`."""
        return PRECISIONS[self._target.function.formula.x64]

    @property
    @with_checks_off
    def acceptance_rate(self) -> Array:
        """The share of proposals that a run can expect to accept, as a scalar.

        `from_density` and `from_fit` estimate it, as does `from_simulator` when it estimates a
        bound. For other samplers it is NaN.
        """
        rate = self._envelope.acceptance_rate
        lanes = self._target.function.is_parameter.shape[:-1]
        return jnp.full(lanes, np.nan if rate is None else rate, default_float())

    @with_checks_off
    def __repr__(self) -> str:
        fields = f"dimension={self._target.dimension}, guarantee={self.guarantee.name}"
        found = self._envelope.describe() if self._target.dimension > 1 else ""
        suffix = f", found={found!r}" if found else ""
        return f"Sampler({fields}, precision={self.precision}{suffix})"

    @property
    def _depends_on_arithmetic(self) -> bool:
        """Whether the envelope holds only for the arithmetic in which it was built."""
        is_proved = self.guarantee is Guarantee.PROVED and self._envelope.has_density
        return is_proved or self._exact_target is not None

    def _parts(self) -> SamplerParts:
        """Check that the sampler suits this call, and return what the compiled programs need."""
        target = self._target
        if target.users_x64 != has_x64():
            raise TypeError(
                f"This sampler was built in {PRECISIONS[target.users_x64]}, but JAX's default "
                f"float is now {default_float()}. Build it again under the current x64 setting."
            )
        parts = vars(self).get("_checked_parts") or self._check_parts()
        if not (has_x64() and self._depends_on_arithmetic) or is_eager():
            return parts
        # A TPU has no true float64, so the caller's program must not be compiled for one.
        return parts._replace(is_stale=not_for_a_tpu(parts.is_stale))

    def _check_parts(self) -> SamplerParts:
        """Check the device, and whether the parameters have changed since the build."""
        target, exact = self._target, self._exact_target
        if self._depends_on_arithmetic and target.function.formula.x64:
            require_float64()
        if lanes := target.function.is_parameter.shape[:-1]:
            raise TypeError(
                f"This is a batch of samplers, of shape {lanes}, as jax.vmap makes. Map the call "
                "too: jax.vmap(lambda sampler, key: sampler.sample(key, n))(samplers, keys)."
            )
        is_known = exact is None or vars(self).get("_is_as_built")
        is_stale = np.False_ if is_known else parameters_differ(detach(target), exact)
        exact = detach(target) if exact is None else exact
        is_cacheable = is_eager() and not is_traced(self) and not is_stale
        is_local = (
            is_cacheable and not on_accelerator() and is_on_default_device((exact, self._envelope))
        )
        parts = SamplerParts(target.pinned(), exact, self._envelope, is_stale, is_local)
        if is_cacheable:  # these checks take longer than a few draws do
            vars(self)["_checked_parts"] = parts._replace(is_stale=np.False_)
        return parts

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name not in _CACHES}

    @with_checks_off
    def sample(
        self,
        key: Array,
        n: int | float,
        *,
        block_size: int | None = None,
        max_proposals: int | float | None = None,
        out_sharding: NamedSharding | PartitionSpec | None = None,
        progress: bool = False,
        throw: bool = True,
    ) -> Result:
        """Make n independent, exact draws.

        Scalar continuous draws from `from_density` and `from_log_concave` can be differentiated
        with respect to the target's parameters and its domain's ends. For others use `expectation`.

        Args:
            key: A typed or legacy JAX key.
            n: The number of draws, a whole number that is known at compile time.
            block_size: The number of proposals in one step. The default depends on n. With a fixed
                value, the first draws do not depend on how many more are asked for.
            max_proposals: The budget for the whole call, shared equally among devices. By default
                the call gives up after 2^22 rejections in a row, or 2,048 for `from_log_concave`.
            out_sharding: A `NamedSharding` or `PartitionSpec` that splits the rows evenly over
                devices. The draws are the same as on one device.
            progress: Whether an eager call shows a progress bar. It needs the `progress` extra.
            throw: Whether a bad status raises `SamplingError`. Under a trace nothing raises.

        Returns:
            A result whose `samples` have shape `(n, *point_shape)`.

        Raises:
            SamplingError: The status is not `OK`.
            ValueError: The draws would not fit in memory, or cannot be split evenly over the
                devices.

        Examples:
            >>> import jax
            >>> import jaxreject as rj
            >>> sampler = rj.from_density(lambda x: -x**2 / 2)
            >>> sampler.sample(jax.random.key(0), 10_000).samples.shape
            (10000,)
        """
        key, n, parts = check_key(key), check_count(n, "n"), self._parts()
        sharding = check_sharding(out_sharding, n)
        check_fits(n, self._target.drawn, sharding)
        budget = None
        if max_proposals is not None:
            budget = Count.of(check_count(max_proposals, "max_proposals") // shard_count(sharding))
        request = Request(key, n, self._block_size(block_size, n), max_proposals=budget)
        with open_bar(bar_type(progress and is_eager()), n) as bar:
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
        out_sharding: NamedSharding | PartitionSpec | None = None,
    ) -> Iterator[Result]:
        """Yield rows `start` to n of `sample(key, n)` in chunks, in constant memory.

        Args:
            key: A typed or legacy JAX key.
            n: The row to stop before. It may be as large as 2^44.
            chunk_size: The number of rows in a chunk, of which the last may have fewer. The default
                holds about 2^22 numbers on each device.
            start: The row to begin at, to resume an interrupted job.
            progress: Whether to show a progress bar. It needs the `progress` extra.
            block_size: The number of proposals in one step, as for `sample`.
            out_sharding: How to split each chunk over devices, as for `sample`.

        Returns:
            An iterator with one result for each chunk, whose counts cover that chunk alone.

        Raises:
            SamplingError: On reaching a chunk that failed. That includes one that exceeds an
                `ESTIMATED` bound, since the chunks before it cannot be taken back.
            TypeError: The sampler or the key is traced.

        Examples:
            >>> import jax
            >>> import jaxreject as rj
            >>> sampler = rj.from_density(lambda x: -x**2 / 2)
            >>> chunks = sampler.stream(jax.random.key(0), 25_000, chunk_size=10_000)
            >>> [len(chunk.samples) for chunk in chunks]
            [10000, 10000, 5000]
        """
        if is_traced((self, key)):
            raise TypeError("stream runs on the host. Under jit, vmap or grad, use sample.")
        key, n = check_key(key), check_count(n, "n", most=_MOST_STREAMED_ROWS)
        start = check_count(start, "start", most=n)
        if chunk_size is None:
            chunk_size = power_of_two_above(_CHUNK_NUMBERS / max(self._target.dimension, 1))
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
        """Return the mean of `fn` over `sample(key, n)`, with an unbiased gradient.

        It serves every sampler. The gradient in a parameter t is the covariance of `fn(x)` with the
        score `d log_density(x) / dt`, plus the mean of `fn`'s own derivative.

        Args:
            key: A typed or legacy JAX key.
            fn: `fn(x)` takes one point and returns an array or a pytree. It may close over
                parameters, and may jump at places that do not depend on them.
            n: The number of draws. A gradient needs at least 2.

        Returns:
            The mean, with the structure and shapes of `fn(x)`. If a traced run fails, it is NaN.

        Raises:
            SamplingError: An eager run failed.
            TypeError: A derivative was asked for that would be biased.

        Examples:
            >>> import jax
            >>> import jaxreject as rj
            >>> sampler = rj.from_density(lambda x: -x**2 / 2)
            >>> variance = sampler.expectation(jax.random.key(0), lambda x: x**2, 100_000)
            >>> print(f"{variance:.1f}")
            1.0
        """
        statistic, parts = trace_statistic(fn, self._target), self._parts()
        key, n = check_key(key), check_count(n, "n", least=1)
        check_fits(n, self._target.drawn, None)
        result = draw(parts, Request(key, n, self._block_size(None, n)))
        return mean_of(statistic, parts, result._checked_if_concrete())

    @with_checks_off
    def log_normalizer(self) -> Array:
        """Return log Z, where Z is the integral of `exp(log_density(x))` over the domain.

        Like `log_prob`, `cdf` and `ppf`, it comes from quadrature (numerical integration), has a
        first derivative in the target's parameters, and is for scalar continuous targets from
        `from_density` and `from_log_concave`. All four give NaN if the envelope could not be built.

        Returns:
            A scalar.

        Raises:
            TypeError: The sampler is of another kind.
            SamplingError: The quadrature cannot follow the density. A traced sampler gives NaN
                instead.

        Examples:
            >>> import jaxreject as rj
            >>> sampler = rj.from_density(lambda x: -x**2 / 2)
            >>> print(f"{sampler.log_normalizer():.3f}")  # log(2 pi) / 2
            0.919
        """
        return integrals.log_normalizer(*self._integrated("log_normalizer"))

    def log_prob(self, x: ArrayLike) -> Array:
        """Return the normalised log-density, `log_density(x) - log_normalizer()`.

        Args:
            x: A point, or an array of points of any shape.

        Returns:
            An array of the shape of `x`, which is -inf outside the domain.

        Raises:
            TypeError: The sampler has no quadrature. See `log_normalizer`.
            SamplingError: The quadrature cannot follow the density.

        Examples:
            >>> import jaxreject as rj
            >>> sampler = rj.from_density(lambda x: -x**2 / 2)
            >>> print(f"{sampler.log_prob(1.0):.3f}")
            -1.419
        """
        return self._at_each(integrals.log_prob, x, "x")

    def cdf(self, x: ArrayLike) -> Array:
        """Return the probability that a draw is below `x`, by quadrature.

        Args:
            x: A point, or an array of points of any shape.

        Returns:
            An array of the shape of `x`.

        Raises:
            TypeError: The sampler has no quadrature. See `log_normalizer`.
            SamplingError: The quadrature cannot follow the density.

        Examples:
            >>> import jaxreject as rj
            >>> sampler = rj.from_density(lambda x: -x**2 / 2)
            >>> print(f"{sampler.cdf(1.0):.3f}")
            0.841
        """
        return self._at_each(integrals.cdf, x, "x")

    def ppf(self, u: ArrayLike) -> Array:
        """Return the quantile at probability `u`, which is the inverse of `cdf`.

        It turns quasi-random or antithetic uniforms into draws, which are as accurate as the
        quadrature and not exact.

        Args:
            u: A probability, or an array of them of any shape.

        Returns:
            An array of the shape of `u`. It holds the domain's ends at 0 and 1, and NaN beyond.

        Raises:
            TypeError: The sampler has no quadrature. See `log_normalizer`.
            SamplingError: The quadrature cannot follow the density.

        Examples:
            >>> import jaxreject as rj
            >>> sampler = rj.from_density(lambda x: -x**2 / 2)
            >>> print(f"{sampler.ppf(0.975):.2f}")
            1.96
        """
        return self._at_each(integrals.ppf, u, "u")

    @with_checks_off
    def _at_each(self, function: Callable[..., Array], x: ArrayLike, name: str) -> Array:
        """Apply a function from `integrals` to the flattened `x`, and restore its shape."""
        points = jnp.asarray(as_float(x, name))
        return function(*self._integrated(function.__name__), points.ravel()).reshape(points.shape)

    def _integrated(self, name: str) -> tuple[SamplerParts, integrals.Quadrature]:
        """Return the parts and the quadrature, for the public method `name`.

        A concrete sampler makes its quadrature once, even if it is first used under a trace.
        """
        if not has_quadrature(self._target, self._envelope):
            raise TypeError(
                f"{name} needs a scalar continuous target from rj.from_density or "
                "rj.from_log_concave. For any other sampler, sample(key, n).log_normalizer "
                "estimates the normaliser, and expectation(key, fn, n) estimates probabilities."
            )
        if is_traced(self) or not jax.sharding.get_abstract_mesh().empty:
            return (parts := self._parts()), integrals.integrate(parts)
        with jax.core.eval_context():
            parts = self._parts()
            if "_quadrature" not in vars(self):
                throw = not vars(self).get("_is_staged")
                vars(self)["_quadrature"] = integrals.integrate(parts, throw)
        return parts, vars(self)["_quadrature"]

    def _block_size(self, block_size: int | None, n: int) -> int:
        if block_size is None:
            return self._envelope.default_block_size(self._target, n)
        return check_count(block_size, "block_size", least=1, most=_LARGEST_BLOCK)
