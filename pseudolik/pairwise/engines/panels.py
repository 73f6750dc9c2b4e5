"""Choosing the expansion's range and resolution, anew and verified at every evaluation."""

import math
from itertools import product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moment_estimator.configurations import PairClass, Side
from pseudolik.compute.devices import fetch
from pseudolik.compute.tiles import Tile, Tiles
from pseudolik.pairwise.engines.basis import Table, interpolate
from pseudolik.pairwise.objective import Objective

TOLERANCE = 1e-8  # on one pair's log likelihood
MAX_PANELS = 40
# A line search visits wild points, where only a rough value is needed to turn back.
MAX_SEARCH_PANELS = 8
# A panel this many conditional standard deviations wide is usually just within the tolerance.
_WIDTH = 10.0


@jax.jit
def index_range(tile: Tile, gamma: Array) -> Array:
    """(2, 2): for each status, minus the least index and the greatest."""
    t, masks = tile.indices(gamma), (tile.censored, tile.uncensored)
    return jnp.array([[jnp.where(mask, signed, -jnp.inf).max() for signed in (-t, t)] for mask in masks])


class Plan(NamedTuple):
    gammas: dict[Side, np.ndarray]
    panels: dict[Side, list[np.ndarray]]
    tables: dict[PairClass, dict[tuple[int, int], Table]]  # by the two sides' panels
    accurate: bool


def _span(tiles: Tiles, side: Side, gamma: np.ndarray) -> np.ndarray:
    """(2, 2): for each status, the start and length of a range that holds every index with a margin."""

    def limits(strip: int) -> np.ndarray:
        launched = [index_range(tile, gamma) for tile in tiles.row(side, strip)]
        return np.max([fetch(array) for array in launched], axis=0)

    found = np.max(list(tiles.placement.map(limits, tiles.strips_of(side.centre))), axis=0)
    below, above = np.where(np.isfinite(found), found, 0.0).T
    length = np.maximum(1.04 * (above + below), 2.0)
    return np.column_stack([(above - below - length) / 2, length])


def plan_expansion(tiles: Tiles, objective: Objective, theta: np.ndarray, most: int) -> Plan:
    """Cover each side's indices with panels, and cut them finer until every table is within the tolerance."""
    pairs = [sub.pair for sub in objective.subs if not sub.pair.same_dyad]
    rho = {pair: theta[objective.correlation_at[pair]] for pair in pairs}
    gammas = {side: objective.gamma(theta, side.cell(tiles.directed)) for pair in pairs for side in pair.sides}
    spans = {side: _span(tiles, side, gamma) for side, gamma in gammas.items()}
    counts = dict.fromkeys(spans, 1)
    for pair in pairs:
        for side in pair.sides:
            # An uncensored index reaches the curved part of the likelihood only through ρ.
            length = max(spans[side][0, 1], abs(rho[pair]) * spans[side][1, 1])
            counts[side] = max(counts[side], math.ceil(min(length / _WIDTH / math.sqrt(1 - rho[pair] ** 2), most)))
    while True:
        panels = {
            side: [np.column_stack([spans[side] / [1, number], [k, k]]) for k in range(number)]
            for side, number in counts.items()
        }
        tables: dict[PairClass, dict[tuple[int, int], Table]] = {pair: {} for pair in pairs}
        tails = []
        for pair in pairs:
            first, second = pair.sides
            for a, b in product(range(counts[first]), range(counts[second])):
                tables[pair][a, b], tail = interpolate(panels[first][a], panels[second][b], rho[pair])
                tails.append((pair, tail, int(first == second and a == b)))
        coarse = {side for pair, tail, k in tails if not fetch(tail)[k] <= TOLERANCE for side in pair.sides}
        if all(counts[side] == most for side in coarse):
            return Plan(gammas, panels, tables, not coarse)
        counts.update({side: min(math.ceil(1.3 * counts[side]), most) for side in coarse})
