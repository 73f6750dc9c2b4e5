"""The network sandwich. Any model supplies its influences summed by actor and by dyad."""

from typing import NamedTuple

import numpy as np

from moment_estimator.covariance import Covariance

# An actor that alone determines a coefficient has leverage 1, and no information to rescale.
MAX_LEVERAGE = 0.75


class Influence(NamedTuple):
    """A term's influence is ψ = A⁻¹ × its score."""

    actors: np.ndarray  # (n, Q): ψ_i, summed over the terms that involve actor i
    dyads: np.ndarray  # (Q, Q): Σ_{i<j} ψ_ij ψ_ijᵀ, where ψ_ij sums the terms that hold (i, j) or (j, i)


def leave_one_out(influence: Influence, information: np.ndarray, actors_per_term: int) -> np.ndarray:
    """(n, Q): about how far the estimates move when an actor is left out.

    `information[i]` is the information on the coefficients in actor i's relations, so its leverage H_i is that
    over the total, and the move is (I - H_i)⁻¹ ψ_i. Other parameters take the mean leverage, 2/n. A term with a
    third actor loses a further 1/n.
    """
    n, p, _ = information.shape
    root = np.linalg.cholesky(information.sum(axis=0) / 2)
    whiten = np.linalg.inv(root)
    leverage, axes = np.linalg.eigh(whiten @ information @ whiten.T)
    along = np.einsum("iab,ia->ib", axes, influence.actors[:, :p] @ root) / (1 - np.minimum(leverage, MAX_LEVERAGE))
    moves = influence.actors / (1 - 2 / n)
    moves[:, :p] = np.einsum("iab,ib->ia", axes, along) @ whiten
    return moves / (1 - (actors_per_term - 2) / n)


def actor_leverage(information: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(n, k): the share of the information on each row of `weights @ β` that lies in an actor's relations."""
    directions = np.linalg.solve(information.sum(axis=0), weights.T)
    shares = ((information @ directions) * directions).sum(axis=1)
    return 2 * shares / shares.sum(axis=0)


def network_covariance(influence: Influence) -> Covariance:
    """V = Σ_i ψ_i ψ_iᵀ - Σ_{i<j} ψ_ij ψ_ijᵀ: dyadic clustering, when each term is one relation."""
    return Covariance(influence.actors.T @ influence.actors - influence.dyads, influence.dyads)


def small_sample_covariance(
    influence: Influence, moves: np.ndarray, information: np.ndarray, constant: np.ndarray | None
) -> Covariance:
    """V with `leave_one_out`'s moves in place of ψ_i, floored at the second sum, and with degrees of freedom.

    `constant` is the design's intercept, as a combination of its columns.
    """
    exposure = None
    if constant is not None:
        # An actor's effect is an intercept for its own relations.
        shifts = np.zeros_like(moves)
        shifts[:, : len(constant)] = np.linalg.solve(information.sum(axis=0), (information @ constant).T).T
        exposure = leave_one_out(influence._replace(actors=shifts), information, 2)
    # A normal ψ has E ψ⁴ = 3 σ⁴, so ψ⁴ / 3 estimates the square of a piece with one degree of freedom.
    parts = moves[:, :, None] / 3**0.25
    return Covariance(moves.T @ moves - influence.dyads, influence.dyads, True, parts, len(moves) - 1, exposure)


def effective_actors(moves: np.ndarray) -> np.ndarray:
    """For each estimate, how many equally influential actors would give the same concentration: (Σψ²)² / Σψ⁴."""
    shares = moves**2 / np.maximum((moves**2).sum(axis=0), np.finfo(float).tiny)
    return 1 / np.maximum((shares**2).sum(axis=0), 1 / len(moves))
