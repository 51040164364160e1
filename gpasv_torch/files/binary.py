"""Cells of Excel and Parquet files, as the text that a CSV file would hold."""

from __future__ import annotations

import io
import zipfile
from collections.abc import Iterator
from typing import Any

from gpasv_torch._extras import require

MAX_CELLS = 20_000_000
_MAX_UNZIPPED = 1 << 30


def _text(cell: Any) -> str | None:
    if cell is None or cell != cell:
        return None
    # A spreadsheet stores the name 7 as 7.0.
    return str(
        int(cell) if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e15 else cell
    )


def _check_size(cells: int) -> None:
    if cells > MAX_CELLS:
        raise ValueError(f"the table is larger than the limit of {MAX_CELLS:,} cells")


def parquet_cells(data: bytes) -> tuple[list[str], list[list[str | None]]]:
    """The header and the rows. A stored index of names comes first, as in a CSV file."""
    arrow, parquet = require("pyarrow", "files"), require("pyarrow.parquet", "files")
    try:
        file = parquet.ParquetFile(io.BytesIO(data))
        _check_size(file.metadata.num_rows * file.metadata.num_columns)
        table = file.read()
    except (arrow.ArrowException, OSError) as error:
        raise ValueError(f"this Parquet file is damaged: {error}") from None
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    names = sorted(table.column_names, key=lambda name: name not in index)
    # Through text, a float32 keeps the digits that it was written with.
    columns = [
        (column.cast("string") if column.type == "float32" else column).to_pylist()
        for column in map(table.column, names)
    ]
    header = ["" if name.startswith("__index_level") else name for name in names]
    return header, [list(map(_text, row)) for row in zip(*columns, strict=True)]


def excel_sheets(data: bytes) -> Iterator[list[list[str | None]]]:
    """The rows of each visible sheet."""
    openpyxl = require("openpyxl", "files")
    try:
        if (
            sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(data)).infolist())
            > _MAX_UNZIPPED
        ):
            raise ValueError(f"the workbook unpacks to more than {_MAX_UNZIPPED >> 20} MiB")
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        for sheet in (sheet for sheet in book.worksheets if sheet.sheet_state == "visible"):
            sheet.reset_dimensions()  # Some programs write wrong ones.
            rows, cells = [], 0
            for row in sheet.iter_rows(values_only=True):
                rows.append(list(map(_text, row)))
                _check_size(cells := cells + len(row))
            yield rows
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError) as error:
        raise ValueError(f"this is not a readable .xlsx workbook ({error})") from None
