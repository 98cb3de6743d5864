"""Model-based learning: estimate the MDP from counts, and solve it."""
