"""Each awkward file in `files/` gives its clean twin's fit, or a message that names the cause."""

import json
import re
import shlex
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from tests.cli_support import cli

FOLDER = Path(__file__).parent / "files"
CASES = json.loads((FOLDER / "cases.json").read_text())
# These cannot be read without a word from the user.
AMBIGUOUS = (
    "agg.csv",
    "case_ids",
    "r_na_ids",
    "points",
    "years",
    "colon",
    "km.csv",
    "na_level",
    "headerless.csv --absent",
    "cow",
    "semicolon",
)


def fit(arguments, formula):
    return cli("fit", *shlex.split(arguments), "--formula", formula, "--model", "ols", "--json")


def figures(found):
    return [found["n_actors"], found["nobs"], *found["params"].values()]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["args"][:30])
def test_case(case, monkeypatch):
    monkeypatch.chdir(FOLDER)
    got, clean = fit(case["args"], case["formula"]), fit(case["clean"], case.get("clean_formula", case["formula"]))
    assert not re.search("decimal|na-values|total|header|different actors", clean.err)
    if case["args"].startswith(AMBIGUOUS):
        assert re.search(case["or_says"], re.sub(r"\S+\.(csv|tsv|xlsx)\b", "", got.err))
    else:
        assert_allclose(figures(got.json), figures(clean.json), rtol=1e-6)
