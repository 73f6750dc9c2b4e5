"""Kernels for the pairs that meet at one actor (configurations B, C and D).

With m_i the sums of the basis over actor i's relations on one side, the pairs at i sum to m_iᵀ C m'_i. Its
derivative in m_i is a polynomial g_i: what one more relation at index t would add.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pseudolik.compute.tiles import Tile, cross
from pseudolik.pairwise.engines.basis import DERIVATIVE, ORDER, Table, basis_sums, basis_values, series


def _locate(tile: Tile, gamma: Array, panel: Array) -> tuple[Array, Array]:
    """Each index on [-1, 1] within its panel; and (T, 2, T), which relations lie in this panel, by status."""
    start, width, number = (jnp.where(tile.censored, panel[0, k], panel[1, k]) for k in range(3))
    position = (tile.indices(gamma) - start) / width
    inside = jnp.floor(position) == number
    weights = jnp.stack([inside & tile.censored, inside & tile.uncensored], axis=1).astype(position.dtype)
    return jnp.where(inside, 2 * (position - number) - 1, 0.0), weights


def _differentiate(coefficients: Array, panel: Array) -> Array:
    """Of series (rows, 2, ORDER), in the index."""
    return coefficients @ DERIVATIVE.T * (2 / panel[:, 1:2])


def _at_relations(tile: Tile, x: Array, weights: Array, coefficients: Array) -> Array:
    return series(x, tile.censored, coefficients) * (weights[:, 0] + weights[:, 1])


@jax.jit
def add_moments(tile: Tile, gamma: Array, panel: Array, moments: Array) -> Array:
    """(T, 2 ORDER)."""
    return moments + basis_sums(*_locate(tile, gamma, panel)).reshape(moments.shape)


@jax.jit
def add_moment_slopes(tile: Tile, gamma: Array, panel: Array, slopes: Array) -> Array:
    """(T, p + 1, 2 ORDER): ∂m/∂γ."""
    x, weights = _locate(tile, gamma, panel)
    # One variable at a time keeps the work within the cache.
    sums = jax.lax.map(lambda z: basis_sums(x, weights * z[:, None]), tile.variables()).swapaxes(0, 1)
    return slopes + (sums @ DERIVATIVE * (2 / panel[:, 1:2])).reshape(slopes.shape)


@jax.jit
def contract(m1: Array, m2: Array, table: Table, shares: Array, g1: Array, g2: Array) -> tuple[Array, Array, Array]:
    """The sum over pairs with its two derivatives in ρ; and the polynomials g₂ and g₁, added to.

    `shares` weighs the product of the two sides, and the diagonal of a relation paired with itself. Where there is
    a diagonal the two sides are one, and g₁ takes both contributions.
    """
    pair, diagonal = shares[0] * table.pair, shares[1] * table.diagonal
    totals = jnp.tensordot(pair, m1.T @ m2, 2) - diagonal @ m1.sum(axis=0)
    to_second = m1 @ pair[0]
    return totals, g2 + to_second, g1 + m2 @ pair[0].T - diagonal[0] + (shares[1] > 0) * to_second


@jax.jit
def contract_slopes(m1: Array, m2: Array, j1: Array, j2: Array, table: Table, shares: Array) -> Array:
    """(p + 1, p + 3): the Hessian's blocks in (γ₁, γ₂), (γ₁, ρ) and (γ₂, ρ), side by side."""
    pair, diagonal = shares[0] * table.pair, shares[1] * table.diagonal
    across = jnp.einsum("iak,ibk->ab", j1 @ pair[0], j2)
    first = jnp.einsum("iak,ik->a", j1, m2 @ pair[1].T - diagonal[1])
    return jnp.column_stack([across, first, jnp.einsum("iak,ik->a", j2, m1 @ pair[1])])


@jax.jit
def gradient(tile: Tile, gamma: Array, panel: Array, g: Array) -> Array:
    """Σ g'(t) z."""
    slope = _differentiate(g.reshape(-1, 2, ORDER), panel)
    return tile.total(_at_relations(tile, *_locate(tile, gamma, panel), slope))


@jax.jit
def _second_derivative(tile: Tile, gamma: Array, panel: Array, g: Array) -> Array:
    second = _differentiate(_differentiate(g.reshape(-1, 2, ORDER), panel), panel)
    return _at_relations(tile, *_locate(tile, gamma, panel), second)


@jax.jit
def _weighted_gram(tile: Tile, weights: Array) -> Array:
    return cross(tile.variables() * weights, tile.variables())


def curvature(tile: Tile, gamma: ArrayLike, panel: ArrayLike, g: Array) -> Array:
    """Σ g''(t) z zᵀ, in two kernels: in one, XLA evaluates the series again for every variable."""
    return _weighted_gram(tile, _second_derivative(tile, gamma, panel, g))


class ScoreSeries(NamedTuple):
    """For a strip's actors: the score of all pairs that hold one relation, as polynomials in its index."""

    g: Array  # (T, 2 ORDER); the relation's own index moves the score by g'(t) ∂t/∂θ
    rest: Array  # (T, 2 ORDER, size): ∂g/∂θ, through the other relations, ρ and the factors 1/σ


@jax.jit
def add_score_series(
    own: ScoreSeries, m: Array, j: Array, table: Table, flip: Array, shares: Array, jacobian: Array, axes: Array
) -> ScoreSeries:
    """Add the pairs with another side, whose moments are `m` and `j`, and whose ∂γ/∂θ is `jacobian`.

    `axes` holds the directions in θ of ρ, of this side's log σ and of the other's. `flip` says that this side is the
    table's second.
    """
    pair, diagonal = shares[0] * jnp.where(flip, table.pair.swapaxes(1, 2), table.pair), shares[1] * table.diagonal
    g, by_rho = (m @ pair[k].T - diagonal[k] for k in (0, 1))
    constant, uncensored = jnp.arange(2 * ORDER) % ORDER == 0, jnp.arange(2 * ORDER) == ORDER
    by_own_scale = (shares[1] - shares[0] * (m[:, :1] + m[:, ORDER, None])) * uncensored
    by_other_scale = shares[1] * uncensored - shares[0] * m[:, ORDER, None] * constant
    rest = jnp.stack([by_rho, by_own_scale, by_other_scale], axis=2) @ axes + (j @ pair[0].T).swapaxes(1, 2) @ jacobian
    return ScoreSeries(own.g + g, own.rest + rest)


@jax.jit
def add_influence(
    tile: Tile, gamma: Array, panel: Array, scores: ScoreSeries, jacobian: Array, to_estimates: Array, psi: Array
) -> Array:
    """(T, T, Q): the influence of the pairs that hold each relation and meet at its row's actor."""
    x, weights = _locate(tile, gamma, panel)
    slope = _at_relations(tile, x, weights, _differentiate(scores.g.reshape(-1, 2, ORDER), panel))
    own = jnp.tensordot(tile.variables() * slope, jacobian, (0, 0))
    return psi + (own + jnp.einsum("ikj,ikq->ijq", basis_values(x, weights), scores.rest)) @ to_estimates
