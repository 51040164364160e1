"""An ensemble of language models as a utility: its inputs, settings and back ends."""

from gpasv_torch.utilities.llm.backend import LLMError, Sampling
from gpasv_torch.utilities.llm.in_transformers import Transformers
from gpasv_torch.utilities.llm.in_vllm import VLLM
from gpasv_torch.utilities.llm.prompts import Prompts
from gpasv_torch.utilities.llm.questions import Question
from gpasv_torch.utilities.llm.server import OpenAIServer
from gpasv_torch.utilities.llm.stand_in import EmbeddingStandIn

__all__ = [
    "VLLM",
    "EmbeddingStandIn",
    "LLMError",
    "OpenAIServer",
    "Prompts",
    "Question",
    "Sampling",
    "Transformers",
]
