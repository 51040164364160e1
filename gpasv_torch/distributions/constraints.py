"""The support of a distribution over orders."""

import torch
from torch.distributions import constraints


class _Permutation(constraints.Constraint):
    """Vectors that hold each of ``0..n-1`` once."""

    is_discrete = True
    event_dim = 1

    def check(self, value: torch.Tensor) -> torch.Tensor:
        return (value.sort(-1).values == torch.arange(value.shape[-1], device=value.device)).all(-1)


permutation = _Permutation()


def check_orders(orders: torch.Tensor, n: int) -> None:
    """Raise unless every row of ``orders`` is a permutation, naming the first that is not."""
    if orders.dim() == 0 or orders.shape[-1] != n:
        raise ValueError(f"an order lists all {n} players, but got shape {tuple(orders.shape)}")
    valid = permutation.check(orders)
    if not valid.all():
        index = tuple((~valid).nonzero()[0].tolist())
        missing = min(set(range(n)) - set(orders[index].tolist()))
        raise ValueError(
            f"the order{f' at index {list(index)}' if index else ''} is not a permutation of "
            f"0..{n - 1}: player {missing} is missing from it"
        )
