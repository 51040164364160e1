"""A server with OpenAI's chat API."""

from __future__ import annotations

import numbers
import threading
from queue import SimpleQueue
from typing import Any
from urllib.parse import urlsplit

from gpasv_torch._checks import brief_list, count_argument
from gpasv_torch.utilities.llm.backend import (
    Backend,
    Call,
    Deliver,
    Lane,
    LLMError,
    Reply,
    Sampling,
)
from gpasv_torch.utilities.llm.connection import Connection, Refused
from gpasv_torch.utilities.llm.prompts import Messages
from gpasv_torch.utilities.llm.questions import whole_text

# Until a server has answered once, a wrong URL is likelier than a passing fault.
_FIRST_RETRIES = 4
# Characters a token: hardly any text has more than the first, or English fewer than the second.
_SPARSEST, _DENSEST = 8, 3


def _api_root(url: str) -> str:
    parts = urlsplit(str(url).strip())
    if "@" in str(url) or parts.query:
        raise ValueError("the URL may hold no password or query; put the key in the environment")
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
        raise ValueError(f"the URL must look like http://localhost:8000/v1, got {url!r}")
    path = parts.path.rstrip("/").removesuffix("/chat/completions")
    return f"{parts.scheme}://{parts.netloc}{path or '/v1'}"


def _models(listing: Any) -> dict[str, int | None]:
    return {str(entry["id"]): entry.get("max_model_len") for entry in listing["data"]}


class OpenAIServer(Backend):
    """Any server with OpenAI's chat API, such as ``vllm serve``. Needs the extra ``llm``.

    :param url: such as ``http://localhost:8000/v1``.
    :param model: by default, the only one that the server lists.
    :param concurrency: requests in flight.
    :param timeout: seconds to wait for a reply, its time in the server's queue included.
    :param retries: after a time-out, a lost connection, or the status 429 or 5xx.
    :param backoff: seconds before the first retry. It doubles, up to a minute, and yields to a
        longer ``Retry-After``.
    :param api_key_env: the environment variable that holds the key, or None to send none.
    :param context_length: in tokens, for a server that does not tell.
    :param vllm_fields: whether to send what vLLM adds to the API: ``top_k``, the repetition
        penalty, the thinking switch and the pattern. Some other servers refuse those.
    """

    _tries_a_seed = 3

    def __init__(
        self,
        url: str,
        model: str | None = None,
        *,
        concurrency: int = 64,
        timeout: float = 600.0,
        retries: int = 8,
        backoff: float = 0.5,
        api_key_env: str | None = "OPENAI_API_KEY",
        context_length: int | None = None,
        vllm_fields: bool = True,
    ) -> None:
        for name, seconds in (("timeout", timeout), ("backoff", backoff)):
            if not isinstance(seconds, numbers.Real) or not 0 < float(seconds) < 1e9:
                raise ValueError(f"{name} must be a positive number of seconds, got {seconds!r}")
        if api_key_env is not None and not str(api_key_env).isidentifier():
            raise ValueError("api_key_env must be the name of a variable, and not the key itself")
        self.url, self._model, self._vllm_fields = _api_root(url), model, vllm_fields
        self.concurrency = count_argument("concurrency", concurrency)
        self._retries = count_argument("retries", retries, 0)
        self._context = context_length and count_argument("context_length", context_length)
        self._connection = Connection(api_key_env, timeout, backoff)
        self._listed: dict[str, int | None] | None = None
        self._tokenizes = vllm_fields

    def _ask(self, url: str, body: Any, read: Any) -> Any:
        with self._connection.client(url) as client:
            return self._connection.ask(client, url, body, read, min(self._retries, _FIRST_RETRIES))

    def _list(self) -> dict[str, int | None]:
        if self._listed is None:
            try:
                self._listed = self._ask(f"{self.url}/models", None, _models)
            except Refused:
                if self._model is None:
                    raise
                self._listed = {}  # Not every server lists its models.
        return self._listed

    @property
    def model(self) -> str:
        if self._model is None:
            if len(names := list(self._list())) != 1:
                raise LLMError(f"name the model, since {self.url} lists [{brief_list(names)}]")
            self._model = names[0]
        return self._model

    @property
    def _identity(self) -> str:
        return self.model if self._vllm_fields else f"{self.model}+plain"

    def _context_length(self) -> int | None:
        return self._list().get(self.model) or self._context

    def _count_tokens(self, messages: Messages, sampling: Sampling) -> tuple[int, int]:
        if self._tokenizes:
            body = {"model": self.model, "messages": messages}
            body |= {"chat_template_kwargs": sampling._template_options}  # type: ignore[dict-item]
            try:
                url = f"{self.url.removesuffix('/v1')}/tokenize"
                count = self._ask(url, body, lambda answer: int(answer["count"]))
                return count, count
            except LLMError as error:
                # A 400 is about this prompt; anything else means that there is no such route.
                self._tokenizes = getattr(error, "status", 0) == 400
        characters = sum(len(message["content"]) for message in messages)
        return characters // _SPARSEST, characters // _DENSEST

    def _body(self, call: Call) -> dict[str, Any]:
        """Every setting is sent, since the server would fill a gap with the model's defaults."""
        sampling = call.sampling
        body = {
            "model": self.model,
            "messages": call.messages,
            "seed": call.seed,
            "max_completion_tokens": sampling.max_tokens,
            "temperature": sampling.temperature,
            "top_p": sampling.top_p,
            "presence_penalty": sampling.presence_penalty,
            "frequency_penalty": 0.0,
        }
        if self._vllm_fields:
            body["top_k"], body["min_p"] = sampling.top_k or -1, 0.0
            body["repetition_penalty"] = sampling.repetition_penalty
            body["chat_template_kwargs"] = sampling._template_options
        if sampling.pattern is not None:
            if not self._vllm_fields:
                raise LLMError("a pattern needs vllm_fields=True")
            body["structured_outputs"] = {"regex": sampling.pattern}
        return body

    def _read(self, answer: Any) -> Reply:
        choice = answer["choices"][0]
        text = whole_text(self._connection.scrub(choice["message"].get("content") or ""))
        return Reply(text, str(choice.get("finish_reason") or "stop"))

    def _lane(self, deliver: Deliver) -> Lane:
        return _Threads(self, deliver)


class _Threads(Lane):
    """Daemons, so that Ctrl-C need not wait for the slowest reply."""

    def __init__(self, server: OpenAIServer, deliver: Deliver) -> None:
        self._server, self._deliver, self._started = server, deliver, 0
        self._waiting: SimpleQueue[tuple[Any, dict[str, Any]] | None] = SimpleQueue()
        self._stopping = threading.Event()

    def submit(self, ticket: Any, call: Call) -> None:
        self._waiting.put((ticket, self._server._body(call)))
        if self._started < self._server.concurrency:
            client = self._server._connection.client(self._server.url)
            self._started += 1
            threading.Thread(target=self._serve, args=[client], daemon=True).start()

    def _serve(self, client: Any) -> None:
        server, url = self._server, f"{self._server.url}/chat/completions"
        with client:
            for ticket, body in iter(self._waiting.get, None):
                try:
                    reply = server._connection.ask(
                        client, url, body, server._read, server._retries, self._stopping
                    )
                except Exception as error:
                    reply = error
                self._deliver(ticket, reply)

    def stop(self) -> None:
        self._stopping.set()
        for _ in range(self._started):
            self._waiting.put(None)
