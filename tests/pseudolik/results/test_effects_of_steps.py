"""Marginal effects of terms that have no plain derivative."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pseudolik import InputError, Network, errors, ols, tobit
from tests.shapes import shaped_frame

FRAME = shaped_frame(n=20).assign(k=lambda f: f.index % 5)
ACTORS = pd.DataFrame({"age": np.random.default_rng(0).uniform(20, 60, 20), "team": list("abcd") * 5})
NETWORK = Network.from_edges(FRAME, actors=ACTORS, absent="missing")


@pytest.mark.parametrize(
    "term",
    [
        "I(k >= 2)",
        "C(k > 2)",
        "I(k == 2)",
        "np.where(k > 2, 1, 0)",
        "I((k > 1) & (x2 < 0))",
        "np.floor(k / 2)",
        "I(k // 2)",
        "I(team_sender != team_receiver)",
        "I(age_sender > age_receiver)",
    ],
)
def test_in_a_line_a_steps_effect_is_its_coefficient(term):
    fit = ols(f"y ~ x1 + {term}", NETWORK)
    assert_allclose(fit.marginal_effects(), fit.tidy().iloc[1:], rtol=1e-6)


def test_a_slope_beside_a_step_of_the_same_variable():
    fit, above = ols("y ~ k * I(k > 2) + I(x1 * (x1 > 0))", NETWORK), FRAME["k"] > 2
    b, effects = fit.params, fit.marginal_effects()["estimate"].droplevel("change")
    expected = {
        "k": b["k"] + b.iloc[-1] * above.mean(),
        "x1": b["I(x1 * (x1 > 0))"] * (FRAME["x1"] > 0).mean(),
        "I(k > 2)": b["I(k > 2)"] + b.iloc[-1] * FRAME["k"].mean(),
    }
    assert effects.to_dict() == pytest.approx(expected)
    assert fit.marginal_effects("k").index.get_level_values(0).tolist() == ["k", "I(k > 2)"]


def test_a_distance_between_the_actors_has_a_row():
    fit = ols("y ~ abs(age_sender - age_receiver)", NETWORK)
    assert_allclose(fit.marginal_effects().loc["abs(age_sender - age_receiver)", "estimate"], fit.params.iloc[1])


def test_an_undirected_effect_does_not_depend_on_who_is_listed_first():
    frame, found = shaped_frame(n=20, directed=False), []
    for ids in (np.arange(20), np.argsort(np.argsort(ACTORS["age"]))):
        edges = frame.assign(sender=np.asarray(ids)[frame["i"]], receiver=np.asarray(ids)[frame["j"]])
        network = Network.from_edges(edges, actors=ACTORS.set_axis(ids), absent="missing", directed=False)
        found.append(
            tobit("y ~ x1 + I(log(age_sender) + log(age_receiver))", network, method="pooled").marginal_effects()
        )
    assert_allclose(*found, rtol=1e-6)
    assert_allclose(found[0].loc["age_sender"], found[0].loc["age_receiver"])


@pytest.mark.parametrize(
    "term",
    [
        "I(x1 - x1.min())",
        "I(x1 >= x1.median())",
        "I(x1.rank())",
        "np.minimum(x1, x1.quantile(0.9))",
        "C(x1 > x1.mean())",
    ],
)
def test_a_term_that_depends_on_all_rows_is_refused(term):
    with pytest.raises(InputError, match="all rows at once"):
        ols(f"y ~ {term}", NETWORK).predict({"x1": 0.0})


def test_an_infinite_prediction_is_not_silent():
    with pytest.warns(errors.DroppedRowsWarning, match="NaN for 2 rows"):
        assert tobit("y ~ log(w)", NETWORK, method="pooled").predict({"w": [0, -1, 1]}).isna().tolist() == [
            True,
            True,
            False,
        ]
