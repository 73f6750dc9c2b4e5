"""A formula's terms, evaluated by formulaic a few at a time so that memory stays near one column."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor, Term

from data_prep.design.formula import FUNCTIONS, factor_variables, is_declared_factor, term_variables
from data_prep.design.sample import Sample
from data_prep.errors import InputError, TooLargeError, count, some
from data_prep.memory import require_memory

MAX_COEFFICIENTS = 1000


@dataclass(frozen=True)
class TermGroup:
    """Terms that share a factor, and so decide each other's coding."""

    terms: tuple[Term, ...]
    names: tuple[str, ...]
    owners: tuple[Term, ...]  # each column's term
    spec: ModelSpec | None  # None for the intercept or a bare numeric column

    def evaluate(self, frame: pd.DataFrame) -> np.ndarray:
        """The columns for other data, with the centres, scales and levels of the fit."""
        if self.spec is None:
            names = term_variables(self.terms)
            return frame[names].to_numpy(float) if names else np.ones((len(frame), 1))
        return _materialise(self.spec, frame, self.terms)[0][:, -len(self.names) :]


def _materialise(spec: ModelSpec, frame: pd.DataFrame, terms: Sequence[Term]) -> tuple[np.ndarray, ModelSpec]:
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            matrix: Any = spec.get_model_matrix(frame, context=FUNCTIONS)
        return np.asarray(matrix, dtype=float), matrix.model_spec
    except (FormulaicError, DataMismatchWarning, ValueError, TypeError, NotImplementedError) as error:
        cause = str(error.__cause__ or error).splitlines()[0]
        raise InputError(
            f"Cannot evaluate {some(map(str, terms))}: {cause}. Check the term and its columns."
        ) from error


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


def _levels(factor: Factor, sample: Sample) -> int:
    """How many columns a factor could expand to."""
    names = factor_variables(factor)
    if factor.eval_method is Factor.EvalMethod.LOOKUP and sample.columns[names[0]].levels is None:
        return 1
    plain = factor.eval_method is Factor.EvalMethod.LOOKUP
    if not plain and not is_declared_factor(factor):
        return 1
    if plain or (len(names) == 1 and factor.expr.split(",")[0].strip("C()` ") == names[0]):
        return len(pd.unique(np.broadcast_to(sample.grids[names[0]], sample.rows.shape)[sample.rows]))
    # An expression inside C(...) is tried on a few rows, which is enough to expose a level per row.
    frame = sample.frame(names)
    spec = ModelSpec(formula=SimpleFormula([Term([factor])]), output="numpy", na_action="ignore")
    return _materialise(spec, frame.iloc[:: max(len(frame) // (2 * MAX_COEFFICIENTS), 1)], [Term([factor])])[0].shape[1]


def check_width(sample: Sample) -> None:
    """Refuse a factor with too many levels before its dummies are built."""
    widths = {term: math.prod(_levels(factor, sample) for factor in term.factors) for term in sample.formula.terms}
    widest = max(widths, key=lambda term: widths[term])
    advice = f"If {str(widest)!r} is a number, store it as one; if it is a factor, merge levels or drop it."
    if sum(widths.values()) > MAX_COEFFICIENTS or (widths[widest] > max(sample.nobs / 2, 10)):
        raise TooLargeError(
            f"Term {str(widest)!r} expands to {widths[widest]:,} columns for {sample.nobs:,} relations, and a model "
            f"may have {MAX_COEFFICIENTS:,} coefficients at most, with relations to spare. {advice}"
        )
    varying = sum(width for term, width in widths.items() if _varies_by_relation(term, sample))
    require_memory(
        8.0 * sample.observed.size * (varying + 3 * widths[widest] + 4),
        f"A design of {sample.nobs:,} relations and {sum(widths.values()):,} columns",
        "Use fewer actors or fewer terms.",
    )


def _varies_by_relation(term: Term, sample: Sample) -> bool:
    return min(np.broadcast_shapes((1, 1), *(sample.grids[name].shape for name in term_variables([term])))) > 1


def _compact(grid: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Store a column per actor if it depends on the sender alone or on the receiver alone."""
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
        if (uneven := (np.abs(grid - grid.T) > tolerance) & sample.observed).any():
            raise InputError(
                f"{name!r} changes when the ends of {sample.example(uneven)} are swapped, but the network is "
                "undirected. Use a symmetric term, such as I(x_sender + x_receiver) or abs(x_sender - x_receiver)."
            )


def evaluate_group(terms: Sequence[Term], sample: Sample, intercept: Term | None) -> tuple[TermGroup, list[np.ndarray]]:
    """The group's columns, each in the smallest shape that broadcasts to (n, n)."""
    variables = term_variables(terms)
    if list(terms) == [intercept]:
        return TermGroup(tuple(terms), ("Intercept",), tuple(terms), None), [np.ones((len(sample.actors), 1))]
    factors = [factor for term in terms for factor in term.factors]
    if len(factors) == 1 and factors[0].expr in sample.grids and sample.columns[variables[0]].levels is None:
        _check_column(variables[0], sample.grids[variables[0]], sample)
        group = TermGroup(tuple(terms), tuple(variables), tuple(terms), None)
        return group, [_compact(sample.grids[variables[0]], sample.observed)]

    lead = [] if intercept is None else [intercept]
    spec = ModelSpec(formula=SimpleFormula([*lead, *terms]), output="numpy", na_action="ignore")
    matrix, spec = _materialise(spec, sample.frame(variables), terms)
    mirror = None if sample.directed else _materialise(spec, sample.frame(variables, mirrored=True), terms)[0]
    owners = [term for term, indices in spec.term_indices.items() for _ in indices][len(lead) :]
    for term in set(terms) - set(owners):
        raise InputError(f"Term {str(term)!r} is constant, or adds nothing to the other terms. Drop it.")
    grids = []
    for position, name in list(enumerate(spec.column_names))[len(lead) :]:
        grid = np.zeros(sample.rows.shape)
        grid[sample.rows] = matrix[:, position]
        if mirror is not None:
            grid.T[sample.rows] = mirror[:, position]
        _check_column(name, grid, sample)
        grids.append(_compact(grid, sample.observed))
    return TermGroup(tuple(terms), tuple(spec.column_names[len(lead) :]), tuple(owners), spec), grids
