"""Kernels for the pair of relations within each dyad, of which there are few enough to take one by one."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from pseudolik.likelihood import pair_loglik
from pseudolik.tiles import Tile


def _summed(first: Tile, second: Tile, gammas: Array, rho: Array) -> tuple[Callable[..., Array], tuple[Array, ...]]:
    """The tiles' log likelihood as a function of each dyad's own (t₁, t₂, ρ), and the point to take it at."""

    def total(t1: Array, t2: Array, rho: Array) -> Array:
        terms = pair_loglik(t1, t2, first.censored, second.censored, rho)
        return jnp.where(first.observed & second.observed, terms, 0.0).sum()

    return total, (first.index(gammas[0]), second.index(gammas[1]), jnp.full(first.status.shape, rho))


@jax.jit
def value_and_gradient(first: Tile, second: Tile, gammas: Array, rho: Array) -> Array:
    """The value, then the gradient in (γ₁, γ₂, ρ)."""
    total, point = _summed(first, second, gammas, rho)
    value, (d1, d2, by_rho) = jax.value_and_grad(total, (0, 1, 2))(*point)
    return jnp.concatenate([value[None], first.total(d1), second.total(d2), by_rho.sum()[None]])


@jax.jit
def hessian(first: Tile, second: Tile, gammas: Array, rho: Array) -> Array:
    """In (γ₁, γ₂, ρ)."""
    total, point = _summed(first, second, gammas, rho)
    _, along = jax.linearize(jax.grad(total, (0, 1, 2)), *point)
    ones = jnp.ones_like(point[0])
    z = (first.variables(), second.variables(), ones[None])
    rows = []
    for a in range(3):
        second_derivatives = along(*(ones * (a == b) for b in range(3)))
        weighted = jnp.concatenate([z[b] * second_derivatives[b] for b in range(3)])
        rows.append(jnp.tensordot(z[a], weighted, ((1, 2), (1, 2))))
    return jnp.concatenate(rows)


@jax.jit
def add_influence(first: Tile, second: Tile, gammas: Array, rho: Array, to_estimates: Array, psi: Array) -> Array:
    """(T, T, Q): each dyad's influence. `to_estimates` has a row for each of (γ₁, γ₂, ρ)."""
    total, point = _summed(first, second, gammas, rho)
    *slopes, by_rho = jax.grad(total, (0, 1, 2))(*point)
    both = first.observed & second.observed
    scores = [
        (tile.variables() * slope).at[0].add((both & tile.uncensored) / gamma[0])
        for tile, slope, gamma in zip((first, second), slopes, gammas, strict=True)
    ]
    return psi + jnp.tensordot(jnp.concatenate([*scores, by_rho[None]]), to_estimates, (0, 0))
