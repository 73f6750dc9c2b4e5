"""One variable of a network, stored no larger than it needs to be."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from data_prep.reading.ids import tidy_text

Origin = Literal["edges", "dyads", "sender", "receiver", "matrix"]

_NUMERIC = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}


@dataclass(frozen=True)
class Column:
    """Floats with NaN for unknown. A factor holds the positions of its `levels`."""

    values: np.ndarray  # (n, 1), (1, n) or (n, n); or one for each of `positions`
    origin: Origin
    levels: tuple[Any, ...] | None = None
    positions: np.ndarray | None = None  # sender × n + receiver
    as_covariate: np.ndarray | None = None  # values before summing, where a pair's rows all repeat one value
    doubt: str = ""  # why it may serve only inside C(...)

    def __post_init__(self) -> None:
        for array in (self.values, self.positions, self.as_covariate):
            if array is not None:
                array.flags.writeable = False

    def grid(self, n: int, *, fill: float = np.nan, covariate: bool = True) -> np.ndarray:
        """The values in a shape that broadcasts to (n, n)."""
        if self.positions is None:
            return self.values
        grid = np.full(n * n, fill)
        grid[self.positions] = self.as_covariate if covariate and self.as_covariate is not None else self.values
        return grid.reshape(n, n)

    def listed(self, n: int) -> np.ndarray:
        """The pairs that the column's table has a row for."""
        return replace(self, values=np.ones(self.values.shape), as_covariate=None).grid(n, fill=0.0) > 0

    def decode(self, values: np.ndarray) -> Any:
        """Stored values as the user's: numbers, or a Categorical."""
        if self.levels is None:
            return values
        return pd.Categorical.from_codes(
            np.nan_to_num(values, nan=-1).astype(int), pd.Index(self.levels, tupleize_cols=False)
        )


def encode(series: pd.Series) -> tuple[np.ndarray, tuple[Any, ...] | None]:
    """A fresh float array for any dtype, and the levels if it is a factor."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        codes, levels = series.cat.codes.to_numpy(), list(series.cat.categories)
    elif pd.api.types.is_any_real_numeric_dtype(series) or pd.api.types.infer_dtype(series) in _NUMERIC:
        return series.astype("Float64" if series.dtype == object else series.dtype).to_numpy(float, True, np.nan), None
    else:
        codes, found = pd.factorize(series.astype(str).where(series.notna()))
        text = [tidy_text(value) for value in found]
        levels = sorted(set(text) - {""})
        codes = np.append(pd.Index(levels, dtype=object).get_indexer(text), -1)[codes]
    plain = (level.item() if isinstance(level, np.generic) else level for level in levels)
    return np.where(codes < 0, np.nan, codes), tuple(v if isinstance(v, str | int | float) else str(v) for v in plain)
