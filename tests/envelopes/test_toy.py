"""A complete example of a new kind of envelope, which needs only the interface of `Envelope`."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jaxreject as rj
from jaxreject import plot
from jaxreject._density.target import make_target
from jaxreject._engine.acceptance import accept, log_ratio
from jaxreject._engine.blocks import Block, fill_rows
from jaxreject._engine.outcome import worst_fault
from jaxreject._envelopes.base import Breakpoints, Envelope
from jaxreject._jax.pytrees import static
from jaxreject._status import Cause, Fault
from tests.checks import DRAWS, assert_follows, assert_normalizer


class FlatEnvelope(Envelope):
    """A constant upper bound over an interval, so that proposals are uniform."""

    low: jax.Array  # ()
    high: jax.Array  # ()
    log_height: jax.Array  # (): at least the log-density anywhere between them
    guarantee: rj.Guarantee = static()

    has_breakpoints: ClassVar[bool] = True

    @property
    def log_mass(self):
        return self.log_height + jnp.log(self.high - self.low)

    def default_block_size(self, target, n):
        return 1024

    def fill(self, target, request):
        def propose(words, _):
            points = self.low + (self.high - self.low) * words.uniform()
            ratios = log_ratio(jax.vmap(target.log_density)(points), self.log_height)
            fault = worst_fault(points, ratios, Cause.ABOVE_BOUND)
            return Block(points, accept(words, ratios), None, None, fault), None

        return fill_rows(propose, request, Fault.none(target.point))

    def propose(self, key, n):
        return jax.random.uniform(key, (n,), minval=self.low, maxval=self.high)

    def log_heights(self, x):
        return jnp.full_like(x, self.log_height), jnp.full_like(x, -jnp.inf)

    def breakpoints(self):
        return Breakpoints(jnp.linspace(self.low, self.high, 5), 5, Fault.none(self.low))

    def raised_by(self, amount):
        return dataclasses.replace(self, log_height=self.log_height + amount)


def toy(power=2.0, log_height=0.0, guarantee=rj.Guarantee.GIVEN):
    """A sampler for the density x^power on (0, 1), which is Beta(power + 1, 1)."""
    target = make_target(lambda x, a: a * jnp.log(x), jnp.zeros(()), (power,), (0, 1))
    return rj.Sampler(target, FlatEnvelope(*np.float32([0, 1, log_height]), guarantee))


def test_it_samples_streams_and_shards(key):
    result = toy().sample(key, DRAWS)
    assert_follows(result.samples, stats.beta(3, 1).cdf)
    assert_normalizer(result, -np.log(3))
    chunks = toy().stream(key, DRAWS, chunk_size=DRAWS // 4)
    assert np.array_equal(np.concatenate([chunk.samples for chunk in chunks]), result.samples)
    sharding = jax.NamedSharding(jax.sharding.Mesh(jax.devices()[:2], "rows"), jax.P("rows"))
    assert np.array_equal(toy().sample(key, DRAWS, out_sharding=sharding).samples, result.samples)


def test_it_plots(key):
    ax = plot.envelope(toy(), key, 200, ax=Figure().subplots())
    assert np.all(ax.lines[0].get_ydata() == 1)
    assert sum(len(points.get_offsets()) for points in ax.collections) == 200


@pytest.mark.slow
def test_it_restarts_and_integrates_and_has_derivatives(key):
    assert toy(2.0, -1.0, rj.Guarantee.ESTIMATED).sample(key, 1000).num_restarts == 1
    np.testing.assert_allclose(toy().cdf(0.5), 1 / 8, rtol=1e-5)
    x, slopes = jax.jvp(lambda power: toy(power).sample(key, 100).samples, (2.0,), (1.0,))
    np.testing.assert_allclose(slopes, -x * np.log(x) / 3, atol=1e-4)
