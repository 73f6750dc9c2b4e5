"""A censored fit's tables and warnings, in the user's units."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from data_prep.errors import BoundWarning, Note, SublikelihoodWarning, count
from moment_estimator.configurations import PairClass
from moment_estimator.covariance import Covariance
from moment_estimator.moments import class_table
from pseudolik.pairwise.maxima import PairwiseFit
from pseudolik.pairwise.options import TobitOptions
from pseudolik.pooled.censored import CensoredData
from pseudolik.report.record import term_column

_MUCH_WEIGHT = 0.1


@dataclass(frozen=True)
class Units:
    """From the likelihood's standardised columns and response to the user's."""

    data: CensoredData

    def matrix(self, classes: Sequence[PairClass]) -> np.ndarray:
        factors = [self.data.unit**2 if pair.configuration == "variance" else 1.0 for pair in classes]
        return block_diag(self.data.design.to_params * self.data.unit, np.diag(factors))

    def params(self, beta: np.ndarray) -> np.ndarray:
        design = self.data.design
        return design.to_params @ (beta * self.data.unit + self.data.shift)

    def values(self, estimates: np.ndarray, classes: Sequence[PairClass]) -> np.ndarray:
        p = self.data.design.p
        return np.append(self.params(estimates[:p]), estimates[p:] * np.diag(self.matrix(classes))[p:])


def error_table(
    classes: Sequence[PairClass], names: Sequence[Any], pairs: Sequence[int], values: np.ndarray, covariance: Covariance
) -> pd.DataFrame:
    """A covariance is its correlation times the two standard deviations; its error is by the delta method."""
    p = len(values) - len(classes)
    variance_at = {pair.cells[0]: p + k for k, pair in enumerate(classes) if pair.configuration == "variance"}
    own = np.eye(len(values))[p:]
    estimate, slopes = values[p:].copy(), own.copy()
    is_variance = np.array([pair.configuration == "variance" for pair in classes])
    for k in np.flatnonzero(~is_variance).tolist():
        ends = [variance_at[cell] for cell in classes[k].cells]
        slopes[k] *= np.sqrt(values[ends].prod())
        estimate[k] *= slopes[k, p + k]
        np.add.at(slopes[k], ends, estimate[k] / values[ends] / 2)

    def errors(weights: np.ndarray) -> np.ndarray:
        """NaN for a parameter that was not estimated, or was held at its bound."""
        variances = covariance.variances(np.nan_to_num(weights))
        return np.sqrt(np.where((np.diag(covariance.reference)[p:] > 0) & np.isfinite(estimate), variances, np.nan))

    return class_table(
        classes,
        names,
        estimate=estimate,
        std_err=errors(slopes),
        correlation=np.where(is_variance, np.nan, values[p:]),
        correlation_std_err=np.where(is_variance, np.nan, errors(own)),
        pairs=pairs,
    )


def sublikelihood_table(fit: PairwiseFit, names: Sequence[Any], units: Units) -> pd.DataFrame:
    design, unit = units.data.design, units.data.unit
    used = sum(one.sub.pairs for one in fit.census if fit.status[one.sub.pair] == "ok")
    rows = []
    for one in fit.census:
        pair, status = one.sub.pair, fit.status[one.sub.pair]
        beta, spread, value, bound = np.full(design.p, np.nan), np.full(3, np.nan), np.nan, []
        if status == "ok":
            objective, maximum = fit.maxima[pair]
            at = [*map(objective.scale_at, pair.cells), objective.correlation_at[pair]]
            beta = units.params(maximum.theta[: design.p])
            spread = np.append((unit * np.exp(maximum.theta[at[:2]])) ** 2, maximum.theta[at[2]])
            bound = [name for name, k in (("variance", at[:2]), ("correlation", at[2:])) if maximum.at_bound[k].any()]
            if len(objective.subs) == 1:
                value = maximum.value - sum(one.sub.uncensored) * np.log(unit)
        rows.append(
            {
                "pairs": one.sub.pairs,
                "uncensored": sum(one.uncensored.values()),
                "weight": one.sub.pairs / used * (status == "ok"),
                **dict(zip(map(term_column, design.terms), beta, strict=True)),
                **dict(zip(("variance_1", "variance_2", "correlation"), spread, strict=True)),
                "log_likelihood": value,
                "at_bound": " and ".join(bound),
                "status": status,
            }
        )
    return class_table([one.sub.pair for one in fit.census], names).join(pd.DataFrame(rows))


def _named(rows: pd.DataFrame) -> str:
    names = [f"{row.configuration}({', '.join(map(str, row.blocks))})" for row in rows.itertuples()]
    return ", ".join(names[:8]) + f" and {len(names) - 8} more" * (len(names) > 8)


def sublikelihood_notes(table: pd.DataFrame, options: TobitOptions) -> list[Note]:
    notes = []
    for kind, where, advice in (
        ("correlation", f"±{options.correlation_bound:g}", "correlation_bound can be raised to 0.999"),
        ("variance", f"{options.min_variance:g} of the pooled variance", "min_variance can be lowered"),
    ):
        if len(rows := table[table["at_bound"].str.contains(kind)]):
            message = (
                f"The {kind} stopped at its bound, {where}, in {_named(rows)} ({rows['weight'].sum():.2%} of the "
                f"weight). The standard errors hold it fixed; {advice}."
            )
            notes.append(Note(BoundWarning, message))
    if len(lost := table[(table["status"] != "ok") & (table["pairs"] > 0)]):
        share = lost["pairs"].sum() / table["pairs"].sum()
        causes = "; ".join(f"{status}: {_named(rows)}" for status, rows in lost.groupby("status"))
        message = f"{count(len(lost), 'sub-likelihood')} with {share:.1%} of the pairs got weight 0 ({causes})."
        if (lost["status"] == "inaccurate").any():
            message += " The expansion missed its tolerance there: lower correlation_bound, or use engine='direct'."
        if share > _MUCH_WEIGHT:
            remedy = "method='joint' or fewer blocks" if options.method == "split" else "fewer blocks"
            message += f" That is much of the data, chosen by its outcome: use {remedy}."
        notes.append(Note(SublikelihoodWarning, message))
    return notes
