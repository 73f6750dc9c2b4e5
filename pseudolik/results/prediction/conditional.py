"""Predictions given the rest of the network: the two actors' effects, and the reverse relation where it is observed.

A relation's own value is never used for its prediction.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from pseudolik.likelihood.relation import EXACT
from pseudolik.results.prediction.actor_effects import ActorEffects, Normal, Sites
from pseudolik.results.prediction.response import Kind, Response

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_MOST_CORRELATION = 0.99


class Asked(NamedTuple):
    """Relations to predict. An actor or a period is -1 if the fit does not know it."""

    period: np.ndarray
    sender: np.ndarray
    receiver: np.ndarray
    latent: np.ndarray
    response: Response


class _End(NamedTuple):
    actor: np.ndarray
    block: np.ndarray
    means: np.ndarray  # the posterior's, and after them the prior's for a stranger of each block
    covariances: np.ndarray


def _fitted_rows(effects: ActorEffects, period: np.ndarray, sender: np.ndarray, receiver: np.ndarray) -> np.ndarray:
    relations = effects.relations
    rows = np.append(relations.spread(np.arange(len(relations)), -1), -1)
    return rows[relations.layout.find_cell(period, sender, receiver)]


def _effect(effects: ActorEffects, sender: _End, receiver: _End, rows: np.ndarray) -> Normal:
    """a_i + b_j, without what the relation itself says."""
    (i, j), (a, b) = (sender.actor, receiver.actor), effects.columns(sender.block, receiver.block)
    found = Normal(
        sender.means[i, a] + receiver.means[j, b], sender.covariances[i, a, a] + receiver.covariances[j, b, b]
    )
    return Sites(*(np.append(own, 0.0)[rows] for own in effects.posterior.sites)).removed_from(found)


def _within_blocks(effects: ActorEffects, asked: Asked, kind: Kind, sender: _End, receiver: _End) -> np.ndarray:
    predictor, cell = effects.predictor, (sender.block, receiver.block)
    own = _effect(effects, sender, receiver, _fitted_rows(effects, *asked[:3]))
    mean, sd = asked.latent + own.mean, np.sqrt(own.variance + effects.rest[cell])
    alone = asked.response.predict(kind, mean, sd).value
    if not effects.relations.directed or effects.relations.layout.two_mode:
        return alone
    rows = _fitted_rows(effects, asked.period, asked.receiver, asked.sender)
    back = _effect(effects, receiver, sender, rows)
    back_sd = np.sqrt(back.variance + effects.rest.T[cell])
    (a, b), (back_a, back_b) = effects.columns(*cell), effects.columns(*cell[::-1])
    shared = sender.covariances[sender.actor, a, back_b] + receiver.covariances[receiver.actor, b, back_a]
    shared = shared + (effects.errors.dyad_correlation * np.sqrt(effects.rest * effects.rest.T))[cell]
    rho = np.clip(shared / (sd * back_sd), -_MOST_CORRELATION, _MOST_CORRELATION)

    # The reverse relation's error is known, or lies beyond a limit and is integrated over.
    edge, status = ((predictor.errors * predictor.sigma)[rows] - back.mean) / back_sd, predictor.outcomes.status[rows]
    sign, given = 1.0 - status, np.zeros(len(rows))
    beyond = log_ndtr(sign * edge)
    for node, weight in zip((_NODES + 1) / 2, _WEIGHTS / 2, strict=True):
        error = np.where(status == EXACT, edge, sign * ndtri_exp(np.log(node) + beyond))
        given += weight * asked.response.predict(kind, mean + rho * sd * error, sd * np.sqrt(1 - rho**2)).value
    return np.where(rows >= 0, given, alone)


def conditional_prediction(
    effects: ActorEffects, asked: Asked, kind: Kind, shares: list[np.ndarray] | None = None
) -> np.ndarray:
    """`shares` gives each end's chance of being in each block, where some actors are strangers."""
    found, n, priors = effects.posterior, len(effects.labels), effects.errors.actor_roots @ effects.errors.actor_roots
    means = np.vstack([found.means, np.zeros(priors.shape[:2])])
    covariances = np.concatenate([found.covariances, priors])

    def end(actors: np.ndarray, block: int) -> _End:
        known = actors >= 0
        return _End(
            np.where(known, actors, n + block), np.where(known, effects.labels[actors], block), means, covariances
        )

    if shares is None or min(asked.sender.min(initial=0), asked.receiver.min(initial=0)) >= 0:
        return _within_blocks(effects, asked, kind, end(asked.sender, 0), end(asked.receiver, 0))
    total = np.zeros(len(asked.latent))
    for u, v in np.ndindex(effects.rest.shape):
        predicted = _within_blocks(effects, asked, kind, end(asked.sender, u), end(asked.receiver, v))
        total += shares[0][:, u] * shares[1][:, v] * predicted
    return total
