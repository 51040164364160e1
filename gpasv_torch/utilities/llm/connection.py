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
from typing import Any
from urllib.parse import unquote, urlsplit
from urllib.request import getproxies, proxy_bypass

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


def _proxy_for(url: str) -> str | None:
    """The environment's, which cannot reach this machine's own ports."""
    scheme, host = urlsplit(url).scheme, urlsplit(url).hostname or ""
    if host in ("localhost", "127.0.0.1", "::1") or proxy_bypass(host):
        return None
    proxy = getproxies().get(scheme)
    return proxy and (proxy if "://" in proxy else f"http://{proxy}")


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
        """urllib3, since a request costs it half the CPU time that it costs httpx."""
        library = require("urllib3", "llm")
        timeout = library.Timeout(connect=min(self.timeout, _CONNECT_SECONDS), read=self.timeout)
        options = {"timeout": timeout, "retries": False}
        if (proxy := _proxy_for(url)) is None:
            return library.PoolManager(**options)
        login = library.util.parse_url(proxy).auth
        headers = library.make_headers(proxy_basic_auth=login and unquote(login))
        return library.ProxyManager(proxy, proxy_headers=headers, **options)

    def _refusal(self, url: str, status: int, text: str) -> Refused:
        hint = ""
        if status in (401, 403):
            hint = (
                f"; is the right key in {self.key_variable}?"
                if self.key_variable
                else "; no key was sent"
            )
        elif status < 400:
            hint = "; redirects are not followed, so give the final URL"
        said = " ".join(self.scrub(_complaint(text)).split())[:400]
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
        stopping, key = stopping or threading.Event(), self._key()
        headers = {"Content-Type": "application/json"}
        headers |= {"Authorization": f"Bearer {key}"} if key else {}
        method, content = ("GET", None) if body is None else ("POST", json.dumps(body).encode())
        problem, pause = "", 0.0
        for attempt in range(retries + 1):
            if stopping.wait(pause):
                return None
            pause = min(_LONGEST_BACKOFF, self.backoff * 2 ** min(attempt, 30))
            pause *= _JITTER.uniform(0.5, 1)
            try:
                response = client.urlopen(
                    method, url, body=content, headers=headers, redirect=False
                )
            except require("urllib3", "llm").exceptions.HTTPError as error:
                problem = self.scrub(f"{type(error).__name__}: {error}")
                continue
            status, text = response.status, response.data.decode("utf-8", "replace")
            if status < 300:
                try:
                    return read(json.loads(text))
                except (ValueError, LookupError, TypeError, AttributeError):
                    problem = f"an answer of the wrong form: {self.scrub(text)[:200]!r}"
                    continue
            if status < 500 and status not in _TRANSIENT:
                raise self._refusal(url, status, text)
            problem = str(self._refusal("it", status, text))
            pause = max(pause, _asked_wait(response.headers.get("Retry-After", "0")))
        raise LLMError(f"{url} failed {retries + 1} times; the last time, {problem}")
