import copy
import pickle

import numpy as np
import pandas as pd
import pyro
import pytest
import torch

from gpasv_torch import GPASVPermutation, PriorityGraph
from tests import oracle
from tests.oracle import INF, all_orders, close, random_problem

EDGE = torch.tensor([[0.0, 1.0], [0.0, 0.0]])


def test_batch_members_are_their_own_distributions():
    omega = torch.stack([random_problem(4, seed=seed)[0] for seed in range(2)])[:, None]
    lam, beta = torch.rand(3, 4).double() + 0.5, torch.tensor([0.0, 2.0, INF])
    dist = GPASVPermutation(omega, lam, beta)
    log_probs, draws = dist.log_prob(dist.enumerate_support(expand=False)), dist.sample((3000,))
    assert (dist.batch_shape, dist.event_shape) == ((2, 3), (4,))
    assert (draws.shape, draws.dtype) == ((3000, 2, 3, 4), torch.int64)
    assert dist.enumerate_support().shape == (24, 2, 3, 4)
    for i, j in np.ndindex(2, 3):
        probs = oracle.probs(omega[i, 0], lam[j], beta[j])
        close(log_probs[:, i, j].exp(), probs)
        assert oracle.chi_squared_p(draws[:, i, j], probs) > 1e-4


@pytest.mark.parametrize("needs_grad", [False, True])
def test_many_orders_against_a_batch(needs_grad):
    omega, lam = random_problem(7, cyclic=False)
    beta = torch.tensor([0.5, INF], requires_grad=needs_grad)
    orders = all_orders(7).expand(3, -1, -1)[:, :, None]
    expected = torch.stack([oracle.log_weights(omega, lam, b) for b in (0.5, INF)], -1)
    close(
        GPASVPermutation(omega, lam, beta).unnormalized_log_prob(orders), expected.expand(3, -1, -1)
    )


def test_expansion_keeps_the_class_and_the_original():
    class Subclass(GPASVPermutation):
        def __init__(self):
            super().__init__(EDGE, beta=torch.tensor([[0.0], [INF]]))
            self.note = "kept"

    dist = Subclass()
    wide = dist.expand([2, 3]).expand([4, 2, 3])
    assert (type(wide), wide.note, dist.batch_shape) == (Subclass, "kept", (2, 1))
    draws = wide.sample((50,))
    assert wide.log_prob(draws[None]).shape == (1, 50, 4, 2, 3)
    assert (draws[:, :, 1, :, 0] == 0).all()
    assert not torch.equal(draws[:, 0, 0], draws[:, 1, 0])
    assert wide.precedence_probs().shape == (4, 2, 3, 2, 2)


def test_nested_plates():
    def model():
        with pyro.plate("outer", 3), pyro.plate("inner", 2):
            return pyro.sample("order", GPASVPermutation(*random_problem(4)))

    trace = pyro.poutine.trace(model).get_trace()
    trace.compute_log_prob()
    assert trace.nodes["order"]["log_prob"].shape == (2, 3)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_copies_draw_the_same(clone):
    dist = GPASVPermutation(PriorityGraph(random_problem(16)[0]))
    draws = dist.sample((5,))
    torch.manual_seed(0)
    assert torch.equal(clone(dist).sample((5,)), draws)
    assert clone(dist.support).check(draws).all()
    assert len(pickle.dumps(dist)) < 20_000


@pytest.mark.parametrize(
    "dtype", [torch.bool, torch.int32, torch.half, torch.bfloat16, torch.float32]
)
def test_every_dtype_gives_the_float64_result(dtype):
    omega, lam = (random_problem(4)[0] > 0).double(), torch.ones(4).double()
    dist = GPASVPermutation(omega.to(dtype), lam.to(dtype), torch.ones((), dtype=dtype))
    close(dist.log_prob(all_orders(4)).exp(), oracle.probs(omega, lam, 1.0), 1e-14)


def test_a_later_change_to_a_parameter_does_not_unnormalise():
    beta = torch.tensor(1.0, dtype=torch.float64)
    dist = GPASVPermutation(EDGE, beta=beta)
    before = dist.log_prob(all_orders(2))
    beta += 3
    close(dist.log_prob(all_orders(2)), before)


def test_lam_by_name():
    graph = PriorityGraph(EDGE, ["a", "b"])
    for lam in ({"b": 3, "a": 2}, pd.Series({"b": 3, "a": 2}), pd.Series([2, 3])):
        close(GPASVPermutation(graph, lam).lam, [2.0, 3.0])
    with pytest.raises(ValueError, match="no entry for 'a'"):
        GPASVPermutation(graph, {"b": 3})


def test_empty_shapes():
    assert GPASVPermutation(EDGE).sample((0,)).shape == (0, 2)
    assert GPASVPermutation(EDGE).log_prob(torch.empty(0, 2).long()).shape == (0,)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"graph": -EDGE}, r"omega\[0, 1\] is -1"),
        ({"graph": EDGE * torch.nan}, "omega must be finite"),
        ({"graph": torch.eye(2)}, "diagonal"),
        ({"graph": torch.zeros(2, 3)}, r"omega must have shape"),
        ({"lam": [1, 0]}, r"lam must be positive.*player 1"),
        ({"lam": [1, 2, 3]}, "lam needs one entry"),
        ({"lam": [1, 1], "log_lam": [0, 0]}, "not both"),
        ({"log_lam": [0, INF]}, "log_lam must be finite"),
        ({"beta": -1}, "beta must be at least 0"),
        ({"beta": torch.nan}, "beta must be at least 0"),
        ({"beta": [1, 2, 3], "lam": torch.ones(2, 2)}, "do not broadcast"),
        ({"sampler": "adjacent"}, "sampler must be one of"),
        ({"normalizer": "none"}, "normalizer must be one of"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        GPASVPermutation(**{"graph": EDGE, **arguments})


@pytest.mark.parametrize("order", [[0, 0], [0, 2], [-1, 0], [0.5, 1]])
def test_an_order_that_is_no_permutation(order):
    with pyro.validation_enabled(False), pytest.raises(ValueError, match="not a permutation"):
        GPASVPermutation(EDGE).log_prob(torch.tensor(order))
    assert GPASVPermutation(EDGE, validate_args=False).log_prob(torch.tensor(order)) == -INF


def test_past_the_limit_it_refuses_and_says_what_to_use():
    omega, lam = random_problem(25)
    dist, order = GPASVPermutation(omega, lam), torch.arange(25)
    with pytest.raises(ValueError, match="normalizer='omit'"):
        dist.log_prob(order)
    with pytest.raises(ValueError, match="sample"):
        dist.precedence_probs()
    with pytest.raises(ValueError, match="sampler='auto'"):
        GPASVPermutation(omega, lam, sampler="exact").sample()
    assert not dist.has_enumerate_support
    omitted = GPASVPermutation(omega, lam, normalizer="omit").log_prob(order[None])
    close(omitted, oracle.log_weights(omega, lam, 1.0, order[None]))
