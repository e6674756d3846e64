import jax.numpy as jnp

from jaxreject._engine.counts import Count


def test_counts_do_not_wrap():
    values = [2**32 - 1, 5, 2**31, 7 * 2**32 + 2**32 - 3]
    assert Count.of(values[0]).plus(values[3]).value() == values[0] + values[3]
    stacked = Count(*jnp.array([Count.of(value) for value in values]).T)
    assert stacked.total().value() == sum(values)
    assert Count.of(2**32 - 1).room_below(Count.of(2**32 + 4)) == 5
    assert Count.of(2**32 + 4).room_below(Count.of(2**32 - 1)) == 0
    assert Count.of(1).room_below(Count.of(2**40)) == 2**31 - 1
