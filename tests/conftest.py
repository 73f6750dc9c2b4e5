import os

import pytest
from hypothesis import settings

import pseudolik
from tests.support import FORMULA, ROOT, reference_network

os.environ["MPLBACKEND"] = "agg"
# The tests share their kernels with each other, and leave the user's cache alone.
os.environ["PSEUDOLIK_CACHE"] = str(ROOT / ".pytest_cache" / "kernels")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def censored():
    return reference_network("censored")


@pytest.fixture(scope="session")
def split_fit(censored):
    return pseudolik.tobit(FORMULA, censored, blocks="block")


@pytest.fixture(scope="session")
def linear_fit():
    return pseudolik.ols(FORMULA, reference_network("linear"), blocks="block")
