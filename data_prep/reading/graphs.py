"""networkx graphs, as an edge table and an actor table."""

from typing import Any

import pandas as pd

from data_prep.reading.ids import as_index


def graph_tables(graph: Any, sender: str, receiver: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Edge attributes become edge columns and node attributes actor columns. Without weights, `weight` is 1."""
    edges = pd.DataFrame([{**data, sender: i, receiver: j} for i, j, data in graph.edges(data=True)])
    if edges.empty:
        edges = pd.DataFrame(columns=[sender, receiver])
    if "weight" not in edges:
        edges["weight"] = 1.0
    return edges, pd.DataFrame([data for _, data in graph.nodes(data=True)], index=as_index(graph.nodes))
