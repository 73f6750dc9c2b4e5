"""Columns of text, read as numbers where they are numbers."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

_MISSING = {"", "na", "n/a", "nan", "null", "none", ".", "..", "-", "--", "–", "—", "#n/a", "<na>"}
_TRUTH = {"true": 1.0, "false": 0.0}
_GROUP_MARKS = " \u00a0\u202f\u2009'’"


def _pattern(decimal: str) -> str:
    point, group = re.escape(decimal), f"[{',' if decimal == '.' else '.'}{_GROUP_MARKS}]"
    grouped = rf"[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+|[1-9][0-9]?(?:{group}[0-9]{{2}})+{group}[0-9]{{3}}"
    return rf"[+\-−]?(?:(?:(?:{grouped}|[0-9]+)(?:{point}[0-9]*)?|{point}[0-9]+)(?:e[+\-]?[0-9]+)?|inf|infinity)"


class _Cells:
    """A column's distinct values, and which of them are numbers under each decimal mark."""

    def __init__(self, column: pd.Series) -> None:
        self.column = column
        self.codes, values = pd.factorize(column)
        self.text = pd.Series(values).str.lower()
        self.missing = self.text.isin(_MISSING).to_numpy()
        self.valid = {mark: self.text.str.fullmatch(_pattern(mark)).to_numpy(bool) for mark in ".,"}
        self.marks = [mark for mark, valid in self.valid.items() if (valid | self.missing).all()]

    def numbers(self, decimal: str) -> np.ndarray:
        text = self.text.mask(self.missing, "nan")
        text = text.str.replace(f"[{',' if decimal == '.' else '.'}{_GROUP_MARKS}]", "", regex=True)
        text = text.str.replace(",", ".").str.replace("−", "-")
        return text.to_numpy(object).astype(float)[self.codes]

    def first(self, chosen: np.ndarray) -> str:
        """Where the first of the chosen values stands, for a message."""
        row = int(np.argmax(chosen[self.codes]))
        return f"{self.column.iloc[row]!r} on line {self.column.index[row]}"


def _assumed_mark(cells: _Cells, delimiter: str) -> str | None:
    """The decimal mark of a column that reads either way, in a file that settles nothing."""
    has_point, has_comma = (cells.text.str.contains(mark, regex=False)[~cells.missing] for mark in ".,")
    if delimiter == "," or not (has_point.any() or has_comma.any()):
        return "."
    return "." if delimiter != ";" and has_point.all() else None


def _convert(cells: _Cells, decimal: str | None, usual: str | None, delimiter: str) -> tuple[np.ndarray | None, str]:
    """The column's numbers, or None for text; and what stops it from serving as a number."""
    if (cells.text.isin(_TRUTH) | cells.missing).all():
        return cells.text.map(_TRUTH).to_numpy(float)[cells.codes], ""
    padded = cells.text.str.fullmatch("0[0-9]+").to_numpy(bool)
    if cells.marks and padded.any():
        return None, f"has a leading zero in {cells.first(padded)}, so it was read as a code. Remove the zeros"
    marks = [mark for mark in cells.marks if decimal in (None, mark)]
    if marks:
        mark = marks[0] if len(marks) == 1 else usual or _assumed_mark(cells, delimiter)
        if mark:
            return cells.numbers(mark), ""
        marked = cells.text.str.contains("[.,]").to_numpy(bool) & ~cells.missing
        return None, f"has {cells.first(marked)}, whose mark could be decimal or thousands. Set decimal='.' or ','"
    numeric = cells.valid["."] | cells.valid[","]
    with_unit = cells.text.str.fullmatch(r"[(\-]?[$€£¥]? ?[\-0-9.,' ]*[0-9] ?[%$€£¥)\-]?").to_numpy(bool)
    if (numeric | with_unit)[cells.codes].sum() <= (~cells.missing)[cells.codes].sum() / 2:
        return None, ""
    valid = cells.valid[decimal] if decimal else max(cells.valid.values(), key=np.sum)
    return None, f"has {cells.first(~valid & ~cells.missing)}, which does not read as a number. Mend it"


def parse_numbers(
    cells: pd.DataFrame, keep_text: Collection[str], decimal: str | None, delimiter: str | None
) -> tuple[pd.DataFrame, dict[str, str]]:
    """Convert the numeric columns. Also say why each doubtful column stayed text, for whoever uses it.

    `delimiter` is None for a workbook, whose numeric cells have a point whatever its text cells have.
    """
    columns = {name: _Cells(cells[name]) for name in cells.columns if name not in keep_text}
    settled = {column.marks[0] for column in columns.values() if len(column.marks) == 1}
    usual = settled.pop() if len(settled) == 1 else None
    if delimiter is None:
        usual, decimal, delimiter = decimal or usual, None, "\t"
    parsed = {name: cells[name].mask(cells[name] == "") for name in cells.columns}
    doubts = {}
    for name, column in columns.items():
        numbers, doubt = _convert(column, decimal, usual, delimiter)
        if numbers is not None:
            parsed[name] = pd.Series(numbers, index=cells.index)
        if doubt:
            doubts[name] = doubt
    return pd.DataFrame(parsed), doubts
