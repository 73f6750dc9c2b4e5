import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from data_prep.errors import RepairWarning
from moment_estimator.covariance import Covariance
from moment_estimator.sandwich import Influence, Sandwich, effective_actors


@given(st.integers(1, 5), st.booleans(), st.integers(0, 999))
def test_a_repair_is_positive_reported_and_free_of_units(p, floored, seed):
    rng = np.random.default_rng(seed)
    root, noise = rng.normal(size=(p, p + 3)), rng.normal(size=(p, p))
    covariance = Covariance(noise + noise.T, root @ root.T, floored)
    settled, notes = covariance.settled(p)
    repaired = settled.of(np.eye(p))
    assert np.linalg.eigvalsh(repaired - floored * covariance.reference)[0] > (-1e-9 if floored else 0)
    assert [note.category for note in notes] == [RepairWarning] * int(np.linalg.eigvalsh(covariance.matrix)[0] < 0)
    assert_allclose(np.diag(settled.among(p)), settled.variances(np.eye(p)))

    units = np.diag(10.0 ** rng.integers(-9, 9, p)) @ (np.eye(p) + np.triu(rng.normal(size=(p, p)), 1))
    assert_allclose(covariance.transformed(units).settled(p)[0].of(np.eye(p)), units @ repaired @ units.T, rtol=1e-6)


def test_a_sound_covariance_is_left_alone():
    matrix = np.array([[4.0, 1.0], [1.0, 0.5]])
    settled, notes = Covariance(matrix, np.eye(2)).settled(2)
    assert_allclose(settled.matrix, matrix)
    assert not notes


def test_degrees_of_freedom_follow_the_concentration_of_influence():
    moves = np.zeros((100, 2))
    moves[:, 0], moves[:4, 1] = 1.0, 1.0
    assert_allclose(effective_actors(moves), [100, 4])
    covariance = Sandwich(
        Influence(moves, 1e-12 * np.eye(2)), np.tile(np.eye(2), (100, 1, 1)), np.full(100, 0.02)
    ).corrected()
    assert_allclose(covariance.df(np.eye(2)), [99, 3 * 4])
