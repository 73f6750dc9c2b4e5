"""Each check passes on the model and fails on its own fault. `make bench-checks` has the rates."""

import pytest

import pseudolik
from benchmarks.faults import FAULTS, true_model
from tests.support import REFERENCE


@pytest.mark.parametrize("name", FAULTS)
def test_a_check_finds_its_own_fault(name):
    fit = FAULTS[name](0)
    table = fit.check()
    assert not table.loc[name, "passed"] and len(table.loc[name, "advice"]) > 50
    assert f"{(~table['passed']).sum()} of {len(table)} failed" in str(fit.summary())


@pytest.mark.parametrize("model", ["tobit, pooled", "ols", "ols, blocks"])
def test_the_true_model_seldom_fails_any(model):
    assert sum(not true_model(model, seed).check()["passed"].all() for seed in range(100)) <= 15


def test_a_fit_that_was_saved_without_checks_makes_them():
    assert "errors are near normal" in pseudolik.load(REFERENCE / "saved-v1.fit").check().index
