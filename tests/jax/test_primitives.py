import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32

from jaxreject._jax.random import HashKey, RandomWords, threefry
from jaxreject._jax.xla.packing import Packed
from jaxreject._jax.xla.ranks import Ranks


def test_the_hash_is_jaxs_threefry():
    words = np.random.default_rng(0).integers(0, 2**32, (3, 2), dtype=np.uint32)
    for counter in words[1:]:
        assert np.array_equal(
            threefry(*words[0], *counter), threefry_2x32(tuple(words[0]), counter)
        )


def test_words_never_repeat_across_calls_counters_or_forks(key):
    @jax.jit
    def collect(source):
        found = []
        for fork, second, third in [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)]:
            words = RandomWords(source.fork(fork), jnp.arange(50), second, third)
            found += [words.bits(shape).ravel() for shape in [(), (), (3,), (), (3,)]]
        return jnp.concatenate(found)

    found = collect(HashKey.from_key(key))
    assert len(np.unique(found)) == len(found)


@pytest.mark.parametrize(("size", "share"), [(1, 1.0), (33, 0.5), (5000, 0.01), (5000, 0.99)])
def test_rank_and_select(size, share):
    mask = np.random.default_rng(size).random(size) < share

    @jax.jit
    def both(mask_):
        ranks = Ranks.of(mask_)
        return ranks.before_each(size), ranks.positions(jnp.arange(mask.sum()))

    before, positions = both(mask)
    assert np.array_equal(before, np.cumsum(mask) - mask)
    assert np.array_equal(positions, np.flatnonzero(mask))


def test_packing_keeps_every_bit(dtype):
    record = (
        jnp.array([[np.nan, -np.inf], [-0.0, 1 / 3]]),
        jnp.array([True, False]),
        jnp.array([-7, 2**31 - 1], jnp.int32),
    )
    for before, after in zip(record, jax.jit(lambda r: Packed.of(r).unpack())(record), strict=True):
        assert np.asarray(before).tobytes() == np.asarray(after).tobytes()
