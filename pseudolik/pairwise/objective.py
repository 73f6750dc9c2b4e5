"""What one maximisation is over, and what an engine returns for it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from moment_estimator.configurations import Cell, PairClass
from moment_estimator.sandwich import Influence


class Sublikelihood(NamedTuple):
    pair: PairClass
    pairs: int
    uncensored: tuple[float, float]  # pairs in which the first, and the second, relation is uncensored


@dataclass(frozen=True)
class Objective:
    """A sum of sub-likelihoods that share β and variances: one for the split method, and all for the joint.

    Its parameters are θ = (β, log σ for each cell, ρ for each sub-likelihood).
    """

    subs: tuple[Sublikelihood, ...]
    p: int

    @cached_property
    def cells(self) -> tuple[Cell, ...]:
        return tuple(sorted({cell for sub in self.subs for cell in sub.pair.cells}))

    @property
    def size(self) -> int:
        return self.p + len(self.cells) + len(self.subs)

    @property
    def pairs(self) -> int:
        return sum(sub.pairs for sub in self.subs)

    def scale_at(self, cell: Cell) -> int:
        return self.p + self.cells.index(cell)

    @cached_property
    def correlation_at(self) -> dict[PairClass, int]:
        return {sub.pair: self.p + len(self.cells) + k for k, sub in enumerate(self.subs)}

    def gamma(self, theta: np.ndarray, cell: Cell) -> np.ndarray:
        """(1, -β) / σ, in which the index is linear."""
        return np.append(1.0, -theta[: self.p]) * np.exp(-theta[self.scale_at(cell)])

    def gamma_jacobian(self, theta: np.ndarray, cell: Cell) -> np.ndarray:
        """(p + 1, size): ∂γ/∂θ."""
        gamma, jacobian = self.gamma(theta, cell), np.zeros((self.p + 1, self.size))
        jacobian[1:, : self.p] = -gamma[0] * np.eye(self.p)
        jacobian[:, self.scale_at(cell)] = -gamma
        return jacobian


class Evaluation(NamedTuple):
    value: float
    gradient: np.ndarray
    hessian: np.ndarray | None = None
    accurate: bool = True  # False if the expansion could not reach its tolerance


class Solved(NamedTuple):
    """A maximum, and how its score moves the reported estimates."""

    objective: Objective
    theta: np.ndarray
    to_estimates: np.ndarray  # (size, Q): (W A⁻¹)ᵀ


class Engine(Protocol):
    def evaluate(self, objective: Objective, theta: np.ndarray, hessian: bool = False) -> Evaluation: ...

    def influence(self, solved: Sequence[Solved]) -> Influence: ...
