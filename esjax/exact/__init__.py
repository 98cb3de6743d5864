"""The optimum, the exact cost of a policy, and a lower bound."""
