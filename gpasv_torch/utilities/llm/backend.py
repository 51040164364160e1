"""What every way of running a language model is asked, and what it answers."""

from __future__ import annotations

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from gpasv_torch._checks import count_argument
from gpasv_torch.utilities.llm.prompts import Messages
from gpasv_torch.utilities.llm.questions import digest

# Loading options that change what a model says, unlike those that size or place it.
_TELLING_OPTIONS = ("revision", "dtype", "quantization", "quantization_config", "tokenizer")


class LLMError(RuntimeError):
    """A model gave no usable reply, or a prompt does not fit it. Finished calls are kept."""


@dataclass(frozen=True, kw_only=True)
class Sampling:
    """How replies are generated. The defaults are the paper's.

    :param temperature: 0 always takes the likeliest token.
    :param top_k: 0 for no limit.
    :param thinking: whether a model that can think before it answers should.
    :param pattern: a regular expression that the whole reply is made to match.
    """

    max_tokens: int = 4096
    temperature: float = 1.0
    top_p: float = 0.95
    top_k: int = 20
    presence_penalty: float = 0.0
    repetition_penalty: float = 1.0
    thinking: bool = False
    pattern: str | None = None

    def __post_init__(self) -> None:
        for name, minimum in (("max_tokens", 1), ("top_k", 0)):
            vars(self)[name] = count_argument(name, getattr(self, name), minimum)
        for name, low, high, wanted in (
            ("temperature", 0, math.inf, "0 or more"),
            ("top_p", math.ulp(0), 1, "above 0 and at most 1"),
            ("presence_penalty", -2, 2, "from -2 to 2"),
            ("repetition_penalty", math.ulp(0), math.inf, "above 0"),
        ):
            given = getattr(self, name)
            if not isinstance(given, numbers.Real) or not low <= float(given) <= min(high, 1e300):
                raise ValueError(f"{name} must be {wanted}, got {given!r}")
            vars(self)[name] = float(given)
        if not isinstance(self.thinking, bool) or not isinstance(self.pattern, str | None):
            raise TypeError("thinking must be True or False, and pattern text or None")

    @property
    def _template_options(self) -> dict[str, bool]:
        """Families of models name the switch differently, and ignore each other's name."""
        return {"enable_thinking": self.thinking, "thinking": self.thinking}


class Call(NamedTuple):
    messages: Messages
    sampling: Sampling
    seed: int


class Reply(NamedTuple):
    text: str
    finish: str  # "stop" when the model ended it.


Deliver = Callable[[Any, Reply | Exception | None], None]


class Lane(ABC):
    """Calls on their way to one back end. Each ticket is delivered once; with None if dropped."""

    @abstractmethod
    def submit(self, ticket: Any, call: Call) -> None: ...

    def work(self) -> None:  # noqa: B027
        """Make progress, if that needs the caller's thread."""

    @abstractmethod
    def stop(self) -> None:
        """Drop the calls that have not begun."""


class Backend(ABC):
    concurrency: int
    # How often the same unusable reply must come before the seed is blamed, and not the way here.
    _tries_a_seed = 1

    @property
    @abstractmethod
    def _identity(self) -> str: ...

    @abstractmethod
    def _lane(self, deliver: Deliver) -> Lane: ...

    @abstractmethod
    def _context_length(self) -> int | None: ...

    @abstractmethod
    def _count_tokens(self, messages: Messages, sampling: Sampling) -> tuple[int, int]:
        """At least and at most; equal where the tokenizer is at hand."""


def overflow(what: str, tokens: int, sampling: Sampling, context: int) -> LLMError:
    return LLMError(
        f"{what} has {tokens:,} tokens or more, which with max_tokens={sampling.max_tokens:,} "
        f"exceeds the model's context of {context:,}; run it with a longer context, or lower "
        "max_tokens"
    )


class InProcess(Backend):
    """A model that is loaded on first use, so that a dry run or a cached run needs none."""

    def __init__(
        self, model: str, chat_template: str | None, concurrency: int, options: dict[str, Any]
    ) -> None:
        self.model, self._chat_template, self._options = str(model), chat_template, options
        self.concurrency = count_argument("concurrency", concurrency)
        self._loaded: Any = None

    @property
    def _identity(self) -> str:
        telling = {k: str(v) for k, v in self._options.items() if k in _TELLING_OPTIONS}
        if not (telling or self._chat_template):
            return self.model
        return f"{self.model}+{digest(telling, self._chat_template)[:8]}"

    @abstractmethod
    def _load(self) -> Any: ...

    @property
    def _engine(self) -> Any:
        if self._loaded is None:
            self._loaded = self._load()
        return self._loaded

    @property
    @abstractmethod
    def _tokenizer(self) -> Any: ...

    def _tokens(self, messages: Messages, sampling: Sampling) -> list[int]:
        if not (self._chat_template or self._tokenizer.chat_template):
            raise LLMError(f"{self.model} has no chat template; give one, or use a chat model")
        text = self._tokenizer.apply_chat_template(
            messages,
            chat_template=self._chat_template,
            add_generation_prompt=True,
            tokenize=False,
            **sampling._template_options,
        )
        return self._tokenizer.encode(text, add_special_tokens=False)

    def _count_tokens(self, messages: Messages, sampling: Sampling) -> tuple[int, int]:
        count = len(self._tokens(messages, sampling))
        return count, count

    @abstractmethod
    def _generate(self, calls: Sequence[tuple[Call, list[int]]]) -> list[Reply]:
        """Each call comes with its prompt's tokens, which fit the context."""

    def _lane(self, deliver: Deliver) -> Lane:
        return _InlineLane(self, deliver)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_loaded": None}


class _InlineLane(Lane):
    def __init__(self, backend: InProcess, deliver: Deliver) -> None:
        self._backend, self._deliver = backend, deliver
        self._waiting: list[tuple[Any, Call]] = []

    def submit(self, ticket: Any, call: Call) -> None:
        self._waiting.append((ticket, call))

    def work(self) -> None:
        backend, tickets, fitting = self._backend, [], []
        batch = self._waiting[: backend.concurrency]
        del self._waiting[: backend.concurrency]
        for ticket, call in batch:
            tokens = backend._tokens(call.messages, call.sampling)
            context = backend._context_length()
            if context and len(tokens) + call.sampling.max_tokens > context:
                self._deliver(ticket, overflow("the prompt", len(tokens), call.sampling, context))
            else:
                tickets.append(ticket)
                fitting.append((call, tokens))
        replies = backend._generate(fitting) if fitting else []
        for ticket, reply in zip(tickets, replies, strict=True):
            self._deliver(ticket, reply)

    def stop(self) -> None:
        while self._waiting:
            self._deliver(self._waiting.pop()[0], None)
