"""Numbers as people and spreadsheets write them."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence

import pandas as pd

from gpasv_torch._columns import row_name

MISSING_WORDS = frozenset({"na", "n/a", "#n/a", "nan", "null", "none", "?", "-", "."})

_POINT = re.compile(
    r"[+-]?(?:(?:\d+|[1-9]\d{0,2}(?:[, '’]\d{3})+)(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?"
)
_COMMA = re.compile(r"[+-]?(?:(?:\d+|[1-9]\d{0,2}(?:[. '’]\d{3})+)(?:,\d*)?|,\d+)(?:[eE][+-]?\d+)?")


def _tidy(cell: str) -> str:
    return cell.replace("−", "-").replace("\u202f", " ")


def is_number(cell: str) -> bool:
    return bool(_POINT.fullmatch(_tidy(cell)) or _COMMA.fullmatch(_tidy(cell)))


def with_plain_numbers(table: pd.DataFrame, labels: Sequence[Hashable]) -> pd.DataFrame:
    """The table with these columns' numbers spelled as Python reads them. Other text is kept.

    The cells that can be read only one way decide whether the decimal mark is a point or a comma.
    """
    distinct = {cell for label in labels for cell in table[label].dropna().unique()}
    as_point = {cell for cell in distinct if _POINT.fullmatch(_tidy(cell))}
    as_comma = {cell for cell in distinct if _COMMA.fullmatch(_tidy(cell))}

    def place(cells: set[str]) -> str:
        row, column = divmod(int(table[list(labels)].isin(cells).to_numpy().argmax()), len(labels))
        return f"{table[labels[column]].iloc[row]!r} on {row_name(table, row)}"

    points, commas = as_point - as_comma, as_comma - as_point
    if points and commas:
        raise ValueError(f"decimal marks are mixed: {place(points)} and {place(commas)}")
    if not points and not commas:
        unclear = "[.,]" if table.attrs.get("delimiter") == ";" else ","
        if doubtful := {cell for cell in as_point if re.search(unclear, cell)}:
            raise ValueError(
                f"{place(doubtful)} could have a decimal mark or a thousands separator; save the "
                "file without separators, or with another number of decimals"
            )
    spelling = str.maketrans(",", ".", ". '’") if commas else str.maketrans("", "", ", '’")
    plain = {cell: _tidy(cell).translate(spelling) for cell in as_point | as_comma}
    table = table.copy()
    for label in labels:
        table[label] = pd.Series(
            [plain.get(cell, cell) for cell in table[label]], table.index, object
        )
    return table
