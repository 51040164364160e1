"""How sure is a ranking of language models when α, β and the Arena graph are all uncertain?

    python examples/arena_sensitivity.py human.json

The file holds Chatbot Arena votes (collected by LMSYS), one JSON object a line. The utility is a
cheap stand-in: the chance that a coalition's best member beats an average opponent.
"""

import sys

import pandas as pd
import pyro
import pyro.distributions as D

import gpasv_torch as gpasv

PAID = {"gpt-4", "gpt-3.5-turbo", "claude-v1", "claude-instant-v1", "palm-2"}

votes = pd.read_json(sys.argv[1], lines=True)
busiest = votes.model_a.value_counts().index[:14]
votes = votes[votes.model_a.isin(busiest) & votes.model_b.isin(busiest)]
graph = gpasv.GraphPosterior(votes)
lead = gpasv.PriorityGraph.from_comparisons(votes).omega
strength = 0.5 + (lead - lead.T).mean(1)
paid, free = ([name for name in graph.players if (name in PAID) == kind] for kind in (True, False))


def priorities():
    pyro.sample("alpha", D.Uniform(0.0, 2.0))
    pyro.sample("beta", D.Uniform(0.0, 4.0))


def utility(coalitions):
    return (coalitions * strength).amax(-1)


z = {name: name in free for name in graph.players}
result = gpasv.sensitivity(priorities, utility, graph=graph, z=z, budget=700, seed=0)
table = result.to_frame().set_index("player").join(result.variance_shares())
table["P(first)"] = result.rank_probs()[1]
print(table.sort_values("mean", ascending=False).round(3).to_string())
print("\nWhere the open models' total overtakes the paid ones':")
print(result.crossings(free, paid, "alpha", between=(0, 8)).to_string(index=False))
