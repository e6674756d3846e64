"""The report that `python -m jaxreject` prints."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxreject as rj
from jaxreject import __main__ as command
from jaxreject._trials import MAIN, SLOW_TO_COMPILE, Trial, gamma_cdf, normal_cdf


def rows_of(report):
    lines = [line for line in report.splitlines() if line.startswith("|")][2:]
    cells = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]
    return {row[0]: row[-1] for row in cells}


@pytest.fixture
def few_draws(monkeypatch):
    monkeypatch.setattr(command, "_CPU_NUMBERS", 1 << 16)
    monkeypatch.setattr(command, "_REPEATS", 1)
    monkeypatch.setattr(command, "_LAST_START", np.inf)


@pytest.mark.slow
@pytest.mark.parametrize("options", [[], pytest.param(["--all"], marks=pytest.mark.thorough)])
def test_every_path_passes_its_check(options, few_draws, capsys):
    assert command.main(options) == 0
    report = capsys.readouterr().out
    assert report.startswith("device: cpu") and f"jax {jax.__version__}" in report
    assert rows_of(report) == {trial.name: "ok" for trial in MAIN + SLOW_TO_COMPILE * len(options)}


def test_a_failure_is_reported_and_the_rest_still_run(few_draws, monkeypatch, capsys):
    trials = [
        Trial("refused", lambda n: rj.from_density(abs, (1, 0)), normal_cdf),
        Trial("blank", lambda n: lambda key: np.full(n, np.nan), normal_cdf),
        MAIN[0]._replace(name="too wide", statistic=lambda x: 1.1 * x),
        MAIN[0],
    ]
    monkeypatch.setattr(command, "MAIN", trials)
    assert command.main() == 1
    report = capsys.readouterr().out
    assert list(rows_of(report).values()) == ["FAILED", "FAILED", "FAILED", "ok"]
    assert "- refused: ValueError: domain" in report


def test_a_default_run_that_is_out_of_time_says_what_it_skipped(monkeypatch, capsys):
    monkeypatch.setattr(command, "_LAST_START", -1)
    assert command.main() == 0
    assert rows_of(capsys.readouterr().out) == {trial.name: "skipped" for trial in MAIN}


def test_its_goodness_of_fit_agrees_with_scipy():
    draws = np.random.default_rng(0).gamma(2.5, size=100_000)
    expected = stats.kstest(draws, stats.gamma(2.5).cdf)
    np.testing.assert_allclose(command._goodness_of_fit(draws, gamma_cdf), expected[:2], rtol=0.15)
