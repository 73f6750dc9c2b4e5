"""The likelihood of a pair of censored relations (the paper's appendix on the air traffic data).

A relation enters through its index t = (y - xᵀβ) / σ, with y at the limit when it is censored. These functions
leave out the density's factor 1/σ for each uncensored relation, which callers add. A relation above a limit is
one below it, with the signs of t and ρ flipped.
"""

import jax.numpy as jnp
from jax import Array

from pseudolik.likelihood.normal import log_cdf_slope, log_joint_cdf, log_joint_pdf


def both_uncensored(t1: Array, t2: Array, rho: Array) -> Array:
    """The bivariate normal density."""
    return log_joint_pdf(t1, t2, rho)


def one_censored(uncensored: Array, censored: Array, rho: Array) -> Array:
    """The density of one relation, times the conditional probability that the other lies below the limit."""
    return log_cdf_slope(uncensored, censored, rho)


def both_censored(t1: Array, t2: Array, rho: Array) -> Array:
    """The probability that both lie below the limit."""
    return log_joint_cdf(t1, t2, rho)


def pair_loglik(t1: Array, t2: Array, censored1: Array, censored2: Array, rho: Array) -> Array:
    return jnp.where(
        censored1,
        jnp.where(censored2, both_censored(t1, t2, rho), one_censored(t2, t1, rho)),
        jnp.where(censored2, one_censored(t1, t2, rho), both_uncensored(t1, t2, rho)),
    )
