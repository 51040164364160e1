"""One JSON request to a server: the key, time-outs, retries, and errors that hold no secret."""

from __future__ import annotations

import json
import os
import random
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from email.utils import parsedate_to_datetime
from functools import cache
from typing import Any
from urllib.parse import urlsplit

from gpasv_torch._extras import require
from gpasv_torch.utilities.llm.backend import LLMError

_CONNECT_SECONDS = 10
_LONGEST_BACKOFF = 60
_LONGEST_RETRY_AFTER = 600
_SHORTEST_SECRET = 8  # A placeholder key such as EMPTY is also an ordinary word.
_TRANSIENT = (408, 409, 425, 429)
_JITTER = random.SystemRandom()  # The global generator is the user's.


class Refused(LLMError):
    """The server answered, and asking again would not help."""

    status: int = 0


@cache
def _tls() -> Any:
    """Loading certificates takes long enough to matter with a client for each thread."""
    return require("httpx", "llm").create_ssl_context()


def _asked_wait(header: str) -> float:
    try:
        seconds = float(header)
    except ValueError:
        try:
            seconds = parsedate_to_datetime(header).timestamp() - time.time()
        except ValueError:
            return 0
    return min(seconds, _LONGEST_RETRY_AFTER) if seconds > 0 else 0


def _complaint(text: str) -> str:
    """The message is nested in newer servers and flat in older ones."""
    try:
        body = json.loads(text)
        error = body.get("error", body)
        return str(error["message"] if isinstance(error, dict) else error)
    except (ValueError, KeyError, AttributeError):
        return text


@dataclass(frozen=True)
class Connection:
    key_variable: str | None
    timeout: float
    backoff: float

    def _key(self) -> str:
        key = os.environ.get(self.key_variable or "", "").strip()
        if not (key.isascii() and key.isprintable()):
            raise Refused(f"the key in {self.key_variable} has characters that no header can hold")
        return key

    def scrub(self, text: str) -> str:
        key = self._key()
        return text.replace(key, "[key]") if len(key) >= _SHORTEST_SECRET else text

    def client(self, url: str) -> Any:
        httpx = require("httpx", "llm")
        return httpx.Client(
            timeout=httpx.Timeout(self.timeout, connect=min(self.timeout, _CONNECT_SECONDS)),
            verify=_tls(),
            # A proxy named in the environment cannot reach this machine's own ports.
            trust_env=urlsplit(url).hostname not in ("localhost", "127.0.0.1", "::1"),
        )

    def _refusal(self, url: str, response: Any) -> Refused:
        status, hint = response.status_code, ""
        if status in (401, 403):
            hint = f"; is the right key in {self.key_variable or 'the variable api_key_env'}?"
        elif status < 400:
            hint = "; redirects are not followed, so give the final URL"
        said = " ".join(self.scrub(_complaint(response.text)).split())[:400]
        error = Refused(f"{url} answered {status}: {said or 'no reason given'}{hint}")
        error.status = status
        return error

    def ask(
        self,
        client: Any,
        url: str,
        body: Any,
        read: Callable[[Any], Any],
        retries: int,
        stopping: threading.Event | None = None,
    ) -> Any:
        """POST ``body``, or GET without one. Returns ``read`` of the JSON; None once stopping."""
        httpx, stopping, key = require("httpx", "llm"), stopping or threading.Event(), self._key()
        headers = {"Content-Type": "application/json"}
        headers |= {"Authorization": f"Bearer {key}"} if key else {}
        method, content = ("GET", None) if body is None else ("POST", json.dumps(body))
        problem, pause = "", 0.0
        for attempt in range(retries + 1):
            if stopping.wait(pause):
                return None
            pause = min(_LONGEST_BACKOFF, self.backoff * 2 ** min(attempt, 30))
            pause *= _JITTER.uniform(0.5, 1)
            try:
                response = client.request(method, url, content=content, headers=headers)
            except httpx.RequestError as error:
                problem = self.scrub(f"{type(error).__name__}: {error}")
                continue
            if response.is_success:
                try:
                    return read(response.json())
                except (ValueError, LookupError, TypeError, AttributeError):
                    problem = f"an answer of the wrong form: {self.scrub(response.text)[:200]!r}"
                    continue
            if response.status_code < 500 and response.status_code not in _TRANSIENT:
                raise self._refusal(url, response)
            problem = str(self._refusal("it", response))
            pause = max(pause, _asked_wait(response.headers.get("Retry-After", "0")))
        raise LLMError(f"{url} failed {retries + 1} times; the last time, {problem}")
