"""Formulas: parsing, the functions they know, and the variables they use."""

import ast
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS

from data_prep.errors import InputError

EARTH_RADIUS_KM = 6371.0088


def great_circle(lat1: Any, lon1: Any, lat2: Any, lon2: Any) -> np.ndarray:
    """Kilometres between two points given in degrees."""
    a, b = np.radians(np.asarray(lat1, float)), np.radians(np.asarray(lat2, float))
    if max(np.abs(a).max(), np.abs(b).max()) > np.pi / 2 + 1e-9:
        raise ValueError("a latitude lies beyond ±90°, and the order is lat1, lon1, lat2, lon2")
    across = np.sin(np.radians(np.asarray(lon2, float) - np.asarray(lon1, float)) / 2) ** 2
    haversine = np.sin((b - a) / 2) ** 2 + np.cos(a) * np.cos(b) * across
    return 2 * EARTH_RADIUS_KM * np.arcsin(np.sqrt(np.minimum(haversine, 1.0)))


FUNCTIONS = {"log": np.log, "log1p": np.log1p, "sqrt": np.sqrt, "abs": np.abs, "great_circle": great_circle}

_SAFE_ATTRIBUTES = {name for name in dir(np) if isinstance(getattr(np, name, None), np.ufunc)} | {
    *("where", "clip", "round", "isin", "pi", "e"),
    *("treatment", "sum", "helmert", "diff", "poly", "SAS"),
}
_SAFE_SYNTAX = (
    *(ast.Expression, ast.Call, ast.Name, ast.Constant, ast.keyword, ast.List, ast.Tuple, ast.Attribute, ast.Load),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
)


def _syntax(factor: Factor) -> tuple[ast.Expression, dict[str, str]]:
    """A Python factor's syntax tree, with stand-ins for the names between backticks."""
    quoted: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        quoted[name := f"quoted_{len(quoted)}_"] = match[1]
        return name

    return ast.parse(re.sub(r"`([^`]*)`", stand_in, factor.expr).strip(), mode="eval"), quoted


def factor_variables(factor: Factor) -> list[str]:
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        return [factor.expr]
    if factor.eval_method is Factor.EvalMethod.LITERAL:
        return []
    tree, quoted = _syntax(factor)
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    called = {call.func for call in calls}
    names = [
        quoted.get(node.id, node.id)
        for node in ast.walk(tree)
        if isinstance(node, ast.Name)
        and node not in called
        and node.id not in ("np", "contr", "Treatment", "Sum", "Helmert", "Diff", "Poly", "float", "int")
    ]
    names += [str(ast.literal_eval(call.args[0])) for call in calls if getattr(call.func, "id", "") == "Q"]
    return list(dict.fromkeys(names))


def term_variables(terms: Iterable[Term]) -> list[str]:
    return list(dict.fromkeys(name for term in terms for factor in term.factors for name in factor_variables(factor)))


def is_declared_factor(factor: Factor) -> bool:
    return factor.eval_method is Factor.EvalMethod.PYTHON and factor.expr.startswith("C(")


@dataclass(frozen=True)
class ParsedFormula:
    text: str
    response: Term
    terms: tuple[Term, ...]

    @property
    def response_variables(self) -> list[str]:
        return term_variables([self.response])

    @property
    def covariates(self) -> list[str]:
        return term_variables(self.terms)

    @property
    def factors(self) -> list[Factor]:
        return [factor for term in (self.response, *self.terms) for factor in term.factors]

    def only_as_factor(self, name: str) -> bool:
        """Whether every use of the variable is inside C(...)."""
        return all(is_declared_factor(factor) for factor in self.factors if name in factor_variables(factor))

    def is_safe(self) -> bool:
        """Whether the formula holds only arithmetic and known functions. A formula is Python, so it could do more."""
        for factor in self.factors:
            if factor.eval_method is not Factor.EvalMethod.PYTHON:
                continue
            tree, _ = _syntax(factor)
            for node in ast.walk(tree):
                if (
                    not isinstance(node, _SAFE_SYNTAX)
                    or (isinstance(node, ast.Attribute) and node.attr not in _SAFE_ATTRIBUTES)
                    or (isinstance(node, ast.Name) and node.id.startswith("__"))
                    or (isinstance(node, ast.Constant) and "`" in str(node.value))
                    or (isinstance(node, ast.Call) and not _is_known_function(node.func))
                ):
                    return False
            if any(re.search("['\"]", name) for name in re.findall(r"`([^`]*)`", factor.expr)):
                return False
        return True


def _is_known_function(node: ast.expr) -> bool:
    return isinstance(node, ast.Attribute) or (isinstance(node, ast.Name) and node.id in {*TRANSFORMS, *FUNCTIONS})


def parse_formula(text: str) -> ParsedFormula:
    example = "Write it as 'response ~ x1 + x2', with backticks around names that hold spaces."
    if not isinstance(text, str):
        raise InputError(f"The formula comes first and must be text, not {type(text).__name__}. {example}")
    try:
        formula: Any = Formula(text)
        response, terms = list(getattr(formula, "lhs", [])), getattr(formula, "rhs", ())
        if len(response) != 1 or isinstance(terms, tuple) or not len(terms):
            raise InputError(f"The formula {text!r} needs one response and at least one term. {example}")
        parsed = ParsedFormula(text, response[0], tuple(terms))
        if not parsed.response_variables:
            raise InputError(f"The response of {text!r} names no column. {example}")
        term_variables(parsed.terms)
    except (FormulaicError, SyntaxError) as error:
        raise InputError(f"Cannot parse the formula {text!r}: {str(error).splitlines()[0]} {example}") from error
    return parsed
