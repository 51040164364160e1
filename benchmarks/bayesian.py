"""Time of NUTS over α and β, and of a sensitivity analysis outside the utility."""

import pyro
import pyro.distributions as D
import torch
from pyro.infer import MCMC, NUTS

import gpasv_torch as gpasv
from benchmarks import arena_games as games
from benchmarks.common import is_quick, show, timed


def main() -> None:
    steps, draws = (10, 4) if is_quick(__doc__) else (500, 200)
    pyro.set_rng_seed(0)
    omega, z = (torch.rand(12, 12) * (torch.rand(12, 12) < 0.4)).fill_diagonal_(0), torch.randn(12)
    orders = gpasv.GPASVPermutation(omega, log_lam=-0.8 * z, beta=1.5).sample((1000,))

    def model() -> None:
        alpha, beta = (
            pyro.sample("alpha", D.Normal(0.0, 2.0)),
            pyro.sample("beta", D.Exponential(1.0)),
        )
        dist = gpasv.GPASVPermutation(omega, log_lam=-alpha * z, beta=beta)
        with pyro.plate("orders", len(orders)):
            pyro.sample("order", dist, obs=orders)

    mcmc = MCMC(NUTS(model), steps, steps, disable_progbar=True)
    seconds = timed(mcmc.run)[1]
    means = {name: float(values.mean()) for name, values in mcmc.get_samples().items()}
    show("nuts", [{"steps": 2 * steps, "seconds": seconds, **means}])

    priorities = {"alpha": 2 * torch.rand(draws), "beta": 8 * torch.rand(draws)}
    z, game = [name not in games.PAID for name in games.arena().players], games.game("best")
    seconds = timed(
        lambda: gpasv.sensitivity(priorities, game, graph=games.arena(), z=z, budget=2000)
    )[1]
    show("sensitivity", [{"draws": draws, "players": games.N, "calls": 2000, "seconds": seconds}])


if __name__ == "__main__":
    main()
