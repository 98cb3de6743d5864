"""Dynamic programming on a known model: the optimum, the cost of a policy, and a lower bound."""
