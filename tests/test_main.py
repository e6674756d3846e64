import numpy as np
import pytest
from scipy import stats

from jaxreject import __main__ as demo


@pytest.mark.slow
def test_the_demo_reports_each_target(capsys):
    assert demo.main() == 0
    lines = capsys.readouterr().out.splitlines()
    assert lines[0].startswith("device: ")
    for line, name in zip(lines[-2:], ("triangle", "gamma"), strict=True):
        assert line.startswith(name) and float(line.split()[-3]) > 0.99


def test_its_goodness_of_fit_agrees_with_scipy_and_can_fail():
    draws = np.random.default_rng(0).gamma(2.5, size=100_000)
    expected = stats.kstest(draws, stats.gamma(2.5).cdf)
    np.testing.assert_allclose(
        demo._goodness_of_fit(draws, demo._gamma_cdf), expected[:2], rtol=0.15
    )
    assert demo._goodness_of_fit(1.03 * draws, demo._gamma_cdf)[1] < 1e-5
