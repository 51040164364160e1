"""Training data, and tables that say something about each player."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gpasv_torch._checks import brief_list
from gpasv_torch._columns import (
    filled,
    find_column,
    find_columns,
    header_key,
    numbers,
    require_column,
    row_name,
)
from gpasv_torch._warnings import warn
from gpasv_torch.files.numbers import MISSING_WORDS, is_number, with_plain_numbers
from gpasv_torch.files.tables import PathLike, naming, read_table

_NAME_COLUMNS = ("player", "name", "source", "model")


@dataclass(frozen=True)
class Dataset:
    """Features are float64 with NaN for a missing cell, or text with "" for one."""

    features: pd.DataFrame
    target: pd.Series
    sources: pd.Series | None


def read_dataset(
    path: PathLike,
    target: str,
    source: str | None,
    *,
    ignore: Sequence[str] = (),
    like: Dataset | None = None,
    encoding: str | None = None,
) -> Dataset:
    """``like`` is the training data, whose columns and their types validation data must have."""
    with naming(path):
        table = read_table(
            path, lambda row: bool(find_columns(row, [header_key(target)])), encoding
        )
        if table.empty:
            raise ValueError("there are no rows under the header")
        target_label = require_column(table, target)
        source_label = None if source is None else require_column(table, source)
        if like is None:
            # A column with no name is a row number that pandas or R wrote.
            unused = {"", target_label, source_label, *(require_column(table, c) for c in ignore)}
            labels = {label: label for label in table.columns if label not in unused}
            numeric = [label for label in labels if _holds_numbers(table[label], path)]
        else:
            labels = {name: require_column(table, name) for name in like.features.columns}
            numeric = [labels[name] for name in like.features.select_dtypes("number")]
        if not labels:
            raise ValueError("there are no feature columns beside the target and the source")
        targets = filled(table[target_label])
        numeric_target = all(map(is_number, targets.unique()))
        table = with_plain_numbers(table, numeric + [target_label] * numeric_target)
        features = {
            name: _optional_numbers(table[label]) if label in numeric else table[label].fillna("")
            for name, label in labels.items()
        }
        return Dataset(
            pd.DataFrame(features, table.index),
            pd.Series(numbers(table[target_label]), table.index) if numeric_target else targets,
            None if source_label is None else filled(table[source_label]),
        )


def _present(column: pd.Series) -> pd.Series:
    cells = column.dropna()
    return cells[~cells.str.casefold().isin(MISSING_WORDS)]


def _holds_numbers(column: pd.Series, path: PathLike) -> bool:
    cells = _present(column)
    words = cells.isin([cell for cell in cells.unique() if not is_number(cell)]).to_numpy()
    if 0 < words.sum() <= len(cells) / 2:
        first = int(words.argmax())
        warn(
            f"{path}: column {column.name!r} is mostly numbers, but is read as text because of "
            f"{cells.iloc[first]!r} on {row_name(cells, first)}"
        )
    return not words.any()


def _optional_numbers(column: pd.Series) -> pd.Series:
    cells = _present(column)
    return pd.Series(numbers(cells), cells.index, np.float64).reindex(column.index)


def read_player_table(path: PathLike, encoding: str | None = None) -> pd.DataFrame:
    """Indexed by player, with any of the columns ``lam`` and ``z`` (numbers) and ``group``."""
    with naming(path):
        table = read_table(
            path, lambda row: row.shape[1] > 1 and bool(find_column(row, *_NAME_COLUMNS)), encoding
        )
        name = find_column(table, *_NAME_COLUMNS)
        found = {"lam": find_column(table, "lam", "lambda", "λ"), "z": find_column(table, "z")}
        numeric = {key: label for key, label in found.items() if label is not None}
        group = find_column(table, "group")
        if name is None or not (numeric or group or table.shape[1] == 1):
            raise ValueError(
                "a player table needs the column player, and one or more of lam, z and group; "
                f"got {brief_list(list(table.columns))}"
            )
        names = filled(table[name])
        for row in np.flatnonzero(names.duplicated())[:1]:
            raise ValueError(f"{row_name(table, row)}: player {names.iloc[row]!r} is repeated")
        table = with_plain_numbers(table, list(numeric.values()))
        columns: dict[Hashable, object] = {k: numbers(table[label]) for k, label in numeric.items()}
        if group is not None:
            columns["group"] = filled(table[group]).to_numpy()
        return pd.DataFrame(columns, pd.Index(names.tolist(), dtype=object))
