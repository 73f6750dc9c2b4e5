"""Average marginal effects of the variables behind the terms, with errors by the delta method."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from data_prep.design.formula import factor_variables, is_declared_factor
from data_prep.errors import InputError
from data_prep.reading.ids import find_name
from pseudolik.results.inference import delta_table
from pseudolik.results.prediction import Kind, Predictor, outcome

_STEP = 1e-5


class _Averages:
    """Means over the fitted relations, each with its gradient in β and the variances."""

    def __init__(self, predictor: Predictor, kind: Kind) -> None:
        self.predictor, self.kind = predictor, kind
        self.frame = predictor.design.sample.frame(predictor.design.sample.formula.covariates)
        self.sigma = predictor.cell_sigma[predictor.cells]
        self.x = predictor.design.matrix(self.frame)

    def _design(self, name: str, values: object) -> np.ndarray:
        return self.predictor.design.matrix(self.frame.assign(**{name: values}))

    def _mean(self, value: np.ndarray, by_beta: np.ndarray, by_sigma: np.ndarray) -> np.ndarray:
        predictor = self.predictor
        by_cell = np.zeros(predictor.cell_sigma.shape)
        np.add.at(by_cell, predictor.cells, by_sigma / (2 * self.sigma))
        by_variance = np.zeros(0) if predictor.left is None else np.tensordot(by_cell, predictor.variance_weights, 2)
        return np.concatenate([[value.sum()], by_beta, by_variance]) / len(value)

    def at(self, name: str, level: object) -> np.ndarray:
        """The mean prediction when every relation has this value of the variable."""
        values = self.frame[name].copy()
        values[:] = level
        x = self._design(name, values)
        found = outcome(self.kind, x @ self.predictor.beta, self.sigma, self.predictor.left)
        return self._mean(found.value, found.by_mean @ x, found.by_sigma)

    def slope(self, name: str) -> np.ndarray:
        """The mean derivative. Only the terms are differenced, with a step that keeps a positive variable positive."""
        values, beta = self.frame[name].to_numpy(), self.predictor.beta
        size, spread = np.abs(values), values.std()
        # Near zero the step follows the values' own size, but stays large enough not to vanish in rounding.
        step = _STEP * np.clip(size, min(np.quantile(size[size > 0], 0.1), spread) * (values.min() <= 0), spread)
        above, below = values + step, values - step
        higher, lower = self._design(name, above), self._design(name, below)
        if not np.isfinite(higher + lower).all():
            raise InputError(f"A term has no derivative in {name!r} at some of its values. Leave it out of variables=.")
        dx = (higher - lower) / (above - below)[:, None]
        found, change = outcome(self.kind, self.x @ beta, self.sigma, self.predictor.left), dx @ beta
        by_beta = found.by_mean @ dx + (found.by_mean_twice * change) @ self.x
        return self._mean(found.by_mean * change, by_beta, found.by_mean_and_sigma * change)

    def effects(self, name: str) -> Iterator[tuple[str, str, np.ndarray]]:
        column, formula = self.frame[name], self.predictor.design.sample.formula
        declared = any(is_declared_factor(f) and name in factor_variables(f) for f in formula.factors)
        levels = column.drop_duplicates().sort_values().tolist()
        if isinstance(column.dtype, pd.CategoricalDtype) or levels == [0, 1] or (declared and len(levels) <= 50):
            base = self.at(name, levels[0])
            for level in levels[1:]:
                shown = [f"{value:g}" if isinstance(value, float) else value for value in (level, levels[0])]
                yield name, "{} - {}".format(*shown), self.at(name, level) - base
        else:
            yield name, "dy/dx", self.slope(name)


def marginal_effects(predictor: Predictor, kind: Kind, variables: list[str] | str | None, alpha: float) -> pd.DataFrame:
    known = predictor.design.sample.formula.covariates
    wanted = known if variables is None else [variables] if isinstance(variables, str) else variables
    if not wanted:
        raise InputError("The formula has no variables, so it has no marginal effects.")
    predictor.check_row_by_row()
    averages = _Averages(predictor, kind)
    found = [effect for name in wanted for effect in averages.effects(find_name(name, known, "the formula"))]
    index = pd.MultiIndex.from_tuples([effect[:2] for effect in found], names=["variable", "change"])
    rows = np.array([effect[2] for effect in found])
    return delta_table(index, rows[:, 0], rows[:, 1:], predictor.record.estimates.covariance, alpha)
