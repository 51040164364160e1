"""A transformers model in this process, one call at a time."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gpasv_torch._extras import require
from gpasv_torch.utilities.llm.backend import Call, InProcess, LLMError, Reply

# Under a pattern, sampling is among this many of the likeliest tokens that fit, or top_k if more.
_FITTING_TOKENS = 64


class _Loaded(NamedTuple):
    model: Any
    tokenizer: Any
    ends: list[int]
    pieces: list[str]  # What each token adds to a text; filled when a pattern first needs it.


class Transformers(InProcess):
    """For a laptop. Needs the extra ``transformers``.

    :param model: a Hugging Face name, or a folder, of a causal language model.
    :param chat_template: Jinja text, for a model that has none.
    :param device: where the model is moved to, such as ``"mps"``.
    :param options: for ``from_pretrained``, such as ``dtype`` or ``revision``.
    """

    def __init__(
        self,
        model: str,
        *,
        chat_template: str | None = None,
        device: str | None = None,
        **options: Any,
    ) -> None:
        super().__init__(model, chat_template, 1, options)
        self._device = device

    def _load(self) -> _Loaded:
        library = require("transformers", "transformers")
        source = {k: v for k, v in self._options.items() if k in ("revision", "trust_remote_code")}
        tokenizer = library.AutoTokenizer.from_pretrained(self.model, **source)
        model = library.AutoModelForCausalLM.from_pretrained(self.model, **self._options)
        named = model.generation_config.eos_token_id
        ends = {*(named if isinstance(named, list) else [named]), tokenizer.eos_token_id} - {None}
        # The model's own defaults would otherwise fill in whatever Sampling does not name.
        model.generation_config = library.GenerationConfig()
        model = model if self._device is None else model.to(self._device)
        return _Loaded(model, tokenizer, sorted(ends), [])

    @property
    def _tokenizer(self) -> Any:
        return self._engine.tokenizer

    def _context_length(self) -> int | None:
        return getattr(self._engine.model.config.get_text_config(), "max_position_embeddings", None)

    def _fitting(self, pattern: str, said: list[int], scores: Tensor, most: int) -> list[int]:
        _, tokenizer, ends, pieces = self._engine
        if not pieces:
            # A token decoded alone may lose its leading space.
            anchor = tokenizer.encode("a", add_special_tokens=False)
            pairs = [[*anchor, token] for token in range(len(tokenizer))]
            texts = tokenizer.batch_decode(pairs, skip_special_tokens=True)
            pieces.extend(text.partition("a")[2] for text in texts)
        matches = require("regex", "transformers").compile(pattern).fullmatch
        text, fitting = tokenizer.decode(said), []
        for token in scores[: len(pieces)].argsort(descending=True).tolist():
            if token in ends:
                fitting += [token] if matches(text) else []
            elif pieces[token] and matches(text + pieces[token], partial=True):
                fitting.append(token)
            if len(fitting) >= most:
                break
        if not fitting:
            raise LLMError(f"no token of {self.model} continues {text!r} to match {pattern!r}")
        return fitting

    def _adjust(self, call: Call, start: int, tokens: Tensor, scores: Tensor) -> Tensor:
        sampling, said, scores = call.sampling, tokens[0, start:], scores.clone()
        scores[0, said.unique()] -= sampling.presence_penalty
        if sampling.pattern is None:
            return scores
        most = max(_FITTING_TOKENS, sampling.top_k)
        fitting = self._fitting(sampling.pattern, said.tolist(), scores[0], most)
        masked = torch.full_like(scores, -torch.inf)
        masked[0, fitting] = scores[0, fitting]
        return masked

    def _reply(self, call: Call, tokens: list[int]) -> Reply:
        (model, tokenizer, ends, _), sampling = self._engine, call.sampling
        drawing = {name: getattr(sampling, name) for name in ("temperature", "top_p", "top_k")}
        prompt, device = torch.tensor([tokens], device=model.device), model.device
        with torch.random.fork_rng(
            [] if device.type == "cpu" else [device], device_type=device.type
        ):
            torch.manual_seed(call.seed)
            said = model.generate(
                prompt,
                attention_mask=torch.ones_like(prompt),
                max_new_tokens=sampling.max_tokens,
                repetition_penalty=sampling.repetition_penalty,
                eos_token_id=ends,
                pad_token_id=ends[0] if ends else 0,
                logits_processor=[partial(self._adjust, call, len(tokens))],
                do_sample=sampling.temperature > 0,
                **(drawing if sampling.temperature > 0 else {}),
            )[0, len(tokens) :].tolist()
        ended = said[-1] in ends
        text = tokenizer.decode(said[: len(said) - ended], skip_special_tokens=True)
        return Reply(text, "stop" if ended else "length")

    def _generate(self, calls: Sequence[tuple[Call, list[int]]]) -> list[Reply]:
        return [self._reply(call, tokens) for call, tokens in calls]
