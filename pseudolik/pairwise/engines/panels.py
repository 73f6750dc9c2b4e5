"""The expansion's range, its resolution and its tables, chosen anew and verified at every evaluation."""

import math
from typing import NamedTuple

import numpy as np

from moment_estimator.configurations import PairClass, Side
from pseudolik.compute.devices import fetch
from pseudolik.compute.tiles import pair_shape
from pseudolik.likelihood.relation import ABOVE, EXACT
from pseudolik.pairwise.engines import pair_kernels
from pseudolik.pairwise.engines.arrangement import Arrangement
from pseudolik.pairwise.engines.basis import CHEBYSHEV_FIT, FROM_CHEBYSHEV, NODES, ORDER
from pseudolik.pairwise.engines.stars import Panels

TOLERANCE = 1e-8  # on one pair's log likelihood
MAX_PANELS = 40
# A line search visits wild points, where only a rough value is needed to turn back.
MAX_SEARCH_PANELS = 8
# A panel this many conditional standard deviations wide is usually just within the tolerance.
_WIDTH = 10.0
_FIT = FROM_CHEBYSHEV @ CHEBYSHEV_FIT
_IN_RHO = [pair_kernels.VALUE, pair_kernels.BY_RHO, pair_kernels.BY_RHO_TWICE]


class Table(NamedTuple):
    """The pair log likelihood, and its first two derivatives in ρ. K counts a side's statuses × panels × ORDER."""

    pair: np.ndarray  # (3, K₁, K₂): C in f(t₁, t₂) ≈ P(t₁)ᵀ C P(t₂)
    diagonal: np.ndarray | None  # (3, K): the same for f(t, t), when the two sides are one
    error: float  # the size of the last Chebyshev coefficients, beyond rounding


class Plan(NamedTuple):
    panels: dict[Side, Panels]
    tables: dict[PairClass, Table]
    accurate: bool


def _nodes(panels: Panels, statuses: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each status and panel: its nodes, negated above a limit; that sign; and whether it is censored."""
    places = (np.arange(panels.number)[:, None] + (NODES + 1) / 2) / panels.number
    nodes = (panels.start[:, None, None] + panels.length[:, None, None] * places).reshape(-1, ORDER)
    status = np.repeat(statuses, panels.number)
    signs = np.where(status == ABOVE, -1.0, 1.0)
    return nodes * signs[:, None], signs, status != EXACT


def interpolate(arrangement: Arrangement, first: Panels, second: Panels, rho: float) -> Table:
    placement = arrangement.placement.local
    (t1, sign1, censored1), (t2, sign2, censored2) = (_nodes(own, arrangement.statuses) for own in (first, second))
    capacity, number = pair_shape(placement).tiles, len(t1) * len(t2)
    a, b = np.divmod(np.arange(-(-number // capacity) * capacity) % number, len(t2))
    t, signs = np.empty((len(a), 2, ORDER, ORDER)), sign1[a] * sign2[b]
    t[:, 0], t[:, 1] = t1[a, :, None], t2[b, None, :]
    flat, censored = t.reshape(len(a), 2, -1), np.column_stack([censored1[a], censored2[b]])
    launched = [
        pair_kernels.pair_terms(
            placement, flat[own], rho * signs[own], censored[own], np.int32(min(number - own.start, capacity))
        )
        for own in (slice(start, start + capacity) for start in range(0, number, capacity))
    ]
    values = np.concatenate([fetch(terms)[:, _IN_RHO] for terms in launched])[:number]
    values[:, 1] *= signs[:number, None]
    values = values.reshape(len(t1), len(t2), 3, ORDER, ORDER)

    last = CHEBYSHEV_FIT[-2:]
    tails = [last @ values[:, :, 0] @ CHEBYSHEV_FIT.T, last @ values[:, :, 0].swapaxes(2, 3) @ CHEBYSHEV_FIT.T]
    diagonal = None
    if first is second:
        on_diagonal = np.einsum("aadkk->dak", values)
        diagonal = (on_diagonal @ _FIT.T).reshape(3, -1)
        tails.append(on_diagonal[0] @ last.T)
    error = np.max([np.abs(tail).max() for tail in tails]) - 1e-13 * np.abs(values[:, :, 0]).max()
    pair = (_FIT @ values @ _FIT.T).transpose(2, 0, 3, 1, 4).reshape(3, len(t1) * ORDER, len(t2) * ORDER)
    return Table(pair, diagonal, error)


def plan_expansion(
    arrangement: Arrangement, ranges: dict[Side, np.ndarray], rho: dict[PairClass, float], most: int
) -> Plan:
    """Cover each side's `ranges` (2, statuses) with panels, and cut them finer until every table is accurate."""
    panels = {}
    for side, (low, high) in ranges.items():
        length = np.maximum(1.02 * (high - low), 2.0)
        panels[side] = Panels((low + high - length) / 2, length, 1)
    exact = arrangement.statuses == EXACT
    for pair, own in rho.items():
        for side in pair.sides:
            # An uncensored index reaches the curved part of the likelihood only through ρ.
            length = (panels[side].length * np.where(exact, abs(own), 1.0)).max() * (not exact.all())
            number = math.ceil(min(length / _WIDTH / math.sqrt(1 - own**2), most))
            panels[side] = panels[side]._replace(number=max(panels[side].number, number))
    while True:
        tables = {
            pair: interpolate(arrangement, panels[pair.sides[0]], panels[pair.sides[1]], own)
            for pair, own in rho.items()
        }
        coarse = {side for pair, table in tables.items() if not table.error <= TOLERANCE for side in pair.sides}
        if all(panels[side].number == most for side in coarse):
            return Plan(panels, tables, not coarse)
        for side in coarse:
            panels[side] = panels[side]._replace(number=min(math.ceil(1.3 * panels[side].number), most))
