import re

import numpy as np
import pytest
import torch

import gpasv_torch as gpasv
from gpasv_torch.utilities.llm import EmbeddingStandIn, LLMError, Question, Sampling, Transformers
from tests.llm import tiny
from tests.oracle import all_coalitions, close

pytestmark = pytest.mark.slow
EVERYONE = torch.ones(1, 3, dtype=torch.bool)


def test_transformers_on_real_answers(data):
    backend = Transformers(tiny.MODEL, chat_template=tiny.TEMPLATE)
    first, again, state = (
        tiny.utility(data, backend),
        tiny.utility(data, backend),
        torch.get_rng_state(),
    )
    close(first(EVERYONE), again(EVERYONE))
    assert torch.equal(state, torch.get_rng_state())
    said = first.transcripts(tiny.PLAYERS)
    assert said.equals(again.transcripts(tiny.PLAYERS))
    assert said["verdict"].tolist() == [f"Rating: [[{rating:g}]]" for rating in said["rating"]]
    assert [bool(re.fullmatch(r"[A-Za-z ,]+\.", text)) for text in said["aggregate"]] == [True] * 4

    with pytest.raises(LLMError, match="cut off"):
        tiny.utility(data, backend, sampling=Sampling(max_tokens=2, temperature=0))(EVERYONE)
    too_long = tiny.utility(data, backend, sampling=Sampling())
    for run in (lambda: too_long(EVERYONE), lambda: gpasv.sweep(torch.zeros(3, 3), too_long)):
        with pytest.raises(LLMError, match="context of 1,024"):
            run()
    with pytest.raises(LLMError, match="no chat template"):
        tiny.utility(data, Transformers(tiny.MODEL))(EVERYONE)


def test_the_stand_in_against_its_definition():
    model = pytest.importorskip("sentence_transformers").SentenceTransformer(
        "sentence-transformers/all-MiniLM-L6-v2"
    )
    questions = [Question("b", "The capital of France?", "It is Paris."), Question("a", "A pet?")]
    answers = {"x": ["Paris.", "A cat."], "y": ["I like soup.", "A dog."], "mute": ["", ""]}
    vectors = np.array([model.encode(own) * bool(own[0]) for own in answers.values()])
    targets = torch.tensor(np.stack([model.encode("It is Paris."), vectors[:, 1].mean(0)]))
    blends = torch.einsum("sp,pqd->sqd", all_coalitions(3).float(), torch.tensor(vectors))
    expected = (1 + 9 * torch.cosine_similarity(blends, targets, -1).clamp(min=0)).mean(1)
    worth = EmbeddingStandIn(questions, answers)(all_coalitions(3))
    assert worth.tolist() == pytest.approx([0, *expected[1:].tolist()], abs=1e-4)
