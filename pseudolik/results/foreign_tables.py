"""A fit as statsmodels' `summary_col` and maketables read it. Each leaves names unescaped in one markup."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import TYPE_CHECKING

from pseudolik.report.record import Record

if TYPE_CHECKING:
    from pseudolik.results.results import Results


def model_names(record: Record, escape: Callable[[str], str] = str) -> SimpleNamespace:
    """The response heads the fit's column, so it carries the word on convergence."""
    response = record.response + ("" if record.estimates.converged else " (not fully converged)")
    return SimpleNamespace(endog_names=escape(response), exog_names=[escape(term) for term in record.terms])


def escaped_view(fit: "Results", escape: Callable[[str], str]) -> SimpleNamespace:
    model = model_names(fit.record, escape)
    return SimpleNamespace(
        **{name: getattr(fit, name).set_axis(model.exog_names) for name in ("params", "bse", "tvalues", "pvalues")},
        **{name: getattr(fit, name) for name in ("nobs", "cov_type", "llf", "use_t")},
        conf_int=lambda alpha=0.05: fit.conf_int(alpha).set_axis(model.exog_names),
        model=model,
    )
