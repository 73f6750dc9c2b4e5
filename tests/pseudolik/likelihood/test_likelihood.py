import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

from pseudolik.likelihood.pair import pair_loglik

compiled = jax.jit(pair_loglik)


def loglik(t1, t2, censored1, censored2, rho):
    with jax.enable_x64(True):
        return float(compiled(t1, t2, censored1, censored2, rho))


@given(st.floats(-20, 20), st.floats(-20, 20))
def test_uncensored_and_uncorrelated_is_two_normal_densities(t1, t2):
    assert_allclose(loglik(t1, t2, False, False, 0.0), stats.norm.logpdf([t1, t2]).sum())


@pytest.mark.parametrize(("t1", "t2", "rho"), [(0.4, -1.1, 0.6), (-0.5, 1.5, -0.8)])
def test_each_case_integrates_the_density_over_what_is_censored(t1, t2, rho):
    law = stats.multivariate_normal(cov=[[1, rho], [rho, 1]])
    expected = {
        (False, False): law.pdf([t1, t2]),
        (True, False): integrate.quad(lambda u: law.pdf([u, t2]), -12, t1)[0],
        (False, True): integrate.quad(lambda u: law.pdf([t1, u]), -12, t2)[0],
        (True, True): integrate.dblquad(lambda v, u: law.pdf([u, v]), -9, t1, -9, t2)[0],
    }
    for status, probability in expected.items():
        assert_allclose(loglik(t1, t2, *status, rho), np.log(probability), rtol=1e-8)
