"""Tabular relative-value Q-learning, on full, aggregated and combined states."""
