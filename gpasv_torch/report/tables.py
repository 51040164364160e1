"""Results as text, CSV or JSON."""

from __future__ import annotations

import json
from typing import Any

import pandas as pd

from gpasv_torch.inference.result import ValueResult


def _printable(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in cell)


def as_text(frame: pd.DataFrame) -> str:
    return frame.map(_printable).to_string(index=False, float_format=lambda x: f"{x + 0:.4g}")


def _inert(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula; an apostrophe prevents it."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell


def as_csv(frame: pd.DataFrame) -> str:
    return frame.map(_inert).to_csv(index=False, lineterminator="\n").rstrip("\n")


def summary(result: ValueResult) -> str:
    trust = "exact" if result.method == "exact" else "value ± 1.96 stderr is a 95% interval"
    made = "" if result.method == "exact" else f"method {result.method}, "
    return f"{made}{result.utility_calls:,} utility calls; {trust}"


def render(result: ValueResult, form: str) -> str:
    frame = result.to_frame()
    if form == "csv":
        return as_csv(frame)
    if form == "table":
        return f"{as_text(frame)}\n\n{summary(result)}"
    # JSON has no infinity, so it is written as text.
    rows = frame.astype(object).replace(float("inf"), "inf").to_dict("records")
    about = {"method": result.method, "utility_calls": result.utility_calls}
    return json.dumps({**about, "diagnostics": result.diagnostics, "values": rows}, indent=1)
