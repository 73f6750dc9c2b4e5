"""Formula and network become arrays."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from data_prep.design.formula import parse_formula
from data_prep.design.sample import Sample, select_sample
from data_prep.design.terms import TermGroup, check_width, evaluate_group, group_terms
from data_prep.errors import InputError, some
from data_prep.network.network import Network

_STRIP_CELLS = 2**16
_COLLINEAR = 1e-11


@dataclass(frozen=True, eq=False)
class Design:
    """The response and covariates of a fit.

    Estimators see the columns centred and scaled, with those that vary by relation first. `to_params` takes
    coefficients on those columns to the user's, whose names are `terms`.
    """

    sample: Sample
    response: np.ndarray  # (n, n); arbitrary where unobserved, as are the columns
    columns: tuple[np.ndarray, ...]  # (n, n), (n, 1) or (1, n), in the user's units
    names: tuple[str, ...]  # of `columns`
    centre: np.ndarray
    spread: np.ndarray
    terms: tuple[str, ...]
    groups: tuple[TermGroup, ...]

    @property
    def observed(self) -> np.ndarray:
        return self.sample.observed

    @property
    def directed(self) -> bool:
        return self.sample.directed

    @property
    def n(self) -> int:
        return len(self.observed)

    @property
    def p(self) -> int:
        return len(self.columns)

    @cached_property
    def to_params(self) -> np.ndarray:
        matrix = np.diag(1 / self.spread)
        if self.centre.any():
            matrix[self.names.index("Intercept")] -= self.centre / self.spread
        return matrix[[self.names.index(term) for term in self.terms]]

    def from_params(self, params: np.ndarray) -> np.ndarray:
        """The inverse of `to_params`."""
        ordered = params[[self.terms.index(name) for name in self.names]]
        return ordered * self.spread + (np.array(self.names) == "Intercept") * (ordered @ self.centre)

    def _stack(self, pick: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        observed = pick(self.observed)
        stack = np.empty((self.p + 2, *observed.shape))
        for row, column, centre, spread in zip(stack, self.columns, self.centre, self.spread, strict=False):
            values = pick(column)
            if values.shape == row.shape:
                np.multiply(np.subtract(values, centre, out=row), 1 / spread, out=row)
            else:
                row[...] = (values - centre) / spread
        stack[-2], stack[-1] = pick(self.response), 1.0
        stack.reshape(len(stack), -1)[:, np.flatnonzero(~observed)] = 0.0
        return stack

    def take(self, senders: np.ndarray, receivers: np.ndarray) -> np.ndarray:
        """(p + 2, ...): the standardised columns, the response, and 1. All are 0 for an unobserved relation."""
        flat = senders * self.n + receivers

        def pick(grid: np.ndarray) -> np.ndarray:
            return grid.take(flat if min(grid.shape) > 1 else senders if grid.shape[1] == 1 else receivers)

        return self._stack(pick)

    def strips(self) -> Iterator[tuple[slice, np.ndarray]]:
        """What `take` gives, for a few whole rows at a time."""
        height = max(_STRIP_CELLS // self.n, 1)
        for start in range(0, self.n, height):
            rows = slice(start, start + height)
            yield rows, self._stack(lambda grid, rows=rows: grid[rows] if len(grid) > 1 else grid)  # type: ignore[misc]

    @cached_property
    def gram(self) -> np.ndarray:
        """(p + 2, p + 2): cross products of what `take` gives, over the relations."""
        total = np.zeros((self.p + 2, self.p + 2))
        for _, stack in self.strips():
            total += cross(stack, stack)
        return total if self.directed else total / 2

    @property
    def constant(self) -> np.ndarray | None:
        """The coefficients on the standardised columns that give 1 for every relation, if any do."""
        beta = np.linalg.solve(self.gram[:-2, :-2], self.gram[:-2, -1])
        return beta if beta @ self.gram[:-2, -1] > (1 - 1e-6) * self.gram[-1, -1] else None

    def linear(self, beta: np.ndarray) -> np.ndarray:
        """(n, n): xᵀβ for coefficients on the standardised columns; NaN where unobserved."""
        total = np.empty((self.n, self.n))
        for rows, stack in self.strips():
            total[rows] = np.where(stack[-1] > 0, np.tensordot(beta, stack[:-2], 1), np.nan)
        return total

    def matrix(self, frame: pd.DataFrame) -> np.ndarray:
        """(rows, p): the user's columns for any table of the formula's variables."""
        columns: dict[str, np.ndarray] = {}
        for group in self.groups:
            columns.update(zip(group.names, group.evaluate(frame).T, strict=True))
        return np.column_stack([columns[term] for term in self.terms])


def cross(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Σ over relations of the outer product of two stacks."""
    return first.reshape(len(first), -1) @ second.reshape(len(second), -1).T


def dependent_columns(gram: np.ndarray) -> list[int]:
    """The columns in one exact linear dependence; none if the Gram matrix has full rank."""
    norms = np.sqrt(np.diag(gram))
    if not norms.all():
        return [int(np.argmin(norms))]
    values, vectors = np.linalg.eigh(gram / np.outer(norms, norms))
    if values[0] > _COLLINEAR:
        return []
    return np.flatnonzero(np.abs(vectors[:, 0]) > 1e-4 * np.abs(vectors[:, 0]).max()).tolist()


def _standardise(name: str, column: np.ndarray, observed: np.ndarray, centred: bool) -> tuple[float, float]:
    """A centre and a spread. They only condition the arithmetic, so a sample of rows will do."""
    if name == "Intercept":
        return 0.0, 1.0
    for step in (max(observed.size // 2**17, 1), 1):
        values = np.broadcast_to(column, observed.shape)[::step][observed[::step]]
        if values.size:
            centre = float(values.mean()) if centred else 0.0
            spread = float(np.abs(values - centre).mean())
            if spread > 1e-13 * abs(centre):
                return centre, spread
    raise InputError(f"Term {name!r} is constant over the relations in the fit. Drop it.")


def build_design(formula: str, network: Network) -> Design:
    parsed = parse_formula(formula)
    if not isinstance(network, Network):
        raise InputError(f"Expected a Network, not {type(network).__name__}. Build one with Network.from_edges.")
    sample = select_sample(parsed, network)
    check_width(sample)
    if any(sample.columns[name].levels for name in parsed.response_variables if name == str(parsed.response)):
        raise InputError(f"The response {str(parsed.response)!r} holds text or categories. Use numbers.")
    _, responses = evaluate_group([parsed.response], sample, None)
    if len(responses) != 1:
        raise InputError(f"The response {str(parsed.response)!r} has several columns. Use one numeric column.")

    intercept = next((term for term in parsed.terms if term.degree == 0), None)
    evaluated = [evaluate_group(terms, sample, intercept) for terms in group_terms(parsed.terms)]
    found = [entry for group, grids in evaluated for entry in zip(group.owners, group.names, grids, strict=True)]
    found.sort(key=lambda entry: parsed.terms.index(entry[0]))
    terms = tuple(name for _, name, _ in found)
    if len(set(terms)) < len(terms):
        raise InputError(f"Two terms are named {some({t for t in terms if terms.count(t) > 1})}. Rename the column.")
    found.sort(key=lambda entry: min(entry[2].shape) == 1)
    _, names, columns = zip(*found, strict=True)
    scales = [_standardise(name, column, sample.observed, intercept is not None) for _, name, column in found]
    centre, spread = np.array(scales).T
    response = np.ascontiguousarray(np.broadcast_to(responses[0], sample.observed.shape))
    design = Design(sample, response, columns, names, centre, spread, terms, tuple(group for group, _ in evaluated))

    if sample.nobs <= design.p:
        raise InputError(f"There are {sample.nobs} relations for {design.p} coefficients. Drop terms.")
    if dependent := dependent_columns(design.gram[:-2, :-2]):
        raise InputError(f"Terms {some((names[k] for k in dependent), 10)} are collinear. Drop one of them.")
    return design
