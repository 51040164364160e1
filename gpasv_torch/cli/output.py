"""Handing a result over: printing it, and writing the files asked for."""

from __future__ import annotations

import argparse
import os
from pathlib import Path
from typing import Any

from gpasv_torch.inference.result import Plan, ValueResult
from gpasv_torch.report.tables import render, render_plan


def check_writable(*paths: str | None) -> None:
    """Before any call is paid for."""
    for path in filter(None, paths):
        folder = Path(path).resolve().parent
        if Path(path).is_dir() or not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise ValueError(f"cannot write {path}: it needs to be a file in a writable folder")


def deliver(
    result: ValueResult | Plan, args: argparse.Namespace, groups: dict[Any, list[Any]]
) -> None:
    if isinstance(result, Plan):
        print(render_plan(result, args.format))
        return
    try:
        if args.save:
            result.save(args.save)
    finally:
        print(render(result, args.format, groups))
