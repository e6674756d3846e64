import sys

import jax
import pytest

import jaxreject as rj
from jaxreject import _compiling


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
def test_old_programs_make_way_before_memory_mappings_run_out(key, monkeypatch):
    def compile_another():
        return rj.sample(key, lambda x: -x, 3, proposal=rj.proposals.Uniform(), log_bound=0.0)

    for _ in range(3):
        expected = compile_another().samples
    before = _compiling._share_of_mappings_used()
    monkeypatch.setattr(_compiling, "_MOST_MAPPINGS_USED", before / 2)
    assert (jax.jit(compile_another)().samples == expected).all()
    assert _compiling._share_of_mappings_used() < before
