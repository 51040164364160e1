"""Argument checks shared by every layer."""

import difflib
import numbers
from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Sequence
from typing import Any


def count_argument(name: str, value: Any, minimum: int = 1) -> int:
    whole = isinstance(value, numbers.Real) and not isinstance(value, bool) and value % 1 == 0
    if not whole or value < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, got {value!r}")
    return int(value)


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")


def check_options(function: str, given: Iterable[str], known: Collection[str]) -> None:
    for name in given:
        if name not in known:
            raise TypeError(f"{function}() has no option {name!r}{nearest_hint(name, known)}")


def plain_name(name: Any) -> Hashable:
    """A NumPy or torch scalar as the Python value that it stands for."""
    return name.item() if hasattr(name, "item") else name


def player_names(players: Iterable[Hashable], argument: str = "players") -> tuple[Hashable, ...]:
    if isinstance(players, (str, set, frozenset)):
        raise TypeError(f"{argument} must be a list of names, not a {type(players).__name__}")
    names = tuple(plain_name(name) for name in players)
    if not names:
        raise ValueError(f"{argument} is empty: at least one player is needed")
    for name, times in Counter(names).items():
        if name is None or name != name:
            raise ValueError(f"{argument} has a missing name ({name!r})")
        if times > 1:
            raise ValueError(f"player {name!r} is repeated in {argument}")
    return names


def nearest_hint(name: Any, known: Iterable[Any]) -> str:
    """The text ``; did you mean 'x'?`` when a known name is close to ``name``."""
    by_text = {str(other).casefold(): other for other in known}
    close = difflib.get_close_matches(str(name).casefold(), by_text, n=1, cutoff=0.5)
    return f"; did you mean {by_text[close[0]]!r}?" if close else ""


def player_indices(names: Iterable[Hashable], players: Sequence[Hashable], where: str) -> list[int]:
    index = {player: position for position, player in enumerate(players)}
    try:
        return [index[plain_name(name)] for name in names]
    except KeyError as error:
        name = error.args[0]
        raise ValueError(
            f"unknown player {name!r} in {where}{nearest_hint(name, players)}"
        ) from None


def group_indices(group: Any, players: Sequence[Hashable], where: str) -> list[int]:
    """For one player's name, or for a collection of names."""
    is_name = isinstance(group, str) or not isinstance(group, Iterable)
    is_name = is_name or (isinstance(group, tuple) and group in players)
    return player_indices(player_names([group] if is_name else list(group), where), players, where)


def brief_list(items: Sequence[Any], most: int = 12) -> str:
    shown = ", ".join(repr(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown}, ... ({len(items):,} in all)"
