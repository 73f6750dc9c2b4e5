"""The one reader: a file or a frame becomes a pandas table."""

import io
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from data_prep.errors import InputError, PseudolikError, check_choice, import_extra, some, unknown
from data_prep.reading.decoding import decode, is_workbook, read_bytes
from data_prep.reading.delimited import split_cells
from data_prep.reading.ids import match_name, name_key, tidy_text
from data_prep.reading.numerals import parse_numbers

_TITLE_ROWS = 100


@dataclass(frozen=True)
class FileOptions:
    """What a file may leave ambiguous. None means: find it out."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        check_choice("decimal", self.decimal, (None, ".", ","))


@dataclass(frozen=True)
class Table:
    frame: pd.DataFrame
    source: str
    doubts: dict[str, str] = field(default_factory=dict)  # column → why it was not read as numbers


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def comes_from(source: Any, package: str) -> bool:
    """Recognise another library's object without importing the library."""
    return any(kind.__module__.split(".")[0] == package for kind in type(source).__mro__)


def _header_row(cells: pd.DataFrame, ids: Sequence[Any]) -> int | None:
    """The first row that names all the id columns; without such names, the first of the body's width."""
    top = cells.head(_TITLE_ROWS).to_numpy(object)
    if ids:
        wanted = {name_key(name) for name in ids}
        return next((row for row, names in enumerate(top) if wanted <= set(map(name_key, names))), None)
    filled = (top != "").sum(axis=1)
    return int(np.argmax(filled >= max(np.median(filled) - 1, min(filled.max(), 2))))


def _under_header(cells: pd.DataFrame, ids: Sequence[Any], source: str) -> pd.DataFrame:
    """Name the columns, and drop the title, blank rows and repeats of the header."""
    cells = cells.apply(lambda column: column.str.strip().str.strip("\u00a0\u200b\ufeff"))
    cells = cells[(cells != "").any(axis=1)]
    if cells.empty:
        raise InputError(f"{source} is empty. It needs a header and rows.")
    row = _header_row(cells, ids)
    row = (_header_row(cells, ()) or 0) if row is None else row
    header, body = cells.iloc[row].tolist(), cells.iloc[row + 1 :]
    body = body[(body != header).any(axis=1)]
    used = (body != "").to_numpy(bool)
    names = [tidy_text(name) for name in header]
    if len(body) and names[0] and not names[-1] and used[:, -1].all() and body.iloc[:, 0].is_unique:
        names = ["", *names[:-1]]  # R's write.table leaves out the cell above the row names.
    last = max(position for position, name in enumerate(names) if name)
    if used[:, last + 1 :].any():
        line = body.index[used[:, last + 1 :].any(axis=1)][0]
        raise InputError(
            f"Line {line} of {source} has more cells than the header. "
            "Quote values that hold the delimiter, name the extra column, or set delimiter=."
        )
    keep = [position for position, name in enumerate(names) if name or used[:, position].any()]
    return body.iloc[:, keep].set_axis([names[position] or f"column_{position + 1}" for position in keep], axis=1)


def _cell_text(value: Any) -> str:
    """A workbook's cell as text. A number is written so that no reader could take its point for thousands."""
    if isinstance(value, float):
        text = "" if np.isnan(value) else repr(int(value) if value.is_integer() else value)
        return text + "0" if text[-4:-3] == "." and "e" not in text else text
    return str(value)


def _read_sheet(data: bytes, path: Path, ids: Sequence[Any], sheet: str | None) -> pd.DataFrame:
    import_extra("openpyxl" if data.startswith(b"PK") else "xlrd", "files", "Reading Excel")
    book = pd.read_excel(io.BytesIO(data), sheet_name=None, header=None, dtype=object, na_filter=False)
    sheets = {name: cells.map(_cell_text).astype(str).rename(index=lambda row: row + 1) for name, cells in book.items()}
    filled = [name for name, cells in sheets.items() if cells.size]
    names = [name for name in filled if _header_row(sheets[name], ids) is not None] or filled
    if sheet is not None and len(names) > 1:
        if str(sheet) not in names:
            raise unknown("sheet", sheet, names, str(path))
        names = [str(sheet)]
    if len(names) != 1:
        raise InputError(f"{path} has {len(names)} sheets that could be meant ({some(names)}). Choose with sheet=.")
    return sheets[names[0]]


def _read_file(path: Path, ids: Sequence[Any], options: FileOptions) -> Table:
    data = read_bytes(path)
    try:
        if data.startswith(b"PAR1"):
            import_extra("pyarrow", "files", "Reading Parquet")
            return Table(pd.read_parquet(io.BytesIO(data)), str(path))
        if data.startswith(b"<stata_dta>") or ".dta" in map(str.lower, path.suffixes):
            return Table(pd.read_stata(io.BytesIO(data)), str(path))
        if is_workbook(data):
            cells, delimiter = _read_sheet(data, path, ids, options.sheet), None
        else:
            cells, delimiter = split_cells(decode(data, path, options.encoding), path, options.delimiter)
    except (PseudolikError, MemoryError, Warning):
        raise
    except Exception as error:  # Each library has its own errors for a damaged file.
        raise InputError(f"{path} is damaged or cut short ({error}). Copy or export it again.") from error
    cells = _under_header(cells, ids, str(path))
    _check_names(cells, str(path))
    id_columns = [match_name(name, cells.columns) for name in ids] or list(cells.columns[:1])
    frame, doubts = parse_numbers(cells, id_columns, options.decimal, delimiter)
    return Table(frame, str(path), doubts)


def _check_names(frame: pd.DataFrame, source: str) -> None:
    if frame.columns.has_duplicates:
        raise InputError(f"Column {some(frame.columns[frame.columns.duplicated()])} is in {source} twice. Rename one.")


def _as_pandas(source: Any, role: str) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame | pd.Series):
        return pd.DataFrame(source)
    if comes_from(source, "polars"):
        # Column by column, because `to_pandas` needs pyarrow.
        columns = source.lazy().collect().get_columns()
        return pd.DataFrame({c.name: c.to_numpy() if c.dtype.is_numeric() else c.to_list() for c in columns})
    if hasattr(source, "to_pandas"):
        return source.to_pandas()
    raise InputError(f"{role} must be a pandas or polars DataFrame or a file's path, not {type(source).__name__}.")


def read_table(source: Any, role: str, ids: Sequence[Any], options: FileOptions) -> Table:
    """Read a path, or wrap a frame, which is never modified.

    `ids` names the columns of actor ids, which a text file keeps as text; without names it is the first column.
    Ids in a frame's index become columns.
    """
    table = _read_file(Path(source).expanduser(), ids, options) if is_path(source) else None
    table = table or Table(_as_pandas(source, role), role)
    frame = table.frame
    _check_names(frame, table.source)
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if any(match_name(name, levels) is not None for name in ids):
        frame = frame.reset_index(levels)
    return Table(frame, table.source, table.doubts)
