"""Rollouts, their metrics, and the spreading of a batch over devices."""
