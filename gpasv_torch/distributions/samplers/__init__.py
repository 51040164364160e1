"""Drawing orders: exact routes, and Markov chains where there is none."""
