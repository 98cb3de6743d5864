"""Learners, and the loop that trains them over seeds and sweeps."""
