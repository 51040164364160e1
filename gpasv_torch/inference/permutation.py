"""Direct Monte Carlo: the mean of marginal contributions along sampled orders."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from gpasv_torch._warnings import warn
from gpasv_torch.distributions.samplers.diagnostics import summarize
from gpasv_torch.distributions.samplers.streams import OrderStream
from gpasv_torch.inference.estimate import Estimate, Job, small_sample_factor
from gpasv_torch.inference.ledger import contributions

FEW_ORDERS = 30


class RunningMean:
    """The mean of a stream's vectors and its error, in memory that does not grow.

    For chains the error comes from the spread of the chains' own means, which holds however
    strongly each chain's draws are correlated.
    """

    def __init__(self, n: int, num_chains: int) -> None:
        self._by_chain, self.count = num_chains > 0, 0
        self._sums = np.zeros((max(num_chains, 1), n))
        self._origin, self._squares = np.zeros(n), np.zeros(n)

    def add(self, vectors: np.ndarray) -> None:
        if not self.count and len(vectors):
            self._origin = vectors[0].copy()  # So that the variance does not cancel.
        groups, centred = len(self._sums), vectors - self._origin
        self._squares += np.einsum("ij,ij->j", centred, centred)
        for row in range(min(groups, len(vectors))):
            self._sums[(self.count + row) % groups] += centred[row::groups].sum(0)
        self.count += len(vectors)

    @property
    def mean(self) -> np.ndarray:
        return self._origin + self._sums.sum(0) / self.count

    @property
    def stderr(self) -> np.ndarray:
        if self.count < 2:
            return np.full(len(self._origin), np.inf)
        offset, groups = self._sums.sum(0) / self.count, len(self._sums)
        if self._by_chain:
            lengths = (self.count - np.arange(groups) + groups - 1) // groups
            squares = np.square(self._sums - lengths[:, None] * offset).sum(0)
        else:
            squares = np.maximum(self._squares - self.count * offset**2, 0)
        units = min(groups, self.count) if self._by_chain else self.count
        return np.sqrt(squares * units / (units - 1)) / self.count * small_sample_factor(units - 1)


def draw_rounds(streams: Sequence[OrderStream], rounds: int) -> np.ndarray:
    """``(rounds, settings, n)``."""
    return np.stack([stream.draw(rounds).cpu().numpy() for stream in streams], axis=1)


def sampler_report(streams: Sequence[OrderStream], used: int) -> dict[str, Any]:
    """The samplers' diagnostics, for the first ``used`` orders of each."""
    reports = [stream.diagnostics() for stream in streams]
    scaled = [replace(r, num_orders=used, ess=r.ess * used / r.num_orders) for r in reports]
    return asdict(summarize(scaled))


def permutation(job: Job) -> Estimate:
    streams, ledger = job.streams(), job.ledger
    means = [RunningMean(job.n, stream.num_chains) for stream in streams]
    # Once every likely coalition is bought orders are free, and a budget alone would not end.
    wanted = job.num_orders or int(max(1000, ledger.budget))
    done, most = 0, max(1, streams[0].chunk // job.settings)
    while done < wanted:
        orders = draw_rounds(streams, min(wanted - done, most, max(32, done)))
        worth = ledger.along(orders)
        gains = contributions(orders[: len(worth)], worth)
        for member, mean in enumerate(means):
            mean.add(gains[:, member])
        done += len(worth)
        if len(worth) < len(orders):
            break
    if job.num_orders and done < wanted:
        warn(f"budget={ledger.budget:,} ran out after {done:,} of num_orders={wanted:,} orders")
    if done < FEW_ORDERS and job.n > 1:
        warn(f"only {done} orders were used, too few for the standard errors to be trusted")
    return Estimate(
        np.stack([mean.mean for mean in means]),
        np.stack([mean.stderr for mean in means]),
        sampler_report(streams, done),
    )
