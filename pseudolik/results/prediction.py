"""The fitted model's mean, expected value and probability, for the fitted relations or for new ones."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import pandas as pd
from scipy.special import ndtr

from data_prep.design.design import Design
from data_prep.errors import AssumptionWarning, InputError, Note, check_choice, some, warn
from data_prep.network.columns import encode
from data_prep.network.network import Network
from data_prep.reading.ids import locate, match_name
from data_prep.reading.tables import FileOptions, Table, read_table
from moment_estimator.configurations import pair_classes
from pseudolik.pooled.censored import CENSORED, relation_status
from pseudolik.report.record import Record

Kind = Literal["expected", "latent", "probability"]


class Outcome(NamedTuple):
    """A prediction, and its derivatives in the latent mean μ and in σ."""

    value: np.ndarray
    by_mean: np.ndarray
    by_sigma: np.ndarray
    by_mean_twice: np.ndarray
    by_mean_and_sigma: np.ndarray


def outcome(kind: Kind, mean: np.ndarray, sigma: np.ndarray | float, left: float | None) -> Outcome:
    """With z = (μ - left) / σ: P(y > left) = Φ(z), and E y = left + σ (z Φ(z) + φ(z))."""
    check_choice("kind", kind, get_args(Kind))
    if left is None and kind == "probability":
        raise InputError("A linear model has no limit to lie above. kind='probability' needs a tobit fit.")
    if left is None or kind == "latent":
        zero = np.zeros_like(mean)
        return Outcome(mean, zero + 1, zero, zero, zero)
    z = (mean - left) / sigma
    above, density = ndtr(z), np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    slope = density / sigma
    if kind == "expected":
        return Outcome(left + sigma * (z * above + density), above, density, slope, -z * slope)
    return Outcome(above, slope, -z * slope, -z * slope / sigma, (z * z - 1) * slope / sigma)


@dataclass(frozen=True, eq=False)
class Predictor:
    record: Record
    design: Design

    @property
    def beta(self) -> np.ndarray:
        return self.record.estimates.values[: self.design.p]

    @property
    def left(self) -> float | None:
        return self.record.options.get("left")

    @cached_property
    def variance_weights(self) -> np.ndarray:
        """(B, B, variances): each block pair's variance as a mix of the estimated ones.

        One that was too thin to estimate takes the mean of the rest.
        """
        table, n_blocks = self.record.estimates.error_cov, len(self.record.blocks.names)
        table = table[table["configuration"] == "variance"]
        known = table["estimate"].notna().to_numpy()
        relations = table["pairs"].to_numpy() * known
        if (lacking := ~known & (table["pairs"] > 0)).any():
            message = f"Blocks {some(table['blocks'][lacking])} have no estimated variance, and take the others' mean."
            warn([Note(AssumptionWarning, message)], stacklevel=2)
        weights = np.zeros((n_blocks, n_blocks, len(table)))
        for k, pair in enumerate(pair_classes(n_blocks, self.design.directed)[: len(table)]):
            for cell in [pair.blocks] if self.design.directed else [pair.blocks, pair.blocks[::-1]]:
                weights[cell] = np.eye(len(table))[k] if known[k] else relations / relations.sum()
        return weights

    @cached_property
    def cell_sigma(self) -> np.ndarray:
        variances = self.record.estimates.error_cov["estimate"].to_numpy()[: self.variance_weights.shape[2]]
        return np.sqrt(self.variance_weights @ np.nan_to_num(variances))

    @cached_property
    def ends(self) -> tuple[np.ndarray, ...]:
        return np.nonzero(self.design.sample.rows)

    @cached_property
    def cells(self) -> tuple[np.ndarray, ...]:
        return tuple(self.record.blocks.labels[end] for end in self.ends)

    @property
    def index(self) -> pd.MultiIndex:
        return pd.MultiIndex([self.record.actors] * 2, self.ends, names=self.record.network.ends)

    @cached_property
    def latent(self) -> np.ndarray:
        return self.design.linear(self.design.from_params(self.beta))[self.ends]

    def fitted(self, kind: Kind) -> np.ndarray:
        return outcome(kind, self.latent, self.cell_sigma[self.cells], self.left).value

    def residuals(self, kind: Kind, matrix: bool) -> pd.DataFrame:
        observed, predicted = self.design.response[self.ends], self.fitted(kind)
        residual = observed - predicted
        if kind == "latent" and self.left is not None:
            residual[relation_status(self.design, self.left)[self.ends] == CENSORED] = np.nan
        if not matrix:
            return pd.DataFrame({"observed": observed, "predicted": predicted, "residual": residual}, self.index)
        square = np.full(self.design.observed.shape, np.nan)
        square[self.ends] = residual
        if not self.design.directed:
            square.T[self.ends] = residual
        return pd.DataFrame(square, *(self.record.actors.rename(end) for end in self.record.network.ends))

    def check_row_by_row(self) -> None:
        """A term such as I(x - x.mean()) would silently mean something else on other data."""
        rows = np.unique(np.linspace(0, len(self.latent) - 1, 3).astype(int))
        sample = self.design.sample
        values = {name: np.broadcast_to(sample.grids[name], sample.rows.shape) for name in sample.formula.covariates}
        few = {
            name: sample.variable(name, grid[self.ends[0][rows], self.ends[1][rows]]) for name, grid in values.items()
        }
        parts = self.design.matrix(pd.DataFrame(few, index=rows)) * self.beta
        if not (np.abs(parts.sum(axis=1) - self.latent[rows]) <= 1e-8 * np.abs(parts).sum(axis=1) + 1e-300).all():
            raise InputError(
                "A term of the formula depends on all rows at once, so it cannot be evaluated on other values. "
                "Use center() or scale(), or compute the column before fitting."
            )

    def _variable(self, name: str, table: Table, ends: list[Any]) -> np.ndarray:
        """A variable for new rows, coded as in the fit: from the table, or else from the network by the rows' ids."""
        network = self.record.network
        column = network.columns[name]
        if (given := match_name(name, table.frame.columns)) is None:
            grid = column.grid(network.n_actors)
            at = [np.zeros(len(table.frame), int)] * 2
            for axis in (axis for axis in (0, 1) if grid.shape[axis] > 1):
                if ends[axis] is None or ((found := locate(ends[axis], network.actors)) < 0).any():
                    raise InputError(
                        f"The new data have no column {name!r}. Add it, or name actors of the fitted network in "
                        f"column {network.ends[axis]!r}."
                    )
                at[axis] = found
            return grid[at[0], at[1]]
        if column.levels is None:
            values, levels = encode(table.frame[given])
            if levels is not None:
                raise InputError(f"Column {name!r} was numeric in the fit, but holds text in the new data. Convert it.")
            return values
        codes = locate(table.frame[given], column.levels)
        if (unseen := (codes < 0) & table.frame[given].notna().to_numpy()).any():
            raise InputError(f"Level {some(table.frame[given][unseen].unique())} of {name!r} was not in the fit.")
        return np.where(codes < 0, np.nan, codes)

    def for_new(self, data: Any, kind: Kind) -> pd.Series:
        """An actor that was not in the fit has no block, so its prediction averages over the blocks."""
        self.check_row_by_row()
        record, sample = self.record, self.design.sample
        if isinstance(data, Network):
            data = data.to_frame(every_pair=True).set_index(list(data.ends)).rename_axis(record.network.ends)
        ids = record.network.ends
        index = data.index if isinstance(data, pd.DataFrame) else None
        table = read_table(pd.DataFrame(data) if isinstance(data, dict) else data, "the new data", ids, FileOptions())
        ends = [table.frame.get(match_name(name, table.frame.columns)) for name in ids]
        values = {name: self._variable(name, table, ends) for name in sample.formula.covariates}
        complete = ~np.isnan([np.zeros(len(table.frame)), *values.values()]).any(axis=0)
        predicted = np.full(len(table.frame), np.nan)
        if complete.any():
            frame = {name: sample.variable(name, column[complete]) for name, column in values.items()}
            mean = self.design.matrix(pd.DataFrame(frame, index=range(complete.sum()))) @ self.beta
            labels = record.blocks.labels
            shares = np.vstack([np.eye(labels.max() + 1)[labels], np.bincount(labels) / len(labels)])
            u, v = (shares[[-1] if end is None else locate(end, record.actors)[complete]] for end in ends)
            predicted[complete] = sum(
                u[:, a] * v[:, b] * outcome(kind, mean, sigma, self.left).value
                for (a, b), sigma in np.ndenumerate(self.cell_sigma)
            )
        return pd.Series(predicted, pd.RangeIndex(len(predicted)) if index is None else index, name=kind)
