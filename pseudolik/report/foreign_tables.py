"""A fit as statsmodels' `summary_col` and maketables read it. Each leaves names unescaped in one markup."""

import math
from collections.abc import Callable
from types import SimpleNamespace

import pandas as pd

from pseudolik.report.intervals import coefficient_table
from pseudolik.report.record import Record

_COLUMNS = {"params": "estimate", "bse": "std_err", "tvalues": "statistic", "pvalues": "p_value"}


def model_names(record: Record, escape: Callable[[str], str] = str) -> SimpleNamespace:
    """The response heads the fit's column, so it carries the word on convergence."""
    response = record.response + ("" if record.estimates.converged else " (not fully converged)")
    return SimpleNamespace(endog_names=escape(response), exog_names=[escape(term) for term in record.terms])


def escaped_view(record: Record, escape: Callable[[str], str]) -> SimpleNamespace:
    model = model_names(record, escape)

    def table(alpha: float = 0.05) -> pd.DataFrame:
        return coefficient_table(record, alpha).set_axis(model.exog_names)

    return SimpleNamespace(
        **{name: table()[column].rename(None) for name, column in _COLUMNS.items()},
        nobs=record.nobs,
        cov_type=record.cov_type,
        llf=record.estimates.llf,
        use_t=math.isfinite(record.estimates.covariance.max_df),
        conf_int=lambda alpha=0.05: table(alpha)[["low", "high"]].set_axis([0, 1], axis=1),
        model=model,
    )
