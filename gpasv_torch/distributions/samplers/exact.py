"""Routes to exact, independent draws."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from gpasv_torch._compiled import (
    child_seed,
    kernel,
    next_uniform,
    random_stream,
    run_threads,
    split_rows,
)
from gpasv_torch.distributions.graph import groups_by_label
from gpasv_torch.distributions.gumbel import gumbel_keys
from gpasv_torch.distributions.lattice import MAX_PLAYERS, Lattice, build_lattice
from gpasv_torch.distributions.samplers.greedy import choose, log_sum
from gpasv_torch.distributions.samplers.interchangeable import types_route
from gpasv_torch.distributions.samplers.starts import greedy_starts_torch
from gpasv_torch.distributions.setting import Setting

Draw = Callable[[int, int], Tensor]


def exact_route(setting: Setting, lattice: Callable[[], Lattice]) -> Draw | None:
    """A function from (count, seed) to independent orders, if one is known."""
    if not setting.penalty.nnz:
        return partial(_without_edges, setting)
    if setting.n <= MAX_PLAYERS:
        return lattice().sample
    if exact_route not in setting.prepared:
        setting.prepared[exact_route] = (
            _total_order_route(setting) or _parts_route(setting) or types_route(setting)
        )
    return setting.prepared[exact_route]


def _without_edges(setting: Setting, count: int, seed: int) -> Tensor:
    """Plackett-Luce from the back, which is one sort of Gumbel keys."""
    generator = torch.Generator(setting.device).manual_seed(seed)
    return gumbel_keys(setting.tensor(setting.log_lam).expand(count, -1), generator).argsort(-1)


def _total_order_route(setting: Setting) -> Draw | None:
    """There, Σg depends only on the stage, so the greedy draw is exact."""
    if not setting.is_total_order:
        return None
    if setting.device.type != "cpu":
        return partial(greedy_starts_torch, setting)
    ranked = np.argsort(-np.diff(setting.penalty.indptr))
    return partial(_total_order_draws, ranked, setting.log_lam, float(setting.penalty.data[0]))


@kernel
def _fill_total_order(
    ranked: np.ndarray, log_lam: np.ndarray, penalty: float, seed: int, first: int, out: np.ndarray
) -> None:
    """Of those left, the player r from the end goes last in proportion to λ exp(-r penalty)."""
    lam, logs = np.exp(log_lam), np.empty(len(ranked))
    mass = np.array([-math.expm1(-penalty * (stage + 1)) for stage in range(len(ranked))])
    reach = (45 - log_lam.min()) / penalty
    for row in range(len(out)):
        state, left = random_stream(seed, first + row), out[row]
        for stage in range(len(ranked)):
            left[stage] = ranked[stage]
        for stage in range(len(ranked) - 1, 0, -1):
            for _ in range(8):  # Rejection is quick unless λ is widely spread.
                state, uniform = next_uniform(state)
                back = min(stage, int(-math.log1p(-uniform * mass[stage]) / penalty))
                state, uniform = next_uniform(state)
                if uniform < lam[left[stage - back]]:
                    break
            else:
                near = logs[: int(min(stage, reach)) + 1]
                for back in range(len(near)):
                    near[back] = log_lam[left[stage - back]] - back * penalty
                state, uniform = next_uniform(state)
                back = choose(near, log_sum(near), uniform)
            last = left[stage - back]
            for at in range(stage - back, stage):
                left[at] = left[at + 1]
            left[stage] = last


def _total_order_draws(
    ranked: np.ndarray, log_lam: np.ndarray, penalty: float, count: int, seed: int
) -> Tensor:
    out = np.empty((count, len(ranked)), dtype=np.int64)
    run_threads(
        lambda rows: _fill_total_order(ranked, log_lam, penalty, seed, rows.start, out[rows]),
        split_rows(count, 50 * len(ranked)),
    )
    return torch.from_numpy(out)


def small_parts(setting: Setting) -> dict[Setting, np.ndarray] | None:
    """With constant λ, unconnected parts are independent. If each is within the DP's reach, gives
    every distinct shape of part, with the ``(copies, size)`` players that have it."""
    if not setting.equal_lam:
        return None
    parts = groups_by_label(connected_components(setting.edges, connection="weak")[1])
    if max(map(len, parts), default=0) > MAX_PLAYERS:
        return None
    edges, slot = setting.edges, np.zeros(setting.n, dtype=int)
    shapes: dict[bytes, list[np.ndarray]] = {}
    for part in parts:
        slot[part], block = np.arange(len(part)), np.zeros((len(part), len(part)))
        for player in part:
            own = slice(edges.indptr[player], edges.indptr[player + 1])
            block[slot[player], slot[edges.indices[own]]] = edges.data[own]
        shapes.setdefault(block.tobytes(), []).append(part)
    if sum(1 << len(copies[0]) for copies in shapes.values()) > 2 << MAX_PLAYERS:
        return None
    return {setting.among(copies[0]): np.stack(copies) for copies in shapes.values()}


def _parts_route(setting: Setting) -> Draw | None:
    parts = small_parts(setting)
    if parts is None:
        return None
    lattices = [(build_lattice(shape), players) for shape, players in parts.items()]

    def draw(count: int, seed: int) -> Tensor:
        """Shuffle everyone, then put each part's players in their own order in its slots."""
        places = np.random.default_rng(seed).permuted(
            np.tile(np.arange(setting.n), (count, 1)), axis=1
        )
        for number, (lattice, players) in enumerate(lattices):
            inner = lattice.sample(count * len(players), child_seed(seed, number)).cpu().numpy()
            arrivals = np.take_along_axis(players[None], inner.reshape(count, *players.shape), -1)
            np.put_along_axis(
                places,
                arrivals.reshape(count, -1),
                np.sort(places[:, players]).reshape(count, -1),
                1,
            )
        orders = np.empty_like(places)
        np.put_along_axis(orders, places, np.arange(setting.n)[None], 1)
        return setting.tensor(orders)

    return draw
