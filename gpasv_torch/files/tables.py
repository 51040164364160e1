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
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from gpasv_torch.files.text import decode

PathLike = str | os.PathLike[str]
Row = tuple[int, list[str | None]]
HeaderTest = Callable[[pd.DataFrame], bool]

MAX_BYTES = 1 << 29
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
    text = read_text(path, encoding)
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
    return text.replace("\u200b", "").replace("\xa0", " ").strip() or None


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


def _parse_json(text: str, first_line: int = 1) -> Any:
    try:
        return json.loads(text, parse_float=str, parse_int=str)
    except json.JSONDecodeError as error:
        line = first_line + error.lineno - 1
        raise ValueError(f"line {line} is not valid JSON: {error.msg}") from None


def _from_json(text: str) -> pd.DataFrame:
    """A list of records, or one record a line."""
    is_list = text.lstrip().startswith("[")
    if is_list:
        records = dict(enumerate(_parse_json(text), 1))
    else:
        lines = enumerate(text.split("\n"), 1)
        records = {line: _parse_json(record, line) for line, record in lines if record.strip()}
    labels: dict[str, str] = {}
    for number, record in records.items():
        if not isinstance(record, dict):
            raise ValueError(f"record {number} is not a JSON object")
        for key in record:
            if key not in labels:
                labels[key] = key.strip()
    body = [[_clean(record.get(key)) for key in labels] for record in records.values()]
    return _frame(body, records, list(labels.values())).rename_axis(None if is_list else "line")
