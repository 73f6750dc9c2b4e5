"""One variable of a network, stored no larger than it needs to be."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from data_prep.network.layout import Layout, Selection
from data_prep.reading.ids import tidy_text
from data_prep.reading.missing import code_caution
from data_prep.reading.table import Table

Origin = Literal["edges", "dyads", "sender", "receiver", "matrix"]

_NUMERIC = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
_EXACT_INTEGERS = 2**53


@dataclass(frozen=True)
class Column:
    """Floats with NaN for unknown. A factor holds the positions of its `levels`."""

    values: np.ndarray  # a grid; one for each slot, as (slots, 1) or (1, slots); or one for each of `positions`
    origin: Origin
    levels: tuple[Any, ...] | None = None
    positions: np.ndarray | None = None  # cells
    as_covariate: np.ndarray | None = None  # values before summing, where a pair's rows all repeat one value
    doubt: str = ""  # why it may serve only inside C(...)
    kind: Literal["", "boolean", "ordered", "summed"] = ""
    caution: str = ""  # a guess behind its values, which a formula that uses it is warned of

    def __post_init__(self) -> None:
        for array in (self.values, self.positions, self.as_covariate):
            if array is not None:
                array.flags.writeable = False

    def grid(self, n: int | Layout, *, fill: float = np.nan, covariate: bool = True) -> np.ndarray:
        """The values as a grid of the layout. A number stands for one square layer of that many actors."""
        layout = n if isinstance(n, Layout) else Layout.square(n)
        if self.positions is not None:
            grid = np.full(layout.area, fill)
            grid[self.positions] = self.as_covariate if covariate and self.as_covariate is not None else self.values
            return grid.reshape(layout.shape)
        if (self.origin == "sender" or self.origin == "receiver") and len(layout.layers) > 1:
            return layout.by_slot(self.origin, self.values)
        return self.values.reshape((1,) * len(layout.shape)) if self.values.size == 1 else self.values

    def listed(self, n: int | Layout) -> np.ndarray:
        """The pairs that the column's table has a row for."""
        return replace(self, values=np.ones(self.values.shape), as_covariate=None).grid(n, fill=0.0) > 0

    def decode(self, values: np.ndarray) -> Any:
        """Stored values as the user's: numbers, or a Categorical."""
        if self.levels is None:
            return values
        codes = np.nan_to_num(values, nan=-1).astype(int)
        return pd.Categorical.from_codes(codes, pd.Index(self.levels, tupleize_cols=False), self.kind == "ordered")

    def select(self, selection: Selection) -> "Column":
        """The column for some of the actors."""
        if self.origin == "sender" or self.origin == "receiver":
            return replace(self, values=as_slots(self.values.ravel()[selection.slots[self.origin]], self.origin))
        return replace(self, values=selection.take(self.grid(selection.old)), positions=None, as_covariate=None)


def as_slots(values: np.ndarray, end: str) -> np.ndarray:
    return values[:, None] if end == "sender" else values[None, :]


def _plain_level(level: Any) -> Any:
    level = level.item() if isinstance(level, np.generic) else level
    return level if isinstance(level, str | int | float) else str(level)


def encode(series: pd.Series, origin: Origin = "matrix") -> Column:
    """A fresh column for any dtype, with a value for each row."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        codes, levels = series.cat.codes.to_numpy(), tuple(map(_plain_level, series.cat.categories))
        return Column(np.where(codes < 0, np.nan, codes), origin, levels, kind="ordered" if series.cat.ordered else "")
    found = pd.api.types.infer_dtype(series)
    if pd.api.types.is_any_real_numeric_dtype(series) or found in _NUMERIC:
        known = series.dropna() if found == "integer" else series.iloc[:0]
        if known.size and max(int(known.max()), -int(known.min())) > _EXACT_INTEGERS:
            return _long_integers(series, origin)
        numbers = series.astype(object).where(series.notna(), np.nan) if series.dtype == object else series
        return Column(numbers.to_numpy(float, True, np.nan), origin, kind="boolean" if found == "boolean" else "")
    codes, distinct = pd.factorize(series)
    text = [tidy_text(str(value)) for value in (distinct.astype(str) if distinct.dtype.kind == "M" else distinct)]
    names = sorted(set(text) - {""})
    codes = np.append(pd.Index(names, dtype=object).get_indexer(text), -1)[codes]
    kind: Any = "ordered" if found in ("datetime", "datetime64", "date") else ""
    return Column(np.where(codes < 0, np.nan, codes), origin, tuple(names), kind=kind)


def table_column(table: Table, name: Any, rows: np.ndarray | None = None) -> Column:
    """With what the reader doubted or guessed."""
    series = table.frame[name] if rows is None else table.frame[name].iloc[rows]
    found = encode(series)
    caution = table.cautions.get(name) or ("" if found.levels else code_caution(found.values))
    doubt = f"in {table.source} {table.doubts[name]}" if name in table.doubts else found.doubt
    return replace(found, doubt=doubt, caution=caution and f"in {table.source} {caution}.")


def _long_integers(series: pd.Series, origin: Origin) -> Column:
    """Floats serve unless they would merge two different integers."""
    codes, distinct = pd.factorize(series, sort=True)
    floats = np.array([float(value) for value in distinct])
    if len(np.unique(floats)) == len(floats):
        return Column(np.append(floats, np.nan)[codes], origin)
    doubt = "holds integers too long for a float to tell apart. Subtract a constant from them"
    return Column(np.where(codes < 0, np.nan, codes), origin, tuple(map(int, distinct)), doubt=doubt)
