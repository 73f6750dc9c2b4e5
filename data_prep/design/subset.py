"""`subset=`: a condition on the network's columns becomes a mask of cells."""

from typing import Any

import numpy as np
import pandas as pd

from data_prep.design.formula import expression_variables
from data_prep.design.parsing import parse_formula
from data_prep.design.sample import check_zeros_keep, usable_column, variable_grid
from data_prep.errors import InputError
from data_prep.network.network import Network


def _as_written(values: Any) -> Any:
    """A factor as plain labels, which compare with any text; as numbers if they all are, as ids may be."""
    if not isinstance(values, pd.Categorical):
        return values
    numbers = pd.to_numeric(values.categories.astype(str), errors="coerce")
    if not values.ordered and np.array_equal(numbers.astype(str), values.categories.astype(str)):
        values = values.rename_categories(numbers)
    return pd.Series(np.asarray(values))


def subset_mask(subset: Any, formula: str, network: Network) -> np.ndarray | None:
    """The condition is one of `DataFrame.query`. A relation for which it cannot be told is left out."""
    if subset is None:
        return None
    example = "Write a condition on the network's columns, such as subset='year > 1990 and distance < 500'."
    if not isinstance(subset, str):
        raise InputError(f"subset= takes text, not {type(subset).__name__}. {example}")
    layout, responses = network.layout, parse_formula(formula).response_variables
    try:
        names = expression_variables(subset)
    except SyntaxError as error:
        raise InputError(f"Cannot parse subset={subset!r}. {example}") from error
    columns = {name: usable_column(network, name, True) for name in names}
    grids = {name: variable_grid(network, name, responses) for name in names}
    known = {name: ~np.isnan(grid) for name, grid in grids.items()}
    if network.absent == "zero":
        check_zeros_keep(network, {name: columns[name] for name in names if name not in responses}, known)
    flat = {name: np.broadcast_to(grid, layout.shape).ravel() for name, grid in grids.items()}
    frame = pd.DataFrame({name: _as_written(columns[name].decode(values)) for name, values in flat.items()})
    for name in names:
        if columns[name].kind == "boolean":
            frame[name] = frame[name] == 1
    try:
        found = frame.eval(subset, engine="python", local_dict={}, global_dict={})
    except Exception as error:  # The expression is the user's, and pandas raises whatever it meets.
        raise InputError(f"Cannot evaluate subset={subset!r}: {error}. {example}") from error
    if not isinstance(found, pd.Series) or not found.isin([0, 1]).all():
        raise InputError(f"subset={subset!r} is not true or false for each relation. {example}")
    mask = found.to_numpy(bool, copy=True).reshape(layout.shape)
    for own in known.values():
        mask &= own
    if not network.directed and (mask != layout.mirror(mask)).any():
        raise InputError(f"subset={subset!r} depends on which actor is listed first, but the network is undirected.")
    if not (mask & layout.possible()).any():
        raise InputError(f"subset={subset!r} holds for no relation. Check the condition.")
    return mask
