import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pseudolik
from pseudolik import InputError, plots
from tests.support import FORMULA


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    figure.canvas.draw()
    plt.close("all")


def test_coefficients(ax, split_fit, linear_fit):
    assert plots.coefficients({"$a^$": split_fit, "_b": linear_fit}, labels={"x1": "$ in_ $"}, ax=ax) is ax
    for container, fit in zip(ax.containers, (split_fit, linear_fit), strict=True):
        assert_allclose(np.array(container.lines[2][0].get_segments())[:, :, 0], fit.conf_int()[1:])
    assert len(ax.get_legend().get_texts()) == 2


def test_eigengap(ax, censored, linear_fit):
    fit = pseudolik.ols(FORMULA, censored, blocks=2)
    assert_allclose(plots.eigengap(fit, ax=ax).lines[0].get_ydata(), fit.eigenvalues)
    with pytest.raises(InputError, match="were given"):
        plots.eigengap(linear_fit)


def test_residuals_are_ordered_by_block(ax, linear_fit):
    shown = plots.residuals(linear_fit, ax=ax).images[0].get_array()
    first = linear_fit.blocks == 0
    assert_allclose(shown[:14, 14:].sum(), linear_fit.residuals(matrix=True).loc[first, ~first].to_numpy().sum())


def test_error_covariances(ax, split_fit, linear_fit):
    for fit, given in ((split_fit, ax), (linear_fit, None)):
        drawn = np.concatenate([one.lines[0].get_xdata() for one in plots.error_covariances(fit, ax=given).containers])
        assert sorted(drawn) == sorted(fit.error_cov["estimate"])


def test_sublikelihoods(ax, split_fit):
    points = plots.sublikelihoods(split_fit, "x2", ax=ax).collections[0].get_offsets()
    assert_allclose(points[:, 0], split_fit.sublikelihoods["x2"])


def test_influence(ax, split_fit):
    plots.influence(split_fit, "x1", top=5, ax=ax)
    assert [t.get_text() for t in ax.get_yticklabels()] == split_fit.influence["x1"].abs().nlargest(5).index.tolist()


def test_a_missing_extra_is_named(linear_fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="'plot' extra"):
        plots.coefficients(linear_fit)
