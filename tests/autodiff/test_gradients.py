"""Derivatives of draws and of expectations: their values, and when they are refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import stats as jstats
from scipy import special, stats

import jaxreject as rj
from jaxreject import proposals as q
from jaxreject._density.precision import make_targets
from tests import targets
from tests.checks import assert_follows, assert_mean

KEY = jax.random.key(0)
KEYS = jax.random.split(KEY, 200)
POSITIVE = (0, np.inf)


def tilted(t, kappa):
    return jnp.log1p(-t * t) + kappa * t


def shifted(x, mean):
    return -0.5 * jnp.sum((x - mean) ** 2)


def normal_hull(mean):
    """Return an adaptive sampler of a unit normal with this mean."""
    return rj.from_log_concave(shifted, args=(mean,))


def under_normal(log_density, *args, dimension=(), domain=None):
    """Return a sampler under a wide normal proposal, which has no quadrature."""
    proposal = q.Normal(np.zeros(dimension), 2.0)
    return rj.from_proposal(log_density, proposal, 4.0, args=args, domain=domain)


def over_keys(function, *parameters):
    """Evaluate `function(*parameters, key)` for each of `KEYS`."""
    return jax.jit(jax.vmap(lambda key: function(*parameters, key)))(KEYS)


@pytest.mark.slow
def test_gradients_of_draws_and_of_expectations_are_unbiased():
    def means(kappa, key):
        sampler = rj.from_density(tilted, (-1, 1), args=(kappa,))
        both = jnp.stack(
            [sampler.sample(key, 2000).samples.mean(), sampler.expectation(key, lambda t: t, 2000)]
        )
        return both, both

    gradients, values = over_keys(jax.jacrev(means, has_aux=True), 2.0)
    np.testing.assert_allclose(values[:, 0], values[:, 1], rtol=1e-5)
    assert_mean(values, 0.361107)
    assert_mean(gradients, 0.147389)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "shapes"), [(rj.from_density, [0.3, 2.5, 80]), (rj.from_log_concave, [1, 2.5, 80])]
)
def test_each_gamma_draw_has_the_known_derivative(build, shapes, float64):
    def draws(shape):
        return build(targets.gamma, POSITIVE, args=(shape,)).sample(KEY, 100_000).samples

    shapes = jnp.array(shapes)
    x, slopes = jax.jit(jax.vmap(lambda a: jax.jvp(draws, (a,), (1.0,))))(shapes)
    ranks = np.r_[:100, 100:99_900:100, 99_900:100_000]  # both tails, and some of the rest
    x, slopes = (np.take_along_axis(v, np.argsort(x)[:, ranks], axis=1) for v in (x, slopes))
    np.testing.assert_allclose(slopes, lax.random_gamma_grad(shapes[:, None], x), rtol=1e-6)


@pytest.mark.slow
def test_a_truncated_normal_moves_with_its_bound():
    def estimates(low):
        sampler = rj.from_log_concave(targets.normal, (low, np.inf))
        draws = sampler.sample(KEY, 1000).samples
        means = jax.vmap(lambda key: sampler.expectation(key, lambda x: x, 1000))(KEYS)
        return (draws, means), draws

    lows = np.array([-1.0, 0.5, 5.5])
    (slopes, of_means), draws = jax.jit(jax.vmap(jax.jacfwd(estimates, has_aux=True)))(lows)

    def hazard(x):
        return stats.norm.pdf(x) / stats.norm.sf(x)

    expected = hazard(lows)[:, None] / hazard(np.asarray(draws, float))
    np.testing.assert_allclose(slopes, expected, rtol=2e-4)
    assert_mean(of_means.T, hazard(lows) * (hazard(lows) - lows))


@pytest.mark.slow
def test_a_moving_kink_with_a_fresh_hull_for_each_draw():
    def draw(parameters, key):
        def log_density(x):
            u = (x - parameters[0]) / parameters[1]
            return -jnp.abs(u) - u * u / 2

        x = rj.from_log_concave(log_density).sample(key, 1).samples[0]
        return x, x

    slopes, x = over_keys(jax.grad(draw, has_aux=True), jnp.array([0.3, 2.0]))
    np.testing.assert_allclose(slopes, np.stack([np.ones(len(x)), (x - 0.3) / 2], 1), atol=2e-3)


@pytest.mark.slow
def test_tail_draws_of_a_coarsely_rounded_density():
    def draws(mean):
        return rj.from_log_concave(lambda x: shifted(x, mean) - 2000).sample(KEY, 4000).samples

    np.testing.assert_allclose(jax.jit(jax.jacfwd(draws))(7.3), 1, atol=1e-3)


@pytest.mark.slow
def test_gradients_pass_through_scan_and_a_failed_lane_fails_alone():
    def walk(start):
        def step(x, key):
            return normal_hull(x / 2).sample(key, 1).samples[0], None

        return lax.scan(step, start, KEYS[:3])[0]

    slopes = jax.jit(jax.vmap(jax.grad(walk)))(jnp.array([1.0, np.nan, -30.0]))
    np.testing.assert_allclose(slopes, [1 / 8, np.nan, 1 / 8], rtol=1e-4)


def mean_draw(mean):
    return normal_hull(mean).sample(KEY, 4).samples.mean()


@pytest.mark.slow
def test_eager_derivatives():
    np.testing.assert_allclose([jax.grad(mean_draw)(0.5), jax.jacfwd(mean_draw)(0.5)], 1, 1e-4)


@pytest.mark.slow
def test_forward_sampling_compiles_no_quadrature():
    def plain(mean):
        return jax.lax.stop_gradient(normal_hull(mean)).sample(KEY, 4).samples.mean()

    assert "stablehlo.sort" in jax.jit(jax.grad(mean_draw)).lower(0.5).as_text()
    for function in (mean_draw, jax.grad(lambda t: t * plain(t))):
        assert "stablehlo.sort" not in jax.jit(function).lower(0.5).as_text()


@pytest.mark.slow
def test_an_expectation_in_two_dimensions():
    def moments(parameters, key):
        mean, weight = parameters[:2], parameters[2]
        sampler = rj.from_density(shifted, targets.whole_space(2), args=(mean,), max_cells=512)
        return sampler.expectation(key, lambda x: {"a": weight * x[0] * x[1], "b": x > 0}, 500)

    gradients = over_keys(jax.jacrev(moments), jnp.array([0.5, -1.0, 3.0]))
    assert_mean(gradients["a"], [-3.0, 1.5, -0.5])
    assert_mean(gradients["b"], np.diag(stats.norm.pdf([0.5, -1.0, np.inf]))[:2])


@pytest.mark.slow
def test_a_discrete_expectation_is_unbiased_with_two_draws():
    def mean(tilt, key):
        sampler = rj.from_proposal(lambda k: tilt * k, q.Categorical([1, 1]), 2.0)
        return sampler.expectation(key, lambda k: k, 2)

    slopes = jax.jit(jax.vmap(lambda key: jax.grad(mean)(0.5, key)))(jax.random.split(KEY, 50_000))
    assert_mean(slopes, special.expit(0.5) * special.expit(-0.5))


@pytest.mark.slow
def test_a_failed_expectation_is_nan_or_raises():
    def share(mean):
        return under_normal(shifted, mean).expectation(KEY, lambda x: x > 0, 100)

    for output in jax.jit(jax.vmap(jax.value_and_grad(share)))(jnp.array([0.5, np.nan])):
        np.testing.assert_array_equal(np.isnan(output), [False, True])
    with pytest.raises(rj.SamplingError):
        share(np.nan)


def huber(x, t):
    distance = jnp.abs(x - t)
    return -jnp.where(distance < 1, distance**2 / 2, distance - 0.5)


def looped(x, t):
    """A density with a jump at t that is hidden inside a loop."""
    return lax.fori_loop(0, 2, lambda _, total: total - (x < t), shifted(x, 0))


HARMLESS = {  # each has a switch, but no jump that moves with t
    "huber": huber,
    "fixed jump": lambda x, t: shifted(x, t) - (x > 0),
    "scaled guard": lambda x, t: jnp.where(x / t > 0, -x / t, -jnp.inf),
    "mixture": lambda x, t: jnp.logaddexp(shifted(x, t), shifted(x, -t)),
    "gamma": lambda x, t: jstats.gamma.logpdf(x, 2.0, scale=t),
    "fading edge": lambda x, t: 2 * jnp.log(jnp.maximum(1 - (x - t) ** 2, 0)),
    "table": lambda x, t: (
        shifted(x, 0) + jnp.interp(x - t, jnp.arange(3.0), jnp.array([0, 1, 0.0]))
    ),
}
HARMFUL = {  # each has a jump, an edge or a pole that moves with t
    "edge": lambda x, t: jnp.where(x < t, shifted(x, 0), -jnp.inf),
    "small step": lambda x, t: shifted(x, 0) - 0.01 * (x < t),
    "stairs": lambda x, t: -jnp.abs(jnp.floor(x - t)),
    "exponential": lambda x, t: jstats.expon.logpdf(x, t),
    "uniform": lambda x, t: jstats.uniform.logpdf(x, 0, t),
    "branch": lambda x, t: lax.cond(x < t, lambda: shifted(x, 0), lambda: shifted(x, 1) - 1),
    "pole": lambda x, t: shifted(x, 0) - 0.2 * jnp.log((x - t) ** 2),
    "pole from a branch": lambda x, t: (
        shifted(x, 0) - 0.5 * jnp.log(lax.cond(x > -9, lambda: abs(x - t), lambda: 1.0))
    ),
}


def with_formula(sampler, formula, t):
    """Put another target under the same envelope, which spares a compilation."""
    visible, exact = make_targets(formula, sampler._target.drawn, (t,), (-8, 8))
    return rj.Sampler._built_for(visible, sampler._envelope, exact)


@pytest.fixture(scope="module")
def broad_hull():
    return rj.from_log_concave(lambda x: -x * x / 50, (-8, 8), start=np.linspace(-7, 7, 8))


@pytest.mark.slow
@pytest.mark.parametrize("name", HARMLESS)
def test_harmless_switches_are_differentiated(name, broad_hull):
    grid = np.linspace(-8, 8, 400_001)

    def log_mass(t):
        with jax.enable_x64(True):
            return special.logsumexp(jax.jit(jax.vmap(lambda x: HARMLESS[name](x, t)))(grid))

    slope = jax.jit(
        jax.grad(lambda t: with_formula(broad_hull, HARMLESS[name], t).log_normalizer())
    )(0.7)
    np.testing.assert_allclose(slope, (log_mass(0.701) - log_mass(0.699)) / 0.002, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", HARMFUL)
def test_moving_jumps_give_nan_under_jit(name, broad_hull):
    def log_mass(t):
        return with_formula(broad_hull, HARMFUL[name], t).log_normalizer()

    value, slope = jax.jit(jax.value_and_grad(log_mass))(0.7)
    assert np.isfinite(value) and np.isnan(slope)


@pytest.mark.slow
@pytest.mark.parametrize(
    "use",
    [
        lambda sampler: sampler.sample(KEY, 4).samples.mean(),
        lambda sampler: sampler.expectation(KEY, jnp.sin, 4),
        lambda sampler: sampler.log_prob(1.0),
        lambda sampler: sampler.cdf(1.0),
    ],
)
def test_moving_jumps_raise_eagerly(use):
    def value(t):
        return use(rj.from_log_concave(HARMFUL["edge"], args=(t,)))

    with pytest.raises(TypeError, match=r"jump.*stop_gradient"):
        jax.grad(value)(1.5)
    assert jax.grad(lambda t: t * lax.stop_gradient(value(t)))(1.5) == value(1.5)


@pytest.mark.slow
def test_only_the_parameter_that_places_a_jump_is_refused():
    def mean(radius, centre):
        def log_density(x):
            return jnp.where(jnp.sum(x * x) < radius**2, shifted(x, centre), -jnp.inf)

        return under_normal(log_density, dimension=2).expectation(KEY, jnp.sum, 2)

    assert np.isnan(jax.jit(jax.grad(mean, 0))(1.0, 0.1))
    assert np.isfinite(jax.jit(jax.grad(mean, 1))(1.0, 0.1))


@pytest.mark.slow
def test_a_guard_is_harmless_in_several_dimensions():
    def mean(t, key):
        sampler = rj.from_proposal(
            lambda x: huber(x, t).sum(), q.Laplace(np.zeros(2), 1.5), 4.5, domain=(-30, 30)
        )
        return sampler.expectation(key, lambda x: x, 200)

    assert_mean(over_keys(jax.jacfwd(mean), 0.5), 1)


@pytest.mark.slow
def test_jumps_that_move_in_fn_or_in_the_proposal_are_refused():
    def share(t):
        return normal_hull(0.0).expectation(KEY, lambda x: x > t, 4)

    def mean(t):
        return rj.from_proposal(lambda x: 0.0, q.Uniform(0, t), 1.0).expectation(KEY, jnp.sin, 4)

    for function, culprit in [(share, "fn has"), (mean, "proposal")]:
        with pytest.raises(TypeError, match=culprit):
            jax.grad(function)(0.5)


@pytest.mark.slow
def test_a_pole_at_a_moving_end_is_refused():
    def log_mass(low, shape):
        sampler = rj.from_density(
            lambda x: targets.gamma(x - low, shape), (low, np.inf), max_cells=256
        )
        return sampler.log_normalizer()

    slopes = jax.jit(jax.vmap(jax.grad(log_mass), (None, 0)))(0.5, jnp.array([0.7, 1.1, 1, 3]))
    np.testing.assert_allclose(slopes, [np.nan, np.nan, 0, 0], atol=1e-4)


@pytest.mark.slow
def test_mass_that_crosses_a_deep_valley_is_refused():
    def mean(weight, distance):
        def log_density(x):
            return jnp.logaddexp(shifted(x, 0) + jnp.log(weight), shifted(x, distance))

        return rj.from_density(log_density, max_cells=256).sample(KEY, 200).samples

    slopes = jax.jit(jax.vmap(jax.jacfwd(mean, 0), (None, 0)))(1.0, jnp.array([3.0, 10.0, 20.0]))
    assert_mean(slopes[0], -3 / 4)
    assert np.isnan(slopes[1:]).all()
    x, slopes = jax.jit(lambda d: jax.jvp(lambda d: mean(1.0, d), (d,), (1.0,)))(20.0)
    np.testing.assert_allclose(slopes, x > 10, atol=1e-3)


def mean_of_sine(sampler, n=4):
    return sampler.expectation(KEY, jnp.sin, n)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda t: mean_of_sine(under_normal(shifted, t), 1), "at least 2"),
        (lambda t: mean_of_sine(under_normal(shifted, 0.0, domain=(t, 9))), "end of its domain"),
        (lambda t: mean_of_sine(under_normal(looped, t)), "inside a loop"),
        (
            lambda t: (
                rj.from_density(shifted, ([0, 0], [1, 1]), args=(t,)).sample(KEY, 2).samples.sum()
            ),
            "expectation",
        ),
    ],
)
def test_refusals_that_the_formula_decides_raise_under_jit(function, message):
    with pytest.raises(TypeError, match=message):
        jax.jit(jax.grad(function)).lower(0.5)


@pytest.mark.slow
@pytest.mark.parametrize("outer", [jax.grad, jax.jacfwd])
@pytest.mark.parametrize(
    "function",
    [mean_draw, lambda t: normal_hull(t).log_prob(0.0), lambda t: mean_of_sine(normal_hull(t))],
)
def test_second_derivatives_are_refused(function, outer):
    with pytest.raises(TypeError, match="first derivatives only"):
        jax.jit(outer(jax.grad(jax.jit(function)))).lower(0.5)


@pytest.mark.slow
def test_a_mixed_second_derivative_is_refused():
    def mean(weight, t):
        return normal_hull(t).expectation(KEY, lambda x: weight * x, 4)

    with pytest.raises(TypeError, match="first derivatives only"):
        jax.jit(jax.grad(jax.grad(mean, 0), 1)).lower(1.0, 0.5)


@pytest.mark.slow
def test_bad_arguments_to_expectation():
    with pytest.raises(TypeError, match="function of one point"):
        normal_hull(0.0).expectation(KEY, 10, jnp.sin)
    with pytest.raises(ValueError, match="at least 1"):
        normal_hull(0.0).expectation(KEY, jnp.sin, 0)


@pytest.mark.slow
def test_a_second_derivative_is_refused_inside_scan():
    def total(weight, scale):
        def step(total, key):
            sampler = rj.from_log_concave(lambda x: shifted(x / scale, 0.0))
            return total + weight * sampler.sample(key, 1).samples[0], None

        return lax.scan(step, 0.0, KEYS[:2])[0]

    with pytest.raises(TypeError, match="first derivatives only"):
        jax.hessian(total, 1)(3.0, 2.0)
    mixed = jax.grad(jax.grad(total, 0), 1)(3.0, 2.0)  # which needs only the draws' first
    np.testing.assert_allclose(mixed, total(3.0, 2.0) / 6, rtol=1e-4)


def test_draws_are_not_differentiated_in_an_edge_of_the_proposal():
    def mean(proposal):
        return rj.sample(
            KEY, lambda x: -x, 9, proposal=proposal, log_bound=1.0, domain=(0, 9)
        ).samples.mean()

    def of_rows(t):
        options = {"proposal": lambda _: q.Uniform(0, t), "log_bound": 1.0}
        return rj.sample_each(KEY, lambda x, _: -x, (np.zeros(3),), **options).samples.mean()

    def of_mixture(t):
        return mean(q.Mixture([1.0], [q.Uniform(0, t)]))

    for function in (lambda t: mean(q.Uniform(0, t)), of_mixture, of_rows):
        with pytest.raises(TypeError, match="edge of the proposal"):
            jax.jit(jax.grad(function)).lower(1.0)
    assert jax.grad(lambda rate: mean(q.Exponential(rate)))(0.5) == 0


def test_stop_gradient_lifts_the_refusal_for_integer_draws():
    def draw(tilt):
        return rj.sample(KEY, lambda k: tilt * k, 9, proposal=q.Categorical([1, 1]), log_bound=2.0)

    expected, stop = draw(0.5).samples.mean(), lax.stop_gradient
    assert jax.grad(lambda t: t * jnp.mean(stop(draw(t).samples)))(0.5) == expected
    assert jax.grad(lambda t: t * stop((1 * draw(t).samples).mean()))(0.5) == expected
    assert jax.grad(jax.jit(lambda t: t * stop(draw(t)).samples.mean()))(0.5) == expected
    for use in (jnp.mean, lambda k: jnp.ones(2)[k].sum(), lambda k: (k > 0).mean()):
        with pytest.raises((TypeError, IndexError), match="expectation"):
            jax.grad(lambda t, use=use: use(draw(t).samples))(0.5)


def test_a_custom_vjp_density_has_a_hull():
    @jax.custom_vjp
    def square(x):
        return x * x

    square.defvjp(lambda x: (x * x, x), lambda x, cotangent: (2 * x * cotangent,))
    draws = rj.from_log_concave(lambda x: -square(x) / 2).sample(KEY, 4000).samples
    assert_follows(draws, stats.norm.cdf)
