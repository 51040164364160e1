"""Log weights of orders, and the exact normaliser with its gradient."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from gpasv_torch.distributions.factors import stage_terms
from gpasv_torch.distributions.lattice import least_violation
from gpasv_torch.distributions.parameters import Parameters
from gpasv_torch.distributions.stage_kernels import score_orders

# Plain torch spends n² numbers on each order; this many at a time stay in the cache.
_PLAIN_CELLS = 1 << 20


def log_weight(parameters: Parameters, orders: Tensor) -> Tensor:
    """Σ_t log(λ g / ζ), broadcast over the parameters' batch."""
    shape = torch.broadcast_shapes(orders.shape[:-1], parameters.shape)
    large = shape.numel() * parameters.n**2 > _PLAIN_CELLS
    if large and parameters.device.type == "cpu" and not parameters.needs_grad:
        settings = parameters.settings
        if not any(setting.is_hard and setting.cycles for setting in settings):
            return _compiled_log_weight(parameters, orders.expand(*shape, -1))
    own_dims = orders.dim() - 1 - len(parameters.shape)
    if large and own_dims > 0:
        rows = orders.flatten(0, own_dims - 1)
        step = max(1, _PLAIN_CELLS * len(rows) // (shape.numel() * parameters.n**2))
        least = _least_violations(parameters)
        parts = [_plain_log_weight(parameters, part, least) for part in rows.split(step)]
        return torch.cat(parts).reshape(shape)
    return _plain_log_weight(parameters, orders, _least_violations(parameters))


def _least_violations(parameters: Parameters) -> Tensor | None:
    if not parameters.beta.isinf().any():
        return None
    least = [least_violation(s) if s.is_hard else 0.0 for s in parameters.settings]
    return parameters.beta.new_tensor(least).reshape(parameters.shape)


def _plain_log_weight(parameters: Parameters, orders: Tensor, least: Tensor | None) -> Tensor:
    beta, tolerance = parameters.beta, parameters.tie_tolerance
    log_lam = parameters.log_lam - parameters.log_lam.detach().amax(-1, keepdim=True)
    paid, log_zeta = stage_terms(orders, parameters.omega, log_lam, beta, tolerance)
    violation, hard = paid.sum(-1), beta.isinf()
    weight = (log_lam.unsqueeze(-2).sum(-1) - log_zeta.sum(-1, keepdim=True)).squeeze(-1)
    weight = weight - beta.masked_fill(hard, 0) * violation
    if least is None:
        return weight
    return weight.masked_fill(hard & (violation > least * (1 + tolerance)), -torch.inf)


def _compiled_log_weight(parameters: Parameters, orders: Tensor) -> Tensor:
    settings = parameters.settings
    member_of = np.broadcast_to(
        np.arange(len(settings)).reshape(parameters.shape), orders.shape[:-1]
    )
    by_member = np.argsort(member_of, axis=None, kind="stable").reshape(len(settings), -1)
    rows, weights = orders.reshape(-1, parameters.n).numpy(), np.empty(member_of.size)
    for setting, own in zip(settings, by_member, strict=True):
        paid, soft = score_orders(rows[own], setting.into, setting.log_lam)
        weights[own] = np.where(paid > 0, -np.inf, soft) if setting.is_hard else soft - paid
    return torch.from_numpy(weights).reshape(orders.shape[:-1])


class _LogNormalizer(torch.autograd.Function):
    """The lattice is not taped: its backward pass is one more sweep."""

    @staticmethod
    def forward(ctx: Any, penalty: Tensor, log_lam: Tensor, parameters: Parameters) -> Tensor:
        ctx.parameters = parameters
        members = range(len(parameters.settings))
        return parameters.stack([parameters.lattice(m).log_normalizer() for m in members])

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, None]:
        parameters, n = ctx.parameters, ctx.parameters.n
        scores = [parameters.lattice(m).score() for m in range(len(parameters.settings))]
        by_penalty = parameters.stack([score[0] for score in scores], n, n)
        by_log_lam = parameters.stack([score[1] for score in scores], n)
        return grad[..., None, None] * by_penalty, grad[..., None] * by_log_lam, None


def exact_log_normalizer(parameters: Parameters) -> Tensor:
    beta, n = parameters.beta, parameters.n
    penalty = beta.masked_fill(beta.isinf(), 0)[..., None, None] * parameters.omega
    return _LogNormalizer.apply(
        penalty.expand(*parameters.shape, n, n),
        parameters.log_lam.expand(*parameters.shape, n),
        parameters,
    )
