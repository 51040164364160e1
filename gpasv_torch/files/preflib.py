"""Complete rankings in PrefLib's format."""

from __future__ import annotations

import re
from pathlib import Path

import torch
from torch import Tensor

from gpasv_torch._checks import player_names
from gpasv_torch.files.tables import PathLike, naming, read_text

_MOST_CELLS = 1 << 28
_OTHER_KINDS = {
    "soi": "rankings that leave some alternatives out",
    "toc": "rankings with ties",
    "toi": "rankings with ties that leave some alternatives out",
    "cat": "categories, and not rankings",
    "wmd": "a weighted matching graph, and not rankings",
}


def read_preflib(path: PathLike, *, encoding: str | None = None) -> tuple[Tensor, tuple]:
    """The orders of a ``.soc`` file, one row a voter with the best first, and the names."""
    with naming(path):
        lines = [line.strip() for line in read_text(path, encoding).split("\n")]
        fields = (re.fullmatch(r"#\s*([^:]*?)\s*:\s*(.*)", line) for line in lines)
        header = {" ".join(field[1].upper().split()): field[2] for field in fields if field}
        kind = header.get("DATA TYPE", Path(path).suffix[1:]).lower()
        if kind in _OTHER_KINDS:
            raise ValueError(
                f"a .{kind} file holds {_OTHER_KINDS[kind]}; GPASVPermutation needs complete "
                "orders without ties (.soc)"
            )
        names = {
            int(found[1]): name
            for key, name in header.items()
            if (found := re.fullmatch(r"ALTERNATIVE NAME (\d+)", key))
        }
        counts, rankings = [], []
        for number, line in enumerate(lines, 1):
            if not line or line.startswith("#"):
                continue
            if not re.fullmatch(r"\d+\s*:\s*\d+(\s*,\s*\d+)*", line):
                raise ValueError(f"line {number} is not 'count: best, ..., worst' without ties")
            count, *ranking = map(int, re.findall(r"\d+", line))
            names = names or {alternative: str(alternative) for alternative in ranking}
            if sorted(ranking) != sorted(names):
                raise ValueError(
                    f"line {number} does not rank each of {len(names)} alternatives once"
                )
            counts.append(count)
            rankings.append(ranking)
        voters = sum(counts)
        if not voters or voters * len(names) > _MOST_CELLS:
            raise ValueError(f"it has {voters:,} rankings; the limit is {_MOST_CELLS:,} cells")
        if header.get("NUMBER VOTERS", str(voters)) != str(voters):
            raise ValueError(
                f"its header promises {header['NUMBER VOTERS']} voters, but it has {voters}"
            )
        orders = torch.searchsorted(torch.tensor(sorted(names)), torch.tensor(rankings))
        players = player_names([names[key] for key in sorted(names)], "the alternatives")
    return orders.repeat_interleave(torch.tensor(counts), 0), players
