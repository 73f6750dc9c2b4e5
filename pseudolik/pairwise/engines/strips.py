"""What the expansion's value and its sandwich both need from one strip of actors."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jax import Array

from moment_estimator.configurations import PairClass, Side
from pseudolik.compute.tiles import Tiles
from pseudolik.pairwise.engines import star_kernels
from pseudolik.pairwise.engines.basis import ORDER, Table
from pseudolik.pairwise.engines.panels import Plan
from pseudolik.pairwise.objective import Objective

Layer = tuple[Side, int]  # a side's relations within one panel


class Zeros:
    """Empty accumulators, made once for each shape and sharded by actor."""

    def __init__(self, tiles: Tiles) -> None:
        self._tiles = tiles
        self._made: dict[tuple[int, ...], Array] = {}

    def __call__(self, *shape: int) -> Array:
        if shape not in self._made:
            self._made[shape] = self._tiles.placement.put(np.zeros((self._tiles.size, *shape)), 0)
        return self._made[shape]


def layer_sums(tiles: Tiles, zeros: Zeros, plan: Plan, strip: int, slopes: bool) -> dict[Layer, Array]:
    """The strip's moments, or their slopes, for each layer. Sub-likelihoods with common parameters share them."""
    kernel = star_kernels.add_moment_slopes if slopes else star_kernels.add_moments
    empty = zeros(tiles.p + 1, 2 * ORDER) if slopes else zeros(2 * ORDER)
    sums = {}
    for side, panels in plan.panels.items():
        for k, panel in enumerate(panels if side.centre == tiles.blocks[strip] else []):
            sums[side, k] = empty
            for tile in tiles.row(side, strip):
                sums[side, k] = kernel(tile, plan.gammas[side], panel, sums[side, k])
    return sums


class Meeting(NamedTuple):
    """Two layers whose relations pair up at each actor."""

    pair: PairClass
    first: Layer
    second: Layer
    table: Table

    @property
    def shares(self) -> np.ndarray:
        return np.array([1.0, self.first == self.second]) / self.pair.multiplicity


def meetings(plan: Plan, block: int) -> Iterator[Meeting]:
    for pair, tables in plan.tables.items():
        if pair.blocks[0] == block:
            for (a, b), table in tables.items():
                yield Meeting(pair, (pair.sides[0], a), (pair.sides[1], b), table)


def within_dyads(pair: PairClass) -> int:
    """1 for a class made of dyads' own pairs; -1 if the product of its sides holds them and should not; else 0."""
    return 1 if pair.same_dyad else -int(pair.overlaps and pair.multiplicity == 1)


def dyad_point(objective: Objective, theta: np.ndarray, pair: PairClass) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(γ₁, γ₂), ρ, and the Jacobian of all three in θ."""
    at = objective.correlation_at[pair]
    rows = [*(objective.gamma_jacobian(theta, cell) for cell in pair.cells), np.eye(1, objective.size, at)]
    return np.array([objective.gamma(theta, cell) for cell in pair.cells]), theta[at], np.vstack(rows)
