"""The shape of a network: layers of senders by receivers, over one list of actors.

A *slot* is an actor's row or column in one layer; slots are numbered through the layers in turn. A *cell* is one
entry of a layer, numbered in the same way, row by row. A *grid* is an array that broadcasts to `Layout.shape`:
senders by receivers for one layer, and all the cells end to end for several.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

End = Literal["sender", "receiver"]
ENDS: tuple[End, End] = ("sender", "receiver")


class Layer(NamedTuple):
    senders: np.ndarray  # positions among the actors, ascending
    receivers: np.ndarray  # the same array, unless there are two modes
    period: int = 0


class Slots(NamedTuple):
    actor: np.ndarray
    layer: np.ndarray
    first: np.ndarray  # (layers + 1,): where each layer's slots begin


@dataclass(frozen=True, eq=False)
class Layout:
    n: int
    layers: tuple[Layer, ...]
    modes: np.ndarray | None = None  # (n,): 0 for a sender and 1 for a receiver, if there are two modes
    groups: np.ndarray | None = None  # (n,): each actor's group, numbered from 0
    periods: tuple[Any, ...] = ()  # in order of time
    period_name: str | None = None
    group_name: str | None = None

    @classmethod
    def square(cls, n: int) -> "Layout":
        return cls(n, (Layer(np.arange(n), np.arange(n)),))

    @classmethod
    def from_presence(cls, period: np.ndarray, actor: np.ndarray, n: int, **details: Any) -> "Layout":
        """A layer for each period and group, from a list of who is there when."""
        modes, groups = details.get("modes"), details.get("groups")
        layer = period.astype(np.int64) * n + (0 if groups is None else groups[actor])
        order = np.lexsort((actor, layer))
        layers = []
        for rows in np.split(order, np.flatnonzero(np.diff(layer[order])) + 1):
            members, when = np.unique(actor[rows]), int(period[rows[0]])
            if modes is None:
                layers.append(Layer(members, members, when))
            else:
                layers.append(Layer(members[modes[members] == 0], members[modes[members] == 1], when))
        return cls(n, tuple(layers), **details)

    @property
    def presence(self) -> np.ndarray:
        """(2, entries): what `from_presence` takes."""
        ends = ENDS if self.two_mode else ENDS[:1]
        return np.hstack([[self.slot_periods(end), self.slots[end].actor] for end in ends])

    @property
    def two_mode(self) -> bool:
        return self.modes is not None

    @property
    def is_plain(self) -> bool:
        """One square layer."""
        return len(self.layers) == 1 and not self.two_mode

    @cached_property
    def slots(self) -> dict[End, Slots]:
        def gather(members: Sequence[np.ndarray]) -> Slots:
            sizes = [len(own) for own in members]
            layer = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
            return Slots(np.concatenate(members).astype(np.int32), layer, np.cumsum([0, *sizes]))

        senders, receivers, _ = zip(*self.layers, strict=True)
        return {"sender": gather(senders), "receiver": gather(receivers)}

    @cached_property
    def _layer_periods(self) -> np.ndarray:
        return np.array([layer.period for layer in self.layers])

    def slot_periods(self, end: End) -> np.ndarray:
        return self._layer_periods[self.slots[end].layer]

    @cached_property
    def _row_starts(self) -> np.ndarray:
        """Each sender slot's first cell, and then the area."""
        widths = np.diff(self.slots["receiver"].first)
        return np.append(0, np.cumsum(widths[self.slots["sender"].layer], dtype=np.int64))

    @cached_property
    def _row_origins(self) -> np.ndarray:
        return self._row_starts[:-1] - self.slots["receiver"].first[self.slots["sender"].layer]

    @property
    def area(self) -> int:
        return int(self._row_starts[-1])

    @property
    def shape(self) -> tuple[int, ...]:
        if len(self.layers) > 1:
            return (self.area,)
        return len(self.layers[0].senders), len(self.layers[0].receivers)

    def cell(self, sender_slot: np.ndarray, receiver_slot: np.ndarray) -> np.ndarray:
        return self._row_origins.take(sender_slot) + receiver_slot

    def ends(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cells' sender slots and receiver slots."""
        if len(self.layers) == 1:
            return np.divmod(cells, self.shape[1])
        return self.slot_grids["sender"][cells], self.slot_grids["receiver"][cells]

    @cached_property
    def slot_grids(self) -> dict[End, np.ndarray]:
        rows = np.arange(len(self.slots["sender"].actor), dtype=np.int32)
        if len(self.layers) == 1:
            return {"sender": rows[:, None], "receiver": np.arange(self.shape[1], dtype=np.int32)[None, :]}
        senders = np.repeat(rows, np.diff(self._row_starts))
        return {"sender": senders, "receiver": (np.arange(self.area) - self._row_origins[senders]).astype(np.int32)}

    def by_slot(self, end: End, values: np.ndarray) -> np.ndarray:
        """A grid from a value for each of one end's slots."""
        return values.ravel()[self.slot_grids[end]]

    def by_actor(self, end: End, values: np.ndarray) -> np.ndarray:
        """A grid from a value for each actor."""
        return self.by_slot(end, values[self.slots[end].actor])

    def possible(self) -> np.ndarray:
        """The cells that are not self-loops."""
        if self.two_mode:
            return np.ones(self.shape, bool)
        return self.slot_grids["sender"] != self.slot_grids["receiver"]

    def upper(self) -> np.ndarray:
        """The cells that hold each undirected relation once."""
        return self.slot_grids["sender"] < self.slot_grids["receiver"]

    def mirror(self, grid: np.ndarray) -> np.ndarray:
        """The grid with senders and receivers swapped. For one mode only."""
        if grid.ndim == 2 or grid.size == 1:
            return grid.T
        return grid[self.cell(self.slot_grids["receiver"], self.slot_grids["sender"])]

    def actors_in(self, mask: np.ndarray) -> np.ndarray:
        """(n,): who is at either end of a cell of the mask."""
        found = np.zeros(self.n, bool)
        for axis, end in zip((1, 0), ENDS, strict=True):
            found[self.slots[end].actor[mask.any(axis=axis) if mask.ndim == 2 else self.slot_grids[end][mask]]] = True
        return found

    @cached_property
    def _slot_tables(self) -> dict[End, np.ndarray]:
        """By period and actor, with a last row and column for -1."""
        tables = {}
        for end, slots in self.slots.items():
            tables[end] = np.full((max(len(self.periods), 1) + 1, self.n + 1), -1, np.int32)
            tables[end][self.slot_periods(end), slots.actor] = np.arange(len(slots.actor))
        return tables

    def find_slot(self, end: End, period: Any, actor: np.ndarray) -> np.ndarray:
        """-1 where the actor is not there in that period, or either is -1."""
        return self._slot_tables[end][period, actor]

    def find_cell(self, period: Any, sender: np.ndarray, receiver: np.ndarray) -> np.ndarray:
        """-1 where no layer holds both actors in that period."""
        i, j = self.find_slot("sender", period, sender), self.find_slot("receiver", period, receiver)
        together = (i >= 0) & (j >= 0) & (self.slots["sender"].layer[i] == self.slots["receiver"].layer[j])
        return np.where(together, self.cell(i, j), -1)

    def previous(self, grid: np.ndarray) -> np.ndarray:
        """Each cell's value in the period before; NaN where there is none."""
        sender, receiver = (self.by_actor(end, np.arange(self.n)) for end in ENDS)
        cells = self.find_cell(self.by_slot("sender", self.slot_periods("sender") - 1), sender, receiver)
        return np.where(cells >= 0, np.broadcast_to(grid, self.shape).ravel()[cells], np.nan)

    def select(self, chosen: np.ndarray) -> "Selection":
        """The layout of these actors, which must be in ascending order and may repeat."""
        first, copies = np.searchsorted(chosen, np.arange(self.n)), np.bincount(chosen, minlength=self.n)

        def expand(members: np.ndarray) -> np.ndarray:
            number = copies[members]
            return np.repeat(first[members] - np.cumsum(number) + number, number) + np.arange(number.sum())

        layers = [Layer(expand(layer.senders), expand(layer.receivers), layer.period) for layer in self.layers]
        layers = [layer for layer in layers if len(layer.senders) + len(layer.receivers)]
        modes, groups = (None if own is None else own[chosen] for own in (self.modes, self.groups))
        new = replace(self, n=len(chosen), layers=tuple(layers), modes=modes, groups=groups)
        slots = {end: self.find_slot(end, new.slot_periods(end), chosen[new.slots[end].actor]) for end in ENDS}
        return Selection(self, new, slots)

    def __reduce__(self) -> tuple[Any, ...]:
        """Without the cached tables."""
        return Layout, (self.n, self.layers, self.modes, self.groups, self.periods, self.period_name, self.group_name)


class Selection(NamedTuple):
    """Some of a layout's actors. Two copies of one actor meet in its self-loop, which is never observed."""

    old: Layout
    new: Layout
    slots: dict[End, np.ndarray]  # each new slot's old one

    def take(self, grid: np.ndarray) -> np.ndarray:
        senders, receivers = (self.new.by_slot(end, self.slots[end]) for end in ENDS)
        if grid.size == 1:
            return grid.reshape((1,) * len(self.new.shape))
        if grid.ndim == 1:
            return grid[self.old.cell(senders, receivers)]
        return grid[senders if grid.shape[0] > 1 else 0, receivers if grid.shape[1] > 1 else 0]
