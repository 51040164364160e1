"""Reading a model's reply: its answer without its thinking, and a judge's rating."""

from __future__ import annotations

import re
from collections.abc import Iterable

MARK = re.compile(r"\[\[\s*(-?[0-9]+(?:\.[0-9]+)?)\s*\]\]")
_ENDING = re.compile(r"\W*(?:/\s*10\W*)?")
_LABEL = re.compile(r"(?:^|\n)[\s*#]*rating[\s*:]*\Z", re.IGNORECASE)


class BadReply(Exception):
    """Worth asking for again."""


def without_thinking(text: str) -> str:
    """Some templates open the thinking themselves, so the reply holds only its closing tag."""
    thought, closed, answer = text.partition("</think>")
    if closed and (thought.lstrip().startswith("<think>") or "<think>" not in thought):
        return answer.strip()
    if text.lstrip().startswith("<think>"):
        raise BadReply("it ended while still thinking")
    return text.strip()


def read_rating(verdict: str, shown: Iterable[str]) -> float:
    """The mark that closes the verdict, or else its only one.

    A mark that is also in the texts ``shown`` to the judge may be a quotation. It counts only at
    the close, and there only if it is the verdict's one number or has a line to itself.
    """
    planted = {float(mark) for text in shown for mark in MARK.findall(text)}
    found = list(MARK.finditer(verdict))
    if not found:
        raise BadReply("it has no [[rating]]")
    marks, last = {float(mark[1]) for mark in found}, found[-1]
    rating, own = float(last[1]), marks - planted
    is_plain = len(marks) == 1 or (not own and _LABEL.search(verdict[: last.start()]))
    if not (_ENDING.fullmatch(verdict, last.end()) and (rating in own or is_plain)):
        if len(own) != 1:
            raise BadReply("it is unclear which [[rating]] is the judge's own")
        (rating,) = own
    if not 1 <= rating <= 10:
        raise BadReply(f"its rating {rating:g} is not from 1 to 10")
    return rating
