import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from gpasv_torch import GPASVPermutation, PriorityGraph
from gpasv_torch.distributions import density
from gpasv_torch.distributions.lattice import CompiledLattice, Lattice
from tests import oracle
from tests.oracle import INF, all_orders, close, random_problem


@pytest.mark.parametrize("beta", [0.0, 0.7, 1e4, INF])
@pytest.mark.parametrize("cyclic", [False, True])
@pytest.mark.parametrize("n", [1, 2, 5, 8])
def test_law_matches_brute_force(n, cyclic, beta):
    omega, lam = random_problem(n, cyclic, seed=n)
    dist, weights = GPASVPermutation(omega, lam, beta), oracle.log_weights(omega, lam, beta)
    probs = weights.softmax(0)
    close(dist.unnormalized_log_prob(all_orders(n)), weights)
    close(dist.log_normalizer, weights.logsumexp(0))
    close(dist.log_prob(all_orders(n)).exp(), probs)
    close(dist.precedence_probs(), oracle.precedence(probs, n))
    at = torch.nn.functional.one_hot(all_orders(n), n).double()
    close(dist.position_probs(), torch.einsum("o,oti->it", probs, at))


@pytest.mark.parametrize("beta", [0.0, 1.3, INF])
def test_coefficients_match_brute_force(beta):
    omega, lam = random_problem(6)
    expected = oracle.values(oracle.probs(omega, lam, beta), torch.eye(64, dtype=torch.float64))
    dist = GPASVPermutation(omega, lam, beta)
    close(dist.coalition_coefficients(oracle.all_coalitions(6)), expected.T)


@pytest.mark.parametrize("beta", [0.0, 0.9, 1e4, INF])
@pytest.mark.parametrize("cyclic", [False, True])
def test_gradients_match_brute_force(cyclic, beta):
    inputs = [x.requires_grad_() for x in (*random_problem(6, cyclic), torch.tensor(beta).double())]
    weights, dist = oracle.log_weights(*inputs), GPASVPermutation(*inputs)
    best = weights.argmax()
    for ours, theirs in (
        (dist.log_normalizer, weights.logsumexp(0)),
        (dist.log_prob(all_orders(6)[best]), weights.log_softmax(0)[best]),
    ):
        options = {"retain_graph": True, "materialize_grads": True}
        actual = torch.autograd.grad(ours, inputs, **options)
        expected = torch.autograd.grad(theirs, inputs, **options)
        close(
            actual[0],
            expected[0] * (1 - torch.eye(6)),
            1e-9 * max(1, beta % 1e5 if beta < INF else 1),
        )
        close(actual[1], expected[1])
        close(actual[2], expected[2])


@given(
    n=st.integers(1, 9),
    seed=st.integers(0, 10**6),
    cyclic=st.booleans(),
    beta=st.sampled_from([0.0, 0.3, 40.0, 300.0, 1e4, INF]),
    spread=st.sampled_from([0.0, 1.0, 40.0]),
)
def test_compiled_lattice_matches_its_plain_twin(n, seed, cyclic, beta, spread):
    omega, lam = random_problem(n, cyclic, seed)
    setting = GPASVPermutation(omega, None, beta, spread * lam.log())._parameters.settings[0]
    plain, compiled, subsets = Lattice(setting), CompiledLattice(setting), torch.arange(2**n)
    close(compiled.log_normalizer(), plain.log_normalizer())
    close(compiled.marginals[0], plain.marginals[0])
    close(compiled.marginals[1], plain.marginals[1])
    close(compiled.coefficients(subsets), plain.coefficients(subsets))
    close(compiled.score()[0], plain.score()[0])
    close(compiled.score()[1], plain.score()[1])


def test_threaded_lattice_matches_its_plain_twin_at_any_thread_count():
    setting = GPASVPermutation(*random_problem(16), 0.8)._parameters.settings[0]
    threaded, threads = CompiledLattice(setting).score(), torch.get_num_threads()
    close(threaded[0], Lattice(setting).score()[0])
    torch.set_num_threads(1)
    try:
        assert torch.equal(CompiledLattice(setting).score()[0], threaded[0])
    finally:
        torch.set_num_threads(threads)


@given(
    seed=st.integers(0, 10**6),
    cyclic=st.booleans(),
    beta=st.sampled_from([0.0, 1.0, 30.0, 1e4]),
    spread=st.sampled_from([0.0, 1.0, 200.0]),
)
def test_compiled_weights_match_the_definition(seed, cyclic, beta, spread):
    omega, lam = random_problem(30, cyclic, seed, density=0.2)
    orders = torch.rand(5, 30).argsort(-1)
    parameters = GPASVPermutation(omega, lam**spread, beta)._parameters
    expected = oracle.log_weights(omega, lam**spread, beta, orders)
    close(density._compiled_log_weight(parameters, orders), expected, 1e-8)


@pytest.mark.parametrize("beta", [0.0, 1.0, 1e4, INF])
def test_extreme_priorities_lose_no_digits(beta):
    omega, log_lam = random_problem(7)[0] * math.pi, torch.linspace(-50, 50, 7).double()
    log_lam.requires_grad_()
    dist = GPASVPermutation(omega, beta=beta, log_lam=log_lam)
    close(dist.log_prob(all_orders(7)).exp(), oracle.probs(omega, log_lam.exp(), beta))
    close(dist.position_probs().sum(0), torch.ones(7), 1e-12)
    assert torch.autograd.grad(dist.log_prob(dist.sample()), log_lam)[0].isfinite().all()


def test_five_player_cyclic_example_of_the_paper():
    graph = PriorityGraph.from_edges([(1, 2, 3), (2, 3, 4), (3, 1, 1), (3, 4, 6)], range(1, 6))
    reduced = PriorityGraph.from_edges([(1, 2, 3), (2, 3, 4), (3, 4, 6)], range(1, 6))
    limit, pasv = (GPASVPermutation(g, [1, 2, 3, 4, 5], INF) for g in (graph, reduced))
    support = all_orders(5)[limit.log_prob(all_orders(5)) > -INF]
    assert ["".join(str(k + 1) for k in order) for order in support.tolist()] == [
        *("12345", "12354", "12534", "15234", "51234")
    ]
    ratio = (pasv.unnormalized_log_prob(support) - limit.unnormalized_log_prob(support)).exp()
    # The stage {1, 2, 3} has M = {3} on both graphs, and the stage {1, 2, 3, 5} differs.
    close(ratio[:2], [1.0, 2 * 5 / (3 + 5)])
    close(GPASVPermutation(graph, [1, 2, 3, 4, 5], 60).log_prob(support), limit.log_prob(support))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_rounded_violations_tie_in_the_hard_limit(dtype):
    def law(unit, dtype):
        omega = torch.zeros(3, 3, dtype=torch.float64)
        omega[[0, 0, 1, 2], [1, 2, 2, 0]] = torch.tensor([1, 2, 3, 3]).double() / unit
        omega[1, 0] = 0
        return GPASVPermutation(omega.to(dtype), [1, 2, 5], INF).log_prob(all_orders(3)).exp()

    assert (law(1, torch.float64) > 0).sum() > 1
    close(law(10, dtype), law(1, torch.float64))


def test_a_tiny_edge_is_still_hard_on_an_acyclic_graph():
    graph = PriorityGraph.from_edges([(0, 1, 1e-30), (1, 2, 1e30)])
    close(GPASVPermutation(graph, beta=INF).log_prob(all_orders(3)).exp(), [1.0, 0, 0, 0, 0, 0])


def test_no_edges_is_plackett_luce_from_the_back():
    lam = torch.tensor([1.0, 2.0, 3.0, 7.0]).double()
    ordered = lam[all_orders(4)]
    expected = (ordered / ordered.cumsum(-1)).prod(-1)
    close(GPASVPermutation(torch.zeros(4, 4), lam).log_prob(all_orders(4)).exp(), expected)


def test_a_total_order_is_mallows():
    orders, decay = all_orders(5), math.exp(-0.6)
    inversions = (orders[:, :, None] > orders[:, None]).triu().sum((1, 2)).double()
    z = math.prod((1 - decay**size) / (1 - decay) for size in range(1, 6))
    dist = GPASVPermutation(torch.ones(5, 5).triu(1), beta=0.6)
    close(dist.log_prob(orders).exp(), decay**inversions / z)


@pytest.mark.parametrize("lam", [[1.0] * 4, [1.0, 2.0, 3.0, 4.0]], ids=["precedence", "pasv"])
def test_hard_acyclic_limit_is_pasv(lam):
    edges, weights = [(0, 1), (2, 1), (2, 3)], []
    for order in all_orders(4).tolist():
        weight = float(all(order.index(a) < order.index(b) for a, b in edges))
        for t in range(4):
            prefix = order[: t + 1]
            maximal = [k for k in prefix if not any((k, j) in edges for j in prefix)]
            weight *= lam[order[t]] * len(maximal) / sum(lam[k] for k in maximal)
        weights.append(weight)
    dist = GPASVPermutation(PriorityGraph.from_edges(edges), lam, INF)
    close(dist.log_prob(all_orders(4)).exp(), [weight / sum(weights) for weight in weights])


def test_equal_lam_depends_on_total_violation_alone():
    omega, positions = random_problem(5)[0], all_orders(5).argsort(-1)
    violation = (omega * (positions[:, :, None] > positions[:, None])).sum((1, 2))
    close(
        GPASVPermutation(omega, 3.0, 2.0).log_prob(all_orders(5)), (-2 * violation).log_softmax(0)
    )


def test_odds_of_coming_last_are_weight_proportional():
    """With two players the state factors are common to both orders, which leaves the axiom."""
    dist = GPASVPermutation(torch.tensor([[0, 0.5], [2.0, 0]]), [3.0, 7.0], 1.5)
    last_is_1, last_is_0 = dist.log_prob(all_orders(2))
    close(last_is_0 - last_is_1, math.log(3 / 7) - 1.5 * (0.5 - 2.0))


def test_hard_weights_past_the_limit_solve_each_cycle_by_itself():
    graph = PriorityGraph.from_edges([(0, 1, 2), (1, 2, 2), (2, 0, 1)], range(40))
    orders = torch.stack([torch.arange(40), torch.arange(40).roll(-1)])
    assert GPASVPermutation(graph, beta=INF).unnormalized_log_prob(orders).tolist() == [0, -INF]
