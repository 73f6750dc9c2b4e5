"""The sets of fixed effects after `|`, as a level for each relation."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from data_prep.design.relations import Relations
from data_prep.design.sample import Sample
from data_prep.errors import InputError


class Factor(NamedTuple):
    name: str
    variables: tuple[str, ...]
    values: np.ndarray  # (variables, levels): each level's stored values
    codes: np.ndarray  # (1, relations); (2, relations) where an undirected relation takes an effect from each end

    @property
    def size(self) -> int:
        return self.values.shape[1]

    def is_of_pairs(self, relations: Relations) -> bool:
        """Whether each level lies within one dyad."""
        dyad, one_of = relations.dyads[0], np.zeros(self.size, np.int64)
        one_of[self.codes] = dyad
        return bool((one_of[self.codes] == dyad).all())

    def labels(self, sample: Sample) -> pd.Index:
        shown = []
        for name, stored in zip(self.variables, self.values, strict=True):
            whole = sample.columns[name].levels is None and (stored % 1 == 0).all()
            shown.append(stored.astype(np.int64) if whole else np.asarray(sample.columns[name].decode(stored)))
        if len(shown) == 1:
            return pd.Index(shown[0], name=self.name)
        return pd.MultiIndex.from_arrays(shown, names=self.variables)

    def locate(self, stored: Sequence[np.ndarray]) -> np.ndarray:
        """The level for each row of stored values, or -1."""
        return pd.MultiIndex.from_arrays(list(self.values)).get_indexer(pd.MultiIndex.from_arrays(stored))


def _levels(columns: Sequence[np.ndarray]) -> np.ndarray:
    """A code for each combination of values, in their sorted order."""
    codes = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        own, distinct = pd.factorize(column, sort=True)
        codes, _ = pd.factorize(codes * len(distinct) + own, sort=True)
    return codes


def _factor(variables: tuple[str, ...], sample: Sample) -> Factor:
    relations, name = sample.relations, "^".join(variables)
    columns = [relations.pick(sample.grids[variable]) for variable in variables]
    if not sample.directed:
        mirrored = [relations.pick(sample.layout.mirror(sample.grids[variable])) for variable in variables]
        columns = [np.concatenate(both) for both in zip(columns, mirrored, strict=True)]
    codes = _levels(columns).reshape(-1, len(relations))
    values = np.empty((len(variables), codes.max() + 1))
    values[:, codes.ravel()] = columns
    if len(codes) == 2:
        shared = sample.layout.period_name, sample.layout.group_name
        both_ends = {"sender", "receiver"} <= {sample.columns[v].origin for v in variables if v not in shared}
        if both_ends or np.array_equal(*codes):
            used, codes = np.unique(codes.min(axis=0), return_inverse=True)
            values, codes = values[:, used], codes[None]
    return Factor(name, variables, values, codes.astype(np.int32))


def build_factors(sample: Sample) -> tuple[Factor, ...]:
    """In an undirected network `sender` and `receiver` are one set: an actor has the same effect at either end."""
    factors: list[Factor] = []
    for variables in sample.formula.absorbed:
        factor = _factor(variables, sample)
        if factor.size >= len(sample.relations):
            raise InputError(
                f"The effects of {factor.name!r} have a level for every relation, and leave nothing to fit. Drop them."
            )
        if not any(np.array_equal(factor.codes[::-1], other.codes) for other in factors):
            factors.append(factor)
    return tuple(factors)
