"""The one table reader under every file format.

Cells stay text, so that names such as ``007`` and ``NA`` survive; an empty cell is None. The
index holds each row's line number, for error messages.
"""

from __future__ import annotations

import csv
import io
import json
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from gpasv_torch.files.binary import excel_sheets, parquet_cells
from gpasv_torch.files.records import json_records
from gpasv_torch.files.text import decode

PathLike = str | os.PathLike[str]
Row = tuple[int, list[str | None]]
HeaderTest = Callable[[pd.DataFrame], bool]

MAX_BYTES = 1 << 28
_TITLE_ROWS = 30


@contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Put the file's name in front of errors about its contents."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None


def read_bytes(path: PathLike) -> bytes:
    if Path(path).stat().st_size > MAX_BYTES:
        raise ValueError(f"the file is larger than the limit of {MAX_BYTES >> 20} MiB")
    return Path(path).read_bytes()


def read_text(path: PathLike, encoding: str | None = None) -> str:
    return decode(read_bytes(path), encoding, Path(path).name)


def read_table(path: PathLike, is_header: HeaderTest, encoding: str | None = None) -> pd.DataFrame:
    """``is_header`` is shown candidate rows as empty frames, which finds a header under a title."""
    data = read_bytes(path)
    if data.startswith(b"PAR1"):
        header, body = parquet_cells(data)
        cleaned = [list(map(_clean, cells)) for cells in body]
        labels = [_clean(label) or "" for label in header]
        return _frame(cleaned, range(1, len(body) + 1), labels).rename_axis(None)
    if data.startswith(b"PK\x03\x04"):
        return _from_sheets(excel_sheets(data), is_header)
    if data.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError(
            "this is an old .xls workbook or a compressed file; use .xlsx or plain text"
        )
    text = decode(data, encoding, Path(path).name)
    if re.match(r'\s*(\{\s*"|\[\s*(\{|\]))', text):
        return _from_json(text)
    delimiter, text = _delimiter(text, is_header)
    frame = _from_rows(list(_split(text, delimiter)), is_header)
    frame.attrs["delimiter"] = delimiter
    return frame


def _clean(cell: Any) -> str | None:
    if cell is None:
        return None
    text = cell if isinstance(cell, str) else json.dumps(cell)
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.replace("\u200b", "").replace("\xa0", " "))
    # Our own CSV output guards a name that looks like a formula with an apostrophe.
    text = text.strip()
    return text.removeprefix("'") if text[1:2] in tuple("=+-@") else text or None


def _split(text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            cleaned = [_clean(cell) for cell in cells]
            if any(cleaned):
                yield line, cleaned
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line}: {error}; is a quotation mark left open?") from None


def _header_position(rows: list[Row], is_header: HeaderTest) -> int | None:
    for position, (_, cells) in enumerate(rows[:_TITLE_ROWS]):
        if is_header(pd.DataFrame(columns=[cell for cell in cells if cell])):
            return position
    return None


def _delimiter(text: str, is_header: HeaderTest) -> tuple[str, str]:
    if declared := re.match(r'"?sep=(.)"?\n', text):
        return declared[1], text[declared.end() - 1 :]

    def fit(delimiter: str) -> tuple[bool, float, int]:
        try:
            rows = list(islice(_split(text[: 1 << 20], delimiter), 100))
        except ValueError:
            return False, -1, 0
        width, times = max(
            Counter(len(cells) for _, cells in rows).items(), key=lambda x: x[::-1], default=(0, 0)
        )
        return _header_position(rows, is_header) is not None, (width > 1) * times, width

    return max(",;\t|", key=fit), text


def _from_rows(rows: list[Row], is_header: HeaderTest) -> pd.DataFrame:
    if not rows:
        raise ValueError("the file is empty")
    start = _header_position(rows, is_header)
    if start is None:
        # A header is as wide as the rows under it, but for a matrix's empty corner.
        widths = [sum(map(bool, cells)) for _, cells in rows[: 2 * _TITLE_ROWS]]
        start = next(
            i
            for i, width in enumerate(widths)
            if width >= max(max(widths) - 1, min(max(widths), 2))
        )
    header = rows[start][1]
    named = max(column for column, label in enumerate(header) if label) + 1
    lines, body = [], []
    for line, cells in rows[start + 1 :]:
        is_comment = len(cells) < named and (cells[0] or "").startswith("#")
        if is_comment or (cells == header and named > 1):
            continue
        if any(cells[named:]) or len(cells) < named:
            found = f"{len(cells)} cell{'s' * (len(cells) > 1)}"
            raise ValueError(
                f"line {line} has {found}, but the header on line {rows[start][0]} has {named}"
            )
        lines.append(line)
        body.append(cells[:named])
    frame = _frame(body, lines, [label or "" for label in header[:named]])
    return frame.loc[:, (frame.columns != "") | frame.notna().any().to_numpy()]


def _frame(body: list[list[str | None]], lines: Iterable[int], labels: list[str]) -> pd.DataFrame:
    for label, times in Counter(labels).items():
        if label and times > 1:
            raise ValueError(f"the header has the column {label!r} {times} times")
    return pd.DataFrame(body, pd.Index(lines, name="line"), labels, dtype=object)


def _from_sheets(sheets: Iterable[list[list[str | None]]], is_header: HeaderTest) -> pd.DataFrame:
    """The first sheet with a known header, or else the first with anything on it."""
    chosen: list[Row] = []
    for sheet in sheets:
        width = max(map(len, sheet), default=0)
        padded = ([*map(_clean, cells), *[None] * (width - len(cells))] for cells in sheet)
        rows = [(line, cells) for line, cells in enumerate(padded, 1) if any(cells)]
        if _header_position(rows, is_header) is not None:
            return _from_rows(rows, is_header)
        chosen = chosen or rows
    return _from_rows(chosen, is_header)


def _from_json(text: str) -> pd.DataFrame:
    records, by_line = json_records(text)
    keys = list(dict.fromkeys(key for record in records.values() for key in record))
    body = [[_clean(record.get(key)) for key in keys] for record in records.values()]
    frame = _frame(body, records, [_clean(key) or "" for key in keys])
    return frame.rename_axis("line" if by_line else None)
