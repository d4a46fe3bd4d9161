"""Scalar, joint and discrete priors, as one table that JAX can evaluate."""
