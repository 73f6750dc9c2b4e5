"""Two limits, the probit, offsets and weights in the pairwise likelihood."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.stats import norm

from pseudolik import ols, probit, tobit
from tests.shapes import halves, shaped_frame, shaped_network

FRAME = shaped_frame(n=22).assign(cap=lambda f: 1.5 + f["w"] / 2, capped=lambda f: f["y"].clip(upper=f["cap"]))
NETWORK = shaped_network(FRAME.assign(floor=-FRAME["cap"]))


@pytest.mark.parametrize(
    ("model", "formula", "options"),
    [
        (tobit, "capped ~ x1 + x2", {"right": "cap"}),
        (probit, "I(y > 0) ~ x1 + x2", {}),
        (tobit, "y ~ x1 + offset(x2)", {"weights": "w"}),
    ],
)
def test_the_engines_agree(model, formula, options):
    fast, listed = (
        model(formula, NETWORK, blocks=halves(NETWORK), engine=name, **options) for name in ("expansion", "direct")
    )
    assert fast.converged
    pd.testing.assert_frame_equal(fast.tidy(), listed.tidy(), rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("method", ["split", "pooled"])
def test_mirroring_the_response_mirrors_the_fit(method):
    for fit, mirrored in (
        (
            tobit("capped ~ x1", NETWORK, right="cap", method=method),
            tobit("I(-capped) ~ x1", NETWORK, left="floor", right=0, method=method),
        ),
        (tobit("y ~ x1", NETWORK, method=method), tobit("I(-y) ~ x1", NETWORK, left=None, right=0, method=method)),
        (probit("I(y > 0) ~ x1", NETWORK, method=method), probit("I(y == 0) ~ x1", NETWORK, method=method)),
    ):
        assert_allclose(fit.conf_int(), -mirrored.conf_int()[[1, 0]], rtol=1e-6)


def test_without_limits_a_pooled_tobit_is_least_squares():
    fit = tobit("latent ~ x1 + x2", NETWORK, left=None, method="pooled", weights="w")
    assert_allclose(fit.params, ols("latent ~ x1 + x2", NETWORK, weights="w").params)


def test_an_offset_is_a_term_with_a_known_coefficient():
    shifted = shaped_network(FRAME.assign(low=-FRAME["x2"]))
    assert_allclose(
        tobit("y ~ x1 + offset(x2)", NETWORK).conf_int(),
        tobit("I(y - x2) ~ x1", shifted, left="low").conf_int(),
        rtol=1e-6,
    )


def test_the_expected_response_between_two_limits():
    fit, row = tobit("capped ~ x1", NETWORK, right="cap", method="pooled"), {"x1": 0.7, "cap": 1.8}
    mean = fit.predict(row, "latent").item()
    expected = quad(lambda y: norm.sf(y, mean, fit.sigma), 0, 1.8)[0]
    assert_allclose(fit.predict(row), expected)
    step = [fit.predict(FRAME.assign(x1=FRAME["x1"] + h)).mean() for h in (-1e-5, 1e-5)]
    assert_allclose(fit.marginal_effects()["estimate"], np.diff(step) / 2e-5, rtol=1e-6)
