import collections
import sys

import jax
import numpy as np
import pytest

import jaxreject as rj
from jaxreject._jax import compiling
from jaxreject._jax.wide import seal


def draw(key, n):
    return rj.sample(key, lambda x: -x, n, proposal=rj.proposals.Uniform(), log_bound=0.0)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
def test_old_programs_make_way_and_the_users_stay(key, monkeypatch, compilations):
    users = jax.jit(lambda x: x + 1)
    users(1)
    monkeypatch.setattr(compiling, "_programs", collections.OrderedDict())
    monkeypatch.setattr(compiling, "_MOST_PROGRAMS", 1)
    used = [compiling._share_of_mappings_used()]
    for n in (3, 4, 5):
        draw(key, n)
        used.append(compiling._share_of_mappings_used())
    assert used[3] - used[1] < (used[1] - used[0]) / 2
    compilations.clear()
    users(2)
    assert not compilations


def test_a_process_near_the_limit_is_warned(monkeypatch):
    monkeypatch.setattr(compiling, "_programs", collections.OrderedDict())
    monkeypatch.setattr(compiling, "_share_of_mappings_used", lambda: 0.9)
    with pytest.warns(RuntimeWarning, match="90% of the memory mappings"):
        compiling.compiled(abs)(-1)


def test_wide_work_under_jit_is_traced_once():
    traces = []

    def double(x):
        traces.append(x.dtype)
        return (2 * x).astype("float32")

    draw = jax.jit(compiling.compiled(double))
    assert draw(seal(np.float64(1.5))) == 3
    assert traces == [np.float64]
