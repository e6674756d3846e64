"""Draws under a proposal and a bound that the user gives: their law, order and counts."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxreject as rj
from jaxreject import proposals as q
from tests import targets
from tests.checks import DRAWS, SIGMAS, assert_counts, assert_follows, assert_normalizer

# Proposes 0, 1, 2... in every block, so that a draw shows its place in its block.
COUNTING = q.Custom(lambda key, shape: jnp.arange(math.prod(shape)).reshape(shape), lambda k: 0.0)


def assert_rate(result, rate):
    """Check the observed acceptance rate against the true one, within its standard error."""
    error = rate * math.sqrt((1 - rate) / len(result.samples))
    assert abs(result.acceptance_rate - rate) < SIGMAS * error


@pytest.mark.parametrize(
    ("make", "bound"), [(lambda: q.Uniform(0, 1), 2), (lambda: q.Beta(2, 2), 4 / 3)]
)
def test_triangle_under_exactly_tight_bounds(make, bound, key, dtype):
    result = rj.sample(key, targets.triangle, DRAWS, proposal=make(), log_bound=math.log(bound))
    assert result.samples.dtype == dtype and result.guarantee is rj.Guarantee.GIVEN
    assert_follows(result.samples, stats.triang(0.5).cdf)
    assert_rate(result, 1 / bound)
    assert_normalizer(result, 0.0)


def test_gamma_with_a_domain_that_masks_proposals(key):
    result = rj.sample(
        key, targets.gamma, DRAWS, proposal=q.Cauchy(1.5, 2), log_bound=1.2, domain=(0, jnp.inf)
    )
    assert_follows(result.samples, stats.gamma(2.5).cdf)
    assert_normalizer(result, 0.2846829)
    inside = result.num_evaluations / result.num_proposed
    assert inside == pytest.approx(stats.cauchy.sf(0, 1.5, 2), abs=0.003)


def test_weibull_at_a_high_and_a_low_rate(key):
    for bound in (5.5, 40):
        sampler = rj.from_proposal(targets.weibull, q.Exponential(1), math.log(bound))
        result = sampler.sample(key, DRAWS)
        assert_follows(result.samples, stats.weibull_min(5).cdf)
        assert_rate(result, 1 / bound)


def test_disc(key):
    result = rj.sample(key, targets.disc, DRAWS, proposal=q.Uniform([-1, -1], 1), log_bound=1.3863)
    assert_follows((result.samples**2).sum(1), stats.uniform.cdf)
    assert_normalizer(result, math.log(math.pi))


def test_die_with_an_inclusive_domain(key):
    proposal = q.Categorical(np.ones(8))
    result = rj.sample(key, targets.die, DRAWS, proposal=proposal, log_bound=3.9, domain=(1, 6))
    assert_counts(np.bincount(result.samples), np.arange(7))


def test_pytree_points(key):
    def sample(key, shape):
        first, second = jax.random.split(key)
        return {
            "x": jax.random.uniform(first, (*shape, 2)),
            "k": jax.random.poisson(second, 2, shape),
        }

    proposal = q.Custom(sample, lambda z: jax.scipy.stats.poisson.logpmf(z["k"], 2))
    result = rj.sample(
        key,
        lambda z: jnp.log(z["x"][0]) + proposal.log_prob(z),
        100_000,
        proposal=proposal,
        log_bound=0.0,
        domain=({"x": 0, "k": 1}, np.inf),
    )
    assert_follows(result.samples["x"][:, 0], stats.beta(2, 1).cdf)
    counts = np.bincount(result.samples["k"], minlength=30)
    assert_counts(counts, np.append(0, stats.poisson.pmf(np.arange(1, 30), 2)))


@pytest.mark.parametrize(("n", "proposed"), [(0, 0), (1, 3), (7, 24 - 3), (25, 2 * 30 + 15)])
def test_rows_keep_their_order_and_counts_stop_at_the_last_one_needed(n, proposed, key):
    sampler = rj.from_proposal(lambda k: jnp.where(k % 3 == 2, 0.0, -jnp.inf), COUNTING, 0.0)
    result = sampler.sample(key, n, block_size=30)
    assert np.array_equal(result.samples, np.arange(n) % 10 * 3 + 2)
    assert (result.num_accepted, result.num_proposed) == (n, proposed)
    assert result.num_evaluations == proposed


@pytest.mark.optimised
def test_tiny_acceptance_probabilities_are_not_inflated(key):
    """At 1e-8, 2^28 proposals give 2.7 draws on average; at 2^-23 they would give 32."""
    sampler = rj.from_proposal(lambda x: math.log(1e-8), q.Uniform(), 0.0)
    result = sampler.sample(key, 100_000, max_proposals=2**28, throw=False)
    assert result.num_accepted <= stats.poisson.isf(1e-5, 2**28 * 1e-8) < 2**28 * 2.0**-23 / 2


def test_repr_is_a_short_summary(key):
    result = rj.sample(key, targets.triangle, 1e1, proposal=q.Uniform(), log_bound=0.7)
    assert repr(result).startswith("Result(samples=float32[10], status=OK, guarantee=GIVEN, accept")
