"""Terms whose value for a relation depends on that relation alone, and so can be evaluated for a few at a time."""

import ast
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.parser.types import Factor, Term

from data_prep.design.evaluation import materialise
from data_prep.design.formula import syntax, term_variables
from data_prep.design.sample import Sample

_FUNCTIONS = {"I", "abs", "log", "log1p", "log10", "log2", "exp", "sqrt", "great_circle"}
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.USub)
_STRIP_CELLS = 2**20


def _is_arithmetic(node: ast.AST) -> bool:
    if isinstance(node, ast.Call):
        known = ast.unparse(node.func).removeprefix("np.") in _FUNCTIONS
        return known and not node.keywords and all(map(_is_arithmetic, node.args))
    if isinstance(node, ast.BinOp | ast.UnaryOp | ast.Expression):
        return all(map(_is_arithmetic, ast.iter_child_nodes(node)))
    if isinstance(node, ast.Constant):
        return type(node.value) in (int, float)
    return isinstance(node, (ast.Name, *_ARITHMETIC))


def is_rowwise(terms: Sequence[Term], sample: Sample) -> bool:
    """Whether it is one term of arithmetic on plain numbers."""
    factors, columns = terms[0].factors, [sample.columns[name] for name in term_variables(terms)]
    computed = [factor for factor in factors if factor.eval_method is not Factor.EvalMethod.LOOKUP]
    return (
        len(terms) == 1
        and bool(columns)
        and all(column.levels is None and not column.kind for column in columns)
        and all(_is_arithmetic(syntax(factor.expr)[0]) for factor in computed)
    )


@dataclass(frozen=True, eq=False)
class Deferred:
    """Stands for a term's full grid, and evaluates only the cells that are asked for."""

    term: Term
    spec: ModelSpec
    sample: Sample

    @property
    def shape(self) -> tuple[int, ...]:
        return self.sample.layout.shape

    @property
    def size(self) -> int:
        return self.sample.layout.area

    def __len__(self) -> int:
        return self.shape[0]

    def _evaluate(self, variables: dict[str, np.ndarray]) -> np.ndarray:
        grids = np.broadcast_arrays(*variables.values())
        frame = pd.DataFrame({name: grid.ravel() for name, grid in zip(variables, grids, strict=True)}, copy=False)
        values = materialise(self.spec, frame, [self.term])[0][:, -1] if len(frame) else np.zeros(0)
        return values.reshape(grids[0].shape)

    @property
    def _variables(self) -> dict[str, np.ndarray]:
        return {name: self.sample.grids[name] for name in term_variables([self.term])}

    def take(self, cells: np.ndarray) -> np.ndarray:
        places = np.unravel_index(cells, self.shape)
        return self._evaluate({name: np.broadcast_to(own, self.shape)[places] for name, own in self._variables.items()})

    def __getitem__(self, rows: slice) -> np.ndarray:
        """0 where unobserved."""
        values = self._evaluate({name: own[rows] if len(own) > 1 else own for name, own in self._variables.items()})
        return np.where(self.sample.observed[rows], values, 0.0)

    def strips(self) -> list[slice]:
        height = max(_STRIP_CELLS * len(self) // self.size, 1)
        return [slice(start, start + height) for start in range(0, len(self), height)]

    def by_actor(self) -> np.ndarray | None:
        """Its smallest grid, if its variables are all the sender's or all the receiver's."""
        shape = np.broadcast_shapes(*(grid.shape for grid in self._variables.values()))
        return None if shape == self.shape else self._evaluate(self._variables)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        grid = np.empty(self.shape)
        for rows in self.strips():
            grid[rows] = self[rows]
        return grid
