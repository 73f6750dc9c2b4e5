"""Least squares on a network, and its covariances. Coefficients are on the design's standardised columns."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from data_prep.design.design import Design, cross
from moment_estimator.configurations import PairClass
from moment_estimator.covariance import Covariance
from moment_estimator.moments import Moment, moments_from_sums
from moment_estimator.pair_sums import dyad_tiles, pair_sums
from moment_estimator.sandwich import Influence, leave_one_out

_WELL_CONDITIONED = 1e4


class ActorInfluence(NamedTuple):
    sums: Influence
    moves: np.ndarray  # (n, p): on leaving an actor out
    information: np.ndarray  # (n, p, p): XᵀX over each actor's relations


@dataclass(frozen=True, eq=False)
class LeastSquares:
    design: Design
    beta: np.ndarray

    @classmethod
    def fit(cls, design: Design) -> "LeastSquares":
        gram = design.gram[:-2, :-2]
        beta = np.linalg.solve(gram, design.gram[:-2, -2])
        if np.linalg.cond(gram) > _WELL_CONDITIONED:
            # The normal equations square the condition number; one refinement wins the digits back.
            score = sum(cross(z[:-2], z[-2:-1] - np.tensordot(beta, z[:-2], 1))[:, 0] for _, z in design.strips())
            beta = beta + np.linalg.solve(gram, score if design.directed else score / 2)
        return cls(design, beta)

    @cached_property
    def bread(self) -> np.ndarray:
        return np.linalg.inv(self.design.gram[:-2, :-2])

    def residuals(self) -> np.ndarray:
        return self.design.response - self.design.linear(self.beta)

    def take(self, senders: np.ndarray, receivers: np.ndarray) -> np.ndarray:
        """The design's stack, with the residual in place of the response."""
        stack = self.design.take(senders, receivers)
        stack[-2] -= np.tensordot(self.beta, stack[:-2], 1)
        return stack

    def sums(self, labels: np.ndarray) -> dict[PairClass, np.ndarray]:
        return pair_sums(self.take, labels, self.design.directed)

    def independent_covariance(self, sums: dict[PairClass, np.ndarray], small_sample: bool) -> Covariance:
        squares = sum(total[-2, -2] for pair, total in sums.items() if pair.configuration == "variance")
        df = self.design.sample.nobs - small_sample * self.design.p
        matrix = squares / df * self.bread
        return Covariance(matrix, matrix, max_df=df if small_sample else np.inf)

    def block_covariance(self, sums: dict[PairClass, np.ndarray], labels: np.ndarray, small_sample: bool) -> Covariance:
        """(XᵀX)⁻¹ XᵀΩX (XᵀX)⁻¹, where XᵀΩX is Σ_q φ_q Σ_{pairs in q} x_r x_sᵀ.

        Residual products fall short of error products by about x_rᵀ V x_s. The small-sample version adds that back,
        and counts each block's share of V as estimated from that block's actors.
        """
        moments = {pair: moment for pair, moment in moments_from_sums(sums).items() if moment.pairs}

        def pieces(estimates: dict[PairClass, Moment]) -> dict[PairClass, np.ndarray]:
            found = {}
            for pair, moment in estimates.items():
                half = moment.estimate * self.bread @ sums[pair][:-2, :-2] @ self.bread
                found[pair] = half if pair.configuration == "variance" else half + half.T
            return found

        by_class = pieces(moments)
        if small_sample:
            plain = _independent_part(by_class)
            first = Covariance(np.sum(list(by_class.values()), axis=0), plain).of(np.eye(len(plain)))
            shortfall = {pair: np.sum(first * sums[pair][:-2, :-2]) / m.pairs for pair, m in moments.items()}
            by_class = pieces({pair: Moment(m.estimate + shortfall[pair], m.pairs) for pair, m in moments.items()})
        matrix, reference = np.sum(list(by_class.values()), axis=0), _independent_part(by_class)
        if not small_sample:
            return Covariance(matrix, reference)
        parts = []
        for block, size in enumerate(np.bincount(labels)):
            own = [piece for pair, piece in by_class.items() if not pair.same_dyad and pair.blocks[0] == block]
            values, axes = np.linalg.eigh(sum(own, np.zeros_like(matrix)))
            parts.append(axes * np.sqrt(np.abs(values)) / max(size - 1, 1) ** 0.25)
        return Covariance(matrix, reference, True, np.array(parts), len(labels) - 1)

    @cached_property
    def influence(self) -> ActorInfluence:
        n, p = self.design.n, self.design.p
        actors, dyads, information = np.zeros((n, p)), np.zeros((p, p)), np.zeros((n, p, p))
        for rows, cols, forward, backward in dyad_tiles(self.take, np.zeros(n, int)):
            stacks = (forward, backward) if self.design.directed else (forward,)
            scores = np.sum([z[:-2] * z[-2] for z in stacks], axis=0)
            dyads += cross(scores, scores) / (2 if rows is cols else 1)
            for members, axis in [(rows, 1)] if rows is cols else [(rows, 1), (cols, 2)]:
                actors[members] += scores.sum(axis=3 - axis).T
                for z in stacks:
                    x = np.moveaxis(z[:-2], axis, 0)
                    information[members] += x @ x.swapaxes(1, 2)
        influence = Influence(actors @ self.bread, self.bread @ dyads @ self.bread)
        return ActorInfluence(influence, leave_one_out(influence, information, 2), information)


def _independent_part(pieces: dict[PairClass, np.ndarray]) -> np.ndarray:
    return np.sum([piece for pair, piece in pieces.items() if pair.configuration == "variance"], axis=0)
