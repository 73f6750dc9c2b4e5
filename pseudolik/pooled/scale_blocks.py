"""Blocks that follow the errors' variance, rather than how busy an actor is."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from data_prep.errors import BlockWarning, Note
from moment_estimator.blocks import BlockCount
from moment_estimator.spectral import BlockEstimate, spectral_blocks
from pseudolik.compute.devices import fetch
from pseudolik.compute.optimise import lbfgs
from pseudolik.compute.tiles import Tile, Tiles
from pseudolik.likelihood.pair import relation_loglik
from pseudolik.pooled.censored import UNCENSORED, CensoredData
from pseudolik.pooled.newton import PooledFit

# Prior standard deviations of an actor's sender effect and receiver effect (in units of the pooled σ) and log scale.
PRIOR_SD = np.array([0.6, 0.6, 0.25])


@jax.jit
def effects_terms(tile: Tile, gamma: Array, senders: Array, receivers: Array) -> tuple[Array, Array, Array]:
    """The log likelihood with its gradient in γ; and the gradients in each end's (effect, log scale), (2, T)."""

    def total(residual: Array, log_scale: Array) -> Array:
        terms = relation_loglik(residual * jnp.exp(-log_scale), tile.censored) - tile.uncensored * log_scale
        return jnp.where(tile.observed, terms, 0.0).sum()

    effect, log_scale = senders[:, :, None] + receivers[:, None, :]
    value, (by_residual, by_scale) = jax.value_and_grad(total, (0, 1))(tile.indices(gamma) - effect, log_scale)
    slopes = jnp.stack([-by_residual, by_scale])
    return jnp.append(value, tile.total(by_residual)), slopes.sum(axis=2), slopes.sum(axis=1)


def actor_scales(data: CensoredData, tiles: Tiles, pooled: PooledFit) -> tuple[np.ndarray, bool]:
    """s in the Tobit y* = xᵀβ + a_i + b_j + exp(c + s_i + s_j) ε, with normal priors on a, b and s."""
    n, p = tiles.n, tiles.p
    share = 1.0 if tiles.directed else 0.5
    uncensored = data.status == UNCENSORED
    sent, received = uncensored.sum(axis=1), uncensored.sum(axis=0)
    # Rough curvatures, which grow with the uncensored relations, put all parameters on one footing.
    steps = (share * np.column_stack([3 * sent, 3 * received, 3 * (sent + received)]) + PRIOR_SD**-2) ** -0.5
    shared = np.linalg.cholesky(pooled.inverse[1:, 1:])
    scale_step = (2 * share * sent.sum()) ** -0.5

    def unpack(point: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
        gamma = pooled.gamma + np.append(0.0, shared @ point[:p])
        return gamma, -0.3 + scale_step * point[p], point[p + 1 :].reshape(n, 3) * steps

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        gamma, common, own = unpack(point)
        senders = tiles.by_strip(own[:, [0, 2]] + [0.0, common])
        receivers = tiles.by_strip(own[:, [1 if tiles.directed else 0, 2]])

        def row(i: int) -> list[np.ndarray]:
            found = [effects_terms(tiles["out", i, j], gamma, senders[i].T, receivers[j].T) for j in tiles.strips]
            return [np.array([fetch(array) for array in arrays]) for arrays in zip(*found, strict=True)]

        totals, by_sender, by_receiver = (
            share * np.array(a) for a in zip(*tiles.placement.map(row, tiles.strips), strict=True)
        )
        total = totals.sum(axis=(0, 1))
        sending = tiles.by_actor(list(by_sender.sum(axis=1).swapaxes(1, 2)))
        slopes = -own / PRIOR_SD**2
        slopes[:, [0, 2]] += sending
        slopes[:, [1 if tiles.directed else 0, 2]] += tiles.by_actor(list(by_receiver.sum(axis=0).swapaxes(1, 2)))
        gradient = np.concatenate([shared.T @ total[2:], [scale_step * sending[:, 1].sum()], (slopes * steps).ravel()])
        return 0.5 * ((own / PRIOR_SD) ** 2).sum() - total[0], -gradient

    unbounded = np.full(p + 1 + 3 * n, np.inf)
    # The coordinates are near standard errors, so this is a twentieth of one.
    point, converged = lbfgs(loss, -unbounded, unbounded, iterations=400, tolerance=0.05)
    return unpack(point)[2][:, 2], converged


def scale_blocks(
    data: CensoredData, tiles: Tiles, pooled: PooledFit, n_blocks: BlockCount, neighbours: int | None, seed: int
) -> BlockEstimate:
    """The spectral step on the actors' scales.

    The prior holds an actor with few uncensored relations near the typical scale. One with none says nothing of
    its scale, so it stays out of the graph and joins the largest block.
    """
    scales, converged = actor_scales(data, tiles, pooled)
    uncensored = data.status == UNCENSORED
    similarity = np.exp(-np.abs(scales[:, None] - scales) / max(scales.std(), 1e-12))
    has_data = uncensored.any(axis=0) | uncensored.any(axis=1)
    # Scales from one normal distribution, without blocks, show a wider eigengap about one time in twenty.
    least_gap = 4.5 + 90 / has_data.sum()
    estimate = spectral_blocks(similarity, has_data, n_blocks, neighbours, seed, least_gap)
    if converged:
        return estimate
    note = Note(BlockWarning, "The fit of the actors' scales did not converge, so the blocks are rough.")
    return replace(estimate, notes=(*estimate.notes, note))
