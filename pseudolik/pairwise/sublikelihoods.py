"""The sub-likelihoods of a fit: their sizes, which are too thin, and where their search starts."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.special import erfcx

from data_prep.design.design import dependent_columns
from moment_estimator.configurations import Cell, PairClass, pair_classes
from moment_estimator.moments import moments_from_sums
from moment_estimator.pair_sums import pair_sums
from pseudolik.pairwise.engines.pair_lists import PairList, relations
from pseudolik.pairwise.objective import Objective, Sublikelihood
from pseudolik.pooled.censored import CENSORED, MISSING, UNCENSORED, CensoredData, uncensored_grams
from pseudolik.pooled.newton import PooledFit

# Uncensored relations needed for each variance: when a sub-likelihood must find β alone, and when β is shared.
MIN_UNCENSORED = {"split": 10, "joint": 3}
_START_RHO = 0.8


@dataclass(frozen=True)
class Census:
    """One sub-likelihood's data."""

    sub: Sublikelihood
    uncensored: dict[Cell, int]  # distinct uncensored relations, for each of its variances
    gram: np.ndarray  # of x over those relations

    def verdict(self, method: str) -> str:
        """Why it cannot be fitted, or "ok"."""
        if not self.sub.pairs:
            return "no pairs"
        if min(self.uncensored.values()) < MIN_UNCENSORED[method] or not min(self.sub.uncensored):
            return "too thin"
        if method == "split" and sum(self.uncensored.values()) < len(self.gram) + 3:
            return "too thin"
        return "not identified" if method == "split" and dependent_columns(self.gram) else "ok"


@dataclass(frozen=True)
class Start:
    beta: np.ndarray
    log_sigma: dict[Cell, float]
    rho: dict[PairClass, float]

    def theta(self, objective: Objective) -> np.ndarray:
        scales = [self.log_sigma[cell] for cell in objective.cells]
        return np.concatenate([self.beta, scales, [self.rho[sub.pair] for sub in objective.subs]])

    def after(self, objective: Objective, found: Iterable[tuple[Objective, np.ndarray]]) -> np.ndarray:
        """A nearer start, if a sub-likelihood over the same relations has its maximum already.

        It lends β and the variances, and tells by how much censoring shrank the moment estimate of ρ.
        """
        theta = self.theta(objective)
        for other, maximum in found:
            if other.cells == objective.cells and not other.subs[0].pair.same_dyad:
                moment = self.rho[other.subs[0].pair]
                growth = np.clip(maximum[-1] / moment, 1.0, 5.0) if moment else 1.0
                return np.append(maximum[:-1], np.clip(growth * theta[-1], -_START_RHO, _START_RHO))
        return theta


def residual_sums(data: CensoredData, pooled: PooledFit, labels: np.ndarray) -> dict[PairClass, np.ndarray]:
    """Pair sums of (uncensored, E[ξ² | y], E[ξ | y], 1) under the pooled fit, in units of its σ."""

    def take(senders: np.ndarray, receivers: np.ndarray) -> np.ndarray:
        status, z = data.take(senders, receivers)
        t, censored = np.tensordot(pooled.gamma, z, 1), status == CENSORED
        mills = np.sqrt(2 / np.pi) / erfcx(-t / np.sqrt(2))
        moments = np.where(censored, 1 - t * mills, t * t), np.where(censored, -mills, t)
        return np.stack([status == UNCENSORED, *moments, status != MISSING])

    return pair_sums(take, labels, data.design.directed)


def moment_start(sums: dict[PairClass, np.ndarray], pooled: PooledFit) -> Start:
    """The moment estimator on the pooled fit's expected residuals. Censoring biases it, so it is only a start."""
    moments = {pair: moment for pair, moment in moments_from_sums(sums).items() if moment.pairs}
    variances = {pair.cells[0]: pair for pair in moments if pair.configuration == "variance"}
    log_sigma = {
        cell: np.log(pooled.sigma) + 0.5 * np.log(max(sums[pair][1, -1] / moments[pair].pairs, 1e-4))
        for cell, pair in variances.items()
    }
    rho = {}
    for pair, moment in moments.items():
        spread = np.sqrt(np.prod([moments[variances[cell]].estimate for cell in pair.cells]))
        rho[pair] = float(np.clip(moment.estimate / max(spread, 1e-300), -_START_RHO, _START_RHO))
    return Start(pooled.beta, log_sigma, rho)


def census_of_all(data: CensoredData, labels: np.ndarray, sums: dict[PairClass, np.ndarray]) -> list[Census]:
    grams = uncensored_grams(data.design, data.status, labels)
    uncensored = {pair.cells[0]: round(sums[pair][0, -1]) for pair in sums if pair.configuration == "variance"}
    found = []
    for pair, total in sums.items():
        if pair.configuration != "variance":
            sub = Sublikelihood(pair, round(total[-1, -1]), (total[0, -1], total[-1, 0]))
            gram = np.sum([grams[cell][:-2, :-2] for cell in set(pair.cells)], axis=0)
            found.append(Census(sub, {cell: uncensored[cell] for cell in pair.cells}, gram))
    return found


def census_of_sample(data: CensoredData, n_blocks: int, listing: PairList) -> list[Census]:
    """For pairs that use no relation twice."""
    found = []
    for pair in pair_classes(n_blocks, data.design.directed):
        if pair.configuration == "variance":
            continue
        (triples,) = listing(pair)
        sides = (data.take(*ends) for ends in relations(pair, triples))
        first, second = (z[1:, status == UNCENSORED] for status, z in sides)
        counts = first.shape[1], second.shape[1]
        by_cell = {cell: sum(n for c, n in zip(pair.cells, counts, strict=True) if c == cell) for cell in pair.cells}
        found.append(
            Census(Sublikelihood(pair, triples.shape[1], counts), by_cell, first @ first.T + second @ second.T)
        )
    return found
