"""The term that a model lacks: what may drive it, and how large it may be."""
