"""Kernels for the pair of relations within each dyad, of which there are few enough to take one by one.

The derivatives of the pair likelihood are kernels of their own. They are the slowest to compile, and so depend on
the tile's size alone; and XLA would otherwise recompute them inside every sum that uses them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pseudolik.compute.tiles import Tile, cross
from pseudolik.likelihood.pair import pair_loglik
from pseudolik.pooled.censored import CENSORED, MISSING


class Dyads(NamedTuple):
    status: tuple[Array, Array]
    point: tuple[Array, Array, Array]  # each dyad's own t₁, t₂ and ρ


@jax.jit
def locate(first: Tile, second: Tile, gammas: Array, rho: Array) -> Dyads:
    point = first.indices(gammas[0]), second.indices(gammas[1]), jnp.full(first.status.shape, rho)
    return Dyads((first.status, second.status), point)


def _summed(dyads: Dyads) -> Callable[..., Array]:
    first, second = dyads.status

    def total(t1: Array, t2: Array, rho: Array) -> Array:
        terms = pair_loglik(t1, t2, first == CENSORED, second == CENSORED, rho)
        return jnp.where((first != MISSING) & (second != MISSING), terms, 0.0).sum()

    return total


@jax.jit
def first_derivatives(dyads: Dyads) -> tuple[Array, tuple[Array, ...]]:
    """The log likelihood, and each dyad's derivatives in (t₁, t₂, ρ)."""
    return jax.value_and_grad(_summed(dyads), (0, 1, 2))(*dyads.point)


@jax.jit
def second_derivatives(dyads: Dyads) -> tuple[Array, ...]:
    """For each of (t₁, t₂, ρ), its derivative's derivatives in the three, as (3, T, T)."""
    _, along = jax.linearize(jax.grad(_summed(dyads), (0, 1, 2)), *dyads.point)
    return jax.lax.map(lambda axis: along(*(jnp.full_like(dyads.point[0], step) for step in axis)), jnp.eye(3))


@jax.jit
def _gradient(first: Tile, second: Tile, value: Array, slopes: tuple[Array, ...]) -> Array:
    return jnp.concatenate([value[None], first.total(slopes[0]), second.total(slopes[1]), slopes[2].sum()[None]])


@jax.jit
def _hessian(first: Tile, second: Tile, curvatures: tuple[Array, ...]) -> Array:
    z = (first.variables(), second.variables(), jnp.ones((1, *first.status.shape)))
    return jnp.block([[cross(z[a] * curvatures[a][b], z[b]) for b in range(3)] for a in range(3)])


@jax.jit
def _add_influence(
    first: Tile, second: Tile, slopes: tuple[Array, ...], gammas: Array, to_estimates: Array, psi: Array
) -> Array:
    both = first.observed & second.observed
    scores = [
        (tile.variables() * slope).at[0].add((both & tile.uncensored) / gamma[0])
        for tile, slope, gamma in zip((first, second), slopes, gammas, strict=False)
    ]
    return psi + jnp.tensordot(jnp.concatenate([*scores, slopes[2][None]]), to_estimates, (0, 0))


def value_and_gradient(first: Tile, second: Tile, gammas: ArrayLike, rho: ArrayLike) -> Array:
    """The value, then the gradient in (γ₁, γ₂, ρ)."""
    return _gradient(first, second, *first_derivatives(locate(first, second, gammas, rho)))


def hessian(first: Tile, second: Tile, gammas: ArrayLike, rho: ArrayLike) -> Array:
    """In (γ₁, γ₂, ρ)."""
    return _hessian(first, second, second_derivatives(locate(first, second, gammas, rho)))


def add_influence(
    first: Tile, second: Tile, gammas: ArrayLike, rho: ArrayLike, to_estimates: ArrayLike, psi: Array
) -> Array:
    """(T, T, Q): each dyad's influence. `to_estimates` has a row for each of (γ₁, γ₂, ρ)."""
    _, slopes = first_derivatives(locate(first, second, gammas, rho))
    return _add_influence(first, second, slopes, gammas, to_estimates, psi)
