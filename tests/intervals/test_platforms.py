"""A TPU's allowances, by emulation: errors of its size are added to every result on the CPU."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.special import gammaln

from jaxreject._intervals import enclose, platforms
from jaxreject._jax.jaxprs import CALLS, bind, called_jaxpr, replay
from tests.intervals.soundness import points_in, random_boxes, violations

FUNCTIONS = {
    "log": jnp.log,
    "log1p": jnp.log1p,
    "exp": jnp.exp,
    "expm1": jnp.expm1,
    "tanh": jnp.tanh,
    "logistic": lax.logistic,
    "div": lambda x: 1.3 / x + x / 0.7 + x / (3 + x * x),
    "erf": lax.erf,
    "pow": lambda x: x**1.7,
    "lgamma": gammaln,
    "several": lambda x: jnp.logaddexp(x, jnp.log(x) / 3) + jax.nn.logsumexp(jnp.stack([x, -x])),
}


def with_errors(function, errors):
    """The last bit of an operand picks the sign of the error, which has the full size."""

    def run(closed, inputs):
        return replay(closed, inputs, apply, lambda value, _: value)

    def apply(eqn, operands):
        op = eqn.primitive.name
        if op in CALLS:
            return run(called_jaxpr(eqn), operands)
        results = bind(eqn.primitive, eqn.params, operands)
        if op not in errors:
            return results
        odd = sum(lax.bitcast_convert_type(x, np.int32) for x in operands) % 2 == 1
        noisy = results[0] * (1 + jnp.where(odd, 1, -1) * errors[op] * 2.0**-23)
        if op in ("tanh", "erf", "logistic"):
            noisy = jnp.clip(noisy, -1, 1)
        is_exact = {"div": operands[-1] == 1, "exp": operands[0] == 0, "pow": operands[0] == 1}
        return [jnp.where(is_exact.get(op, False), results[0], noisy)]

    def call(*inputs):
        closed, shape = jax.make_jaxpr(function, return_shape=True)(*inputs)
        return jax.tree.structure(shape).unflatten(run(closed, inputs))

    return call


def broken_bounds(errors):
    rng = np.random.default_rng(0)
    low, high = random_boxes(rng, np.float32, far=False)
    points = points_in(rng, low, high)

    @jax.jit
    def run(low, high, points):
        bound = (with_errors(functools.partial(enclose, f), errors) for f in FUNCTIONS.values())
        values = [jax.vmap(jax.vmap(with_errors(f, errors)))(points) for f in FUNCTIONS.values()]
        return [jax.vmap(f)(low, high) for f in bound], values

    pairs = zip(FUNCTIONS, *jax.device_get(run(low, high, points)), strict=True)
    return {name: found for name, b, y in pairs if (found := violations(b, low, high, points, y))}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["TPU v4", "TPU v5p", "TPU v6 lite"])
def test_a_tpus_allowances_cover_its_errors(kind, monkeypatch):
    monkeypatch.setattr(platforms, "device_kind", lambda: kind)
    assert broken_bounds(platforms.errors()) == {}


@pytest.mark.slow
def test_the_cpus_allowances_do_not(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(platforms, "device_kind", lambda: "TPU v4")
        errors = platforms.errors()
    assert set(broken_bounds(errors)) >= set(FUNCTIONS) - {"erf"}
