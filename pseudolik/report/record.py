"""Everything that a fit found, as plain data in the user's units."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from data_prep.design.design import Design
from data_prep.errors import Note
from data_prep.network.network import Network
from moment_estimator.blocks import Blocks
from moment_estimator.covariance import Covariance


@dataclass(frozen=True, eq=False)
class Estimates:
    values: np.ndarray  # β; for a Tobit then a variance or a correlation for each row of `error_cov`
    covariance: Covariance
    error_cov: pd.DataFrame
    notes: tuple[Note, ...] = ()
    moves: np.ndarray | None = None  # (n, p): how far β moves when an actor is left out
    sublikelihoods: pd.DataFrame | None = None
    llf: float | None = None
    converged: bool = True


@dataclass(frozen=True, eq=False)
class Record:
    model: Literal["tobit", "ols"]
    formula: str
    response: str
    terms: tuple[str, ...]
    options: dict[str, Any]
    network: Network  # with the formula's columns only
    actors: pd.Index  # those in the fit
    nobs: int
    n_censored: int
    blocks: Blocks
    estimates: Estimates
    data_notes: tuple[Note, ...]
    device: str


def make_record(
    model: Literal["tobit", "ols"],
    design: Design,
    network: Network,
    options: dict[str, Any],
    blocks: Blocks,
    estimates: Estimates,
    *,
    n_censored: int = 0,
    notes: tuple[Note, ...] = (),
    device: str = "cpu",
) -> Record:
    sample, formula = design.sample, design.sample.formula
    return Record(
        model=model,
        formula=formula.text,
        response=str(formula.response),
        terms=design.terms,
        options=options,
        network=network.keeping(list(sample.columns)),
        actors=sample.actors,
        nobs=sample.nobs,
        n_censored=n_censored,
        blocks=blocks,
        estimates=estimates,
        data_notes=(*sample.notes, *notes, *blocks.notes),
        device=device,
    )


_SUBLIKELIHOOD_COLUMNS = {
    *("configuration", "blocks", "pairs", "uncensored", "weight", "variance_1", "variance_2", "correlation"),
    *("log_likelihood", "at_bound", "status"),
}


def term_column(term: str) -> str:
    """A coefficient's column in the table of sub-likelihoods, whose other columns keep their names."""
    return f"{term} (coefficient)" if term in _SUBLIKELIHOOD_COLUMNS else term
