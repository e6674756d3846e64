"""A key gives the same draws eagerly and under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats

import jaxreject as rj
from jaxreject import proposals as q
from tests.checks import assert_follows, assert_mean


def centred(x, mean):
    return -0.5 * (x - mean) ** 2


def make(mean=0.0, scale=1.5, log_bound=1.4):
    return rj.from_proposal(centred, q.Normal(mean, scale), log_bound, args=(mean,))


def test_new_values_do_not_compile(key, compilations):
    keys = list(jax.random.split(key, 3))
    for index, key in enumerate(keys):
        proposal = q.Normal(0.1 * index, 2.0 + index)
        rj.sample(key, centred, 5, proposal=proposal, log_bound=3.0 + index, args=(0.1 * index,))
        if index == 0:
            assert compilations
            compilations.clear()
    assert not compilations


@pytest.mark.parametrize("n", [3, 9000])
def test_the_same_draws_eagerly_and_under_jit_vmap_and_scan(n, key):
    keys, means = jax.random.split(key, 2), jnp.array([0.0, 3.0])

    def draw(key, mean):
        return make(mean).sample(key, n, block_size=64).samples

    eager = np.stack([draw(*row) for row in zip(keys, means, strict=True)])
    assert np.array_equal(jax.jit(draw)(keys[1], means[1]), eager[1])
    assert np.array_equal(jax.vmap(draw)(keys, means), eager)
    assert np.array_equal(
        lax.scan(lambda _, row: (None, draw(*row)), None, (keys, means))[1], eager
    )


def test_the_first_draws_do_not_depend_on_n(key):
    longest = make().sample(key, 10_000, block_size=64).samples
    for n in (1, 4097):
        assert np.array_equal(make().sample(key, n, block_size=64).samples, longest[:n])


def test_the_layout_is_settled(key):
    """A change here changes users' draws."""
    draws = make().sample(key, 10_000, block_size=64).samples
    np.testing.assert_allclose(
        draws[np.array([0, 1, 4096, 9999])], [0.091064, -0.804878, -1.385725, -0.518981], rtol=1e-5
    )


def test_segments_and_neighbours_are_independent(key):
    draws = np.asarray(make().sample(key, 1 << 19, block_size=64).samples)
    assert_follows(draws, stats.norm.cdf)
    for lag in (1, 4096):
        assert_mean(draws[lag:] * draws[:-lag], 0.0)


def test_key_types(key):
    draws = make().sample(key, 3).samples
    assert np.array_equal(make().sample(jax.random.PRNGKey(0), 3).samples, draws)
    uniform = q.Custom(jax.random.uniform, lambda x: 0.0)
    sampler = rj.from_proposal(lambda x: 0.0, uniform, 0.0)
    wide = [sampler.sample(jax.random.key(seed, impl="rbg"), 3).samples for seed in (0, 1)]
    assert len(np.unique(wide)) == 6


def test_samplers_with_closed_over_tracers_leave_vmap(key):
    def build(mean):
        proposal = q.Normal(mean, 1.5)
        return rj.from_proposal(lambda x: centred(x, mean), proposal, 1.4)

    with jax.checking_leaks():
        samplers = jax.vmap(build)(jnp.array([-50.0, 50.0]))
    draws = jax.jit(jax.vmap(lambda sampler: sampler.sample(key, 3).samples))(samplers)
    np.testing.assert_allclose(draws[1] - draws[0], 100, rtol=1e-6)


def test_a_custom_proposal_may_close_over_a_lane(key):
    def draw(low):
        proposal = q.Custom(lambda k, s: low + jax.random.uniform(k, s), lambda x: 0.0)
        return rj.sample(key, lambda x: 0.0, 2, proposal=proposal, log_bound=1.0).samples

    assert np.array_equal(np.floor(jax.vmap(draw)(jnp.arange(20.0)))[:, 0], np.arange(20))


def test_strict_modes(key):
    mixture = q.Mixture(
        [1, 1], [q.Custom(jax.random.normal, jax.scipy.stats.norm.logpdf), q.Cauchy()]
    )
    sampler = rj.from_proposal(centred, mixture, 2.0, args=(0.0,), domain=(-3, 3))
    with jax.debug_key_reuse(True), jax.numpy_rank_promotion("raise"):
        assert jax.jit(lambda key: sampler.sample(key, 5000, block_size=64))(key).ok
