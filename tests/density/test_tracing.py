"""What the user's function computes, and nothing else, decides what is compiled."""

import copy
import functools
import pickle
import subprocess
import sys
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen, nnx
from jax import lax

import jaxreject as rj
from jaxreject import proposals as q
from jaxreject.numpyro import Density
from tests import targets

KEY = jax.random.key(0)


def above(x, edge):
    return jnp.where(x > edge, 0.0, -jnp.inf)


def least_draw(log_density, *args):
    return rj.sample(
        KEY, log_density, 50, proposal=q.Uniform(0, 9), log_bound=2.2, args=args
    ).samples.min()


def states():
    """Pairs: a function that reads a number from Python state, and one that sets it."""
    pair, table, config, array = (0, 0), {"n": 0}, types.SimpleNamespace(mu=0.0), np.zeros(2)
    helper = None

    def rebind(value):
        nonlocal pair, helper
        pair, helper = (value, 0), lambda: value

    yield lambda: pair[0], rebind
    yield lambda: helper(), rebind
    yield lambda: table["n"], lambda value: table.update(n=value)
    yield lambda: config.mu, lambda value: setattr(config, "mu", value)
    yield lambda: jnp.asarray(array)[0], array.fill


def test_no_change_of_python_state_is_missed():
    for read, change in states():

        def log_density(x, read=read):
            return above(x, read())

        for edge in (1, 7):
            change(edge)
            assert edge < least_draw(log_density) < edge + 1


def test_nor_in_functions_of_the_row_or_in_a_proposal():
    state = {"low": 0.0, "bound": 0.0}
    custom = q.Custom(lambda k, s: state["low"] + jax.random.uniform(k, s), lambda x: 0.0)
    options = {
        "proposal": lambda _: q.Uniform(state["low"], state["low"] + 1),
        "log_bound": lambda _: state["bound"],
    }

    def draws():
        each = rj.sample_each(KEY, lambda x, _: 0.0, (np.zeros(3),), **options, throw=False)
        return each, rj.sample(KEY, lambda x: 0.0, 3, proposal=custom, log_bound=0.0)

    for state["low"] in (2.0, 5.0):
        assert all(np.all(np.floor(result.samples) == state["low"]) for result in draws())
    state["bound"] = -1.0
    assert np.all(draws()[0].status == rj.Status.BOUND_VIOLATED)


def test_functions_of_the_row_keep_no_tracer():
    def draw(low):
        return rj.sample_each(
            KEY,
            lambda x, _: above(x, low),
            (np.zeros(3),),
            proposal=lambda _: q.Uniform(low, low + 1),
            log_bound=lambda _: 0 * low,
        ).samples

    with jax.checking_leaks():
        assert np.array_equal(np.floor(jax.vmap(draw)(jnp.arange(2.0))), [[0] * 3, [1] * 3])


class Edge(eqx.Module):
    edge: jax.Array

    def __call__(self, x):
        return above(x, self.edge)


def test_the_same_formula_compiles_nothing(compilations):
    forms = [
        lambda edge: lambda x: above(x, edge),
        lambda edge: functools.partial(above, edge=np.float32(edge)),
        lambda edge: Edge(jax.device_put(np.float32(edge))),
        lambda edge: jax.jit(lambda x: above(x, edge)),
    ]
    float(least_draw(forms[0](0.5)))
    compilations.clear()
    for edge, form in enumerate(forms):
        assert edge < float(least_draw(form(float(edge)))) < edge + 1
    assert not compilations


def test_nor_do_other_numbers_inside_loops_and_branches(compilations):
    def density(step, table):
        def log_density(x):
            edge = lax.scan(lambda total, row: (total + step * row, None), 0.0, table)[0]
            edge = lax.while_loop(lambda edge: edge < 0, lambda edge: edge + step, edge)
            return lax.cond(x > 0, lambda: above(x, edge + step), lambda: -jnp.inf)

        return log_density

    assert 3 < float(least_draw(density(1.0, np.ones(2)))) < 4
    compilations.clear()
    assert 6 < float(least_draw(density(0.5, np.array([5.0, 6.0])))) < 7
    assert not compilations


def test_a_custom_derivative_is_part_of_the_formula():
    def slope(factor):
        @jax.custom_jvp
        def same(t):
            return t

        same.defjvp(lambda primals, tangents: (primals[0], factor * tangents[0]))

        def mean(t):
            sampler = rj.from_proposal(lambda k: same(t) * k, q.Categorical([1, 1]), 2.0)
            return sampler.expectation(KEY, lambda k: k, 100)

        return jax.grad(mean)(0.5)

    np.testing.assert_allclose(slope(3.0), 3 * slope(1.0), rtol=1e-5)


class Energy(eqx.Module):
    net: eqx.nn.MLP
    dropout: eqx.nn.Dropout
    copies: int

    def __init__(self):
        self.net = eqx.nn.MLP(2, "scalar", 4, 1, jnp.tanh, jax.nn.log_sigmoid, key=KEY)
        self.dropout, self.copies = eqx.nn.Dropout(inference=True), 2

    def __call__(self, x):
        return self.net(self.dropout(jnp.full(self.copies, x)))


def by_expectation(model):
    sampler = rj.from_proposal(lambda x, model: model(x), q.Uniform(), 0.0, args=(model,))
    return sampler.expectation(KEY, jnp.sin, 500)


def by_draws_and_likelihood(model):
    sampler = rj.from_density(model, (0, 1), max_cells=32)
    return sampler.sample(KEY, 500).samples.mean() - sampler.log_prob(0.1)


@pytest.mark.parametrize(
    "loss", [by_expectation, pytest.param(by_draws_and_likelihood, marks=pytest.mark.slow)]
)
def test_training_a_module_eagerly_compiles_once(loss, compilations):
    model, optimiser, losses = Energy(), optax.sgd(1.0), []
    state = optimiser.init(eqx.filter(model, eqx.is_array))
    for step in range(4):
        if step == 1:
            compilations.clear()
        value, gradient = eqx.filter_value_and_grad(loss)(model)
        updates, state = optimiser.update(gradient, state)
        model, losses = eqx.apply_updates(model, updates), [*losses, float(value)]
    assert not compilations and losses[-1] < losses[0]


def test_rows_may_be_modules():
    models = eqx.filter_vmap(lambda _: Energy())(jnp.arange(3))
    result = rj.sample_each(
        KEY, lambda x, model: model(x), (models,), proposal=q.Uniform(), log_bound=0.0
    )
    assert result.ok.tolist() == [True] * 3


def test_args_may_hold_flax_modules_and_anything_else():
    stateful, layer = nnx.Linear(1, 1, rngs=nnx.Rngs(0)), linen.Dense(1)
    weights = layer.init(KEY, jnp.zeros(1))

    def log_density(x, stateful, layer, weights, options):
        assert options["name"] == "edge"
        zero = stateful(jnp.zeros(1)) + layer.apply(weights, jnp.zeros(1))
        return options["function"](x, zero[0] + options["edge"])

    options = {"name": "edge", "function": above, "edge": 4}
    assert 4 < least_draw(log_density, stateful, layer, weights, options) < 5


def test_training_a_samplers_leaves_spares_the_formulas_own_numbers():
    sampler = rj.from_proposal(lambda x, a: -((x - a) ** 2) / 2, q.Cauchy(), 2.0, args=(0.5,))
    gradient = eqx.filter_grad(lambda sampler: sampler.expectation(KEY, jnp.sin, 500))(sampler)
    assert sum(np.any(leaf != 0) for leaf in jax.tree.leaves(gradient)) == 1


@pytest.mark.parametrize("closure", [False, True])
def test_a_sampler_from_python_floats_is_a_scan_carry(closure):
    def build(edge):
        density, args = (lambda x: above(x, edge), ()) if closure else (above, (edge,))
        return rj.from_proposal(density, q.Uniform(edge, edge + 1), 0.0, args=args)

    def step(sampler, key):
        x = sampler.sample(key, 1).samples[0]
        return build(jnp.ceil(x)), x

    draws = lax.scan(step, build(0.0), jax.random.split(KEY, 3))[1]
    assert np.floor(draws).tolist() == [0, 1, 2]


@pytest.mark.parametrize("closure", [False, True])
def test_so_is_a_built_one(closure):
    def build(edge):
        density, args = (
            (lambda x: -((x - edge) ** 2), ())
            if closure
            else (lambda x, a: -((x - a) ** 2), (edge,))
        )
        return rj.from_log_concave(density, (edge, np.inf), args=args)

    def step(sampler, key):
        return build(sampler.sample(key, 1).samples[0]), None

    last = jax.eval_shape(lambda first: lax.scan(step, first, jax.random.split(KEY))[0], build(0.0))
    assert jax.tree.structure(last) == jax.tree.structure(build(0.0))


LOADER = """
import pickle, sys, jax, numpy as np
sampler, law = pickle.load(sys.stdin.buffer)
key = jax.random.key(0)
np.save(sys.argv[1], [sampler.sample(key, 9).samples, law.sample(key, (9,))])
"""


@pytest.mark.slow
def test_copies_give_the_same_draws_also_in_another_process(tmp_path, pytestconfig):
    density = functools.partial(targets.gamma, shape=3.3)
    pair = (
        rj.from_density(density, (0, np.inf), max_cells=32),
        Density(targets.normal, log_concave=True),
    )

    def draws(sampler, law):
        return [sampler.sample(KEY, 9).samples, law.sample(KEY, (9,))]

    assert np.array_equal(draws(*copy.deepcopy(pair)), draws(*pair))
    command = [sys.executable, "-c", LOADER, tmp_path / "draws.npy"]
    subprocess.run(command, input=pickle.dumps(pair), check=True, cwd=pytestconfig.rootpath)
    assert np.array_equal(np.load(tmp_path / "draws.npy"), draws(*pair))


def test_a_pickle_keeps_its_numbers_and_notices_another_formula(monkeypatch):
    sampler = rj.from_proposal(functools.partial(targets.clutter), q.Normal(3.0, 0.5), -70.0)
    stored = pickle.dumps(sampler)
    monkeypatch.setattr(targets, "CLUTTER_DATA", targets.CLUTTER_DATA + 1)
    assert pickle.loads(stored)._target.formula(3.0) == sampler._target.formula(3.0)
    monkeypatch.setattr(targets, "norm", jax.scipy.stats.cauchy)
    with pytest.raises(pickle.UnpicklingError, match="Build the sampler again"):
        pickle.loads(stored)
