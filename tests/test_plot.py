"""The pictures show the right curves, bars and cells."""

import sys

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jaxreject as rj
from jaxreject import plot
from tests import targets
from tests.samplers import sampler_of


@pytest.fixture
def ax():
    return Figure().subplots()


def curves(ax):
    return {line.get_label(): line.get_ydata() for line in ax.lines}


@pytest.mark.parametrize("kind", ["proposal", "cells", "tangents"])
def test_the_target_lies_between_envelope_and_squeeze(kind, ax, key):
    assert plot.envelope(sampler_of(kind), key, 300, ax=ax) is ax
    drawn = curves(ax)
    assert np.all(drawn["target"] <= drawn["envelope"] + 1e-6)
    assert ("squeeze" in drawn) == (kind != "proposal")
    assert np.all(drawn.get("squeeze", 0) <= drawn["target"] + 1e-6)
    assert sum(len(points.get_offsets()) for points in ax.collections) == 300


def test_the_histograms_target_is_normalised(ax, key):
    sampler = sampler_of("cells")
    plot.histogram(sampler, sampler.sample(key, 24_000, block_size=64), ax=ax)
    x, y = ax.lines[0].get_data()
    np.testing.assert_allclose(y, stats.gamma(2.5).pdf(x), atol=0.005)
    heights, edges, _ = ax.patches[0].get_data()
    assert np.sum(heights * np.diff(edges)) == pytest.approx(1, abs=0.005)


def test_a_discrete_histogram_has_a_bar_for_each_value(ax, key):
    sampler = rj.from_proposal(targets.die, rj.proposals.Categorical(np.ones(7)), 3.8)
    plot.histogram(sampler, sampler.sample(key, 20_000), ax=ax)
    np.testing.assert_allclose(ax.patches[0].get_data()[0][:6], np.arange(1, 7) / 21, atol=0.015)


def test_every_draw_is_inside_a_drawn_cell(ax, key):
    sampler = rj.from_density(targets.disc, ([-1, -1], [1, 1]), max_cells=64)
    plot.cells(sampler, sampler.sample(key, 50), ax=ax)
    boxes, points = ax.collections
    for point in points.get_offsets():
        assert any(path.contains_point(point) for path in boxes.get_paths())


def test_bad_input(ax, key, monkeypatch):
    sampler = sampler_of("proposal")
    with pytest.raises(ValueError, match=r"shape \(2,\)"):
        plot.cells(sampler, None, ax=ax)
    with pytest.raises(TypeError, match="Result"):
        plot.histogram(sampler, np.zeros(3), ax=ax)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"\[plot\]"):
        plot.envelope(sampler, key)


def test_wide_bins_of_integers_meet_the_curve_and_limits_may_be_an_array(ax, key):
    sampler = rj.from_proposal(lambda k: 0.0 * k, rj.proposals.Categorical(np.ones(500)), 6.3)
    plot.histogram(sampler, sampler.sample(key, 200_000), bins=99, limits=np.array([0, 499]), ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), 1 / 500, rtol=0.01)
    np.testing.assert_allclose(ax.patches[0].get_data()[0], 1 / 500, rtol=0.12)
