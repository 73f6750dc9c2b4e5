import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, special

from pseudolik import log_bivariate_normal_cdf as log_cdf
from pseudolik.likelihood.normal import log_normal_cdf
from tests.support import central_differences, reference_frame

bounds, correlations = st.floats(-12, 12), st.floats(-0.999, 0.999)


def assert_within_promise(found, expected):
    assert (np.abs(found - expected) <= 1e-9 * np.maximum(1, np.abs(expected))).all()


def by_quadrature(h, k, rho):
    """∫ φ(x) Φ((k - ρx) / √(1 - ρ²)) dx up to h, scaled by the integrand's peak."""

    def log_integrand(x):
        return -x * x / 2 + special.log_ndtr((k - rho * x) / np.sqrt(1 - rho * rho))

    grid = np.linspace(min(h, -abs(k)) - 12, h, 200_001)
    peak = log_integrand(grid).max()
    live = np.flatnonzero(log_integrand(grid) > peak - 45)
    edges = np.linspace(grid[max(live[0] - 1, 0)], grid[min(live[-1] + 1, len(grid) - 1)], 60)
    area, _ = integrate.quad(
        lambda x: np.exp(log_integrand(x) - peak),
        *edges[[0, -1]],
        points=edges[1:-1],
        limit=500,
        epsabs=0,
        epsrel=1e-11,
    )
    return peak + np.log(area / np.sqrt(2 * np.pi))


def test_reference():
    table = reference_frame("bivariate_normal_cdf")
    assert_within_promise(log_cdf(table["h"], table["k"], table["rho"]), table["log_cdf"].to_numpy())


def test_random_points_against_quadrature():
    rng = np.random.default_rng(0)
    h, k = rng.normal(size=(2, 400)) * rng.choice([0.02, 0.3, 2, 8], 400)
    k[:100] = h[:100] * rng.choice([-1, 1], 100) + rng.normal(0, 0.03, 100)
    rho = np.clip(np.tanh(rng.normal(0, 2, 400)), -0.999, 0.999)
    assert_within_promise(log_cdf(h, k, rho), np.array(list(map(by_quadrature, h, k, rho))))


@given(bounds, bounds, correlations)
def test_identities(h, k, rho):
    assert_within_promise(log_cdf(h, k, rho), log_cdf(k, h, rho))
    assert_within_promise(np.logaddexp(log_cdf(h, k, rho), log_cdf(h, -k, -rho)), special.log_ndtr(h))
    assert_within_promise(log_cdf(h, k, 0), special.log_ndtr(h) + special.log_ndtr(k))
    assert_within_promise(log_cdf(0, 0, rho), np.log(0.25 + np.arcsin(rho) / (2 * np.pi)))


def test_limits_and_broadcasting():
    assert_allclose(log_cdf([np.inf, 0, -np.inf, np.inf], [0, np.inf, 0, np.inf], 0.3), [-np.log(2)] * 2 + [-np.inf, 0])
    assert_allclose(np.exp(log_cdf([1, 1, -1], 0.5, [1, -1, -1])), [0.691462461, 0.532807207, 0])
    assert np.isnan(log_cdf([0, np.nan, 0], 0, [1.5, 0, np.nan])).all()
    assert log_cdf(np.zeros((3, 1)), np.zeros(2), 0.1).shape == (3, 2)


def test_derivatives_against_finite_differences():
    with jax.enable_x64(True):
        gradient = jax.jit(jax.grad(lambda point: log_cdf(*point)))
        hessian = jax.jit(jax.jacfwd(gradient))
        for point in np.array([[0.3, -1, 0.5], [-4, -4, -0.7], [0, 0, 0], [-20, 3, 0.9], [2, -2, -0.95], [1, 1, 0.99]]):
            differences = central_differences(lambda x: log_cdf(*x), point, 1e-6)
            assert_allclose(gradient(point), differences, rtol=1e-5, atol=1e-7)
            assert_allclose(hessian(point), central_differences(gradient, point, 1e-6), rtol=1e-5, atol=1e-6)


def test_differentiable_in_the_callers_float32():
    assert_allclose(jax.grad(log_cdf, 2)(0.0, 0.0, 0.0), 2 / np.pi, rtol=1e-6)


@pytest.mark.parametrize("x", [-300.0, -30.1, -29.9, -8.0, 0.0, 6.0])
def test_the_univariate_tail_keeps_its_second_derivative(x):
    mills = np.sqrt(2 / np.pi) / special.erfcx(-x / np.sqrt(2))
    with jax.enable_x64(True):
        assert_allclose(log_normal_cdf(jax.numpy.asarray(x)), special.log_ndtr(x), rtol=1e-13, atol=1e-15)
        assert_allclose(jax.grad(jax.grad(log_normal_cdf))(jax.numpy.asarray(x)), -mills * (x + mills), rtol=1e-9)


@pytest.mark.parametrize("h", [-300.0, -1e4, -1e6])
@pytest.mark.parametrize("rho", [-0.9, -0.3, 0.0, 0.6])
def test_second_derivatives_far_in_the_tail(h, rho):
    """Far out, log Φ₂ is the log density of h alone, or of both where the other bound binds too."""
    expected = -np.linalg.inv([[1, rho], [rho, 1]]) if rho < 0 else np.diag([-1.0, 0.0])
    with jax.enable_x64(True):
        for point, order in (([h, 9.0], slice(None)), ([9.0, h], slice(None, None, -1))):
            found = jax.hessian(lambda x: log_cdf(x[0], x[1], rho))(np.array(point))
            assert_allclose(np.asarray(found)[order, order], expected, atol=1e-3)
