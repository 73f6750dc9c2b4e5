"""Does a handful of actors carry a term?"""

import numpy as np

from data_prep.design.design import Design
from data_prep.errors import FewActorsWarning, Note, some
from moment_estimator.covariance import Covariance
from moment_estimator.sandwich import MAX_LEVERAGE, Sandwich, effective_actors
from pseudolik.results.checks.table import Check

# Normal influences give about n/3 effective actors, so both limits must be crossed.
_FEW_ACTORS = 3
_FEW_SHARE = 1 / 10


def influence_checks(
    design: Design, moves: np.ndarray, sandwich: Sandwich, covariance: Covariance
) -> tuple[list[Check], list[Note]]:
    """An actor that all but determines a coefficient is fitted exactly, so only its leverage gives it away."""
    actors, leverage = design.sample.actors, sandwich.leverage(design.to_params)
    alone = leverage.max(axis=0) > MAX_LEVERAGE
    carriers = np.where(alone, 1.0, effective_actors(moves))
    least = min(_FEW_ACTORS, _FEW_SHARE * min(len(actors), 2 / sandwich.shares.max()))
    few = alone | (carriers < least)
    largest = dict.fromkeys(actors[np.where(alone, leverage, np.abs(moves)).argmax(axis=0)[few]])
    advice = (
        f"Fewer than {_FEW_ACTORS} actors in effect carry the standard error of {some(np.array(design.terms)[few])}, "
        f"above all {some(largest)}. Those intervals are doubtful: see fit.influence and fit.bootstrap(), and try the "
        "log of a skewed variable."
    )
    measures = "the fewest actors that in effect carry a term"
    check = Check("many actors carry each term", float(carriers.min()), least, not few.any(), measures, advice)
    return [check], [Note(FewActorsWarning, advice)] if few.any() else []
