"""A part of the sweep against SciPy. `python -m benchmarks.exactness.sweep` runs all of it."""

import numpy as np
import pytest
from scipy import stats

from tests.sweep import formulas
from tests.sweep.cases import DRAWS, FALSE_ALARM, p_value, sweep


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "is_naive", "is_product"),
    [("beta", True, False), ("gamma", True, True), ("t", False, False), ("binom", True, False)],
)
def test_no_case_is_wrong_and_the_ordinary_one_is_right(name, is_naive, is_product):
    found = list(sweep(name, is_naive, is_product))
    assert found[0][1] == "right"
    assert [row for row in found if row[1] == "wrong"] == []


@pytest.mark.slow
def test_no_random_formula_is_wrong():
    found = [formulas.outcome(shape * formulas.VARIANTS) for shape in range(6)]
    assert [text for outcome, text in found if outcome == "wrong"] == []
    assert sum(outcome == "right" for outcome, _ in found) >= 4


def test_the_check_sees_a_small_error_and_a_cut_tail():
    draws = np.random.default_rng(0).standard_normal(DRAWS).astype(np.float32)
    assert p_value(draws, stats.norm.cdf) > FALSE_ALARM
    assert p_value(draws + np.float32(0.005 / stats.norm.pdf(0)), stats.norm.cdf) < FALSE_ALARM
    assert p_value(draws[draws < 3.6], stats.norm.cdf) < FALSE_ALARM
