import collections
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxreject as rj
from jaxreject._jax.x64.bridge import to_raw_bits
from jaxreject._jax.xla import cache, compiling


def check_that_old_programs_make_way():
    compiles, used = [], []
    users = jax.jit(lambda x: x + 1)
    users(1)
    for n in (30, 60, 120, 240):
        used.append(cache._share_of_mappings_used())
        uniform = rj.proposals.Uniform()
        rj.sample(jax.random.key(0), lambda x: -x, n, proposal=uniform, log_bound=0.0)
        cache._MOST_PROGRAMS = 1  # only now, so that the first call shows what a program takes
    assert used[3] - used[1] < (used[1] - used[0]) / 2, used
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiles.append(event)
    )
    users(2)
    assert not compiles


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
def test_old_programs_make_way_and_the_users_stay(pytestconfig):
    """In a process of its own, where no garbage from other tests can free mappings."""
    code = "from tests.jax.xla.test_compiling import *; check_that_old_programs_make_way()"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=pytestconfig.rootpath)


def test_a_process_near_the_limit_is_warned(monkeypatch):
    monkeypatch.setattr(cache, "_programs", collections.OrderedDict())
    monkeypatch.setattr(cache, "_share_of_mappings_used", lambda: 0.9)
    with pytest.warns(RuntimeWarning, match="90% of the memory mappings"):
        compiling.compiled(abs)(-1)


def test_wide_work_under_jit_is_traced_once():
    traces = []

    def double(x):
        traces.append(x.dtype)
        return (2 * x).astype("float32")

    draw = jax.jit(compiling.compiled(double))
    assert draw(to_raw_bits(np.float64(1.5))) == 3
    assert traces == [np.float64]
