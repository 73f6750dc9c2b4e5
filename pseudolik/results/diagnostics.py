"""What a referee would ask of a fit."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from data_prep.design.design import Design
from data_prep.errors import FewActorsWarning, Note, some
from moment_estimator.sandwich import MAX_LEVERAGE, actor_leverage, effective_actors
from pseudolik.pooled.censored import CENSORED, relation_status
from pseudolik.report.record import Record, term_column

# Normal influences give about n/3 effective actors, so both limits must be crossed.
_FEW_ACTORS = 3
_FEW_SHARE = 1 / 10


def few_actors_notes(moves: np.ndarray, information: np.ndarray, design: Design) -> list[Note]:
    """An actor that all but determines a coefficient is fitted exactly, so only its leverage gives it away."""
    actors, leverage = design.sample.actors, actor_leverage(information, design.to_params)
    alone = leverage.max(axis=0) > MAX_LEVERAGE
    few = alone | (effective_actors(moves) < min(_FEW_ACTORS, _FEW_SHARE * len(actors)))
    if not few.any():
        return []
    terms = np.array(design.terms)[few]
    largest = dict.fromkeys(actors[np.where(alone, leverage, np.abs(moves)).argmax(axis=0)[few]])
    message = (
        f"Fewer than {_FEW_ACTORS} actors in effect carry the standard error of {some(terms)}, above "
        f"all {some(largest)}. Those intervals are unreliable: see influence, and try a log of a skewed covariate."
    )
    return [Note(FewActorsWarning, message)]


def disagreement(sublikelihoods: pd.DataFrame, params: pd.Series, bse: pd.Series) -> pd.DataFrame:
    used = sublikelihoods[sublikelihoods["status"] == "ok"]
    beta = used[[term_column(term) for term in params.index]].set_axis(params.index, axis=1)
    spread = np.sqrt(used["weight"] @ (beta - params) ** 2)
    table = {"estimate": params, "min": beta.min(), "max": beta.max(), "spread": spread}
    return pd.DataFrame({**table, "spread_to_std_err": spread / bse})


def zero_shares(record: Record, design: Design, latent: np.ndarray, sigma: np.ndarray) -> pd.DataFrame:
    """`latent` and `sigma` have an entry for each relation."""
    left, names = record.options["left"], record.blocks.names
    ends = record.blocks.labels[np.array(np.nonzero(design.sample.rows))]
    u, v = ends if design.directed else np.sort(ends, axis=0)
    cell, size = u * len(names) + v, len(names) ** 2
    relations = np.bincount(cell, minlength=size)
    table = pd.DataFrame(
        {"relations": relations}, pd.MultiIndex.from_product([names] * 2, names=["sender", "receiver"])
    )
    censored = relation_status(design, left)[design.sample.rows] == CENSORED
    for name, zeros in (("observed", censored), ("expected", ndtr((left - latent) / sigma))):
        table[name] = np.bincount(cell, zeros, size) / np.maximum(relations, 1)
    return table[relations > 0]
