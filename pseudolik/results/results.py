"""The result of a fit, under the names that statsmodels uses."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from types import SimpleNamespace
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from data_prep.design.design import Design, build_design
from data_prep.design.formula import parse_formula
from data_prep.errors import InputError, check_choice, warn
from moment_estimator.least_squares import LeastSquares
from moment_estimator.sandwich import effective_actors
from pseudolik.pairwise.options import LinearCovariance
from pseudolik.report.record import Record
from pseudolik.report.rendering import ESCAPES, Summary
from pseudolik.report.summary import model_name, summarise
from pseudolik.results import diagnostics, effects, foreign_tables, inference, storage
from pseudolik.results.linear_errors import linear_estimates
from pseudolik.results.prediction import Kind, Predictor
from pseudolik.results.simulation import simulate_responses


@dataclass(frozen=True, eq=False, repr=False)
class Results:
    """An immutable fit. Every table that it hands out is a fresh copy."""

    record: Record
    _design: Design | None = None  # None after loading, until something needs the data
    _trusted: bool = True

    # Coefficients

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row per term: estimate, std_err, statistic, df, p_value, low, high."""
        covariance, p = self.record.estimates.covariance, len(self.record.terms)
        df = covariance.df(np.eye(p, len(covariance.matrix)))
        return inference.inference_table(self._terms, self.params.to_numpy(), self.bse.to_numpy(), df, alpha)

    @property
    def _terms(self) -> pd.Index:
        return pd.Index(self.record.terms, name="term")

    @property
    def params(self) -> pd.Series:
        return pd.Series(self.record.estimates.values[: len(self._terms)], self._terms, copy=True)

    @property
    def bse(self) -> pd.Series:
        return pd.Series(np.sqrt(np.diag(self.cov_params())), self._terms)

    @property
    def tvalues(self) -> pd.Series:
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        return self.tidy()["p_value"].rename(None)

    @property
    def use_t(self) -> bool:
        return bool(np.isfinite(self.record.estimates.covariance.max_df))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Columns 0 and 1, as in statsmodels."""
        return self.tidy(alpha)[["low", "high"]].set_axis([0, 1], axis=1)

    def cov_params(self) -> pd.DataFrame:
        p = len(self._terms)
        return pd.DataFrame(self.record.estimates.covariance.matrix[:p, :p], self._terms, self._terms, copy=True)

    def with_cov_type(self, cov_type: LinearCovariance, *, small_sample: bool | None = None) -> "Results":
        """The same least squares fit and blocks, with other standard errors."""
        if self.record.model != "ols":
            raise InputError("with_cov_type is for ols fits. Pass cov_type= to tobit.")
        check_choice("cov_type", cov_type, get_args(LinearCovariance))
        check_choice("small_sample", small_sample, (None, True, False))
        corrected = self.record.options["small_sample"] if small_sample is None else small_sample
        estimates = linear_estimates(self._least_squares, self.record.blocks, cov_type, corrected)
        warn(estimates.notes)
        options = {**self.record.options, "cov_type": cov_type, "small_sample": corrected}
        estimates = replace(estimates, values=self.record.estimates.values)
        return Results(replace(self.record, options=options, estimates=estimates), self._least_squares.design)

    # The fit

    @property
    def nobs(self) -> int:
        """The number of relations."""
        return self.record.nobs

    @property
    def cov_type(self) -> str:
        return self.record.options["cov_type"]

    @property
    def converged(self) -> bool:
        """False if a sub-likelihood's search failed. A fit with no estimate at all raises `ConvergenceError`."""
        return self.record.estimates.converged

    @property
    def warnings(self) -> tuple[str, ...]:
        record = self.record
        return tuple(note.message for note in (*record.network.notes, *record.data_notes, *record.estimates.notes))

    @property
    def llf(self) -> float | None:
        """The log likelihood of a pooled Tobit; of a pairwise one, the sum over its pairs, which is not for AIC."""
        return self.record.estimates.llf

    @property
    def sigma(self) -> float:
        """The errors' standard deviation, over all blocks."""
        variances = self.error_cov.query("configuration == 'variance'").dropna(subset="estimate")
        return float(np.sqrt(np.average(variances["estimate"], weights=variances["pairs"])))

    @property
    def blocks(self) -> pd.Series:
        blocks = self.record.blocks
        return pd.Series([blocks.names[label] for label in blocks.labels], self.record.actors, name="block")

    @property
    def eigenvalues(self) -> np.ndarray | None:
        """The Laplacian's smallest, if the blocks were estimated."""
        values = self.record.blocks.eigenvalues
        return None if values is None else values.copy()

    @property
    def error_cov(self) -> pd.DataFrame:
        """A row per (configuration, blocks): Ω's entry, its correlation, and the number of pairs."""
        return self.record.estimates.error_cov.copy()

    @property
    def sublikelihoods(self) -> pd.DataFrame | None:
        """A row per sub-likelihood of a pairwise Tobit: pairs, uncensored relations, weight, estimates, status."""
        table = self.record.estimates.sublikelihoods
        return None if table is None else table.copy()

    def summary(self, alpha: float = 0.05, labels: Mapping[str, str] | None = None) -> Summary:
        """Print it, or call `as_html`, `as_markdown` or `as_latex`. `labels` renames terms."""
        return summarise(self, alpha, labels)

    def __repr__(self) -> str:
        state = "" if self.converged else "; not fully converged"
        return f"<Results: {model_name(self.record)}, {self.record.formula}{state}>"

    # Tests

    def t_test(self, hypotheses: Any, alpha: float = 0.05) -> pd.DataFrame:
        """Each linear combination on its own, such as "x1 - x2" or "x1 + x2 = 1"; with the columns of `tidy`."""
        matrix, null, names = inference.parse_hypotheses(hypotheses, self.record.terms)
        covariance = self.record.estimates.covariance
        return inference.delta_table(pd.Index(names), matrix @ self.params.to_numpy(), matrix, covariance, alpha, null)

    def wald_test(self, hypotheses: Any) -> inference.WaldTest:
        """Several hypotheses at once, such as "x1 = 0, x2 = x3"."""
        matrix, null, _ = inference.parse_hypotheses(hypotheses, self.record.terms)
        return inference.wald(matrix @ self.params.to_numpy() - null, matrix, self.record.estimates.covariance)

    def test_blocks(self, parameters: Literal["variances", "all"] = "variances") -> inference.WaldTest:
        """Do given blocks differ in their variances, or in their correlations too? Estimated ones get no p-value."""
        return inference.block_test(self.record, parameters)

    # Diagnostics

    @property
    def influence(self) -> pd.DataFrame:
        """Actors by terms: how much higher each coefficient is for having that actor, by one Newton step."""
        moves = self.record.estimates.moves
        if moves is None and self.record.model == "tobit":
            raise InputError("Actors' influence comes with the network standard errors. Fit with cov_type='network'.")
        if moves is None:
            moves = self._least_squares.influence.moves @ self._least_squares.design.to_params.T
        return pd.DataFrame(moves, self.record.actors, self._terms, copy=True)

    @property
    def effective_actors(self) -> pd.Series:
        """For each term, (Σψ²)² / Σψ⁴ over the actors' influences: 1 if one carries all, about n/3 if normal."""
        return pd.Series(effective_actors(self.influence.to_numpy()), self._terms)

    def disagreement(self) -> pd.DataFrame:
        """How far the sub-likelihoods' coefficients lie apart: their range, and their weighted spread."""
        if self.record.options.get("method") != "split":
            raise InputError("Only tobit's method='split' has an estimate for each sub-likelihood.")
        return diagnostics.disagreement(self.record.estimates.sublikelihoods, self.params, self.bse)

    def zero_shares(self) -> pd.DataFrame:
        """The observed and the expected share of censored relations, by sender's and receiver's block."""
        if self.record.model != "tobit":
            raise InputError("A linear model expects no zeros. zero_shares needs a tobit fit.")
        predictor = self._predictor
        sigma = predictor.cell_sigma[predictor.cells]
        return diagnostics.zero_shares(self.record, predictor.design, predictor.latent, sigma)

    # Predictions

    @cached_property
    def _predictor(self) -> Predictor:
        if not self._trusted and not parse_formula(self.record.formula).is_safe():
            raise InputError(
                f"This needs the loaded formula {self.record.formula!r} to be run, and it holds Python beyond "
                "arithmetic and the known functions. If you trust the file, load it with trusted=True."
            )
        return Predictor(self.record, self._design or build_design(self.record.formula, self.record.network))

    @cached_property
    def _least_squares(self) -> LeastSquares:
        design = self._predictor.design
        return LeastSquares(design, design.from_params(self.record.estimates.values))

    def predict(self, data: Any = None, kind: Kind = "expected") -> pd.Series:
        """The "expected" response, the "latent" mean xᵀβ, or the "probability" of lying above the limit.

        All are on the scale of the formula's response. `data` is a table or a `Network`; the default is the fitted
        relations. A variable that the table lacks is looked up by its sender and receiver columns.
        """
        predictor = self._predictor
        if data is not None:
            return predictor.for_new(data, kind)
        return pd.Series(predictor.fitted(kind), predictor.index, name=kind, copy=True)

    @property
    def fittedvalues(self) -> pd.Series:
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        return self.residuals()["residual"]

    def residuals(self, kind: Literal["expected", "latent"] = "expected", *, matrix: bool = False) -> pd.DataFrame:
        """The response less a prediction: a row per relation, or senders by receivers.

        A censored relation's latent error is unknown, so its "latent" residual is NaN.
        """
        check_choice("kind", kind, ("expected", "latent"))
        return self._predictor.residuals(kind, matrix)

    def marginal_effects(
        self, variables: list[str] | str | None = None, kind: Kind = "expected", alpha: float = 0.05
    ) -> pd.DataFrame:
        """The average effect of each variable, through all its terms, on a prediction.

        It is a derivative for a number, and a difference from the first level for a factor or a 0/1 variable.
        The errors take the covariates as fixed.
        """
        return effects.marginal_effects(self._predictor, kind, variables, alpha)

    def simulate(self, draws: int = 1, seed: int = 0) -> pd.DataFrame:
        """Responses drawn with Gaussian block-exchangeable errors: a row per relation and a column per network."""
        return simulate_responses(self._predictor, draws, seed)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit and the data it used to one file, atomically. `pseudolik.load` reads it."""
        storage.write_record(self.record, path)

    def __reduce__(self) -> tuple[Any, ...]:
        """Cross to worker processes without the design, which is rebuilt when needed."""
        return Results, (self.record, None, self._trusted)

    # What statsmodels' summary_col and maketables look for

    def escaped(self, markup: Literal["html", "latex"]) -> SimpleNamespace:
        """A stand-in whose names stay text in maketables' LaTeX or in summary_col's HTML."""
        check_choice("markup", markup, ("html", "latex"))
        return foreign_tables.escaped_view(self, ESCAPES[markup])

    @property
    def model(self) -> SimpleNamespace:
        return foreign_tables.model_names(self.record)


def load(path: str | PathLike[str], *, trusted: bool = False) -> Results:
    """Open a saved fit. Nothing is unpickled.

    Predictions run the file's formula. Unless `trusted`, they do so only if it is arithmetic and known functions.
    """
    return Results(storage.read_record(path), None, trusted)
