"""Polynomial interpolation of the pair log likelihood, piecewise on panels.

The degree is fixed so that kernels compile once; accuracy is raised by cutting the range of the index into more
panels. The basis is P_a = Π T_{2^b} over the bits b of a, with T the Chebyshev polynomials. It factors as
P_{8q+r} = P_{8q} P_r, which turns sums of all 32 into one small matrix product.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from pseudolik.likelihood.pair import both_censored, both_uncensored, one_censored

ORDER = 32
_FINE = 8
_NODES = chebyshev.chebpts1(ORDER)


def _as_chebyshev() -> np.ndarray:
    """Column a holds the Chebyshev coefficients of P_a."""
    matrix = np.zeros((ORDER, ORDER))
    for a in range(ORDER):
        product = np.ones(1)
        for bit in (1 << b for b in range(a.bit_length()) if a >> b & 1):
            product = chebyshev.chebmul(product, np.eye(bit + 1)[bit])
        matrix[: a + 1, a] = product
    return matrix


_CHEBYSHEV_FIT = np.linalg.inv(chebyshev.chebvander(_NODES, ORDER - 1))
_FROM_CHEBYSHEV = np.linalg.inv(_as_chebyshev())
# Takes a series' coefficients to its derivative's.
DERIVATIVE = _FROM_CHEBYSHEV @ np.vstack([chebyshev.chebder(_as_chebyshev()), np.zeros(ORDER)])


def _products(x: Array, number: int) -> tuple[Array, Array]:
    """(rows, number, columns): P_0 … P_{number-1} at x; and T_number(x)."""
    a, x = jnp.arange(number)[:, None], x[:, None, :]
    product = jnp.ones(())
    for bit in range(number.bit_length() - 1):
        product, x = product * jnp.where(a >> bit & 1, x, 1.0), 2 * x * x - 1
    return product, x[:, 0]


def _factors(x: Array, weights: Array) -> tuple[Array, Array]:
    fine, eighth = _products(x, _FINE)
    coarse, _ = _products(eighth, ORDER // _FINE)
    return (weights[:, :, None] * coarse[:, None]).reshape(len(x), -1, x.shape[1]), fine


def basis_sums(x: Array, weights: Array) -> Array:
    """(rows, k, ORDER): Σ_j weights[i, k, j] P_a(x[i, j])."""
    return jnp.einsum("iqj,irj->iqr", *_factors(x, weights)).reshape(len(x), -1, ORDER)


def basis_values(x: Array, weights: Array) -> Array:
    """(rows, k × ORDER, columns): weights[i, k, j] P_a(x[i, j])."""
    coarse, fine = _factors(x, weights)
    return (coarse[:, :, None] * fine[:, None]).reshape(len(x), -1, x.shape[1])


def series(x: Array, censored: Array, coefficients: Array) -> Array:
    """Each row's polynomial at x, with coefficients (rows, 2, ORDER) for censored and uncensored entries."""
    terms = [jnp.where(censored, coefficients[:, 0, a, None], coefficients[:, 1, a, None]) for a in range(ORDER)]
    while len(terms) > 1:
        terms, x = [even + x * odd for even, odd in zip(terms[::2], terms[1::2], strict=True)], 2 * x * x - 1
    return terms[0]


class Table(NamedTuple):
    """The pair log likelihood on two panels, and its first two derivatives in ρ. Censored coefficients come first."""

    pair: Array  # (3, 2 ORDER, 2 ORDER): C in f(t₁, t₂) ≈ P(t₁)ᵀ C P(t₂)
    diagonal: Array  # (3, 2 ORDER): the same for f(t, t), when both panels are one


@jax.jit
def interpolate(first: Array, second: Array, rho: Array) -> tuple[Table, Array]:
    """The table, and the size of its last Chebyshev coefficients, beyond rounding, as an estimate of its error.

    A panel is (2, 3): for each status the range's start, the panels' width, and this panel's number.
    """
    (c1, u1), (c2, u2) = (p[:, :1] + p[:, 1:2] * (p[:, 2:] + (_NODES + 1) / 2) for p in (first, second))

    def values(rho: Array) -> Array:
        c, u, r = c1[:, None], u1[:, None], rho
        cases = both_censored(c, c2, r), one_censored(u2, c, r), one_censored(u, c2, r), both_uncensored(u, u2, r)
        return jnp.stack(cases).reshape(2, 2, ORDER, ORDER)

    one = jnp.ones_like(rho)
    (value, slope), (_, curvature) = jax.jvp(lambda r: jax.jvp(values, (r,), (one,)), (rho,), (one,))
    at_nodes = jnp.stack([value, slope, curvature])
    pair = _CHEBYSHEV_FIT @ at_nodes @ _CHEBYSHEV_FIT.T
    diagonal = jnp.einsum("dsskk->dsk", at_nodes) @ _CHEBYSHEV_FIT.T
    tail = jnp.maximum(jnp.abs(pair[0, :, :, -2:]).max(), jnp.abs(pair[0, :, :, :, -2:]).max())
    tails = jnp.stack([tail, jnp.maximum(tail, jnp.abs(diagonal[0, :, -2:]).max())]) - 1e-13 * jnp.abs(value).max()
    pair = (_FROM_CHEBYSHEV @ pair @ _FROM_CHEBYSHEV.T).transpose(0, 1, 3, 2, 4).reshape(3, 2 * ORDER, 2 * ORDER)
    return Table(pair, (diagonal @ _FROM_CHEBYSHEV.T).reshape(3, -1)), tails
