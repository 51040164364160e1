"""Choosing by log weight in torch, with no host sync and no overflow."""

import torch
from torch import Tensor


def gumbel_keys(log_weights: Tensor, generator: torch.Generator) -> Tensor:
    noise = torch.rand(
        log_weights.shape, generator=generator, dtype=torch.float64, device=log_weights.device
    )
    return log_weights - noise.clamp_(min=1e-300).log_().neg_().log_()


def gumbel_max(log_weights: Tensor, generator: torch.Generator) -> Tensor:
    return gumbel_keys(log_weights, generator).argmax(-1)
