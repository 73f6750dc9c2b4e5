import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from data_prep import Network, build_design
from data_prep.design.formula import great_circle
from data_prep.design.parsing import parse_formula


@pytest.fixture(scope="module")
def data():
    """A network, and the same relations as one long table."""
    rng = np.random.default_rng(0)
    actors = pd.DataFrame({"gdp": rng.lognormal(size=12), "region": list("nse") * 4, "code": [1, 2] * 6})
    i, j = np.nonzero(~np.eye(12, dtype=bool) & (rng.random((12, 12)) < 0.8))
    columns = {name: rng.random(len(i)) for name in ("y", "x", "coût total")}
    edges = pd.DataFrame({"sender": i, "receiver": j, **columns, "mode": rng.choice(["air", "sea"], len(i))})
    edges["mode"] = edges["mode"].astype(pd.CategoricalDtype(["rail", "sea", "air"]))
    long = edges.join(actors.add_suffix("_sender"), on="sender").join(actors.add_suffix("_receiver"), on="receiver")
    long["mode"] = long["mode"].cat.remove_unused_categories()
    return Network.from_edges(edges, actors=actors, absent="missing"), long


@pytest.mark.parametrize(
    "terms",
    [
        "1",
        "x + gdp_sender + log(gdp_receiver)",
        "scale(gdp_sender) + scale(x) + center(gdp_receiver)",
        "region_sender * x + mode",
        "region_sender:region_receiver",
        "x:mode + gdp_sender:gdp_receiver",
        "0 + region_receiver + x + mode",
        "C(code_sender) + I(region_sender == region_receiver)",
        "C(region_sender, contr.treatment('s')) + poly(x, 2)",
        "`coût total` + np.sqrt(`coût total`)",
        "x - 1",
    ],
)
def test_columns_equal_formulaic_on_the_long_table(data, terms):
    network, long = data
    design = build_design(f"log1p(y) ~ {terms}", network)
    expected = formulaic.model_matrix(terms, long, context={"log1p": np.log1p})
    assert design.terms == tuple(expected.columns)
    for name, column in zip(design.names, design.columns, strict=True):
        assert_allclose(np.broadcast_to(column, (12, 12))[design.observed], expected[name], atol=1e-12)
    assert_allclose(design.response[design.observed], np.log1p(long["y"]))

    params = np.arange(design.p) + 1.0
    assert_allclose(design.linear(design.from_params(params))[design.observed], expected.to_numpy() @ params)
    assert_allclose(design.to_params @ design.from_params(params), params)


def test_actor_columns_are_stored_per_actor(data):
    design = build_design("y ~ x + log(gdp_sender) + region_receiver", data[0])
    assert sorted(column.size for column in design.columns) == [12, 12, 12, 12, 144]


def test_ids_serve_as_fixed_effects(data):
    assert build_design("y ~ x + C(sender)", data[0]).p == 13


def test_great_circle_against_known_arcs():
    quarter = np.pi / 2 * 6371.0088
    found = great_circle([0, 0, 0, 45, 0], [0, 0, 10, 0, 179.5], [0, 90, 0, 45, 0], [90, 5, -170, 180, -179.5])
    assert_allclose(found, [quarter, quarter, 2 * quarter, quarter, quarter / 90])


@pytest.mark.parametrize(
    ("terms", "safe"),
    [
        ("log(x) + C(g, contr.treatment('a')) + I(x**2 > 1) + np.exp(`a b`)", True),
        ("I(open('f').read())", False),
        ("np.load('f')", False),
        ("I(x.__class__)", False),
        ("I((lambda: 1)())", False),
    ],
)
def test_only_arithmetic_and_known_functions_are_safe(terms, safe):
    assert parse_formula(f"y ~ {terms}").is_safe() is safe
