"""What a summary says: of one fit, or of several side by side."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from data_prep.errors import InputError, check_choice
from pseudolik.report.record import Record
from pseudolik.report.rendering import Summary

if TYPE_CHECKING:
    from pseudolik.results.results import Results

_ASSUMPTIONS = {
    "network": "relations that share an actor may be correlated, and others are independent",
    "dyadic": "relations that share an actor may be correlated in any way, and others are independent",
    "block": "errors are exchangeable within blocks, and relations that share no actor are independent",
    "exchangeable": "errors are exchangeable, and relations that share no actor are independent",
    "independent": "all relations are independent, even those that share an actor",
    "independent pairs": "all pairs of relations are independent, even those that share an actor, as in the paper",
}


def _number(value: float, std_err: float) -> str:
    """Enough digits to show the standard error to three figures."""
    if not 1e-5 < std_err < 1e6:
        return f"{value:.3e}"
    return f"{value:.{max(2 - int(np.floor(np.log10(std_err))), 0)}f}"


def model_name(record: Record) -> str:
    if record.model == "ols":
        return "Least squares"
    method = record.options["method"]
    return "Pooled Tobit" if method == "pooled" else f"Pairwise Tobit ({method})"


def error_name(record: Record) -> str:
    cov_type, pairwise = record.options["cov_type"], record.estimates.sublikelihoods is not None
    if cov_type == "network" and not pairwise:
        return "dyadic"
    return "independent pairs" if cov_type == "independent" and pairwise else cov_type


def _assumption(record: Record) -> str:
    name = error_name(record)
    text = f"{name}: they assume that {_ASSUMPTIONS[name]}"
    if name.startswith("independent"):
        return text + ". On a network they are usually far too small"
    return text + (". Corrected for small samples, with t quantiles" if record.options["small_sample"] else "")


def _block_sizes(record: Record) -> str:
    blocks = record.blocks
    sizes = ", ".join(f"{name}: {size:,}" for name, size in zip(blocks.names, np.bincount(blocks.labels), strict=True))
    if blocks.eigenvalues is not None:
        return f"{len(blocks.names)}, estimated by {record.options['block_method']} (sizes {sizes})"
    return "1 (exchangeable)" if len(blocks.names) == 1 else f"{len(blocks.names)}, given (sizes {sizes})"


def _title(fit: "Results") -> str:
    return model_name(fit.record) + ("" if fit.converged else ", NOT FULLY CONVERGED")


def summarise(fit: "Results", alpha: float, labels: Mapping[str, str] | None) -> Summary:
    record = fit.record
    facts = {
        "Formula": record.formula,
        "Actors": f"{len(record.actors):,}",
        "Relations": f"{record.nobs:,}, {'directed' if record.network.directed else 'undirected'}",
    }
    if record.model == "tobit":
        facts["Censored"] = f"{record.n_censored / record.nobs:.1%} at {record.options['left']:g}"
    if (subs := record.estimates.sublikelihoods) is not None:
        used = subs[subs["status"] == "ok"]
        which = "all" if record.options["pairs"] == "all" else f"disjoint, seed {record.options['seed']}"
        facts["Pairs"] = f"{used['pairs'].sum():,} ({which}) in {len(used)} of {len(subs)} sub-likelihoods"
    facts |= {"Blocks": _block_sizes(record), "Standard errors": _assumption(record), "Device": record.device}

    tidy, letter = fit.tidy(alpha), "t" if fit.use_t else "z"
    table = pd.DataFrame(index=[(labels or {}).get(term, term) for term in tidy.index])

    def like_estimates(column: str) -> list[str]:
        return list(map(_number, tidy[column], tidy["std_err"]))

    table["coef"], table["std err"] = like_estimates("estimate"), like_estimates("std_err")
    table[letter] = [f"{value:.2f}" for value in tidy["statistic"]]
    if fit.use_t:
        table["df"] = [f"{value:.0f}" for value in tidy["df"]]
    table[f"P>|{letter}|"] = [f"{value:.3f}" for value in tidy["p_value"]]
    table[f"[{alpha / 2:g}"], table[f"{1 - alpha / 2:g}]"] = like_estimates("low"), like_estimates("high")
    notes = tuple(f"Warning: {message}" for message in fit.warnings)
    return Summary(f"{_title(fit)}: {record.response}", tuple(facts.items()), table, notes)


def named_fits(fits: "Results | Sequence[Results] | Mapping[str, Results]") -> dict[str, "Results"]:
    if not isinstance(fits, Mapping):
        fits = {f"({k})": fit for k, fit in enumerate(fits if isinstance(fits, Sequence) else [fits], 1)}
    if not fits:
        raise InputError("There is no fit to show. Give a list of fits, or a mapping from names to fits.")
    return {str(name): fit for name, fit in fits.items()}


def compare(
    fits: "Sequence[Results] | Mapping[str, Results]",
    *,
    show: Literal["std_err", "interval"] = "std_err",
    alpha: float = 0.05,
    labels: Mapping[str, str] | None = None,
) -> Summary:
    """Several fits side by side, each with its warnings. `labels` renames terms."""
    check_choice("show", show, ("std_err", "interval"))
    named = named_fits(fits)
    terms = list(dict.fromkeys(term for fit in named.values() for term in fit.record.terms))
    columns = {}
    for name, fit in named.items():
        cells = dict.fromkeys(terms, "")
        for term, row in fit.tidy(alpha).iterrows():
            inside = ("std_err",) if show == "std_err" else ("low", "high")
            estimate, *spread = (_number(row[key], row["std_err"]) for key in ("estimate", *inside))
            cells[term] = f"{estimate} ({', '.join(spread)})"
        record = fit.record
        sizes = " + ".join(f"{size:,}" for size in np.bincount(record.blocks.labels))
        columns[name] = [*cells.values(), record.response, _title(fit), error_name(record), sizes, f"{record.nobs:,}"]
    rows = [(labels or {}).get(term, term) for term in terms]
    table = pd.DataFrame(columns, [*rows, "Response", "Model", "Standard errors", "Actors by block", "Relations"])
    what = "standard errors" if show == "std_err" else f"{100 * (1 - alpha):g}% intervals"
    notes = tuple(f"Warning, {name}: {message}" for name, fit in named.items() for message in fit.warnings)
    return Summary(f"Estimates, with {what} in parentheses", (), table, notes)
