"""The method as the paper states it: list the pairs, sum their log likelihoods, and differentiate."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moment_estimator.configurations import PairClass
from moment_estimator.sandwich import Influence
from pseudolik.compute.devices import Placement, fetch
from pseudolik.likelihood.pair import pair_loglik
from pseudolik.pairwise.engines.pair_lists import PairList, relations
from pseudolik.pairwise.objective import Evaluation, Objective, Solved
from pseudolik.pooled.censored import CENSORED, MISSING, UNCENSORED, CensoredData

_CACHE_BYTES = 2**28


class PairTile(NamedTuple):
    """A fixed number of pairs. Those that only fill it up are missing."""

    status: Array  # (2, pairs)
    variables: Array  # (2, p + 1, pairs): y, then x


def pair_terms(theta: Array, tile: PairTile) -> Array:
    """Each pair's log likelihood at θ = (β, log σ₁, log σ₂, ρ)."""
    beta, log_sigma, rho = theta[:-3], theta[-3:-1, None], theta[-1]
    t = (tile.variables[:, 0] - beta @ tile.variables[:, 1:]) / jnp.exp(log_sigma)
    censored = tile.status == CENSORED
    terms = pair_loglik(t[0], t[1], censored[0], censored[1], rho) - ((tile.status == UNCENSORED) * log_sigma).sum(0)
    return jnp.where(tile.status[0] != MISSING, terms, 0.0)


def _total(theta: Array, tile: PairTile) -> Array:
    return pair_terms(theta, tile).sum()


value_and_gradient = jax.jit(jax.value_and_grad(_total))
total_hessian = jax.jit(jax.hessian(_total))
pair_scores = jax.jit(jax.jacfwd(pair_terms))


def _selection(objective: Objective, pair: PairClass) -> np.ndarray:
    """The matrix that picks one sub-likelihood's parameters from θ."""
    rows = [*range(objective.p), *map(objective.scale_at, pair.cells), objective.correlation_at[pair]]
    return np.eye(objective.size)[rows]


class DirectEngine:
    def __init__(self, data: CensoredData, listing: PairList, placement: Placement, size: int) -> None:
        self.data, self.listing, self.placement = data, listing, placement
        self.size = -(-size // len(placement.devices)) * len(placement.devices)
        self._cache: dict[PairClass, list[tuple[np.ndarray, PairTile]]] = {}
        self._room = _CACHE_BYTES // (self.size * (16 * (data.design.p + 1) + 26))

    def _batches(self, pair: PairClass) -> Iterator[np.ndarray]:
        waiting = np.zeros((3, 0), int)
        for triples in self.listing(pair):
            waiting = np.hstack([waiting, triples])
            while waiting.shape[1] >= self.size:
                yield waiting[:, : self.size]
                waiting = waiting[:, self.size :]
        if waiting.size:
            yield waiting

    def _tiles(self, pair: PairClass) -> Iterator[tuple[np.ndarray, PairTile]]:
        """Kept on the device while there is room, and otherwise listed again at each evaluation."""
        if pair in self._cache:
            yield from self._cache[pair]
            return
        kept: list[tuple[np.ndarray, PairTile]] | None = []
        for triples in self._batches(pair):
            padded = np.pad(triples, ((0, 0), (0, self.size - triples.shape[1])))
            status, variables = zip(*(self.data.take(*ends) for ends in relations(pair, padded)), strict=True)
            entry = (
                triples,
                PairTile(self.placement.put(np.array(status), 1), self.placement.put(np.array(variables), 2)),
            )
            kept = [*kept, entry] if kept is not None and len(kept) < self._room else None
            yield entry
        if kept is not None:
            self._cache[pair], self._room = kept, self._room - len(kept)

    def evaluate(self, objective: Objective, theta: np.ndarray, hessian: bool = False) -> Evaluation:
        value, gradient, second = 0.0, np.zeros(objective.size), np.zeros((objective.size,) * 2)
        for sub in objective.subs:
            pick = _selection(objective, sub.pair)
            for _, tile in self._tiles(sub.pair):
                total, slope = value_and_gradient(pick @ theta, tile)
                value, gradient = value + float(fetch(total)), gradient + fetch(slope) @ pick
                if hessian:
                    second += pick.T @ fetch(total_hessian(pick @ theta, tile)) @ pick
        return Evaluation(value, gradient, second if hessian else None)

    def _influences(self, solved: Sequence[Solved]) -> Iterator[tuple[PairClass, np.ndarray, np.ndarray]]:
        """Batches of pairs, with each pair's ψ."""
        for objective, theta, to_estimates in solved:
            for sub in objective.subs:
                pick = _selection(objective, sub.pair)
                for triples, tile in self._tiles(sub.pair):
                    scores = fetch(pair_scores(pick @ theta, tile))[: triples.shape[1]]
                    yield sub.pair, triples, scores @ (pick @ to_estimates)

    def influence(self, solved: Sequence[Solved]) -> Influence:
        n, n_estimates = self.data.design.n, solved[0].to_estimates.shape[1]
        actors, dyads = np.zeros((n, n_estimates)), np.zeros((n * (n - 1) // 2, n_estimates))
        for pair, (centre, *partners), psi in self._influences(solved):
            np.add.at(actors, centre, psi)
            for partner in partners[:1] if pair.same_dyad else partners:
                low, high = np.minimum(centre, partner), np.maximum(centre, partner)
                np.add.at(actors, partner, psi)
                np.add.at(dyads, high * (high - 1) // 2 + low, psi)
        return Influence(actors, dyads.T @ dyads)

    def independent_covariance(self, solved: Sequence[Solved]) -> np.ndarray:
        """The paper's W A⁻¹ B A⁻¹ Wᵀ, in which B sums each pair's own squared score."""
        return np.sum([psi.T @ psi for _, _, psi in self._influences(solved)], axis=0)
