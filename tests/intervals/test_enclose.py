"""Refusals, and `enclose` under JAX's transformations."""

import jax
import jax.numpy as jnp
import jax.scipy.special as special
import jax.scipy.stats as stats
import numpy as np
import pytest
from jax import lax

from jaxreject._intervals import UnsupportedPrimitive, enclose

LOW, HIGH = np.float32(1), np.float32(2)


def trace(fn):
    return jax.make_jaxpr(lambda a, b: enclose(fn, a, b))(LOW, HIGH)


@pytest.mark.parametrize(
    ("name", "fn"),
    [
        ("while", lambda x: lax.while_loop(lambda v: v < 10, lambda v: 2 * v, x)),
        ("zeta", lambda x: special.zeta(x, x)),
        ("cholesky", lambda x: jnp.linalg.cholesky(x * jnp.eye(2))[0, 0]),
        ("convert_element_type", lambda x: x.astype(jnp.bfloat16).astype(x.dtype)),
    ],
)
def test_unknown_primitives_are_refused_by_name(name, fn):
    with pytest.raises(UnsupportedPrimitive, match=name) as caught:
        trace(fn)
    assert caught.value.name == name
    assert isinstance(caught.value, TypeError)


def test_the_result_must_be_a_float_scalar():
    with pytest.raises(TypeError, match="one float scalar"):
        trace(lambda x: x * jnp.ones(2))


def test_constant_work_may_use_any_primitive():
    def fn(x):
        eight = lax.while_loop(lambda v: v < 5, lambda v: 2 * v, 1.0)
        return x + eight + 0 * jax.random.normal(jax.random.key(0)) * special.gammainc(2.0, 1.0)

    bounds = jax.jit(lambda: enclose(fn, LOW, HIGH))()
    np.testing.assert_allclose([bounds.lower, bounds.upper, bounds.slope], [9, 10, 1], rtol=1e-5)


def test_a_constant_function():
    bounds = enclose(lambda x: 3.0, np.zeros((2, 2), np.float32), np.ones((2, 2), np.float32))
    assert bounds.lower == bounds.upper == bounds.tilted_upper == 3
    assert bounds.slope.shape == (2, 2)


@pytest.mark.parametrize("name", ["logaddexp", "log_ndtr", "sinc", "_betaln"])
def test_a_library_name_earns_no_rule(name):
    def impostor(x):
        return 100 * x

    impostor.__name__ = name
    bounds = jax.jit(lambda: enclose(jax.jit(impostor), LOW, HIGH))()
    assert bounds.lower <= 100 and bounds.upper >= 200


def test_a_bad_parameter_flags_only_its_own_lane():
    def bounds(scale):
        return enclose(lambda x: stats.norm.logpdf(x, 0.0, scale), LOW, HIGH)

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        found = jax.jit(jax.vmap(bounds))(jnp.array([1.0, np.nan]))
    assert found.may_be_nan.tolist() == [False, True]
    assert not any(np.isnan(field).any() for field in found)


def test_inside_shard_map():
    mesh = jax.make_mesh((1,), ("boxes",), axis_types=(jax.sharding.AxisType.Auto,))
    spec = jax.sharding.PartitionSpec("boxes")
    table = np.array([0.5, 1.0, 2.0], np.float32)

    def bounds(low, scale):
        def fn(x):
            total, _ = lax.scan(lambda c, v: (c - 0.5 * x * x * v, None), scale * 0, table)
            mixture = special.logsumexp(jnp.append(x * table, scale))
            return total + mixture + jnp.asarray(table)[x.astype(int)] + stats.norm.logcdf(x)

        return enclose(fn, low, low + 0.1)

    args = jnp.array([0.3, 1.2]), jnp.array([1.0, 2.0])
    sharded = jax.shard_map(jax.vmap(bounds), mesh=mesh, in_specs=spec, out_specs=spec)
    found, expected = jax.jit(sharded)(*args), jax.jit(jax.vmap(bounds))(*args)
    np.testing.assert_allclose(found.tilted_upper, expected.tilted_upper, rtol=1e-5)


@pytest.mark.slow
def test_long_chains_compile_to_a_size_in_proportion():
    def size(steps):
        def fn(x):
            y = x
            for _ in range(steps):
                y = y * x + 0.3
            return y

        compiled = jax.jit(lambda a, b: enclose(fn, a, b)).lower(LOW, HIGH).compile()
        return compiled.as_text().count("\n")

    assert size(24) < 4 * size(8)
