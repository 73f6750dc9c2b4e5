"""Long tables with a row per pair: the edges and the dyads."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from data_prep.errors import DroppedRowsWarning, InputError, Note, check_choice, count, some
from data_prep.memory import require_network
from data_prep.network.columns import Column, Origin, table_column
from data_prep.network.keys import name_cell
from data_prep.network.layout import ENDS, End
from data_prep.network.periods import time_like
from data_prep.network.roster import Mentions, Roster, Shape
from data_prep.network.spellings import rounding_notes
from data_prep.network.subtotals import group_totals, lone_totals
from data_prep.network.totals import Totals, amounts, totals_at_end
from data_prep.reading.ids import distinct_ids, find_name, has_id, locate, match_name, sorted_actors
from data_prep.reading.table import FileOptions, Table
from data_prep.reading.tables import read_table

AGGREGATES = ("sum", "mean", "min", "max")
Aggregate = str | Mapping[str, str] | None


def _coded(ids: pd.Series) -> pd.Series:
    """So that the many lookups that follow each take one pass over small integers."""
    codes, values = distinct_ids(ids)
    levels = pd.Index(
        list(values.astype(ids.dtype) if ids.dtype == np.float32 else values), dtype=object, tupleize_cols=False
    )
    return pd.Series(pd.Categorical.from_codes(codes, levels), ids.index)


@dataclass(frozen=True, eq=False)
class PairTable:
    table: Table  # without the columns that name a relation
    senders: pd.Series
    receivers: pd.Series
    groups: pd.Series | None
    periods: pd.Series | None
    incomplete: int = 0  # rows that were left out for want of an id

    def mentions(self, end: End) -> Mentions:
        return Mentions(end, self.senders if end == "sender" else self.receivers, self.groups, self.periods)

    def ids(self, end: End) -> list[Any]:
        return list(distinct_ids(self.mentions(end).ids)[1])

    def rows(self, kept: np.ndarray, *notes: Note) -> "PairTable":
        if kept.all():
            return replace(self, table=self.table.with_frame(self.table.frame, *notes))
        keys = (None if own is None else own[kept] for own in (self.senders, self.receivers, self.groups, self.periods))
        return PairTable(self.table.with_frame(self.table.frame[kept], *notes), *keys, self.incomplete)  # type: ignore[arg-type, call-arg]

    def without_totals(self, two_mode: bool) -> "PairTable":
        ids = sorted_actors([*self.ids("sender"), *self.ids("receiver")])
        ends = locate(self.senders, ids), locate(self.receivers, ids)
        loops = np.zeros(len(ends[0]), bool) if two_mode else ends[0] == ends[1]
        numbers = amounts(
            own.to_numpy(float, na_value=np.nan) for _, own in self.table.frame.select_dtypes("number").items()
        )
        layer = np.zeros(len(loops), np.int32)
        for own in (self.groups, self.periods):
            layer = layer if own is None else pd.factorize(layer.astype(np.int64) * len(own) + pd.factorize(own)[0])[0]
        found, lone = [], lone_totals(ids, ends, layer, numbers)
        for own, other in (ends, ends[::-1]):
            partner = pd.factorize(layer.astype(np.int64) * len(ids) + other)[0] if layer.any() else other
            whole = totals_at_end(ids, own.astype(np.intp), partner, numbers, loops)
            found.append(Totals.together([whole, group_totals(ids, own, partner, numbers), lone]))
        totals = Totals.together(found)
        gone = [np.isin(end, (own if two_mode else totals).certain) for end, own in zip(ends, found, strict=True)]
        return self.rows(~(gone[0] | gone[1]), *totals.notes(ids, self.table.source))


def _check_filled_down(pairs: PairTable, has_sender: np.ndarray, has_receiver: np.ndarray) -> None:
    for end, own, other in (("sender", has_sender, has_receiver), ("receiver", has_receiver, has_sender)):
        if len(own) and own[0] and np.mean(other & ~own) > 0.4 and pairs.mentions(end).ids[own].is_unique:  # type: ignore[arg-type]
            raise InputError(
                f"{pairs.table.source} has no {end} in {count(int((other & ~own).sum()), 'row')}, as if merged cells "
                "or blanks stood for the one above. Fill that column down."
            )


def read_pairs(source: Any, role: str, shape: Shape, options: FileOptions, required: bool) -> PairTable:
    """The edges are `required` to have any period and group; the dyads may hold for all."""
    if isinstance(source, pd.DataFrame) and {shape.period, shape.group} & (
        set(source.index.names) - {None, *source.columns}
    ):
        source = source.reset_index()
    table = read_table(source, role, list(shape.ends), options)
    frame = table.frame
    ends = [find_name(name, frame.columns, table.source) for name in shape.ends]
    keys = [
        None
        if name is None
        else find_name(name, frame.columns, table.source)
        if required
        else match_name(name, frame.columns)
        for name in (shape.group, shape.period)
    ]
    used = [name for name in (*ends, *keys) if name is not None]
    if len(set(used)) < len(used):
        twice = (
            "sender= and receiver= both name"
            if ends[0] == ends[1]
            else "period= and group= need their own, and one names"
        )
        raise InputError(f"{twice} column {max(used, key=used.count)!r}. Name a column for each.")
    for name in (name for name in keys if name is not None):
        if (lost := ~has_id(frame[name]) & has_id(frame[ends[0]]) & has_id(frame[ends[1]])).any():
            raise InputError(f"{table.source} has no {name!r} in {count(int(lost.sum()), 'row')}. Give every row one.")
    groups, periods = (None if name is None else frame[name] for name in keys)
    pairs = PairTable(
        table.with_frame(frame.drop(columns=used)), _coded(frame[ends[0]]), _coded(frame[ends[1]]), groups, periods
    )
    # Before any work on each id, which would take a while for a million of them.
    sizes = [len(own.cat.categories) for own in (pairs.senders, pairs.receivers)]
    if shape.group is None and shape.period is None:
        require_network(*((sum(sizes), sizes[0] * sizes[1]) if shape.two_mode else (max(sizes),)))
    has_sender, has_receiver = has_id(pairs.senders), has_id(pairs.receivers)
    notes = rounding_notes([pairs.ids(end) for end in ENDS], table.source)
    if lost_rows := int(np.count_nonzero(~(has_sender & has_receiver))):
        _check_filled_down(pairs, has_sender, has_receiver)
        message = f"Left out {count(lost_rows, 'row')} of {table.source} with no sender or no receiver (blank, or NA)."
        notes.append(Note(DroppedRowsWarning, message))
    return replace(pairs, incomplete=lost_rows).rows(has_sender & has_receiver, *notes)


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


class Placed(NamedTuple):
    columns: dict[str, Column]
    positions: np.ndarray  # the cells that the table lists
    loops: int


def _has_repeats(cells: np.ndarray, area: int) -> bool:
    seen = np.zeros(area, bool)
    seen[cells] = True
    return int(np.count_nonzero(seen)) < len(cells)


def pair_columns(pairs: PairTable, roster: Roster, aggregate: Aggregate, origin: Origin) -> Placed:
    layout, table, directed = roster.layout, pairs.table, roster.shape.directed
    rules = _rules(aggregate, table)
    i, j = (roster.find(pairs.mentions(end)) for end in ENDS)
    cells = layout.find_cell(0 if pairs.periods is None else locate(pairs.periods, layout.periods), i, j)
    rows = np.flatnonzero((i != j) & (cells >= 0))
    cells = cells[rows]
    flat = cells if directed else np.minimum(cells, layout.cell(*layout.ends(cells)[::-1]))

    def repeated(at: np.ndarray, detail: str = "") -> InputError:
        advice = "Remove the repeats" + (", or combine them with aggregate='sum'." if origin == "edges" else ".")
        frame = table.frame.iloc[rows]
        times = [name for name in time_like(frame) if frame[name].nunique() > 1] if pairs.periods is None else []
        if times:
            advice = (
                f"If the column {times[0]!r} is time, pass period={times[0]!r}. If not: {advice[0].lower()}{advice[1:]}"
            )
        shown = some(name_cell(layout, roster.actors, cell) for cell in np.unique(at)[:3])
        return InputError(f"{table.source} lists a pair more than once{detail}, such as {shown}. {advice}")

    # An undirected relation may be listed once in each direction.
    if aggregate is None and _has_repeats(cells, layout.area):
        raise repeated(cells[pd.Index(cells).duplicated()])
    positions = flat
    if repeats := _has_repeats(flat, layout.area):
        order = np.argsort(flat, kind="stable")
        rows, flat = rows[order], flat[order]
        starts = np.flatnonzero(np.diff(flat, prepend=-1))
        positions = flat[starts]
    both_ways, columns = 1 if directed else 2, {}
    if not directed:
        positions = np.concatenate([positions, layout.cell(*layout.ends(positions)[::-1])])
    for name in table.frame.columns:
        found = table_column(table, name)
        values = found.values if len(rows) == len(i) and not repeats else found.values[rows]
        if repeats:
            first = values[starts]
            spread = np.repeat(first, np.diff(starts, append=len(rows)))
            differs = (values != spread) & ~(np.isnan(values) & np.isnan(spread))
            if differs.any() and aggregate is None:
                raise repeated(flat[differs], f", with different values of {name!r}")
            if name in rules and found.levels is None:
                values = _reduce(values, starts, rules[name])
                steady = np.tile(first, both_ways) if isinstance(aggregate, str) and not differs.any() else None
                found = replace(
                    found, as_covariate=steady, kind="summed" if aggregate == "sum" and differs.any() else ""
                )
            elif differs.any():
                doubt = (
                    found.doubt or "differs between the rows of one pair, and aggregate= does not combine it. Drop it"
                )
                values, found = np.full(len(starts), np.nan), replace(found, levels=None, doubt=doubt)
            else:
                values = first
        values = values if directed else np.tile(values, 2)
        columns[str(name)] = replace(found, values=values, origin=origin, positions=positions)
    return Placed(columns, positions, int(((i == j) & (i >= 0)).sum()))
