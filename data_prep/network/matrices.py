"""Square matrices, aligned by label wherever they have labels."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from data_prep.errors import InputError
from data_prep.memory import require_network
from data_prep.network.columns import Column, encode
from data_prep.reading.ids import as_index, check_unique, locate, missing_actors, tidy_id
from data_prep.reading.tables import FileOptions, comes_from, is_path, read_table


class Matrix(NamedTuple):
    values: np.ndarray
    labels: pd.Index | None
    levels: tuple[Any, ...] | None = None


def _labelled(name: str, frame: pd.DataFrame) -> Matrix:
    where = f"matrix {name!r}"
    check_unique(frame.index, f"the rows of {where}")
    check_unique(frame.columns, f"the columns of {where}")
    for side, ids, other in (("columns", frame.index, frame.columns), ("rows", frame.columns, frame.index)):
        if (absent := locate(ids, other) < 0).any():
            advice = "Rows and columns must carry the same labels."
            raise missing_actors(ids[absent], other, f"the {side} of {where}", advice)
    cells = frame.to_numpy()[:, locate(frame.index, frame.columns)]
    found = encode(pd.Series(cells.ravel()))
    values, levels = found.values, found.levels
    values = values.reshape(cells.shape)
    for k in np.flatnonzero(
        [str(label).strip().casefold() in ("total", "totals", "sum", "all") for label in frame.index]
    ):
        if np.allclose(2 * np.nan_to_num(values[k]), np.nansum(values, axis=0), rtol=0.01):
            raise InputError(f"{frame.index[k]!r} in {where} holds the others' totals. Remove that row and column.")
    return Matrix(values, as_index(map(tidy_id, frame.index), "actor"), levels)


def read_matrix(name: str, source: Any, options: FileOptions) -> Matrix:
    if is_path(source) or comes_from(source, "polars"):
        table = read_table(source, f"matrix {name!r}", [], options)
        for column, doubt in table.doubts.items():
            raise InputError(f"Column {column!r} in {table.source} {doubt}.")
        source = table.frame
        if source.shape[1] != len(source) or not pd.api.types.is_numeric_dtype(source.iloc[:, 0]):
            source = source.set_index(source.columns[0])
        elif isinstance(source.index, pd.RangeIndex):
            source = source.set_axis(source.columns)
    shape = getattr(source, "shape", None) or np.shape(source)
    if isinstance(source, pd.DataFrame):
        return _labelled(name, source)
    if len(shape) != 2 or shape[0] != shape[1]:
        raise InputError(f"Matrix {name!r} has shape {shape}. It must be square: senders by receivers.")
    require_network(shape[0])
    try:
        if isinstance(source, np.ma.MaskedArray):
            source = np.ma.filled(source.astype(float), np.nan)
        return Matrix(np.array(source.toarray() if hasattr(source, "toarray") else source, float, order="C"), None)
    except (TypeError, ValueError) as error:
        raise InputError(f"Matrix {name!r} is not numeric ({error}). Give a factor as a DataFrame.") from error


def matrix_columns(matrices: Mapping[str, Matrix], actors: pd.Index, *, directed: bool) -> dict[str, Column]:
    """Put each matrix in the order of `actors`. One without labels is taken to be in that order already."""
    columns = {}
    for name, (values, labels, levels) in matrices.items():
        if labels is not None:
            order = locate(actors, labels)
            if (order < 0).any():
                raise missing_actors(actors[order < 0], labels, f"matrix {name!r}", "Add its row and column.")
            values = values[np.ix_(order, order)]
        elif len(values) != len(actors):
            raise InputError(
                f"Matrix {name!r} has {len(values)} rows for {len(actors)} actors. Label it, or resize it."
            )
        if not directed:
            values = np.where(np.isnan(values), values.T, values)
            if (unequal := ~np.isclose(values, values.T, rtol=1e-9, atol=0, equal_nan=True)).any():
                i, j = np.argwhere(unequal)[0]
                raise InputError(
                    f"Matrix {name!r} is not symmetric: see actors {actors[i]} and {actors[j]}. "
                    "Make it so, or use directed=True."
                )
        columns[str(name)] = Column(values, "matrix", levels)
    return columns
