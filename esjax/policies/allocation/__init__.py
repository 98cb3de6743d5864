"""Separable resource allocation: the best split when each node has a cost of its own."""
