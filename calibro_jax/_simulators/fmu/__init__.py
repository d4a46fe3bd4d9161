"""Functional mock-up units, run by FMPy."""
