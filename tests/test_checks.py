import numpy as np
import pytest
from scipy import stats

from tests.checks import DRAWS, assert_counts, assert_follows, assert_mean


def test_the_checks_fail_on_slightly_wrong_draws():
    rng = np.random.default_rng(0)
    draws = rng.standard_normal(DRAWS)
    assert_follows(draws, stats.norm.cdf)
    shifted = draws + 0.005 / stats.norm.pdf(0)  # a CDF error of 0.5%
    with pytest.raises(AssertionError):
        assert_follows(shifted, stats.norm.cdf)
    with pytest.raises(AssertionError):
        assert_mean(shifted, 0.0)
    with pytest.raises(AssertionError):
        assert_counts(rng.multinomial(DRAWS, [0.505, 0.495]), [0.5, 0.5])
