"""The actor table: each of its columns becomes one for senders and one for receivers."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from data_prep.errors import InputError
from data_prep.network.columns import Column, encode
from data_prep.reading.ids import as_index, check_unique, find_name, has_id, locate, missing_actors
from data_prep.reading.tables import FileOptions, Table, read_table


def read_actors(source: Any, actor_id: Any, options: FileOptions) -> Table:
    """The actor table, indexed by id. Without `actor_id` the ids are a pandas index, or else the first column."""
    if isinstance(source, list | tuple | set | range | pd.Index | np.ndarray):
        source = pd.DataFrame(index=as_index(source))
    table = read_table(source, "actors=", [] if actor_id is None else [actor_id], options)
    frame = table.frame
    if actor_id is not None:
        frame = frame.set_index(find_name(actor_id, frame.columns, table.source))
    elif not isinstance(source, pd.DataFrame | pd.Series) and frame.index.name is None:
        frame = frame.set_index(frame.columns[0])
    frame = frame[has_id(frame.index)]
    check_unique(frame.index, table.source)
    return Table(frame, table.source, table.doubts)


def check_all_listed(ids: Iterable[Any], table: Table) -> None:
    wanted = as_index(ids)
    absent = locate(wanted, table.frame.index) < 0
    if absent.any():
        advice = "Add a row for each, or drop their relations; actor_id= names the column of ids."
        raise missing_actors(wanted[absent], table.frame.index, table.source, advice)


def doubt_about(table: Table, name: Any) -> str:
    return f"in {table.source} {table.doubts[name]}" if name in table.doubts else ""


def actor_columns(table: Table, actors: pd.Index) -> dict[str, Column]:
    rows = locate(actors, table.frame.index)
    columns = {}
    for name in table.frame.columns:
        found = encode(table.frame[name].iloc[rows])
        values, levels = found.values, found.levels
        doubt = doubt_about(table, name)
        columns[f"{name}_sender"] = Column(values[:, None], "sender", levels, doubt=doubt)
        columns[f"{name}_receiver"] = Column(values[None, :], "receiver", levels, doubt=doubt)
    return columns


def id_columns(actors: pd.Index, sender: str, receiver: str) -> dict[str, Column]:
    """The ids as factors, for fixed effects."""
    levels = tuple(str(actor) for actor in actors)
    codes = np.arange(len(actors), dtype=float)
    return {sender: Column(codes[:, None], "sender", levels), receiver: Column(codes[None, :], "receiver", levels)}


def merge_columns(*groups: dict[str, Column]) -> dict[str, Column]:
    """One namespace. A name that two tables give is an error only for whoever uses it."""
    merged: dict[str, Column] = {}
    for group in groups:
        for name, column in group.items():
            if name in merged:
                column = Column(np.full((1, 1), np.nan), "matrix", doubt="comes from two tables. Rename or drop one")
            merged[name] = column
    return merged


def check_size(actors: pd.Index, after: str = "") -> None:
    if len(actors) < 4:
        raise InputError(f"The network has {len(actors)} actors{after}, and a fit needs at least four. Add actors.")
