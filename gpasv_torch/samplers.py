"""Samplers to configure and pass as ``GPASVPermutation(..., sampler=...)``."""

from gpasv_torch.distributions.samplers.choice import AdjacentSwap, Insertion
from gpasv_torch.distributions.samplers.diagnostics import SamplerDiagnostics

__all__ = ["AdjacentSwap", "Insertion", "SamplerDiagnostics"]
