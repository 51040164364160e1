"""Coalitions to measure elsewhere, and their values coming back."""

from __future__ import annotations

import numpy as np
import pandas as pd

from gpasv_torch._checks import brief_list
from gpasv_torch._columns import find_column, header_key, numbers, row_name
from gpasv_torch._warnings import warn
from gpasv_torch.files.numbers import with_plain_numbers
from gpasv_torch.files.tables import PathLike, naming, read_table
from gpasv_torch.inference.result import Plan
from gpasv_torch.utilities.measured import MeasuredUtility

_WORTH = "utility"
_MEMBERSHIP = {"1": 1, "1.0": 1, "true": 1, "yes": 1, "0": 0, "0.0": 0, "false": 0, "no": 0}


def plan_table(plan: Plan) -> pd.DataFrame:
    """A column of 0 and 1 for each player, and an empty one to fill in."""
    names = [str(name) for name in plan.players]
    if _WORTH in map(header_key, names):
        raise ValueError(f"a player cannot be named {_WORTH!r}, which is the last column's name")
    return pd.DataFrame(plan.coalitions.numpy().astype(np.int8), columns=names).assign(
        **{_WORTH: ""}
    )


def _marks(column: pd.Series) -> pd.Series:
    return column.fillna("").str.casefold().str.replace(",", ".").map(_MEMBERSHIP)


def read_measurements(path: PathLike, *, encoding: str | None = None) -> MeasuredUtility:
    """A table with a column of 0 and 1 for each player, and the column ``utility``."""
    with naming(path):
        table = read_table(
            path, lambda row: row.shape[1] > 1 and bool(find_column(row, _WORTH)), encoding
        )
        worth = find_column(table, _WORTH)
        marks = {label: _marks(table[label]) for label in table.columns if label not in ("", worth)}
        players = [label for label, column in marks.items() if column.notna().any()]
        if worth is None or not players:
            raise ValueError(
                "measured coalitions need rows, a column of 0 and 1 for each player, and the "
                f"column {_WORTH!r}; for training data, name the column to predict with --target"
            )
        if notes := [label for label in marks if label not in players]:
            warn(f"{path}: {brief_list(notes)} holds no 0 or 1, so it is not read as a player")
        for label in players:
            for row in np.flatnonzero(marks[label].isna())[:1]:
                cell = table[label].iloc[row] or ""
                raise ValueError(f"{row_name(table, row)}: {cell!r} under {label!r} is not 0 or 1")
        present = np.stack([marks[label] == 1 for label in players], axis=1)
        return MeasuredUtility(present, numbers(with_plain_numbers(table, [worth])[worth]), players)
