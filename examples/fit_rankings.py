"""Fit real rankings, and compare held-out likelihood with Plackett-Luce and Mallows.

    python examples/fit_rankings.py 00035-00000002.soc

The file is any PrefLib .soc file of up to about 16 alternatives; that one is Green and Rao's (1972)
breakfast items. The graph and the scores z come from the training voters only.
"""

import sys

import pyro
import pyro.distributions as D
import torch
from pyro.infer.autoguide import AutoDelta

import gpasv_torch as gpasv

FOLDS = 3


def candidates(train):
    positions = train.argsort(-1).double()
    margins = ((positions[:, :, None] < positions[:, None]).double().mean(0) - 0.5).clamp(min=0)
    mean = positions.mean(0)
    rank, z = mean.argsort().argsort(), (mean.mean() - mean) / mean.std()

    def beta():
        return pyro.sample("beta", D.LogNormal(-1.0, 1.5))

    def plackett_luce():
        log_lam = pyro.sample("log_lam", D.Normal(0.0, 1.0).expand([len(z)]).to_event(1))
        return gpasv.GPASVPermutation(0 * margins, log_lam=log_lam)

    def mallows():
        return gpasv.GPASVPermutation(rank[:, None] < rank, beta=beta())

    def both_priorities():
        alpha = pyro.sample("alpha", D.Normal(0.0, 1.0))
        return gpasv.GPASVPermutation(margins, log_lam=-alpha * z, beta=beta())

    return {"Plackett-Luce": plackett_luce, "Mallows": mallows, "GPASV": both_priorities}


def held_out_log_likelihood(prior, train, test):
    def model():
        dist = prior()
        with pyro.plate("voters", len(train)):
            pyro.sample("order", dist, obs=train)

    pyro.clear_param_store()
    guide = AutoDelta(model)
    svi = pyro.infer.SVI(
        model, guide, pyro.optim.ClippedAdam({"lr": 0.2, "lrd": 0.96}), pyro.infer.Trace_ELBO()
    )
    for _ in range(60):
        svi.step()
    return pyro.condition(prior, guide.median())().log_prob(test).detach()


pyro.set_rng_seed(0)
orders, names = gpasv.read_preflib(sys.argv[1])
fold_of, scores = torch.randperm(len(orders)) % FOLDS, {}
for fold in range(FOLDS):
    train, test = orders[fold_of != fold], orders[fold_of == fold]
    for name, prior in candidates(train).items():
        scores.setdefault(name, []).append(held_out_log_likelihood(prior, train, test))

print(f"{len(orders)} rankings of {len(names)}; held-out log-likelihood of a ranking")
for name, parts in scores.items():
    each = torch.cat(parts)
    print(f"{name:14} {each.mean():7.2f} ± {each.std() / len(each) ** 0.5:.2f}")
print(f"{'uniform':14} {-torch.lgamma(torch.tensor(len(names) + 1.0)):7.2f}")
