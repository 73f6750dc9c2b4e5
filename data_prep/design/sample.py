"""Which relations a formula can use, and their variables."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from data_prep.design.formula import ParsedFormula
from data_prep.errors import DroppedRowsWarning, InputError, Note, count, some
from data_prep.network.actors import check_size
from data_prep.network.columns import Column
from data_prep.network.network import Network


@dataclass(frozen=True, eq=False)
class Sample:
    """The relations with all of a formula's variables, among the actors that have any."""

    formula: ParsedFormula
    actors: pd.Index
    kept: np.ndarray  # the actors' positions in the network
    directed: bool
    observed: np.ndarray  # (n, n); symmetric when undirected
    grids: dict[str, np.ndarray]  # by variable; each broadcasts to (n, n)
    columns: dict[str, Column]
    notes: tuple[Note, ...]

    @cached_property
    def rows(self) -> np.ndarray:
        """(n, n) mask that holds each relation once. Long tables follow its row-major order."""
        return self.observed if self.directed else np.triu(self.observed)

    @cached_property
    def nobs(self) -> int:
        return int(np.count_nonzero(self.rows))

    def variable(self, name: str, values: np.ndarray) -> Any:
        """Stored values as a formula should see them."""
        if self.columns[name].levels is None and self.formula.only_as_factor(name) and (values % 1 == 0).all():
            return values.astype(np.int64)
        return self.columns[name].decode(values)

    def frame(self, names: Iterable[str], *, mirrored: bool = False) -> pd.DataFrame:
        """A row per relation; `mirrored` swaps its two ends."""
        table = {}
        for name in names:
            grid = np.broadcast_to(self.grids[name], self.rows.shape)
            values = self.variable(name, (grid.T if mirrored else grid)[self.rows])
            unused = isinstance(values, pd.Categorical) and self.directed
            table[name] = values.remove_unused_categories() if unused else values
        return pd.DataFrame(table, index=pd.RangeIndex(self.nobs), copy=False)

    def example(self, where: np.ndarray) -> str:
        """Name the first relation in a mask, for a message."""
        i, j = divmod(int(np.argmax(where)), len(self.actors))
        return f"{self.actors[i]} → {self.actors[j]}"


def _usable_column(network: Network, formula: ParsedFormula, name: str) -> Column:
    column = network.column(name)
    if column.doubt and not (column.levels and formula.only_as_factor(name)):
        advice = f", or write C({name}) if it is a factor." if column.levels else "."
        raise InputError(f"Column {name!r} {column.doubt}{advice}")
    return column


def _check_zeros_keep_covariates(network: Network, columns: dict[str, Column], known: dict[str, np.ndarray]) -> None:
    """Leaving out filled-in pairs for want of a covariate would drop zeros only, and bias the fit."""
    n = network.n_actors
    filled = ~network.listed & ~np.eye(n, dtype=bool)
    for name, column in columns.items():
        if column.origin in ("sender", "receiver"):
            filled = filled & known[name]
    for name, column in columns.items():
        if column.origin in ("sender", "receiver") or not filled.any():
            continue
        lost = filled & ~column.listed(n) if (filled & known[name]).any() else filled
        if lost.any():
            i, j = divmod(int(np.argmax(lost)), n)
            raise InputError(
                f"Covariate {name!r} is unknown for {count(int(lost.sum()), 'pair')} that absent='zero' fills in, "
                f"such as {network.actors[i]} → {network.actors[j]}. Leaving them out would drop only zeros and bias "
                "the fit. Give it for every pair in dyads=, or compute it from columns of actors=."
            )


def select_sample(formula: ParsedFormula, network: Network) -> Sample:
    n = network.n_actors
    responses = formula.response_variables
    columns = {name: _usable_column(network, formula, name) for name in (*responses, *formula.covariates)}
    grids = {}
    for name, column in columns.items():
        fills = name in responses and network.absent == "zero" and column.origin == "edges"
        if fills and column.levels is not None:
            raise InputError(
                f"The response's column {name!r} holds text, such as {some(column.levels, 2)}. Use numbers."
            )
        grids[name] = column.grid(n, fill=0.0 if fills else np.nan, covariate=name not in responses)
    known = {name: ~np.isnan(grid) for name, grid in grids.items()}

    candidates = network.listed
    if network.absent == "zero":
        _check_zeros_keep_covariates(network, {name: columns[name] for name in formula.covariates}, known)
        candidates = ~np.eye(n, dtype=bool)
    observed = candidates.copy()
    for mask in known.values():
        observed &= mask
    if not network.directed:
        observed &= observed.T

    notes = []
    present = observed.any(axis=0) | observed.any(axis=1)
    if dropped := int(np.count_nonzero(candidates) - np.count_nonzero(observed)):
        lacking = [name for name, mask in known.items() if (candidates & ~mask).any()]
        relations = count(dropped if network.directed else dropped // 2, "relation")
        notes.append(Note(DroppedRowsWarning, f"Left out {relations} with missing values in {some(lacking, 10)}."))
    kept = np.flatnonzero(present)
    check_size(network.actors[kept], f" with complete relations ({notes[0].message[:-1]})" if notes else "")
    if not present.all():
        gone = network.actors[~present]
        notes.append(Note(DroppedRowsWarning, f"Left out {count(len(gone), 'actor')} with no relation: {some(gone)}."))
        observed = observed[np.ix_(kept, kept)]
        grids = {name: g[np.ix_(*(kept if size > 1 else [0] for size in g.shape))] for name, g in grids.items()}
    return Sample(formula, network.actors[kept], kept, network.directed, observed, grids, columns, tuple(notes))
