"""Pictures of a fit. Each function draws on the `Axes` it is given, or on a new one, and returns it."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from data_prep.errors import InputError, import_extra, unknown
from moment_estimator.spectral import BlockEstimate
from pseudolik.report.record import term_column
from pseudolik.results.comparison import named_fits
from pseudolik.results.results import Results

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = {"variance": "0.3", "A": "C0", "B": "C1", "C": "C2", "D": "C4"}


def _axes(ax: "Axes | None", height: float = 4.0, width: float = 6.5) -> "Axes":
    if ax is None:
        pyplot = import_extra("matplotlib.pyplot", "plot", "Plotting")
        ax = pyplot.subplots(figsize=(width, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _literal(text: object) -> str:
    """matplotlib reads what stands between dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def _name_rows(ax: "Axes", names: Iterable[object]) -> None:
    labels = [_literal(name) for name in names]
    ax.set_yticks(range(len(labels)), labels)
    ax.set_ylim(len(labels) - 0.5, -0.5)


def _class_names(table: pd.DataFrame) -> list[str]:
    return [f"{row.configuration} ({', '.join(map(str, row.blocks))})" for row in table.itertuples()]


def _term(fit: Results, term: str | None) -> str:
    terms = fit.record.terms
    if term is not None and term not in terms:
        raise unknown("term", term, terms, "the fit")
    return term or next((name for name in terms if name != "Intercept"), terms[0])


def coefficients(
    fits: Results | Sequence[Results] | Mapping[str, Results],
    *,
    terms: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    alpha: float = 0.05,
    ax: "Axes | None" = None,
) -> "Axes":
    """Estimates with intervals, for one fit or several. The intercept is left out unless `terms` names it."""
    named = named_fits(fits)
    known = list(dict.fromkeys(term for fit in named.values() for term in fit.record.terms))
    shown = [term for term in known if term != "Intercept"] or known if terms is None else list(terms)
    for term in set(shown) - set(known):
        raise unknown("term", term, known, "these fits")
    ax = _axes(ax, 1.4 + len(shown) * (0.25 + 0.13 * len(named)))
    handles = []
    for k, fit in enumerate(named.values()):
        table = fit.tidy(alpha).reindex(shown)
        rows = np.arange(len(shown)) + 0.6 * (k - (len(named) - 1) / 2) / len(named)
        handles.append(
            ax.errorbar(table["estimate"], rows, xerr=table["high"] - table["estimate"], fmt="os^Dv"[k % 5], ms=4)
        )
    ax.axvline(0, color="0.6", lw=0.8, zorder=0)
    _name_rows(ax, ((labels or {}).get(term, term) for term in shown))
    ax.set_xlabel(f"Coefficient, with {100 * (1 - alpha):g}% interval")
    if len(named) > 1:
        ax.legend(handles, map(_literal, named), frameon=False)
    return ax


def eigengap(fit: Results | BlockEstimate, *, ax: "Axes | None" = None) -> "Axes":
    """The Laplacian's smallest eigenvalues. A jump after the k-th suggests k blocks."""
    values = fit.eigenvalues
    if values is None:
        raise InputError("These blocks were given, so there is no eigengap. Fit with blocks=2 or blocks='auto'.")
    chosen = fit.n_blocks if isinstance(fit, BlockEstimate) else fit.blocks.nunique()
    ax, ranks = _axes(ax, 3.2, 5.0), np.arange(1, len(values) + 1)
    ax.plot(ranks, values, "o-")
    ax.axvline(chosen + 0.5, color="0.6", ls="--", label=f"blocks used: {chosen}")
    ax.set(xticks=ranks, xlabel="Rank", ylabel="Eigenvalue of the Laplacian")
    ax.legend(frameon=False)
    return ax


def residuals(fit: Results, *, ax: "Axes | None" = None) -> "Axes":
    """y - xᵀβ, with actors ordered by block and then by mean residual. Censored and missing relations are grey."""
    matrix, blocks = fit.residuals("latent", matrix=True), fit.record.blocks
    typical = pd.concat([matrix.mean(axis=0), matrix.mean(axis=1)], axis=1).mean(axis=1)
    order = np.lexsort((typical.to_numpy(), blocks.labels))
    values = matrix.to_numpy()[np.ix_(order, order)]
    reach, sizes = np.nanquantile(np.abs(values), 0.99), np.bincount(blocks.labels)
    ax = _axes(ax, 5.2)
    ax.set_facecolor("0.85")
    image = ax.imshow(values, cmap="RdBu_r", vmin=-reach, vmax=reach, interpolation="nearest")
    for edge in np.cumsum(sizes)[:-1] - 0.5:
        ax.axhline(edge, color="k", lw=0.8)
        ax.axvline(edge, color="k", lw=0.8)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_ticks(np.cumsum(sizes) - sizes / 2, [_literal(name) for name in blocks.names])
    ax.set(xlabel="Receiver's block", ylabel="Sender's block")
    ax.figure.colorbar(image, ax=ax, label="Residual", shrink=0.8)
    return ax


def error_covariances(fit: Results, *, ax: "Axes | None" = None) -> "Axes":
    """Ω's entries by configuration and blocks, with two standard errors where there are any."""
    table = fit.error_cov
    ax = _axes(ax, 1.2 + 0.19 * len(table))
    for name, rows in table.groupby("configuration"):
        errors = 2 * rows["std_err"].fillna(0) if "std_err" in rows else None
        ax.errorbar(rows["estimate"], rows.index, xerr=errors, fmt="o", ms=4, color=_COLOURS[name])
    ax.axvline(0, color="0.6", lw=0.8, zorder=0)
    _name_rows(ax, _class_names(table))
    ax.set_xlabel("Covariance of the errors" + ", ± 2 standard errors" * ("std_err" in table))
    return ax


def sublikelihoods(
    fit: Results, term: str | None = None, *, labels: Mapping[str, str] | None = None, ax: "Axes | None" = None
) -> "Axes":
    """One coefficient in each sub-likelihood, sized by weight, against the average and its 95% interval."""
    term = _term(fit, term)
    estimate = fit.disagreement().loc[term, "estimate"]
    table: Any = fit.sublikelihoods
    ax = _axes(ax, 1.4 + 0.19 * len(table))
    ax.axvspan(*fit.conf_int().loc[term], color="0.92", zorder=0)
    ax.axvline(estimate, color="0.3", lw=1)
    sizes = 10 + 80 * table["weight"] / table["weight"].max()
    ax.scatter(table[term_column(term)], table.index, sizes, table["configuration"].map(_COLOURS).tolist(), zorder=3)
    remarks = np.where(
        table["status"] != "ok", ": " + table["status"], np.where(table["at_bound"] != "", ": at a bound", "")
    )
    _name_rows(ax, (name + remark for name, remark in zip(_class_names(table), remarks, strict=True)))
    ax.set_xlabel(_literal(f"Coefficient of {(labels or {}).get(term, term)}; the band is the 95% interval"))
    return ax


def influence(
    fit: Results,
    term: str | None = None,
    *,
    top: int = 15,
    labels: Mapping[str, str] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The actors that move one coefficient most, in standard errors."""
    term = _term(fit, term)
    moves = fit.influence[term] / fit.bse[term]
    moves = moves.iloc[np.argsort(-moves.abs().to_numpy())[:top]]
    ax = _axes(ax, 1.2 + 0.2 * len(moves))
    ax.barh(range(len(moves)), moves, color=np.where(moves > 0, "C3", "C0").tolist())
    ax.axvline(0, color="0.3", lw=0.8)
    _name_rows(ax, moves.index)
    ax.set_xlabel(_literal(f"Influence on {(labels or {}).get(term, term)}, in standard errors"))
    return ax
