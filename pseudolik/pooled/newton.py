"""The ordinary Tobit, which takes the relations one at a time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from data_prep.errors import ConvergenceError
from moment_estimator.configurations import Side
from moment_estimator.sandwich import Influence
from pseudolik.compute.devices import fetch, fetch_sum
from pseudolik.compute.tiles import Tile, Tiles, cross
from pseudolik.likelihood.pair import relation_loglik

_ITERATIONS = 100


def _slopes(tile: Tile, gamma: Array) -> tuple[Array, Array, Array]:
    """The log likelihood, and each relation's first two derivatives in its index."""

    def total(t: Array) -> Array:
        return jnp.where(tile.observed, relation_loglik(t, tile.censored), 0.0).sum()

    t = tile.indices(gamma)
    (value, first), (_, second) = jax.jvp(jax.value_and_grad(total), (t,), (jnp.ones_like(t),))
    return value, first, second


@jax.jit
def newton_terms(tile: Tile, gamma: Array) -> Array:
    """The value, the number uncensored, the gradient and the Hessian in γ, end to end."""
    value, first, second = _slopes(tile, gamma)
    z = tile.variables()
    hessian = cross(z * second, z)
    return jnp.concatenate([jnp.array([value, tile.uncensored.sum()]), tile.total(first), hessian.ravel()])


@jax.jit
def dyad_influence(tiles: tuple[Tile, ...], gamma: Array, to_estimates: Array) -> tuple[Array, Array]:
    """ψ summed by row, and Σ ψ_ij ψ_ijᵀ, from the tiles that hold each direction of the same dyads."""
    scores = [(t.variables() * _slopes(t, gamma)[1]).at[0].add(t.uncensored / gamma[0]) for t in tiles]
    psi = jnp.tensordot(sum(scores[1:], scores[0]), to_estimates, (0, 0))
    return psi.sum(axis=1), jnp.tensordot(psi, psi, ((0, 1), (0, 1)))


@jax.jit
def row_information(tile: Tile, gamma: Array) -> Array:
    """(T, p, p): the information on β in each row's relations."""
    x = tile.variables()[1:]
    return jnp.einsum("aij,bij->iab", x * -_slopes(tile, gamma)[2], x) * gamma[0] ** 2


class PooledFit(NamedTuple):
    gamma: np.ndarray
    value: float
    inverse: np.ndarray  # of minus the Hessian in γ

    @property
    def beta(self) -> np.ndarray:
        return -self.gamma[1:] / self.gamma[0]

    @property
    def sigma(self) -> float:
        return 1 / self.gamma[0]

    @property
    def jacobian(self) -> np.ndarray:
        """∂(β, σ²)/∂γ."""
        p = len(self.beta)
        return self.sigma * np.block([[-self.beta[:, None], -np.eye(p)], [-2 * self.sigma**2, np.zeros(p)]])


def fit_pooled(tiles: Tiles) -> PooledFit:
    """Newton's method in γ = (1, -β) / σ, where the log likelihood is concave (Olsen's parameters)."""
    size = tiles.p + 1

    def evaluate(gamma: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, float]:
        def row(i: int) -> np.ndarray:
            return fetch_sum(newton_terms(tiles["out", i, j], gamma) for j in tiles.strips)

        terms = np.sum(list(tiles.placement.map(row, tiles.strips)), axis=0) / (1 if tiles.directed else 2)
        uncensored, gradient, hessian = terms[1], terms[2 : 2 + size], terms[2 + size :].reshape(size, size)
        gradient[0] += uncensored / gamma[0]
        hessian[0, 0] -= uncensored / gamma[0] ** 2
        return terms[0] + uncensored * np.log(gamma[0]), gradient, hessian, uncensored

    gamma = np.eye(size)[0]
    value, gradient, hessian, uncensored = evaluate(gamma)
    for _ in range(_ITERATIONS):
        try:
            inverse = np.linalg.inv(-hessian)
        except np.linalg.LinAlgError:
            break
        step = inverse @ gradient
        if abs(step @ gradient) < 1e-16 * uncensored:
            return PooledFit(gamma + step, value, inverse)
        if not np.isfinite(step).all() or gamma[0] > 1e7:
            break
        for length in 0.5 ** np.arange(40):
            trial = gamma + length * step
            if trial[0] > 0 and (found := evaluate(trial))[0] >= value - 1e-12 * abs(value):
                gamma, (value, gradient, hessian, _) = trial, found
                break
    raise ConvergenceError(
        "The pooled Tobit did not converge: the terms fit the uncensored relations exactly, or separate them from the "
        "censored ones. Check that no term is computed from the response, and drop terms that few relations have."
    )


def pooled_influence(tiles: Tiles, fit: PooledFit) -> Influence:
    """On (β, σ²)."""
    to_estimates = (fit.jacobian @ fit.inverse).T

    def row(i: int) -> tuple[np.ndarray, np.ndarray]:
        dyads = (tuple(tiles[direction, i, j] for direction in tiles.directions) for j in tiles.strips)
        by_row, squares = zip(*(dyad_influence(both, fit.gamma, to_estimates) for both in dyads), strict=True)
        return fetch_sum(by_row), fetch_sum(squares)

    actors, dyads = zip(*tiles.placement.map(row, tiles.strips), strict=True)
    return Influence(tiles.by_actor(list(actors)), np.sum(dyads, axis=0) / 2)


def actor_information(tiles: Tiles, beta: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """(n, p, p): the information on β in each actor's relations, given σ by sender's and receiver's block."""

    def row(i: int) -> np.ndarray:
        total = np.zeros((tiles.size, tiles.p, tiles.p))
        for direction in tiles.directions:
            for j in tiles.strips:
                cell = Side(direction, tiles.blocks[i], tiles.blocks[j]).cell(tiles.directed)
                total += fetch(row_information(tiles[direction, i, j], np.append(1.0, -beta) / sigma[cell]))
        return total

    return tiles.by_actor(list(tiles.placement.map(row, tiles.strips)))
