"""Sums over all pairs of relations in each class, in time linear in the number of relations."""

from collections.abc import Callable, Iterator
from itertools import combinations_with_replacement

import numpy as np

from data_prep.design.design import cross
from moment_estimator.configurations import PairClass, pair_classes

Take = Callable[[np.ndarray, np.ndarray], np.ndarray]  # senders, receivers → (k, ...), 0 where unobserved

_TILE = 128


def block_strips(labels: np.ndarray, size: int) -> list[tuple[int, np.ndarray]]:
    """The actors, in runs of at most `size` that each lie in one block."""
    strips = []
    for block in np.unique(labels):
        members = np.flatnonzero(labels == block)
        strips += [(int(block), members[start : start + size]) for start in range(0, len(members), size)]
    return strips


def dyad_tiles(take: Take, labels: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
    """Rows, columns, and the values of (i, j) and of (j, i), both as (k, rows, columns).

    A tile whose rows are its columns holds each dyad twice; every other dyad comes once.
    """
    for (_, rows), (_, cols) in combinations_with_replacement(block_strips(labels, _TILE), 2):
        forward = take(rows[:, None], cols)
        yield rows, cols, forward, forward.swapaxes(1, 2).copy() if rows is cols else take(cols, rows[:, None])


def pair_sums(take: Take, labels: np.ndarray, directed: bool) -> dict[PairClass, np.ndarray]:
    """For each class, Σ z_r z_sᵀ over its unordered pairs {r, s}, with r on the first side.

    Pairs that meet at an actor sum to a product of its row or column sums, less the terms with one partner twice.
    """
    n, n_blocks = len(labels), int(labels.max()) + 1
    k = len(take(np.zeros(1, int), np.ones(1, int)))
    totals = {direction: np.zeros((n_blocks, k, n)) for direction in ("out", "in")}
    squares, reciprocal = np.zeros((2, n_blocks, n_blocks, k, k))
    for rows, cols, forward, backward in dyad_tiles(take, labels):
        u, v = labels[rows[0]], labels[cols[0]]
        along_rows, along_cols = np.ones(len(rows)), np.ones(len(cols))
        mixed = cross(forward, backward)
        totals["out"][v][:, rows] += forward @ along_cols
        totals["in"][v][:, rows] += backward @ along_cols
        squares[u, v] += cross(forward, forward)
        reciprocal[u, v] += mixed
        if rows is not cols:
            totals["in"][u][:, cols] += along_rows @ forward
            totals["out"][u][:, cols] += along_rows @ backward
            squares[v, u] += cross(backward, backward)
            reciprocal[v, u] += mixed.T

    sums = {}
    for pair in pair_classes(n_blocks, directed):
        first, second = pair.sides
        same_partner = squares[first.cell(True)] if first.direction == second.direction else reciprocal[pair.blocks[:2]]
        if pair.same_dyad:
            total = same_partner
        else:
            left, right = (totals[side.direction][side.partner][:, labels == side.centre] for side in pair.sides)
            total = left @ right.T - pair.overlaps * same_partner
        sums[pair] = total / pair.multiplicity
    return sums
