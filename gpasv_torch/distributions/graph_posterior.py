"""What comparison counts say about a graph, and how surely."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as pyro_dist
import torch
from torch import Tensor

from gpasv_torch._checks import count_argument
from gpasv_torch.distributions.comparisons import count_pairs


class GraphPosterior:
    """A posterior over ω: each compared pair's win rate is Beta(wins + prior, losses + prior), and
    its edge is that rate less ½, pointing from whichever side leads in the draw.

    :param comparisons: as in :meth:`PriorityGraph.from_comparisons`; so are ``ties``, ``players``.
    :param min_count: pairs compared fewer times get no edge. Pairs never compared never do.
    :param prior: imagined wins for each side; 1 is uniform.

    >>> votes = pd.DataFrame({"a": ["x"], "b": ["y"], "wins_a": [4500], "wins_b": [1500]})
    >>> round(float(GraphPosterior(votes).sample((1000,))[:, 0, 1].mean()), 2)
    0.25
    """

    def __init__(
        self,
        comparisons: pd.DataFrame,
        *,
        min_count: int = 1,
        prior: float = 1.0,
        ties: str = "half",
        players: Iterable[Hashable] | None = None,
    ) -> None:
        if not 0 < prior < np.inf:
            raise ValueError(f"prior must be positive and finite, got {prior!r}")
        counts = count_pairs(comparisons, ties, count_argument("min_count", min_count, 0), players)
        self.players, self._pairs = counts.players, torch.from_numpy(counts.pairs)
        self._rates = pyro_dist.Beta(*torch.from_numpy(counts.wins + prior).T).to_event(1)

    def _omega(self, rates: Tensor) -> Tensor:
        lead = rates.new_zeros(*rates.shape[:-1], len(self.players), len(self.players))
        lead[..., self._pairs[:, 0], self._pairs[:, 1]] = rates - 0.5
        return (lead - lead.mT).clamp(min=0)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draws of ω, of shape ``(*sample_shape, n, n)``; follows ``torch.manual_seed``."""
        return self._omega(self._rates.sample(torch.Size(sample_shape)))

    def site(self, name: str = "omega") -> Tensor:
        """ω inside a Pyro model: samples ``{name}_win_rates``, and records ω as ``name``."""
        omega = self._omega(pyro.sample(f"{name}_win_rates", self._rates))
        return pyro.deterministic(name, omega, event_dim=2)
