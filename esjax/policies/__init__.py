"""Rules that split the battery among the nodes, and their files."""
