"""Tables in JSON: records, one record a line, columns, or a few well-known layouts."""

from __future__ import annotations

import json
from typing import Any


def _parse(text: str, first_line: int = 1) -> Any:
    """Numbers stay text, as in every other format."""
    try:
        return json.loads(text, parse_float=str, parse_int=str, parse_constant=str)
    except json.JSONDecodeError as error:
        line = first_line + error.lineno - 1
        raise ValueError(f"line {line} is not valid JSON: {error.msg}") from None


def _arena_counts(document: dict[str, Any]) -> list[dict[str, Any]]:
    """``X`` holds pairs of indices into ``models``, and ``Y`` their wins, losses and ties."""
    try:
        names = dict(enumerate(document["models"]))
        return [
            {
                "a": names[int(a)],
                "b": names[int(b)],
                "wins_a": won,
                "wins_b": lost,
                "ties": str(sum(map(int, tied))),
            }
            for (a, b), (won, lost, *tied) in zip(document["X"], document["Y"], strict=True)
        ]
    except (KeyError, TypeError, ValueError):
        raise ValueError("X must hold pairs of indices into models, and Y their counts") from None


def _records_in(document: Any) -> list[Any]:
    if isinstance(document, list):
        return document
    if {"models", "X", "Y"} <= document.keys():
        return _arena_counts(document)
    parts = list(document.values())
    tables = {
        k: v for k, v in document.items() if v and isinstance(v, list) and isinstance(v[0], dict)
    }
    if len(tables) == 1 or tables.keys() & {"edges", "links"}:
        return tables.get("edges") or tables.get("links") or next(iter(tables.values()))
    if parts and all(isinstance(part, list) and len(part) == len(parts[0]) for part in parts):
        return [dict(zip(document, row, strict=True)) for row in zip(*parts, strict=True)]
    if parts and all(isinstance(part, dict) and part.keys() == parts[0].keys() for part in parts):
        # As pandas writes by default: by column, then by row name.
        return [{"": row} | {key: part[row] for key, part in document.items()} for row in parts[0]]
    return [document]


def json_records(text: str, marker: str | None = None) -> tuple[dict[int, dict[str, Any]], bool]:
    """The records by number, and whether those numbers are lines. An object with one value under
    the key ``marker`` is a record, whatever tables it holds."""
    lines = {number: line for number, line in enumerate(text.split("\n"), 1) if line.strip()}
    first = next(iter(lines.values())).strip()
    by_line = len(lines) > 1 and first.startswith("{") and first.endswith("}")
    if by_line:
        records = {number: _parse(line, number) for number, line in lines.items()}
    else:
        document = _parse(text)
        is_record = not isinstance(document, dict | list) or (
            isinstance(document, dict) and isinstance(document.get(marker), str)
        )
        records = dict(enumerate([document] if is_record else _records_in(document), 1))
    for number, record in records.items():
        if not isinstance(record, dict):
            raise ValueError(f"{'line' if by_line else 'record'} {number} is not a JSON object")
    return records, by_line
