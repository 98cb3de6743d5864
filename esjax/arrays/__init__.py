"""Utilities that know nothing of the model: pytrees, random bits, and devices."""
