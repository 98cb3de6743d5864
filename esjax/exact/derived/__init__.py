"""The exact methods that are derived from any model's decision and events."""
