"""Coalitions to measure elsewhere, and their values coming back."""

from __future__ import annotations

import numpy as np
import pandas as pd

from gpasv_torch._columns import filled, find_column, header_key, numbers, row_name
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


def read_measurements(path: PathLike, *, encoding: str | None = None) -> MeasuredUtility:
    """A table with a column of 0 and 1 for each player, and the column ``utility``."""
    with naming(path):
        table = read_table(
            path, lambda row: row.shape[1] > 1 and bool(find_column(row, _WORTH)), encoding
        )
        worth = find_column(table, _WORTH)
        players = [label for label in table.columns if label not in ("", worth)]
        if worth is None or not players:
            raise ValueError(
                f"measured coalitions need a column for each player and the column {_WORTH!r}; "
                "for training data, name the column to predict with --target"
            )
        present = np.zeros((len(table), len(players)), dtype=bool)
        for column, label in enumerate(players):
            cells = filled(table[label])
            marks = cells.str.casefold().str.replace(",", ".").map(_MEMBERSHIP)
            for row in np.flatnonzero(marks.isna())[:1]:
                raise ValueError(
                    f"{row_name(table, row)}: {cells.iloc[row]!r} under {label!r} is not 0 or 1"
                )
            present[:, column] = marks == 1
        return MeasuredUtility(present, numbers(with_plain_numbers(table, [worth])[worth]), players)
