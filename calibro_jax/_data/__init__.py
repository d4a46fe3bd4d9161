"""Measurements, ensembles and priors, each checked once on the way in."""
