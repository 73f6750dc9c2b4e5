"""Pairs of relations, listed: all of them, or the paper's disjoint sample.

A pair is a column (i, j, k): the actor where it meets, and that actor's partner on each side.
"""

from collections.abc import Callable, Iterator

import numpy as np

from moment_estimator.configurations import CONFIGURATIONS, PairClass, pair_classes

PairList = Callable[[PairClass], Iterator[np.ndarray]]


def relations(pair: PairClass, triples: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """The senders and receivers of the pairs' first relations, and of their second."""
    centre = triples[0]
    return [
        (centre, partner) if side.direction == "out" else (partner, centre)
        for side, partner in zip(pair.sides, triples[1:], strict=True)
    ]


def all_pairs(observed: np.ndarray, labels: np.ndarray) -> PairList:
    """Each unordered pair once, an actor at a time."""

    def listing(pair: PairClass) -> Iterator[np.ndarray]:
        for i in np.flatnonzero(labels == pair.blocks[0]):
            first, second = (
                np.flatnonzero((observed[i] if side.direction == "out" else observed[:, i]) & (labels == side.partner))
                for side in pair.sides
            )
            if pair.same_dyad:
                j = k = np.intersect1d(first, second)
                keep = (j > i) | (pair.multiplicity == 1)
            else:
                j, k = np.repeat(first, len(second)), np.tile(second, len(first))
                keep = j != k if pair.multiplicity == 1 else j < k
            yield np.stack([np.full(keep.sum(), i), j[keep], k[keep]])

    return listing


def _match(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Pair off two lists of (centre, partner) in order, within each centre, and drop what is left over."""

    def ranked(ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ends = ends[:, np.argsort(ends[0], kind="stable")]
        return ends, ends[0] * 2**31 + np.arange(ends.shape[1]) - np.searchsorted(ends[0], ends[0])

    (first, first_keys), (second, second_keys) = ranked(first), ranked(second)
    _, a, b = np.intersect1d(first_keys, second_keys, assume_unique=True, return_indices=True)
    triples = np.vstack([first[:, a], second[1:, b]])
    return triples[:, triples[1] != triples[2]]


def disjoint_pairs(observed: np.ndarray, labels: np.ndarray, directed: bool, seed: int) -> PairList:
    """Random pairs that use no relation twice. Each configuration gets about an equal share of the relations."""
    rng = np.random.default_rng(seed)
    found = {}
    if directed:
        i, j = np.nonzero(np.triu(observed & observed.T))
        i, j = np.stack([i, j])[:, rng.random(len(i)) < 1 / 4]
        found["A"] = np.stack([i, j, j])
        observed = observed.copy()
        observed[i, j] = observed[j, i] = False
    ends = rng.permutation(np.array(np.nonzero(observed if directed else np.triu(observed))), axis=1)
    if not directed:
        ends = np.where(rng.random(ends.shape[1]) < 0.5, ends, ends[::-1])
    names = "BCD" if directed else "B"
    lots = rng.integers(len(names), size=ends.shape[1])
    for lot, name in enumerate(names):
        shape, pool = CONFIGURATIONS[name], ends[:, lots == lot]
        if shape.first == shape.second:
            pool = pool if shape.first == "out" else pool[::-1]
            pool = pool[:, np.argsort(pool[0], kind="stable")]
            found[name] = _match(pool[:, ::2], pool[:, 1::2])
        else:
            found[name] = _match(pool[:, ::2], pool[::-1, 1::2])

    chosen = {}
    for pair in pair_classes(int(labels.max()) + 1, directed):
        if pair.configuration in found:
            triples = found[pair.configuration]
            if pair.configuration != "D":
                swapped = triples[[1, 0, 0] if pair.same_dyad else [0, 2, 1]]
                triples = np.where(labels[triples[1 - pair.same_dyad]] > labels[triples[2]], swapped, triples)
            chosen[pair] = triples[:, (pair.blocks == labels[triples[: len(pair.blocks)]].T).all(axis=1)]
    return lambda pair: iter([chosen[pair]])
