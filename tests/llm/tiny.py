"""Real MT-Bench answers that are short enough for distilgpt2, and settings that make it comply."""

import gpasv_torch as gpasv
from gpasv_torch.utilities import LLMEnsembleUtility
from gpasv_torch.utilities.llm import Sampling

MODEL = "distilbert/distilgpt2"
TEMPLATE = "{% for m in messages %}{{ m.role }}: {{ m.content }}\n{% endfor %}assistant:"
PLAYERS = ["alpaca-13b", "dolly-v2-12b", "gpt-4"]
CONSTRAINED = {
    "sampling": Sampling(max_tokens=48, pattern=r"[A-Za-z ,]{10,40}\."),
    "judge_sampling": Sampling(max_tokens=24, pattern=r"Rating: \[\[([1-9]|10)\]\]"),
}


def short_texts(data):
    """The shortest question with a reference, and the shortest without."""
    questions, answers = gpasv.read_mt_bench(data / "mt_bench", PLAYERS)

    def length(question):
        said = [turn for own in answers.values() for turn in own[question.id]]
        return len("".join([*question.turns, *question.references, *said]))

    kinds = [[q for q in questions if any(q.references) == kind] for kind in (True, False)]
    return [min(kind, key=length) for kind in kinds], answers


def utility(data, backend, **options):
    return LLMEnsembleUtility(*short_texts(data), backend, **CONSTRAINED | options)
