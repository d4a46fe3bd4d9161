"""Measurements and ensembles, each checked once on the way in."""
