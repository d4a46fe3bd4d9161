"""The public verbs, and `Fit`."""
