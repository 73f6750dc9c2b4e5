"""A formula's terms, evaluated a few at a time so that memory stays near one column."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.parser.types import Term

from data_prep.design.evaluation import coded_variables, factor_values, materialise, new_spec
from data_prep.design.formula import declared_variable, factor_variables, is_declared_factor, term_variables
from data_prep.design.rowwise import Deferred, is_rowwise
from data_prep.design.sample import Sample
from data_prep.errors import InputError, count, some


@dataclass(frozen=True)
class TermGroup:
    """Terms that share a factor, and so decide each other's coding."""

    terms: tuple[Term, ...]
    names: tuple[str, ...]
    owners: tuple[Term, ...]  # each column's term
    spec: ModelSpec | None  # None for the intercept or a bare numeric column

    @property
    def variables(self) -> list[str]:
        return term_variables(self.terms)

    def evaluate(self, frame: pd.DataFrame) -> np.ndarray:
        """The columns for other data, with the centres, scales and levels of the fit."""
        if self.spec is None:
            return frame[self.variables].to_numpy(float) if self.variables else np.ones((len(frame), 1))
        self._check_levels(frame, self.spec)
        return materialise(self.spec, frame, self.terms)[0][:, -len(self.names) :]

    def _check_levels(self, frame: pd.DataFrame, spec: ModelSpec) -> None:
        """formulaic would only warn of a new level, and code it as the baseline."""
        for factor in {factor for term in self.terms for factor in term.factors}:
            levels = spec.encoder_state.get(factor.expr, (None, {}))[1].get("categories")
            if levels is None:
                continue
            if is_declared_factor(factor) and declared_variable(factor) is None:
                values = pd.unique(factor_values(factor, frame, spec))
            elif coded_variables([Term([factor])]) == set(names := factor_variables(factor)):
                values = frame[names[0]].unique()
            else:
                continue
            if unseen := [value for value in values if value not in set(levels)]:
                raise InputError(f"Level {some(unseen)} of {factor.expr!r} was not in the fit.")


def group_terms(terms: Sequence[Term]) -> list[list[Term]]:
    """Without an intercept the first factor takes its place, so all terms are coded together."""
    if not any(term.degree == 0 for term in terms):
        return [list(terms)]
    groups: list[list[Term]] = []
    for term in terms:
        linked = [group for group in groups if any(set(term.factors) & set(other.factors) for other in group)]
        merged = sorted([term, *(other for group in linked for other in group)], key=terms.index)
        groups = [group for group in groups if group not in linked] + [merged]
    return groups


def _compact(grid: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """In one layer, store a column per actor if it depends on the sender alone or on the receiver alone."""
    if grid.ndim == 1:
        return grid
    if min(grid.shape) == 1:
        return np.where(observed.any(axis=int(grid.shape[1] == 1), keepdims=True), grid, 0.0)
    for values, mask, shape in ((grid, observed, (-1, 1)), (grid.T, observed.T, (1, -1))):
        for rows in (slice(8), slice(None)):
            first = np.take_along_axis(values[rows], mask[rows].argmax(axis=1)[:, None], axis=1)
            if ((values[rows] != first) & mask[rows]).any():
                break
        else:
            return np.where(mask.any(axis=1), first[:, 0], 0.0).reshape(shape)
    return grid


def _check_column(name: str, grid: np.ndarray, sample: Sample) -> None:
    if (bad := ~np.isfinite(grid) & sample.observed).any():
        raise InputError(
            f"{name!r} is infinite or undefined for {count(int((bad & sample.rows).sum()), 'relation')}, such as "
            f"{sample.example(bad)}. Mend those values or the transformation: log1p keeps zeros, and log does not."
        )
    if not sample.directed:
        tolerance = 1e-9 * np.abs(np.broadcast_to(grid, bad.shape)[sample.observed]).max()
        if (uneven := (np.abs(grid - sample.layout.mirror(grid)) > tolerance) & sample.observed).any():
            raise InputError(
                f"{name!r} changes when the ends of {sample.example(uneven)} are swapped, but the network is "
                "undirected. Use a symmetric term, such as I(x_sender + x_receiver) or abs(x_sender - x_receiver)."
            )


def _frames(terms: Sequence[Term], sample: Sample) -> list[pd.DataFrame]:
    """The terms' variables, and for an undirected network their mirror image. Unused levels are not coded."""
    variables = term_variables(terms)
    frames = [sample.frame(variables, mirrored=mirrored) for mirrored in (False, True)[: 2 - sample.directed]]
    for name in coded_variables(terms) & set(variables):
        if isinstance(frames[0][name].dtype, pd.CategoricalDtype):
            used = np.unique(np.concatenate([frame[name].cat.codes.unique() for frame in frames]))
            for frame in frames:
                frame[name] = frame[name].cat.set_categories(frame[name].cat.categories[used])
    return frames


def _rowwise_group(term: Term, sample: Sample, deferred: bool) -> tuple[TermGroup, list[Any]]:
    """No table of all the relations is made."""
    _, spec = materialise(new_spec([term]), sample.frame(term_variables([term]), rows=slice(2)), [term])
    name, column = sample.formula.shown(spec.column_names[0]), Deferred(term, spec, sample)
    group, grid = TermGroup((term,), (name,), (term,), spec), column.by_actor()
    if grid is None and deferred and sample.directed and all(np.isfinite(column[own]).all() for own in column.strips()):
        return group, [column]
    grid = np.asarray(column) if grid is None else grid
    _check_column(name, grid, sample)
    return group, [_compact(grid, sample.observed)]


def evaluate_group(
    terms: Sequence[Term], sample: Sample, intercept: Term | None, deferred: bool = False
) -> tuple[TermGroup, list[np.ndarray]]:
    """The group's columns, each as the smallest grid that holds it, or else `deferred` where it can be."""
    variables, shape, shown = term_variables(terms), sample.layout.shape, sample.formula.shown
    if list(terms) == [intercept]:
        ones = np.ones((shape[0], 1)) if len(shape) == 2 else np.ones(1)
        return TermGroup(tuple(terms), ("Intercept",), tuple(terms), None), [ones]
    factors = [factor for term in terms for factor in term.factors]
    if len(factors) == 1 and factors[0].expr in sample.grids and sample.columns[variables[0]].levels is None:
        _check_column(variables[0], sample.grids[variables[0]], sample)
        group = TermGroup(tuple(terms), (shown(variables[0]),), tuple(terms), None)
        return group, [_compact(sample.grids[variables[0]], sample.observed)]
    if is_rowwise(terms, sample):
        return _rowwise_group(terms[0], sample, deferred)

    lead = [] if intercept is None else [intercept]
    frame, *mirrored = _frames(terms, sample)
    matrix, spec = materialise(new_spec([*lead, *terms]), frame, terms)
    mirror = materialise(spec, mirrored[0], terms)[0] if mirrored else None
    owners = [term for term, indices in spec.term_indices.items() for _ in indices][len(lead) :]
    for term in set(terms) - set(owners):
        raise InputError(f"Term {shown(term)!r} is constant, or adds nothing to the other terms. Drop it.")
    names, grids = tuple(map(shown, spec.column_names[len(lead) :])), []
    for position, name in enumerate(names, len(lead)):
        grid = np.zeros(shape)
        if mirror is not None:
            grid[sample.rows] = mirror[:, position]
            grid = np.ascontiguousarray(sample.layout.mirror(grid))
        grid[sample.rows] = matrix[:, position]
        _check_column(name, grid, sample)
        grids.append(_compact(grid, sample.observed))
    return TermGroup(tuple(terms), names, tuple(owners), spec), grids
