"""What a referee would ask of a fit."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from data_prep.errors import InputError
from pseudolik.likelihood.relation import BELOW, EXACT
from pseudolik.report.record import term_column
from pseudolik.results.prediction.fitted import Predictor


def disagreement(sublikelihoods: pd.DataFrame, params: pd.Series, bse: pd.Series) -> pd.DataFrame:
    used = sublikelihoods[sublikelihoods["status"] == "ok"]
    beta = used[[term_column(term) for term in params.index]].set_axis(params.index, axis=1)
    spread = np.sqrt(used["weight"] @ (beta - params) ** 2)
    table = {"estimate": params, "min": beta.min(), "max": beta.max(), "spread": spread}
    return pd.DataFrame({**table, "spread_to_std_err": spread / bse})


def zero_shares(predictor: Predictor) -> pd.DataFrame:
    record, status, (_, left, right) = predictor.record, predictor.outcomes.status, predictor.response
    if record.model not in ("tobit", "probit"):
        raise InputError("This model expects no zeros. zero_shares needs a tobit or probit fit.")
    names, ends = record.blocks.names, np.array(predictor.cells)
    u, v = ends if predictor.design.directed else np.sort(ends, axis=0)
    cell, size = u * len(names) + v, len(names) ** 2
    relations = np.bincount(cell, minlength=size)
    table = pd.DataFrame(
        {"relations": relations}, pd.MultiIndex.from_product([names] * 2, names=["sender", "receiver"])
    )
    observed, expected = status == BELOW, np.zeros(len(status))
    if record.model == "probit" or left is not None:
        expected += ndtr(((0.0 if left is None else left) - predictor.latent) / predictor.sigma)
    if right is not None:
        observed, expected = status != EXACT, expected + ndtr((predictor.latent - right) / predictor.sigma)
    for name, zeros in (("observed", observed), ("expected", expected)):
        table[name] = np.bincount(cell, zeros, size) / np.maximum(relations, 1)
    return table[relations > 0]
