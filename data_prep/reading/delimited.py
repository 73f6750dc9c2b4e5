"""Delimited text, split into a grid of cells."""

import csv
import io
import re
from collections import Counter
from pathlib import Path

import pandas as pd

from data_prep.errors import InputError

_DELIMITERS = "\t;|,"
_SAMPLE_CHARACTERS = 200_000


def _sample_rows(text: str, delimiter: str) -> list[list[str]]:
    lines = io.StringIO(text[:_SAMPLE_CHARACTERS]).readlines()
    if len(text) > _SAMPLE_CHARACTERS and len(lines) > 1:
        lines.pop()
    return [row for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True) if row]


def _sniff(text: str) -> str:
    """The delimiter that splits most lines into the same number of cells.

    `csv.Sniffer` takes decimal commas for the delimiter and fails on a title. Here a tie goes against the comma.
    """

    def agreement(delimiter: str) -> float:
        widths = [len(row) for row in _sample_rows(text, delimiter)]
        return max((lines / len(widths) for width, lines in Counter(widths).items() if width > 1), default=0.0)

    best = max(_DELIMITERS, key=agreement)
    return " " if agreement(best) < 0.5 and agreement(" ") > 0.6 else best


def split_cells(text: str, path: Path, delimiter: str | None) -> tuple[pd.DataFrame, str]:
    """All cells as text, indexed by line number, and the delimiter."""
    if "\0" in text[:_SAMPLE_CHARACTERS]:
        raise InputError(f"{path} is not a table. Use CSV, TSV, Excel, Parquet or Stata.")
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")
    if not text.strip():
        raise InputError(f"{path} is empty. It needs a header and rows.")
    if declared := re.match(r'"?sep=(.)"?(?=\n)', text):
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    try:
        delimiter = "\t" if delimiter == r"\t" else delimiter or _sniff(text)
        if len(delimiter) != 1:
            raise InputError(f"delimiter={delimiter!r} must be one character.")
        width = max(len(row) for row in _sample_rows(text, delimiter))
        # A first line of full width stops pandas from fixing the width at the title's.
        cells = pd.read_csv(
            io.BytesIO((delimiter.join(['""'] * width) + "\n" + text).encode()),
            sep=delimiter,
            header=None,
            dtype=str,
            na_filter=False,
            skipinitialspace=True,
            skip_blank_lines=False,
        )
    except (pd.errors.ParserError, csv.Error) as error:
        cause = re.sub(r"line (\d+)", lambda found: f"line {int(found[1]) - 1}", str(error).strip())
        raise InputError(f"{path} is not a regular table ({cause}). Mend that line, or set delimiter=.") from error
    return cells.iloc[1:].fillna(""), delimiter
