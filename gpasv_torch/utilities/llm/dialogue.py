"""One coalition on one prompt: aggregate and judge each turn, asking again after a bad reply."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpasv_torch.utilities.llm.backend import Backend, Call, LLMError, Reply, Sampling
from gpasv_torch.utilities.llm.prompts import Messages, Prompts, aggregator_messages, judge_messages
from gpasv_torch.utilities.llm.questions import Exam, digest, shuffled
from gpasv_torch.utilities.llm.verdicts import BadReply, read_rating, without_thinking
from gpasv_torch.utilities.protocol import describe

Record = dict[str, list[Any]]


class Role(NamedTuple):
    name: str
    backend: Backend
    sampling: Sampling


@dataclass(frozen=True)
class Procedure:
    exam: Exam
    prompts: Prompts
    aggregator: Role
    judge: Role
    seed: int
    attempts: int
    keep_cut_off: bool


def new_record() -> Record:
    return {"aggregates": [], "verdicts": [], "ratings": [], "cut_off": [], "rejected": []}


class Dialogue:
    """Its ``record`` is its whole state, so a saved one goes on where it stopped."""

    def __init__(
        self, procedure: Procedure, coalition: np.ndarray, number: int, record: Record
    ) -> None:
        exam, self.coalition, self.record = procedure.exam, coalition, record
        self._procedure, self.question, self._failures = procedure, exam.questions[number], 0
        self._seed = procedure.seed, exam.names(coalition), str(self.question.id)
        members = exam.members(coalition)
        order = shuffled(len(members), "candidates", *self._seed)
        self._candidates = [exam.answers[members[k]][number] for k in order]

    @property
    def score(self) -> float | None:
        """None until every turn is rated."""
        ratings = self.record["ratings"]
        if not self._candidates:
            return 0.0
        return sum(ratings) / len(ratings) if len(ratings) == len(self.question.turns) else None

    @property
    def _step(self) -> int:
        return len(self.record["aggregates"]) + len(self.record["verdicts"])

    @property
    def role(self) -> Role:
        return self._procedure.judge if self._step % 2 else self._procedure.aggregator

    def __str__(self) -> str:
        whose = describe(self.coalition, self._procedure.exam.players)
        turn = f"turn {self._step // 2 + 1} of question {self.question.id!r}"
        return f"the {self.role.name} in {turn}, for {whose}"

    def messages(self) -> Messages:
        prompts, aggregates = self._procedure.prompts, self.record["aggregates"]
        if self._step % 2:
            return judge_messages(prompts, self.question, aggregates)
        candidates = [turns[len(aggregates)] for turns in self._candidates]
        return aggregator_messages(prompts, self.question, aggregates, candidates)

    def _seed_number(self) -> int:
        """A passing fault must not change the seed, or a rerun would end with other values."""
        number = 0
        seen: Counter[tuple[str, str]] = Counter()
        for bad in (bad for bad in self.record["rejected"] if bad["step"] == self._step):
            seen[bad["text"], bad["finish"]] += 1
            if max(seen.values()) >= self.role.backend._tries_a_seed:
                number, seen = number + 1, Counter()
        return number

    def call(self) -> Call:
        seed = int(digest(self._seed, self._step, self._seed_number())[:16], 16) >> 1
        return Call(self.messages(), self.role.sampling, seed)

    def _accept(self, reply: Reply) -> None:
        record, is_verdict, is_cut = self.record, self._step % 2, reply.finish == "length"
        if is_cut and (is_verdict or not self._procedure.keep_cut_off):
            remedy = "raise max_tokens" + ("" if is_verdict else ", or allow keep_cut_off")
            raise BadReply(f"it was cut off ({remedy})")
        if reply.finish not in ("stop", "length", "eos", "eos_token"):
            raise BadReply(f"it ended with {reply.finish!r}")
        text = without_thinking(reply.text)
        if not text:
            raise BadReply("it was empty")
        if is_verdict:
            shown = *self.question.turns, *self.question.references, *record["aggregates"]
            record["ratings"].append(read_rating(text, shown))
            record["verdicts"].append(reply.text)
        else:
            record["aggregates"].append(text)
            record["cut_off"].append(is_cut)

    def receive(self, reply: Reply) -> None:
        try:
            self._accept(reply)
            self._failures = 0
        except BadReply as fault:
            self.record["rejected"].append({"step": self._step, **reply._asdict()})
            self._failures += 1
            if self._failures >= self._procedure.attempts:
                raise LLMError(
                    f"no usable reply in {self._failures} attempts; in the last, {fault}: "
                    f"{reply.text[-200:]!r}"
                ) from None
