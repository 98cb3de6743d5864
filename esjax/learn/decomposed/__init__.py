"""Price decomposition: an MDP for each node, coupled by a price on energy."""
