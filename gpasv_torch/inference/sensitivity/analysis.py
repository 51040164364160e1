"""The ``sensitivity`` function: draw priorities, and value them all with one budget."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Unpack

import torch
from pyro import poutine
from torch import Tensor

from gpasv_torch._checks import check_options, count_argument
from gpasv_torch.distributions.graph import PriorityGraph
from gpasv_torch.distributions.graph_posterior import GraphPosterior
from gpasv_torch.distributions.lattice import Lattice
from gpasv_torch.distributions.parameters import as_tensor, per_player
from gpasv_torch.distributions.permutation import GPASVPermutation
from gpasv_torch.inference.exact import Exact
from gpasv_torch.inference.pooled.coalitions import PooledCoalitions
from gpasv_torch.inference.request import Request
from gpasv_torch.inference.sensitivity.result import SensitivityResult
from gpasv_torch.inference.sweeps import SweepOptions
from gpasv_torch.utilities.protocol import Utility

_EVENT_DIMS = {"alpha": 0, "beta": 0, "omega": 2}
_DEFAULT_DRAWS = 200


def _run_model(model: Callable[[], Any], count: int) -> dict[str, Tensor]:
    runs = []
    for _ in range(count):
        nodes = poutine.trace(model).get_trace().nodes
        returned = nodes["_RETURN"]["value"]
        sites = {name: node["value"] for name, node in nodes.items() if name in _EVENT_DIMS}
        runs.append(sites | (dict(returned) if isinstance(returned, Mapping) else {}))
    names = _EVENT_DIMS.keys() & runs[0].keys()
    return {name: torch.stack([as_tensor(name, run[name]) for run in runs]) for name in names}


def _flat_draws(given: Mapping[str, Any], most: int | None) -> dict[str, Tensor]:
    """One leading dimension, of length 1 for a fixed value, thinned evenly to ``most`` draws."""
    draws = {}
    for name in _EVENT_DIMS.keys() & given.keys():
        tensor = as_tensor(name, given[name]).detach().cpu().double()
        draws[name] = tensor.reshape(-1, *tensor.shape[tensor.dim() - _EVENT_DIMS[name] :])
    counts = {len(tensor) for tensor in draws.values()} - {1}
    if len(counts) > 1:
        raise ValueError(
            f"alpha, beta and omega must have equally many draws, got {sorted(counts)}"
        )
    count = max(counts, default=1)
    kept = torch.linspace(0, count - 1, min(count, most or count)).round().long()
    return {name: tensor[kept] if len(tensor) > 1 else tensor for name, tensor in draws.items()}


def _lattice_at(graph: Any, log_lam: Tensor, z: Tensor, alpha: float, beta: float) -> Lattice:
    return GPASVPermutation(graph, None, beta, log_lam - alpha * z)._parameters.lattice(0)


def sensitivity(
    priorities: Callable[[], Any] | Mapping[str, Any],
    utility: Utility,
    *,
    graph: PriorityGraph | GraphPosterior | Tensor | None = None,
    z: Any = None,
    lam: Any = None,
    num_draws: int | None = None,
    **options: Unpack[SweepOptions],
) -> SensitivityResult:
    """Carry uncertainty about α, β and ω into the values. Takes the options of :func:`value`.

    :param priorities: a Pyro model with no arguments that samples, or returns in a dict, any of
        ``"alpha"``, ``"beta"`` and ``"omega"``; or a mapping of their draws, such as
        ``mcmc.get_samples()``. A single number is fixed. α and β are 1 where not given.
    :param graph: names the players, and gives ω unless ``priorities`` does. A
        :class:`GraphPosterior` gives a new ω for each draw.
    :param z: a score for each player; λ is ``lam * exp(-alpha * z)``.
    :param num_draws: 200 by default. Given draws are thinned evenly to this many.
    """
    check_options("sensitivity", options, SweepOptions.__annotations__)
    request = Request(**options)
    count = _DEFAULT_DRAWS if num_draws is None else count_argument("num_draws", num_draws, 2)
    with torch.random.fork_rng([]), torch.no_grad():
        torch.default_generator.manual_seed(request.own_seed)
        draws = _flat_draws(
            _run_model(priorities, count) if callable(priorities) else priorities, count
        )
        given = max(map(len, draws.values()), default=1)
        if isinstance(graph, GraphPosterior) and "omega" not in draws:
            draws["omega"] = graph.sample((given if given > 1 else count,))
    count = max(map(len, draws.values()), default=1)
    if count == 1:
        raise ValueError("priorities must give several draws of 'alpha', 'beta' or 'omega'")
    if "alpha" in draws and z is None and draws["alpha"].any():
        raise ValueError("alpha needs z, a score for each player")
    if graph is None and "omega" not in draws:
        raise ValueError("give graph, or draws of 'omega'")

    names = getattr(graph, "players", None) or getattr(utility, "players", None)
    omega: Any = draws.get("omega", graph)
    typical = (
        omega
        if isinstance(omega, PriorityGraph)
        else PriorityGraph(omega.mean(0) if "omega" in draws else omega, names)
    )
    scores = per_player("z", 0.0 if z is None else z, typical.players).detach().cpu().double()
    log_lam = GPASVPermutation(typical, lam).log_lam.detach().cpu()
    alpha, beta = (
        draws.get(name, torch.ones(1).double()).expand(count) for name in ("alpha", "beta")
    )
    dist = GPASVPermutation(omega, None, beta, log_lam - alpha[:, None] * scores)
    dist._parameters.players = typical.players

    result = request.execute(dist, utility)
    has_pool = isinstance(request.estimator, (Exact, PooledCoalitions))
    return SensitivityResult(
        draws=result,
        alpha=alpha,
        beta=beta,
        _graph_varies="omega" in draws and bool((omega != omega[0]).any()),
        _game=request.estimator.bought_game() if has_pool else None,  # type: ignore[attr-defined]
        _lattice_at=partial(_lattice_at, typical, log_lam, scores),
    )
