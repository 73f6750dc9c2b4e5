"""Blocks that follow the errors' variance, rather than how busy an actor is."""

from dataclasses import replace

import numpy as np

from data_prep.errors import BlockWarning, Note
from moment_estimator.blocks import Search, mode_members
from moment_estimator.spectral import BlockEstimate, spectral_blocks
from pseudolik.likelihood.relation import EXACT
from pseudolik.pooled.outcomes import Outcomes
from pseudolik.pooled.scales import ActorScales

_GRAPH_ACTORS = 1500  # beyond this many, evenly spaced quantiles of the scales stand for them all


def informed_actors(outcomes: Outcomes) -> np.ndarray:
    """(n,): who has an uncensored relation. The others say nothing of their scale."""
    found, exact = np.zeros(outcomes.design.n, bool), outcomes.status == EXACT
    found[outcomes.relations.sender[exact]] = found[outcomes.relations.receiver[exact]] = True
    return found


def cut_scales(scales: np.ndarray, has_data: np.ndarray, search: Search, most: int = _GRAPH_ACTORS) -> BlockEstimate:
    """The spectral step. An actor without data stays out of the graph, and joins the largest block."""
    number, spread = int(has_data.sum()), max(scales.std(), 1e-12)
    # Scales from one normal distribution, without blocks, show a wider eigengap about one time in twenty.
    least_gap = 4.5 + 90 / max(number, 1)
    if len(scales) <= most:
        return spectral_blocks(np.exp(-np.abs(scales[:, None] - scales) / spread), has_data, *search, least_gap)
    points = np.quantile(scales[has_data], np.linspace(0, 1, min(most, number)))
    neighbours = search.neighbours and max(round(search.neighbours * len(points) / number), 1)
    similarity, everyone = np.exp(-np.abs(points[:, None] - points) / spread), np.ones(len(points), bool)
    estimate = spectral_blocks(similarity, everyone, search.number, neighbours, search.seed, least_gap)
    nearest = np.searchsorted((points[1:] + points[:-1]) / 2, scales)
    return replace(estimate, labels=estimate.labels[nearest] * has_data, unplaced=~has_data)


def scale_blocks(outcomes: Outcomes, found: ActorScales, search: Search, mode: int) -> BlockEstimate:
    """The prior holds an actor with few uncensored relations near the typical scale."""
    members = mode_members(outcomes.design.sample.layout)[mode]
    estimate = cut_scales(found.scales[members], informed_actors(outcomes)[members], search)
    if found.converged:
        return estimate
    note = Note(BlockWarning, "The fit of the actors' scales did not converge, so the blocks are rough.")
    return replace(estimate, notes=(*estimate.notes, note))
