"""A pooled fit's scores and information, and the bias that many fixed effects give it."""

from collections.abc import Callable

import numpy as np

from data_prep.design.relations import Rows
from data_prep.design.stacks import cross
from moment_estimator.sandwich import (
    MAX_LEVERAGE,
    SKEW_OF_LIKELIHOOD,
    SKEW_OF_MEAN,
    Sandwich,
    actor_grams,
    actor_shares,
    score_sums,
)
from moment_estimator.skew import Skew
from pseudolik.likelihood.relation import EXACT, normal_third
from pseudolik.pooled.newton import Likelihood, Point, PooledFit
from pseudolik.pooled.outcomes import Outcomes


class PooledScores:
    """Each relation's score in γ, with any effects projected out."""

    def __init__(self, likelihood: Likelihood, fit: PooledFit) -> None:
        self.likelihood, self.outcomes, self.fit = likelihood, likelihood.outcomes, fit
        self.point = Point(fit.gamma, np.zeros(0) if fit.effects is None else fit.effects)
        self._within = None if fit.projection is None else likelihood.within(fit.projection)
        self.slope, self.curvature = np.empty((2, len(self.outcomes.status)))

        def fill(rows: Rows) -> None:
            _, self.slope[rows], self.curvature[rows] = self.outcomes.terms(likelihood.index(self.point, rows), rows)

        list(likelihood.workers.map(fill, likelihood.chunks))

    def variables(self, rows: Rows) -> np.ndarray:
        return self.outcomes.variables(rows) if self._within is None else self._within[:, rows]

    def __call__(self, rows: Rows) -> np.ndarray:
        scores, outcomes = self.variables(rows) * self.slope[rows], self.outcomes
        if outcomes.has_scale:
            scores[0] += outcomes.masses(rows) * (outcomes.status[rows] == EXACT) / self.fit.gamma[0]
        return scores

    @property
    def to_estimates(self) -> np.ndarray:
        """From a score to its influence on (β, σ²)."""
        return self.fit.jacobian @ self.fit.inverse

    def by_actor(self) -> np.ndarray:
        """(n, p + 1): ψ_i."""
        relations = self.outcomes.relations
        sums = self.likelihood.workers.map(lambda rows: relations.by_actor(self(rows), rows), relations.chunks())
        return sum(sums, np.zeros((1, 1))) @ self.to_estimates.T

    def skew(self, actors: np.ndarray) -> Skew:
        weight, to_beta = SKEW_OF_MEAN if self.outcomes.model == "ppml" else SKEW_OF_LIKELIHOOD, self.to_estimates[:-1]
        return Skew.of(self.outcomes.relations, actors, lambda rows: to_beta @ self(rows), weight)

    def _shrinkage(self) -> np.ndarray:
        """What fitting the effects leaves of each score: √(1 - its share of a level's curvature), for each set.

        The effects of pairs do not count, because their relations stay together in every sum. Only PPML needs
        this: there a few large flows hold most of a level.
        """
        kept = np.ones(len(self.slope))
        for factor in self.outcomes.design.factors:
            if not factor.is_of_pairs(self.outcomes.relations):
                totals = np.bincount(factor.codes.ravel(), np.tile(self.curvature, len(factor.codes)), factor.size)
                shares = self.curvature / np.maximum(totals, 1e-300)[factor.codes]
                kept *= (1 - np.minimum(shares, MAX_LEVERAGE)).prod(axis=0)
        return np.sqrt(kept)

    def sandwich(self, corrected: bool) -> Sandwich:
        design = self.outcomes.design
        shrinkage = self._shrinkage() if corrected and design.factors and self.outcomes.model == "ppml" else None
        scores = self if shrinkage is None else lambda rows: self(rows) / shrinkage[rows]
        return Sandwich(
            influence=score_sums(design.relations, scores).times(self.to_estimates),
            information=actor_grams(
                design.relations, lambda rows: self.variables(rows)[1:] * np.sqrt(self.curvature[rows])
            ),
            shares=actor_shares(design.sample.layout),
            constant=design.constant,
            skew=self.skew,
        )

    def independent_covariance(self) -> np.ndarray:
        """The inverse information. PPML does not take its variance seriously, so it has the robust form."""
        if self.outcomes.model != "ppml":
            return self.to_estimates @ self.fit.jacobian.T / self.outcomes.mean_weight
        meat = np.sum([cross(self(rows), self(rows)) for rows in self.outcomes.relations.chunks()], axis=0)
        return self.to_estimates @ meat @ self.to_estimates.T

    def bias(self) -> np.ndarray:
        """The leading bias of γ from each level's own noise (Fernández-Val & Weidner 2016), for normal errors.

        A level's effect is off by its score over its curvature. That correlates with the slope of γ's score in the
        effect, and its square meets that score's second derivative.
        """
        absorber, every = self.likelihood.absorber, slice(None)
        assert absorber
        third = normal_third(self.likelihood.index(self.point, every), self.outcomes.status) * self.outcomes.masses(
            every
        )
        curvature, noise = absorber.total(np.array([self.curvature, self.slope**2])).T
        z, curvature = self.variables(every), np.maximum(curvature, 1e-12)
        meeting, bending = absorber.total(z * self.slope * self.curvature), absorber.total(z * third)
        return self.fit.inverse @ (bending.T @ (noise / curvature**2) / 2 - meeting.T @ (1 / curvature))


def cell_index(
    outcomes: Outcomes, labels: np.ndarray, gammas: np.ndarray
) -> Callable[[Rows], tuple[np.ndarray, np.ndarray]]:
    """For `gammas` (B, B, p + 1) by sender's and receiver's block: a function from relations to their t and 1/σ."""
    relations, flat = outcomes.relations, gammas.reshape(-1, gammas.shape[-1])

    def index(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        z = outcomes.variables(rows)
        if len(flat) == 1:
            return flat[0] @ z, np.full(z.shape[1], flat[0, 0])
        cells = labels[relations.sender[rows]] * len(gammas) + labels[relations.receiver[rows]]
        return np.einsum("rk,kr->r", flat.take(cells, axis=0), z), flat[:, 0].take(cells)

    return index
