"""`find_bound`: proved bounds, estimated ones, and refusals.

Cases share a density where they can, since each new one is compiled afresh.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats

import jaxreject as rj
from jaxreject import find_bound
from jaxreject.proposals import Beta, Categorical, Cauchy, Custom, Normal, StudentT, Uniform
from tests import targets
from tests.checks import DRAWS, assert_counts, assert_follows

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


def assert_proved(bound, supremum):
    assert bound.guarantee is rj.Guarantee.PROVED
    assert supremum <= float(bound.log_bound) <= supremum + 0.01


def assert_estimated(bound, supremum):
    assert bound.guarantee is rj.Guarantee.ESTIMATED
    assert supremum <= bound.log_bound <= supremum + 0.03


def shifted(x, loc, scale, offset):
    return targets.normal((x - loc) / scale) + offset


def cauchy(x):
    return -jnp.log1p(x**2)


@pytest.mark.slow
def test_normal_under_cauchy(key, dtype):
    bound = find_bound(key, targets.normal, Cauchy())
    assert_proved(bound, math.log(2 * math.pi / math.sqrt(math.e)))
    result = rj.from_proposal(targets.normal, Cauchy(), bound).sample(key, DRAWS)
    assert result.guarantee is rj.Guarantee.PROVED
    assert_follows(result.samples, stats.norm.cdf)


@pytest.mark.slow
def test_maximum_in_a_corner(key):
    bound = find_bound(key, targets.corner, Uniform([-5, -5], [5, 5]), domain=(-5, 5))
    assert_proved(bound, math.log(890 * 100))


@pytest.mark.slow
def test_triangle_under_beta(key):
    assert_proved(find_bound(key, targets.triangle, Beta(2, 2)), math.log(4 / 3))


@pytest.mark.slow
def test_needle(key):
    supremum = math.log(math.pi * (1 + 123.4**2) / 0.001) - LOG_ROOT_TWO_PI
    assert_proved(find_bound(key, targets.needle, Cauchy()), supremum)


@pytest.mark.slow
@pytest.mark.parametrize("width", [1.0, 1.5])
@pytest.mark.parametrize(
    "args", [(0.0, 1.0, 0.0), (0.0, 1e-4, 1000.0), (-3e4, 1e4, -1000.0), (1000.0, 1.0, 0.0)]
)
def test_normal_under_normal(key, args, width):
    loc, scale, offset = args
    bound = find_bound(key, shifted, Normal(loc, width * scale), args=args)
    assert_proved(bound, math.log(width * scale) + LOG_ROOT_TWO_PI + offset)


@pytest.mark.slow
def test_integers(key):
    proposal = Categorical(np.ones(7))
    bound = find_bound(key, targets.die, proposal, domain=(1, 6))
    assert_proved(bound, math.log(6 * 7))
    draws = rj.from_proposal(targets.die, proposal, bound, domain=(1, 6)).sample(key, DRAWS).samples
    assert_counts(np.bincount(draws), np.arange(7))
    with pytest.raises(rj.SamplingError, match=r"misses part .* x = 7"):
        find_bound(key, targets.die, proposal, domain=(1, 7))


@pytest.mark.slow
def test_twenty_dimensions_with_the_peak_on_an_edge(key):
    centre = np.linspace(-1, 2, 20)
    box = Uniform(np.zeros(20), 1.0)
    bound = find_bound(key, lambda x: -jnp.sum((x - centre) ** 2), box, domain=(0, 1))
    assert_estimated(bound, -np.sum((np.clip(centre, 0, 1) - centre) ** 2))


@pytest.mark.slow
def test_a_loop_with_no_interval_rule_and_no_reverse_derivative(key):
    def log_density(x):
        square = 1 + x**2
        root = lax.while_loop(
            lambda r: r * r > square * 1.00001, lambda r: (r + square / r) / 2, square
        )
        return -root

    grid = np.linspace(0, 10, 100_001)
    supremum = np.max(np.log(np.pi * (1 + grid**2)) - np.sqrt(1 + grid**2))
    assert_estimated(find_bound(key, log_density, Cauchy(), domain=(-1e9, 1e9)), supremum)


@pytest.mark.slow
def test_a_pytree_of_floats_and_integers(key):
    def sample(key, shape):
        first, second = jax.random.split(key)
        return {
            "k": jax.random.randint(first, shape, 0, 100),
            "x": jax.random.cauchy(second, shape),
        }

    proposal = Custom(sample, lambda z: cauchy(z["x"]) - math.log(100 * math.pi))

    def log_density(z):
        return targets.normal(z["x"]) - jnp.abs(z["k"] - 37)

    ends = ({"k": 0, "x": -np.inf}, {"k": 99, "x": np.inf})
    bound = find_bound(key, log_density, proposal, domain=ends)
    assert_estimated(bound, math.log(200 * math.pi) - 0.5)
    # This log_prob goes on beyond the integers that are drawn.
    ends[1]["k"] = 200
    with pytest.raises(rj.SamplingError, match="misses part of the target's support"):
        find_bound(key, log_density, proposal, domain=({"k": -50, "x": -np.inf}, ends[1]))


@pytest.mark.slow
def test_lanes_match_eager_calls_and_fail_alone(key, compilations):
    def search(scale):
        return find_bound(key, shifted, Normal(0.0, 1.5), args=(0.0, scale, 0.0))

    lanes = jax.jit(jax.vmap(search))(jnp.array([1.0, 2.0]))
    assert lanes.guarantee is rj.Guarantee.ESTIMATED
    np.testing.assert_allclose(lanes.log_bound, [search(1.0).log_bound, np.inf], rtol=1e-6)
    compilations.clear()
    search(0.5)
    assert not compilations


@pytest.mark.slow
def test_no_derivative_enters_the_search(key):
    def log_bound(offset):
        return find_bound(key, shifted, Normal(0.0, 1.5), args=(0.0, 1.0, offset)).log_bound

    assert jax.grad(log_bound)(0.0) == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("log_density", "proposal", "args", "message"),
    [
        (cauchy, Normal(), (), "NO_ENVELOPE: the proposal's tails are too light"),
        (cauchy, StudentT(1.05), (), "tails are too light"),
        (shifted, Normal(), (0.0, 1.001, 0.0), "tails are too light"),
        (shifted, Normal(), (0.01, 1.0, 0.0), "tails are too light"),
        (shifted, Normal(), (30.0, 0.1, 0.0), "will never draw"),
        (targets.normal, Uniform(-3, 3), (), "misses part of the target's support.*domain="),
        (targets.triangle, Beta(2.1, 2), (), "grows without limit"),
        (shifted, Normal(), (np.nan, 1.0, 0.0), "NAN_DENSITY: log_density is nan"),
        (shifted, Normal(), (0.0, 1.0, -np.inf), "no mass was found"),
    ],
)
def test_refusals(key, log_density, proposal, args, message):
    with pytest.raises(rj.SamplingError, match=message):
        find_bound(key, log_density, proposal, args=args)
    assert find_bound(key, log_density, proposal, args=args, throw=False).log_bound == np.inf


@pytest.mark.slow
def test_a_box_around_a_guard_with_square_roots(key):
    def disc(x):
        inside = (jnp.abs(x[0]) < 1) & (jnp.abs(x[1]) < jnp.sqrt(1 - x[0] ** 2))
        return jnp.where(inside, x[0], -jnp.inf)

    bound = find_bound(key, disc, Uniform([-1, -1], [1, 1]))
    assert 1 + math.log(4) <= bound.log_bound + 1e-6 <= 1.03 + math.log(4)


@pytest.mark.slow
def test_a_point_of_booleans():
    class Coins:
        def sample(self, key, sample_shape=()):
            return jax.random.bernoulli(key, 0.5, (*sample_shape, 3))

        def log_prob(self, x):
            return jnp.full(x.shape[:-1], 3 * np.log(0.5))

    bound = rj.find_bound(jax.random.key(0), lambda x: 1.0 * x.sum(), Coins())
    assert 0 <= bound.log_bound - (3 + 3 * np.log(2)) < 0.5


@pytest.mark.slow
def test_rows_are_evaluated_in_the_precision_of_their_bound():
    def log_density(x, rate):  # flat in float32
        return (1e9 - rate * x) - 1e9

    key, proposal = jax.random.key(0), rj.proposals.Uniform()
    bound = rj.find_bound(key, log_density, proposal, args=(1.0,))
    rates = np.linspace(1, 3, 100_000)
    draws = rj.sample_each(key, log_density, (rates,), proposal=proposal, log_bound=bound).samples
    assert_follows(np.expm1(-rates * draws) / np.expm1(-rates), stats.uniform.cdf)
