"""The bootstrap's draws of a studentised estimate, which stand in for a t distribution."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class Studentised(NamedTuple):
    margin: np.ndarray
    p_value: np.ndarray


@dataclass(frozen=True, eq=False)
class Resamples:
    pivot: np.ndarray  # (Q, Q): the fit's own covariance
    gaps: np.ndarray  # (draws, p): each draw's coefficients, less their value in the data
    covariances: np.ndarray  # (draws, p, p): each draw's own
    failed: int

    def _p_value(self, drawn: np.ndarray, seen: np.ndarray | float) -> np.ndarray:
        return (1 + (drawn >= seen).sum(axis=0)) / (len(drawn) + 1)

    def each(self, gaps: np.ndarray, slopes: np.ndarray, alpha: float) -> Studentised:
        """For each row of `slopes` (k, Q), by the draws of |t| for its part in the coefficients."""
        own = slopes[:, : self.gaps.shape[1]]
        errors = np.sqrt(np.maximum(np.einsum("ka,dab,kb->dk", own, self.covariances, own, optimize=True), 1e-300))
        drawn = np.sort(np.abs(self.gaps @ own.T) / errors, axis=0)
        pivot = np.sqrt(np.maximum(((slopes @ self.pivot) * slopes).sum(axis=1), 1e-300))
        rank = min(math.ceil((len(drawn) + 1) * (1 - alpha) - 1e-9), len(drawn))
        return Studentised(drawn[rank - 1] * pivot, self._p_value(drawn, np.abs(gaps) / pivot))

    def together(self, gaps: np.ndarray, slopes: np.ndarray) -> float:
        """The p-value of a Wald test of the coefficients."""
        own = slopes[:, : self.gaps.shape[1]]
        drawn = (self.gaps @ own.T)[:, :, None]
        statistics = (drawn * np.linalg.solve(own @ self.covariances @ own.T, drawn)).sum(axis=(1, 2))
        return float(self._p_value(statistics, gaps @ np.linalg.solve(slopes @ self.pivot @ slopes.T, gaps)))
