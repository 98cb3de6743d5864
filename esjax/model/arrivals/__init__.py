"""Arrival processes, for the data at the nodes and for the harvest."""
