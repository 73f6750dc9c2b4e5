"""A pairwise fit's table of sub-likelihoods, and its notes on them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from data_prep.errors import BoundWarning, Note, Remark, SublikelihoodWarning, count
from moment_estimator.moments import class_table
from pseudolik.pairwise.maxima import PairwiseFit
from pseudolik.pairwise.options import PairwiseOptions
from pseudolik.report.record import term_column
from pseudolik.results.assembly import Units

_MUCH_WEIGHT = 0.1


def sublikelihood_table(fit: PairwiseFit, names: Sequence[Any], units: Units) -> pd.DataFrame:
    design, unit = units.outcomes.design, units.outcomes.unit
    used = sum(one.sub.mass for pair, one in fit.survey.census.items() if fit.status[pair] == "ok")
    rows = []
    for pair, one in fit.survey.census.items():
        beta, variances, correlation = np.full(design.p, np.nan), np.full(2, np.nan), np.nan
        value, bound = np.nan, []
        if fit.status[pair] == "ok":
            objective, maximum = fit.maxima[pair]
            scales_at, rho_at = [objective.scale_at(cell) for cell in pair.cells], objective.correlation_at[pair]
            beta, correlation = units.params(maximum.theta[: design.p]), maximum.theta[rho_at]
            variances = (unit * np.exp(maximum.theta[scales_at])) ** 2
            held = {"variance": maximum.at_bound[scales_at].any(), "correlation": maximum.at_bound[rho_at]}
            bound = [name for name, is_held in held.items() if is_held]
            if len(objective.subs) == 1:
                value = maximum.value - sum(one.sub.exact) * np.log(unit)
        rows.append(
            {
                "pairs": one.sub.pairs,
                "uncensored": sum(one.informative.values()),
                "weight": one.sub.mass / used if fit.status[pair] == "ok" else 0.0,
                **dict(zip(map(term_column, design.terms), beta, strict=True)),
                "variance_1": variances[0],
                "variance_2": variances[1],
                "correlation": correlation,
                "log_likelihood": value,
                "at_bound": " and ".join(bound),
                "status": fit.status[pair],
            }
        )
    return class_table(list(fit.survey.census), names).join(pd.DataFrame(rows))


def _named(rows: pd.DataFrame) -> str:
    names = [f"{row.configuration}({', '.join(map(str, row.blocks))})" for row in rows.itertuples()]
    return ", ".join(names) if len(names) <= 8 else f"{', '.join(names[:8])} and {len(names) - 8} more"


def sublikelihood_notes(table: pd.DataFrame, options: PairwiseOptions) -> list[Note]:
    """They are warnings only where a search failed, or where much of the weight is concerned."""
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
            notes.append((Note if rows["weight"].sum() > _MUCH_WEIGHT else Remark)(BoundWarning, message))
    if len(lost := table[(table["status"] != "ok") & (table["pairs"] > 0)]):
        share = lost["pairs"].sum() / table["pairs"].sum()
        causes = "; ".join(f"{status}: {_named(rows)}" for status, rows in lost.groupby("status"))
        message = f"{count(len(lost), 'sub-likelihood')} with {share:.1%} of the pairs got weight 0 ({causes})."
        if (lost["status"] == "inaccurate").any():
            message += " The expansion missed its tolerance there: lower correlation_bound, or use engine='direct'."
        if share > _MUCH_WEIGHT:
            remedy = "method='joint' or fewer blocks" if options.method == "split" else "fewer blocks"
            message += f" That is much of the data, chosen by its outcome: use {remedy}."
        urgent = share > _MUCH_WEIGHT or lost["status"].isin(["not converged", "inaccurate"]).any()
        notes.append((Note if urgent else Remark)(SublikelihoodWarning, message))
    return notes
