"""Machinery that knows nothing of the model: trees, random words, and how work meets hardware."""
