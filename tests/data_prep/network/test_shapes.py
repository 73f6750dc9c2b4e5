"""Building panels, two-mode networks and groups."""

import numpy as np
import pandas as pd
import pytest

from data_prep import InputError, Network, build_design
from tests.cli_support import cli
from tests.shapes import shaped_frame

RING = pd.DataFrame({"sender": list("abcd"), "receiver": list("bcda"), "y": 1.0})
LATE = pd.DataFrame({"sender": ["e"], "receiver": ["a"], "y": 2.0})


def panel(years=(1990, 1995, 2000)):
    """Actor e has a row in the second period alone."""
    return pd.concat([*(RING.assign(year=year) for year in years), LATE.assign(year=years[1])])


def relations(network, by):
    return network.to_frame(every_pair=True).groupby(by, observed=True, sort=False).size().tolist()


def test_no_zeros_are_invented_outside_an_actors_periods():
    assert relations(Network.from_edges(panel(), period="year", absent="zero"), "year") == [12, 20, 12]
    listed = pd.DataFrame(
        [(a, t) for a in "abcde" for t in (1990, 1995, 2000, 2005) if (a, t) != ("e", 1990)], columns=["id", "year"]
    )
    network = Network.from_edges(panel(), period="year", absent="zero", actors=listed.assign(gdp=listed["year"] + 0.5))
    assert relations(network, "year") == [12, 20, 20]
    assert network.to_frame().eval("gdp_receiver - year").eq(0.5).all()


@pytest.mark.parametrize(
    "years",
    [
        ("wave 2", "wave 9", "wave 10"),
        ("Nov 2019", "Dec 2019", "Jan 2020"),
        ("Q4 2019", "Q1 2020", "Q2 2020"),
        tuple(pd.to_datetime(["2019-12-01", "2020-01-01", "2020-02-01"])),
        tuple(pd.period_range("2019Q4", periods=3, freq="Q")),
    ],
    ids=lambda years: str(years[0]),
)
def test_periods_are_put_in_order_of_time(years):
    network = Network.from_edges(panel(years)[::-1], period="year", absent="zero")
    assert network.layout.periods == years
    assert build_design("y ~ lag(y) + year", network).sample.nobs == 24


def test_dyads_may_hold_for_all_periods_or_vary():
    dyads = pd.DataFrame(
        [(i, j, ord(i) - ord(j)) for i in "abcde" for j in "abcde"], columns=["sender", "receiver", "gap"]
    )
    by_year = pd.concat([dyads.assign(year=year) for year in (1990, 1995, 2000)])
    wide = {"gap": dyads.pivot(index="sender", columns="receiver", values="gap")}
    for given in (dyads, by_year, wide):
        frame = Network.from_edges(panel(), period="year", absent="zero", dyads=given).to_frame(every_pair=True)
        assert frame["gap"].tolist() == (frame["sender"].map(ord) - frame["receiver"].map(ord)).tolist()


def test_matrices_by_period():
    y, labels = np.arange(25.0).reshape(5, 5), list("abcde")
    full = pd.DataFrame(y, labels, labels)
    frame = Network.from_matrices({"y": {1995: full, 1990: full.iloc[:0:-1, 1:] + 1}, "x": full}).to_frame()
    assert frame.groupby("period").size().tolist() == [12, 20]
    assert frame.eval("y - x == (period == 1990)").all()


def test_equal_ids_in_two_modes_or_groups_are_different_actors():
    sizes = pd.DataFrame({"id": list("abcde"), "size": np.arange(5.0)})
    modes = Network.from_edges(RING, two_mode=True, senders=sizes, receivers=sizes[:4].assign(size=7.0), absent="zero")
    assert modes.n_actors == 9 and build_design("y ~ size_sender", modes).sample.nobs == 20
    assert modes.to_frame()[["size_sender", "size_receiver"]].to_numpy().tolist() == [[k, 7] for k in range(4)]
    both = pd.concat([sizes.assign(village="n"), sizes[:4].assign(village="s", size=9.0)])
    groups = Network.from_edges(
        pd.concat([RING.assign(village=v) for v in "ns"]), group="village", actors=both, absent="zero"
    )
    assert (
        relations(groups, "village") == [20, 12]
        and groups.to_frame().query("village == 's'")["size_sender"].eq(9).all()
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "period='year'"),
        (
            {"period": "year", "actors": pd.DataFrame({"id": list("abcde"), "year": 1990})},
            "no row for the period 1995, 2000",
        ),
        (
            {"period": "year", "actors": panel()[["receiver", "year"]].drop_duplicates()},
            "'e' is missing .* period 1995",
        ),
        ({"group": "year", "actors": pd.DataFrame({"id": list("abcde")})}, "no column 'year'"),
        ({"period": "year", "group": "year"}, "column 'year'"),
        ({"two_mode": True, "directed": False}, "directed=False"),
        ({"period": "year", "two_mode": True, "actors": list("abcde")}, "senders= and receivers="),
        ({"period": "year", "senders": list("abcde")}, "two_mode=True"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(InputError, match=message):
        Network.from_edges(panel(), absent="zero", **options)


@pytest.mark.parametrize("model", ["tobit", "probit", "ppml", "ols"])
def test_the_command_line(model, tmp_path):
    frame = shaped_frame(periods=2, groups=2, two_mode=True, n=10).assign(tie=lambda f: f["y"] > 0)
    frame.to_csv(tmp_path / "edges.csv", index=False)
    shape = ["--period", "year", "--group", "village", "--two-mode", "--absent", "missing", "--weights", "w"]
    formula = f"{'tie' if model == 'probit' else 'y'} ~ x1 + offset(x2) | village^year"
    found = cli(
        "fit", tmp_path / "edges.csv", *shape, "--subset", "x1 < 2", "--formula", formula, "--model", model, "--json"
    ).json
    assert (found["n_actors"], found["nobs"], found["fixed_effects"]) == (
        46,
        (frame["x1"] < 2).sum(),
        {"village^year": 4},
    )
