"""The two promises to users of release 63900d2. These tests stay for good."""

import pickle

import numpy as np
import pytest

import jaxreject as rj
from tests.released.calls import CALLS, FOLDER


@pytest.mark.parametrize("name", CALLS)
def test_keyed_draws_under_a_given_envelope_are_the_same(name):
    result = CALLS[name]()
    with np.load(FOLDER / "draws.npz") as released:
        assert result.num_proposed == released[f"{name}: proposed"]
        assert result.samples.dtype == released[name].dtype
        # Another processor or JAX version may round the last bit differently.
        digits = 8 * np.finfo(np.result_type(released[name], np.float32)).eps
        np.testing.assert_allclose(result.samples, released[name], rtol=digits, atol=digits)


def test_stored_results_open_whole():
    stored = pickle.loads((FOLDER / "results.pickle").read_bytes())
    good = stored["good"].check()
    with np.load(FOLDER / "draws.npz") as released:
        assert np.array_equal(good.samples, released["segments"])
        assert good.num_proposed == good.num_evaluations == released["segments: proposed"]
    assert isinstance(good, rj.Result) and good.guarantee is rj.Guarantee.GIVEN
    assert (good.num_accepted, good.num_restarts, good.log_bound) == (5000, 0, np.float32(1.4))
    assert abs(good.log_normalizer - np.log(2 * np.pi) / 2) < 4 * good.log_normalizer_error
    assert repr(good).startswith("Result(samples=float32[5000], status=OK")
    for name, message in [
        ("violated", r"BOUND_VIOLATED.*log_bound = 1\.32"),
        ("rows", "BUDGET_EXHAUSTED.*of 300 rows failed"),
        ("refused", "NO_ENVELOPE.*improper"),
    ]:
        with pytest.raises(rj.SamplingError, match=message):
            stored[name].check()
