"""A target and its envelope, ready to draw from."""

from collections.abc import Iterator
from typing import Any

from jax import Array

from jaxreject._arguments import MOST_BLOCK, check_count, check_fits, check_key, check_sharding
from jaxreject._arrays import detach, is_traced, power_of_two_above, pytree
from jaxreject._engine.counts import Count
from jaxreject._engine.devices import shard_count
from jaxreject._envelopes.base import Envelope
from jaxreject._gradients.draws import without_derivative
from jaxreject._result import Result
from jaxreject._run import run
from jaxreject._status import Guarantee
from jaxreject._stream import chunks
from jaxreject._target import Target

_CHUNK_ELEMENTS = 1 << 22
_MOST_STREAMED = 1 << 44  # segment numbers are 32 bits, and a segment has at least 2^12 rows


@pytree
class Sampler:
    """An immutable pytree that passes through `jit`, `vmap` and `scan`.

    Make one with `from_density`, `from_proposal`, `from_log_concave` or `from_fit`.
    """

    _target: Target
    _envelope: Envelope

    @property
    def guarantee(self) -> Guarantee:
        return self._envelope.guarantee

    def __repr__(self) -> str:
        return f"Sampler(dimension={self._target.dimension}, guarantee={self.guarantee.name})"

    def sample(
        self,
        key: Array,
        n: int | float,
        *,
        block_size: int | None = None,
        max_proposals: int | float | None = None,
        out_sharding: Any = None,
        throw: bool = True,
    ) -> Result:
        """Make n independent, exact draws.

        Args:
            key: A typed or legacy JAX key.
            n: The number of draws, known at compile time.
            block_size: Proposals per step. The default depends on n; with a fixed value, the first
                draws do not depend on how many more are asked for.
            max_proposals: The budget for the whole call. By default the call gives up only after
                about four million rejections in a row.
            out_sharding: A `NamedSharding` or `PartitionSpec` that splits the rows over devices.
                The draws are the same as on one device.
            throw: Whether a bad status raises `SamplingError`. Under a trace nothing raises.
        """
        key, n = check_key(key), check_count(n, "n")
        sharding = check_sharding(out_sharding, n)
        check_fits(n, self._target.point, sharding)
        budget = None
        if max_proposals is not None:
            total = check_count(max_proposals, "max_proposals")
            budget = Count.of(total // shard_count(sharding))
        result = run(
            *detach((self._envelope, self._target)),
            key,
            None,
            budget,
            rows=n,
            block_size=self._block_size(block_size, n),
            sharding=sharding,
        )
        result = without_derivative(result, self._target)
        return result.check() if throw and not is_traced(result.status) else result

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
        check_fits(min(size, n - start), self._target.point, sharding)
        options = {"block_size": self._block_size(block_size, n), "sharding": sharding}

        def dispatch(row: int, rows: int) -> Result:
            return run(self._envelope, self._target, key, Count.of(row), None, rows=rows, **options)

        return chunks(dispatch, start, n, size, progress)

    def _block_size(self, block_size: int | None, n: int) -> int:
        if block_size is None:
            return self._envelope.default_block_size(self._target, n)
        return check_count(block_size, "block_size", least=1, most=MOST_BLOCK)
