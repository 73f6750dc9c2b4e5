"""Long tables with a row per pair: the edges and the dyads."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from data_prep.errors import DroppedRowsWarning, InputError, Note, check_choice, count, some
from data_prep.memory import require_network
from data_prep.network.actors import doubt_about
from data_prep.network.columns import Column, Origin, encode
from data_prep.reading.ids import distinct_ids, find_name, has_id, locate
from data_prep.reading.tables import FileOptions, Table, read_table

AGGREGATES = ("sum", "mean", "min", "max")
Aggregate = str | Mapping[str, str] | None


@dataclass(frozen=True)
class PairTable:
    table: Table  # without the id columns
    senders: pd.Series
    receivers: pd.Series
    notes: tuple[Note, ...]

    def ids(self) -> list[Any]:
        return [*distinct_ids(self.senders)[1], *distinct_ids(self.receivers)[1]]


def read_pairs(source: Any, role: str, sender: Any, receiver: Any, options: FileOptions) -> PairTable:
    table = read_table(source, role, [sender, receiver], options)
    ends = [find_name(name, table.frame.columns, table.source) for name in (sender, receiver)]
    if ends[0] == ends[1]:
        raise InputError(f"sender= and receiver= both name column {ends[0]!r}. Name two columns.")
    # Before any work on each id, which would take a while for a million of them.
    require_network(max(len(distinct_ids(table.frame[end])[1]) for end in ends))
    complete = has_id(table.frame[ends[0]]) & has_id(table.frame[ends[1]])
    frame, notes = table.frame, []
    if not complete.all():
        message = f"Left out {count(int((~complete).sum()), 'row')} of {table.source} with no sender or no receiver."
        frame, notes = frame[complete], [Note(DroppedRowsWarning, message)]
    rest = Table(frame.drop(columns=ends), table.source, table.doubts)
    return PairTable(rest, frame[ends[0]], frame[ends[1]], tuple(notes))


def _rules(aggregate: Aggregate, table: Table) -> dict[Any, str]:
    if isinstance(aggregate, Mapping):
        rules = {find_name(name, table.frame.columns, table.source): rule for name, rule in aggregate.items()}
    else:
        rules = dict.fromkeys(table.frame.columns, aggregate) if aggregate is not None else {}
    for rule in rules.values():
        check_choice("aggregate", rule, AGGREGATES)
    return rules


def _reduce(values: np.ndarray, starts: np.ndarray, rule: str) -> np.ndarray:
    """Combine each pair's rows, which lie together. One unknown value makes the result unknown."""
    combined = {"min": np.minimum, "max": np.maximum}.get(rule, np.add).reduceat(values, starts)
    return combined / np.diff(starts, append=len(values)) if rule == "mean" else combined


def pair_columns(
    pairs: PairTable, actors: pd.Index, *, directed: bool, aggregate: Aggregate, origin: Origin
) -> tuple[dict[str, Column], np.ndarray, int]:
    """The table's columns, the positions (sender × n + receiver) that it lists, and its number of self-loops."""
    n, table = len(actors), pairs.table
    rules = _rules(aggregate, table)
    i, j = locate(pairs.senders, actors).astype(np.int64), locate(pairs.receivers, actors).astype(np.int64)
    rows = np.flatnonzero((i != j) & (i >= 0) & (j >= 0))
    flat = (i * n + j if directed else np.minimum(i, j) * n + np.maximum(i, j))[rows]
    order = np.argsort(flat, kind="stable")
    rows, flat = rows[order], flat[order]
    starts = np.flatnonzero(np.diff(flat, prepend=-1))
    repeats = len(starts) < len(rows)

    def repeated(at: np.ndarray, detail: str = "") -> InputError:
        named = [(actors[position // n], actors[position % n]) for position in np.unique(at)[:3]]
        advice = "Remove the repeats" + (", or combine them with aggregate='sum'." if origin == "edges" else ".")
        shown = some(f"{first} → {second}" for first, second in named)
        return InputError(f"{table.source} lists a pair more than once{detail}, such as {shown}. {advice}")

    if repeats and aggregate is None:
        # An undirected relation may be listed once in each direction.
        twice = pd.Index((i * n + j)[rows]).duplicated()
        if twice.any():
            raise repeated(flat[twice])

    positions = flat[starts]
    both_ways = 1 if directed else 2
    if not directed:
        positions = np.concatenate([positions, positions % n * n + positions // n])
    columns = {}
    for name in table.frame.columns:
        found = encode(table.frame[name])
        values, levels = found.values, found.levels
        values, as_covariate, doubt = values[rows], None, doubt_about(table, name)
        if repeats:
            first = values[starts]
            spread = np.repeat(first, np.diff(starts, append=len(rows)))
            differs = (values != spread) & ~(np.isnan(values) & np.isnan(spread))
            if differs.any() and aggregate is None:
                raise repeated(flat[differs], f", with different values of {name!r}")
            if name in rules and levels is None:
                values = _reduce(values, starts, rules[name])
                as_covariate = np.tile(first, both_ways) if isinstance(aggregate, str) and not differs.any() else None
            elif differs.any():
                values, levels = np.full(len(starts), np.nan), None
                doubt = doubt or "differs between the rows of one pair, and aggregate= does not combine it. Drop it"
            else:
                values = first
        columns[str(name)] = Column(np.tile(values, both_ways), origin, levels, positions, as_covariate, doubt)
    return columns, positions, int(((i == j) & (i >= 0)).sum())
