"""The sandwich's sums by actor and by dyad, from the expansion, for one band of dyads at a time."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy import sparse

from data_prep.design.relations import Band, Relations, summing
from moment_estimator.configurations import PairClass, Side
from moment_estimator.sandwich import Influence
from pseudolik.likelihood.relation import EXACT
from pseudolik.pairwise.engines.arrangement import Arrangement
from pseudolik.pairwise.engines.basis import ORDER
from pseudolik.pairwise.engines.search import Expanded
from pseudolik.pairwise.engines.stars import Panels
from pseudolik.pairwise.engines.store import Store, dyad_cell, within_dyads
from pseudolik.pairwise.objective import Objective, PairInfluence, Solved, gamma_jacobian

_BAND_VALUES = 2**24


class _Series(NamedTuple):
    """For one side of a sub-likelihood: the score of all pairs that hold a relation, as polynomials in its index."""

    solved: Solved
    gamma: np.ndarray
    panels: Panels
    polynomials: np.ndarray  # (stars, K, p + 5): the score's entries through all else; then g', for its own index
    jacobian: np.ndarray  # (p + 1, p + 4): of its own γ


def _constants(panels: Panels, statuses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(K,): the polynomial 1; and the one that is 1 for uncensored relations alone."""
    one = np.tile(np.eye(ORDER)[0], len(statuses) * panels.number)
    return one, one * np.repeat(statuses == EXACT, panels.number * ORDER)


def _series(arrangement: Arrangement, at: Expanded, solved: Solved) -> list[tuple[Side, bool, _Series]]:
    """Each with its side, and whether it goes with the squared weights."""
    pair, p, statuses = solved.pair, solved.objective.p, arrangement.statuses
    table, found = at.plan.tables[pair], []
    jacobians = [gamma_jacobian(at.gammas[side], p + end, p + 4) for end, side in enumerate(pair.sides)]
    for end in range(3 - pair.multiplicity):
        own, other = pair.sides[end], pair.sides[1 - end]
        matrices = table.pair if end else table.pair.swapaxes(1, 2)
        (m, slopes), panels = at.moments[other], at.plan.panels[own]
        assert slopes is not None
        (one, exact), (other_one, other_exact) = (
            _constants(panels, statuses),
            _constants(at.plan.panels[other], statuses),
        )
        rest = np.empty((len(m), len(one), p + 5))
        through = (slopes.reshape(-1, m.shape[1]) @ matrices[0]).reshape(len(m), p + 1, -1)
        rest[..., :-1] = through.swapaxes(1, 2) @ jacobians[1 - end]
        rest[..., p + end] -= np.outer(m @ other_one, exact)
        rest[..., p + 1 - end] -= np.outer(m @ other_exact, one)
        rest[..., p + 2], rest[..., p + 3] = m @ matrices[1], np.outer(m @ other_one, one)
        rest[..., -1] = panels.differentiate(m @ matrices[0])
        if table.diagonal is not None:
            selves = np.zeros(rest.shape[1:])
            selves[:, p], selves[:, p + 2], selves[:, p + 3] = 2 * exact, -table.diagonal[1], -one
            selves[:, -1] = -panels.differentiate(table.diagonal[0])
            if arrangement.outcomes.design.weights is None:
                rest += selves
            else:
                selves = np.broadcast_to(selves, rest.shape)
                found.append((own, True, _Series(solved, at.gammas[own], panels, selves, jacobians[end])))
        found.append((own, False, _Series(solved, at.gammas[own], panels, rest, jacobians[end])))
    return found


def _all_series(
    store: Store, solved: Sequence[Solved], latest: dict[Objective, Expanded]
) -> dict[tuple[Side, bool], list[_Series]]:
    """It empties `latest` as it goes, since the two are about as large."""
    by_side = defaultdict(list)
    for objective, own in groupby(solved, lambda one: one.objective):
        at = latest.pop(objective)
        for one in own:
            for side, squared, series in [] if one.pair.same_dyad else _series(store.arrangement, at, one):
                by_side[side, squared].append(series)
    latest.clear()
    return by_side


class _Part(NamedTuple):
    """Some relations' scores in some sub-likelihoods, summed in the two ways."""

    actors: dict[PairClass, np.ndarray]  # (n, p + 4)
    dyads: np.ndarray  # positions in the band
    estimates: np.ndarray  # those that the sub-likelihoods move
    psi: np.ndarray  # (dyads, estimates)


class _BandSums:
    def __init__(self, store: Store, band: Band, dyad_of: np.ndarray) -> None:
        self.store, self.band, self.dyad_of = store, band, dyad_of
        self.relations: Relations = store.arrangement.outcomes.relations

    def _part(
        self, solved: list[Solved], rows: np.ndarray, scores: Iterable[np.ndarray], to_actors: sparse.sparray
    ) -> _Part:
        """`scores` has an array (rows, p + 4) for each sub-likelihood."""
        dyad = self.dyad_of[rows]
        used = np.bincount(dyad, minlength=self.band.size) > 0
        to_dyads = summing((np.cumsum(used, dtype=np.int32) - 1)[dyad], int(used.sum()))
        moved = np.flatnonzero(np.any([one.to_estimates.any(axis=0) for one in solved], axis=0))
        actors: dict[PairClass, np.ndarray] = {}
        psi = np.zeros((to_dyads.shape[0], len(moved)))
        for one, own in zip(solved, scores, strict=True):
            actors[one.pair] = actors.get(one.pair, 0.0) + to_actors @ own
            psi += (to_dyads @ own) @ one.to_estimates[:, moved]
        return _Part(actors, np.flatnonzero(used), moved, psi)

    def stars(self, side: Side, squared: bool, series: list[_Series]) -> _Part | None:
        """A pair comes through each of its two relations, so it counts half towards the actor where it meets."""
        stars, n = self.store.stars(side, squared), self.relations.layout.n
        if not stars.slabs:
            return None
        # A slot that only fills up has no score, so any relation of the side can stand for it.
        rows = np.where(stars.rows >= 0, stars.rows, stars.rows[:, :1]).ravel()
        centre = np.repeat(self.store.cells.star_actors(side)[0][stars.keys // stars.kinds], stars.shape.width)
        partner = self.relations.sender[rows] + self.relations.receiver[rows] - centre
        ends, shares = np.column_stack([centre, partner]).ravel(), np.tile([0.5, 1.0], len(rows))
        starts = np.arange(0, len(ends) + 1, 2, dtype=ends.dtype)
        scores = (stars.scores(own.gamma, own.panels, own.polynomials, own.jacobian) for own in series)
        return self._part(
            [own.solved for own in series], rows, scores, sparse.csc_array((shares, ends, starts), (n, len(rows)))
        )

    def dyads(self, one: Solved) -> _Part:
        objective, pair, cell, n = one.objective, one.pair, dyad_cell(one.pair), self.relations.layout.n
        gammas = [objective.gamma(one.theta, own) for own in (cell, cell[::-1])]
        rows, scores = self.store.dyads(cell).scores(gammas, one.theta[objective.correlation_at[pair]])
        if pair.cells[0] != cell:
            scores[:, [objective.p, objective.p + 1]] = scores[:, [objective.p + 1, objective.p]]
        ends = self.relations.sender[rows], self.relations.receiver[rows]
        shares = np.ones(2)
        if not pair.same_dyad:
            # It came into the stars through both its relations, at each end that lies in the class's first block.
            scores *= 2 * within_dyads(pair)
            centres = np.array(cell) == pair.blocks[0]
            shares -= centres / centres.sum() / 2
        return self._part([one], rows, [scores], shares[0] * summing(ends[0], n) + shares[1] * summing(ends[1], n))


def expansion_influence(store: Store, solved: Sequence[Solved], latest: dict[Objective, Expanded]) -> PairInfluence:
    relations, (size, estimates) = store.arrangement.outcomes.relations, solved[0].to_estimates.shape
    band_size = _BAND_VALUES // max(estimates, 4 * size) // max(len(relations.layout.periods), 1)
    if is_banded := relations.dyads[1] > band_size:
        store.clear()
    series = _all_series(store, solved, latest)
    scores: dict[PairClass, np.ndarray] = {one.pair: np.zeros((relations.layout.n, size)) for one in solved}
    squares, dyad_of = np.zeros((estimates, estimates)), np.empty(len(relations), np.int32)
    for band in relations.bands(band_size):
        dyad_of[band.rows] = band.dyad
        own = Store(store.arrangement, store.cells, band.rows) if is_banded else store
        sums, psi = _BandSums(own, band, dyad_of), np.zeros((estimates, band.size))
        jobs = [(sums.stars, (*key, found)) for key, found in series.items()]
        jobs += [(sums.dyads, (one,)) for one in solved if within_dyads(one.pair)]  # type: ignore[misc]
        for part in filter(None, store.workers.map(lambda job: job[0](*job[1]), jobs)):
            for estimate, values in zip(part.estimates, part.psi.T, strict=True):
                psi[estimate][part.dyads] += values
            for pair, by_actor in part.actors.items():
                scores[pair] += by_actor
        squares += psi @ psi.T
    actors = np.sum([scores[one.pair] @ one.to_estimates for one in solved], axis=0)
    return PairInfluence(Influence(actors, squares), scores)
