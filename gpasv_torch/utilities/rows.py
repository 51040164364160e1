"""Which training rows belong to which player."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from gpasv_torch._checks import plain_name, player_names


def row_count(data: Any) -> int:
    return data.shape[0] if hasattr(data, "shape") else len(data)


def check_labelled(suffix: str, features: Any, labels: Any) -> None:
    if row_count(features) != len(labels) or not len(labels):
        raise ValueError(
            f"X{suffix} and y{suffix} need the same number of rows, and at least one; got "
            f"{row_count(features)} and {len(labels)}"
        )


class RowOwners:
    """Players are in order of first appearance. Rows are always listed by their player's name, so
    that a score does not depend on where in a file each player's rows stand."""

    def __init__(self, groups: Iterable[Hashable] | None, rows: int) -> None:
        index: dict[Hashable, int] = {}
        named = range(rows) if groups is None else groups
        owners = np.array(
            [index.setdefault(plain_name(name), len(index)) for name in named], dtype=int
        )
        if len(owners) != rows:
            raise ValueError(f"groups has {len(owners)} entries for {rows} training rows")
        self.players = player_names(index, "groups")
        keys = [(0, name) if isinstance(name, int) else (1, repr(name)) for name in self.players]
        rank = np.argsort(sorted(range(len(keys)), key=keys.__getitem__))
        self.rows = np.argsort(rank[owners], kind="stable")
        self.owners = owners[self.rows]

    @property
    def names(self) -> list[Hashable]:
        return [self.players[owner] for owner in self.owners]

    def rows_of(self, coalition: np.ndarray) -> np.ndarray:
        return self.rows[coalition[self.owners]]
