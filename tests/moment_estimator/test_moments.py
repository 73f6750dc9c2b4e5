from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from moment_estimator import estimate_moments, pair_classes, pair_sums
from tests.support import listed_pairs


@pytest.mark.parametrize(("n_blocks", "counts"), [(1, [1, 1, 1, 1, 1]), (2, [4, 3, 6, 6, 8]), (3, [9, 6, 18, 18, 27])])
def test_the_classes_are_those_of_table_1(n_blocks, counts):
    assert list(Counter(pair.configuration for pair in pair_classes(n_blocks, True)).values()) == counts


def random_case(n, n_blocks, missing, directed, seed):
    rng = np.random.default_rng(seed)
    residuals = np.where(rng.random((n, n)) < missing, np.nan, rng.normal(0.3, 1, (n, n)))
    residuals = residuals if directed else np.triu(residuals) + np.triu(residuals, 1).T
    return residuals, rng.permutation(np.arange(n) % n_blocks)


@given(st.integers(4, 11), st.integers(1, 3), st.floats(0, 0.7), st.booleans(), st.integers(0, 999), st.integers(2, 9))
def test_fast_moments_equal_enumeration(n, n_blocks, missing, directed, seed, tile):
    residuals, labels = random_case(n, n_blocks, missing, directed, seed)
    listed = listed_pairs(~np.isnan(residuals), labels, directed)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pair_sums, "_TILE", tile)
        moments = estimate_moments(residuals, labels, directed)
    assert {pair[:2]: moment.pairs for pair, moment in moments.items() if moment.pairs} == {
        key: len(pairs) for key, pairs in listed.items()
    }
    for pair, moment in moments.items():
        products = [residuals[first] * residuals[second] for first, second in listed.get(pair[:2], [])]
        assert_allclose(moment.estimate, np.mean(products) if products else np.nan, atol=1e-12)


@given(st.integers(6, 20), st.integers(1, 3), st.integers(0, 999))
def test_transposing_swaps_same_sender_and_same_receiver(n, n_blocks, seed):
    residuals, labels = random_case(n, n_blocks, 0.2, True, seed)
    moments, swapped = (estimate_moments(matrix, labels) for matrix in (residuals, residuals.T))
    for pair in moments:
        if other := {"A": "A", "B": "C", "C": "B"}.get(pair.configuration):
            assert_allclose(moments[pair], swapped[pair._replace(configuration=other)], atol=1e-12)
