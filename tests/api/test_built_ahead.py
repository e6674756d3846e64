"""Under a trace, a density that holds no traced value is built once, while tracing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxreject as rj
from jaxreject._envelopes import choice
from jaxreject._jax.arrays import is_traced
from tests import joint_jobs, targets
from tests.samplers import sampler_of

POSITIVE = (0, np.inf)


def gamma(log_density=targets.gamma, domain=POSITIVE, **options):
    return rj.from_density(log_density, domain, max_cells=32, **options)


def is_fixed(build):
    """Whether a build under a trace gives a sampler with no traced value."""
    found = []
    jax.make_jaxpr(lambda: found.append(is_traced(build())))()
    return found == [False]


SPELLINGS = {
    "a default": lambda shape: gamma(),
    "a number": lambda shape: gamma(args=(2.5,)),
    "an array": lambda shape: gamma(args=(shape,)),
    "a closure": lambda shape: gamma(lambda x: targets.gamma(x, shape)),
    "a Partial": lambda shape: gamma(jax.tree_util.Partial(targets.gamma, shape=shape)),
    "an array as an end": lambda shape: gamma(domain=(shape, jnp.inf)),
    "tangents": lambda shape: rj.from_log_concave(targets.normal),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_nothing_of_the_build_is_staged(name):
    shape = jnp.array(2.5)
    assert is_fixed(lambda: SPELLINGS[name](shape))


@pytest.mark.slow
def test_nothing_of_a_search_is_staged(key):
    assert is_fixed(lambda: rj.from_fit(key, targets.chain, np.ones(3)))
    assert is_fixed(lambda: rj.from_simulator(jax.random.normal, targets.normal))

    def draw(key):
        return rj.sample(key, targets.normal, 100, proposal=rj.proposals.Cauchy()).samples

    assert "search_bound" not in jax.jit(draw).lower(key).as_text()
    np.testing.assert_allclose(jax.jit(draw)(key), draw(key), rtol=1e-6)


def draw(key):
    return gamma().sample(key, 50).samples


@pytest.mark.parametrize(
    "over", [lambda f: jax.jit(jax.vmap(f)), lambda f: lambda keys: lax.map(f, keys)]
)
def test_the_draws_are_those_of_a_sampler_built_outside(over, key):
    keys = jax.random.split(key, 2)
    np.testing.assert_allclose(
        over(draw)(keys)[1], sampler_of("cells").sample(keys[1], 50).samples, rtol=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("is_set", [False, True])
def test_inside_shard_map(is_set, key):
    mesh, keys = jax.make_mesh((2,), ("rows",)), jax.random.split(key, 2)
    mapped = jax.shard_map(
        lambda keys: draw(keys[0])[None], mesh=mesh, in_specs=jax.P("rows"), out_specs=jax.P("rows")
    )
    keys_there = jax.device_put(keys, jax.NamedSharding(mesh, jax.P("rows")))
    with jax.set_mesh(mesh if is_set else None):
        is_proved_inside = "prove_envelope" in jax.jit(mapped).lower(keys_there).as_text()
        draws = np.asarray(jax.jit(mapped)(keys_there))
    assert not is_proved_inside
    np.testing.assert_allclose(draws[1], draw(keys[1]), rtol=1e-6)


def test_a_vmap_with_no_jit_proves_each_value_once(monkeypatch):
    proofs, prove_envelope = [], choice.prove_envelope
    monkeypatch.setattr(
        choice,
        "prove_envelope",
        lambda *args, **kw: proofs.append(1) or prove_envelope(*args, **kw),
    )
    rates = [
        jax.vmap(lambda _, shape=shape: gamma(args=(shape,)).acceptance_rate)(np.ones(1))[0]
        for shape in (3.25, 3.25, 7.25)
    ]
    assert len(proofs) == 2 and rates[0] == rates[1] != rates[2]


def test_a_density_that_closes_over_a_tracer_stays_in_the_trace():
    found = []
    jax.make_jaxpr(lambda s: found.append(is_traced(rj.from_log_concave(lambda x: -s * x**2))))(1.0)
    assert found == [True]


def test_a_density_with_an_effect_stays_in_the_trace():
    def log_density(x):
        jax.debug.callback(lambda: None)
        return -(x**2)

    assert not is_fixed(lambda: rj.from_log_concave(log_density))


def test_a_fault_is_still_a_status(key):
    def improper(key):
        return rj.sample(key, targets.gamma, 3, domain=(-1, np.inf), max_cells=32)

    result = jax.jit(improper)(key)
    assert result.status == rj.Status.NAN_DENSITY and np.isnan(result.samples).all()
    with pytest.raises(rj.SamplingError, match="log_density is nan"):
        result.check()
    with pytest.raises(rj.SamplingError, match="log_density is nan"):  # no program, so it can raise
        jax.vmap(improper)(key[None])


@pytest.mark.slow
def test_a_bound_that_does_not_exist_is_a_status(key):
    def draw(key):
        return rj.sample(key, lambda x: -jnp.log1p(x**2), 3, proposal=rj.proposals.Normal())

    assert not jax.jit(draw)(key).ok


def test_a_doubt_warns_under_vmap_but_not_in_a_program():
    def coarse():
        return rj.from_density(lambda x: -((x - 3e5) ** 2) / 2, (3e5 - 9, 3e5 + 9), max_cells=32)

    assert is_fixed(coarse)  # a warning would be an error here
    with pytest.warns(UserWarning, match="float32 is coarse") as caught:
        jax.vmap(lambda _: coarse().acceptance_rate)(np.ones(1))
    assert caught[0].filename == __file__


@pytest.mark.slow
def test_it_has_the_structure_of_a_sampler_built_in_the_program():
    def build(scale):
        return rj.from_density(
            lambda x, s: s * joint_jobs.double_wells(x), joint_jobs.box(2), args=(scale,)
        )

    either = jax.eval_shape(
        lambda scale: lax.cond(scale > 1, lambda: build(scale), lambda: build(1.0)), 2.0
    )
    assert isinstance(either, rj.Sampler)
