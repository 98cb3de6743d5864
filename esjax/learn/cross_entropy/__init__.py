"""The cross-entropy method over the weights of a policy."""
