"""Actors, and the variables of their relations."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any, Literal

import numpy as np
import pandas as pd

from data_prep.errors import DroppedRowsWarning, InputError, Note, check_choice, count, warn
from data_prep.memory import require_network
from data_prep.network.actors import actor_columns, check_all_listed, check_size, id_columns, merge_columns, read_actors
from data_prep.network.columns import Column, as_slots
from data_prep.network.edges import Aggregate, pair_columns, read_pairs
from data_prep.network.layout import ENDS, Layout
from data_prep.network.matrices import matrix_columns, read_matrix
from data_prep.reading.graphs import graph_tables
from data_prep.reading.ids import as_index, find_name, locate, missing_actors, sorted_actors, tidy_id
from data_prep.reading.tables import FileOptions, comes_from


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """A network's data. Build one with `from_edges` or `from_matrices`; it keeps copies of what it is given."""

    actors: pd.Index
    columns: Mapping[str, Column]
    listed: np.ndarray  # (n, n): the pairs that the source has a row or a cell for
    directed: bool = True
    absent: Literal["zero", "missing"] = "missing"
    ends: tuple[str, str] = ("sender", "receiver")  # the names of the id columns
    notes: tuple[Note, ...] = ()
    layout: Layout = None  # type: ignore[assignment]  # one square layer, if not given

    def __post_init__(self) -> None:
        self.listed.flags.writeable = False
        object.__setattr__(self, "layout", self.layout or Layout.square(len(self.actors)))
        object.__setattr__(self, "columns", MappingProxyType(dict(self.columns)))

    @classmethod
    def from_edges(
        cls,
        edges: Any,
        sender: Any = "sender",
        receiver: Any = "receiver",
        *,
        actors: Any = None,
        actor_id: Any = None,
        dyads: Any = None,
        absent: Literal["zero", "missing"] | None = None,
        aggregate: Aggregate = None,
        directed: bool | None = None,
        encoding: str | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
    ) -> "Network":
        """Build a network from a table with a row per relation.

        Args:
            edges: a pandas or polars DataFrame, a file's path, or a networkx graph.
            sender, receiver: the columns of actor ids, in `edges` and in `dyads`.
            actors: a table with a row per actor. Its column `gdp` becomes `gdp_sender` and `gdp_receiver`.
                Every actor in it belongs to the network, with or without edges.
            actor_id: the column of ids in `actors`. Default: a pandas index, or else the first column.
            dyads: covariates for every pair: a long table, or a mapping from names to labelled matrices.
            absent: what an unlisted pair is: "zero" (in the response only) or "missing". Required if there are any.
            aggregate: how to combine a repeated pair: "sum", "mean", "min", "max", or a mapping by column.
                Under a single rule, a covariate that repeats one value within every pair keeps that value.
            directed: False if (i, j) and (j, i) are one relation. Default: True, or what the graph says.
            encoding, delimiter, decimal, sheet: settle what a file leaves ambiguous.
        """
        check_choice("absent", absent, (None, "zero", "missing"))
        check_choice("directed", directed, (None, True, False))
        options = FileOptions(encoding, delimiter, decimal, sheet)
        if comes_from(edges, "networkx"):
            directed = edges.is_directed() if directed is None else directed
            if directed and not edges.is_directed():
                edges = edges.to_directed()
            edges, nodes = graph_tables(edges, sender, receiver)
            actors = nodes if actors is None else actors
        directed = directed is not False
        pairs = read_pairs(edges, "the edge table", sender, receiver, options)
        actor_table = None if actors is None else read_actors(actors, actor_id, options)
        index = sorted_actors(pairs.ids())
        if actor_table:
            check_all_listed(index, actor_table)
            index = sorted_actors(actor_table.frame.index)
        check_size(index)
        n = len(index)
        require_network(n)

        columns, positions, loops = pair_columns(pairs, index, directed=directed, aggregate=aggregate, origin="edges")
        listed = np.zeros((n, n), bool)
        listed.ravel()[positions] = True
        if absent is None and (unlisted := n * (n - 1) - len(positions)):
            i, j = divmod(int(np.argmin(listed | np.eye(n, dtype=bool))), n)
            raise InputError(
                f"{pairs.table.source} has no row for {count(unlisted if directed else unlisted // 2, 'pair')} of its "
                f"{n:,} actors, such as {index[i]} → {index[j]}. Pass absent='zero' if nothing flowed between them, "
                "or absent='missing' if they were not observed."
            )
        notes = list(pairs.notes)
        if loops:
            notes.append(Note(DroppedRowsWarning, f"Left out {count(loops, 'self-loop')}."))
        ends = (str(sender), str(receiver))
        columns = merge_columns(
            id_columns(index, *ends),
            columns,
            actor_columns(actor_table, index) if actor_table else {},
            {} if dyads is None else _dyad_columns(dyads, index, (sender, receiver), directed, options),
        )
        warn(notes)
        return cls(index, columns, listed, directed, absent or "missing", ends, tuple(notes))

    @classmethod
    def from_matrices(
        cls,
        matrices: Mapping[str, Any],
        *,
        actors: Any = None,
        actor_id: Any = None,
        directed: bool = True,
        encoding: str | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
    ) -> "Network":
        """Build a network from square matrices, senders by receivers. NaN is unobserved; the diagonal is ignored.

        Each matrix is an array, a SciPy sparse matrix, a labelled DataFrame or a file's path. Labelled ones are
        aligned by label. The rest follow the first labelled matrix's rows, or else the rows of `actors`.
        The other arguments are those of `from_edges`.
        """
        if not isinstance(matrices, Mapping) or not matrices:
            raise InputError("from_matrices takes a mapping from names to matrices, such as {'y': Y, 'x': X}.")
        check_choice("directed", directed, (True, False))
        options = FileOptions(encoding, delimiter, decimal, sheet)
        read = {name: read_matrix(name, source, options) for name, source in matrices.items()}
        actor_table = None if actors is None else read_actors(actors, actor_id, options)
        index = next((matrix.labels for matrix in read.values() if matrix.labels is not None), None)
        if index is None:
            ids = actor_table.frame.index if actor_table else range(len(next(iter(read.values())).values))
            index = as_index(map(tidy_id, ids), "actor")
        check_size(index)
        if actor_table:
            check_all_listed(index, actor_table)
        columns = merge_columns(
            id_columns(index, "sender", "receiver"),
            matrix_columns(read, index, directed=directed),
            actor_columns(actor_table, index) if actor_table else {},
        )
        return cls(index, columns, ~np.eye(len(index), dtype=bool), directed)

    @property
    def n_actors(self) -> int:
        return len(self.actors)

    def column(self, name: str) -> Column:
        return self.columns[find_name(name, self.columns, "the network")]

    def keeping(self, names: list[str]) -> "Network":
        """The same network with only these columns."""
        return replace(self, columns={name: self.column(name) for name in names})

    def select(self, chosen: np.ndarray) -> "Network":
        """The network among the actors at these positions, in ascending order.

        A position may repeat, as in a resample. Each copy is then an actor of its own, and the relation between two
        copies is unobserved. The actors are numbered anew.
        """
        selection = self.layout.select(chosen)
        layout, actors = selection.new, pd.RangeIndex(len(chosen), name="actor")
        columns = {name: column.select(selection) for name, column in self.columns.items()}
        for name, end in zip(self.ends, ENDS, strict=True):
            ids = as_slots(layout.slots[end].actor.astype(float), end)
            columns[name] = Column(ids, end, tuple(map(str, actors)))
        listed = selection.take(self.listed)
        return replace(self, actors=actors, columns=columns, listed=listed, layout=layout, notes=())

    def to_frame(self, every_pair: bool = False) -> pd.DataFrame:
        """A long table of the listed relations, or of every pair. An undirected relation appears once."""
        n = self.n_actors
        shown = ~np.eye(n, dtype=bool) if every_pair else self.listed
        i, j = np.nonzero(shown if self.directed else np.triu(shown))
        table = {self.ends[0]: self.actors[i], self.ends[1]: self.actors[j]}
        for name, column in self.columns.items():
            if name not in table:
                table[name] = column.decode(np.broadcast_to(column.grid(n, covariate=False), (n, n))[i, j])
        return pd.DataFrame(table)

    def __reduce__(self) -> tuple[Any, ...]:
        """Cross to worker processes, which a read-only mapping cannot."""
        fields = (self.listed, self.directed, self.absent, self.ends, self.notes, self.layout)
        return type(self), (self.actors, dict(self.columns), *fields)

    def __repr__(self) -> str:
        kind = "directed" if self.directed else "undirected"
        return f"<Network: {self.n_actors:,} actors, {kind}; columns {', '.join(self.columns)}>"


def _dyad_columns(
    dyads: Any, actors: pd.Index, ends: tuple[Any, Any], directed: bool, options: FileOptions
) -> dict[str, Column]:
    if isinstance(dyads, Mapping):
        read = {name: read_matrix(name, source, options) for name, source in dyads.items()}
        for name, matrix in read.items():
            if matrix.labels is None:
                raise InputError(f"Matrix {name!r} in dyads= has no labels. Give a DataFrame indexed by actor.")
        return matrix_columns(read, actors, directed=directed)
    pairs = read_pairs(dyads, "dyads=", *ends, options)
    known = sorted_actors(pairs.ids())
    if (absent := locate(actors, known) < 0).any():
        raise missing_actors(actors[absent], known, pairs.table.source, "Add its pairs, or drop the actor.")
    warn(pairs.notes, stacklevel=4)
    return pair_columns(pairs, actors, directed=directed, aggregate=None, origin="dyads")[0]
